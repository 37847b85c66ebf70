"""Every key of the training and evaluation configs changes something. A new one must be listed."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from tests.helpers import TINY
from unrolled.cli.config import build_scenario
from unrolled.cli.train import build_recipe
from unrolled.common.storage import shipped
from unrolled.training.data import TrainingBatches
from unrolled.training.objective import Objective
from unrolled.training.settings import flatten

# Each entry is "what must hold for the key to matter ... key=another value".
LINK = [
    "users=7",
    "chips=9",
    "slots=4",
    "modulation=qpsk",
    "activity=full",
    "p_active=0.5",
    "p_off=0.5",
    "snr_db=1",
    "activity=burst burst_length=2",
    "antennas=2",
    "power_spread_db=9",
    "noise={_target_:unrolled.Adc}",
    "noise={_target_:unrolled.Adc} likelihood=noise",
    "snr_of=user",
    "fixed_noise_var=0.7",
]
FROM_FILE = [
    "{0}_file=set.npz",
    "{0}_file=set.npz {0}_variable=other",
    "{0}_file=set.npz {0}_frames=last",
    "{0}_file=set.npz {0}_variable=real {0}_parts=last",
    "{0}_file=set.npz held_out=0.4",
]
SCENARIOS = {
    "paper": [
        *LINK,
        *(entry.format("channel") for entry in FROM_FILE),
        "channel=multipath",
        "estimate_error=0.1",
        "codes=gaussian",
        "channel=correlated correlation=0.5",
        "channel=multipath paths=2",
        "activity=full slots=40 packet={bits:12}",
    ],
    "pilot": [
        *LINK[:3],
        "activity=full payload=data modulation=qpsk",
        *LINK[4:],
        "codes=gaussian",
        "shadowing_db=3",
        "channel={_target_:unrolled.Rician}",
        *(entry.format("codes") for entry in FROM_FILE),
        "activity=full payload=data",
        "cell_radius=500",
        "cell_radius=500 sites=2",
        "codes_by_slot=true",
        "activity=full payload=data slots=4 packet_slots=2",
        "activity=full payload=data slots=40 packet={bits:12}",
        "activity=full payload=data pilot_slots=[1]",
        "channel_prior={_target_:unrolled.ChannelPrior.ofdm,delay_spread:1.0e-6}",
        *(f"cell_radius=500 {key}=20" for key in ("min_distance", "loss_at_1km_db", "loss_per_decade_db")),
    ],
}
STACK = [
    "layers=2",
    "chain={chain}",
    "damping=0.4",
    "learn_damping=false",
    "tie_damping=true",
    "beta_prior=[2,3,4,5]",
    "chain=pooled first_prior=[2,9]",
    "learn_beta=false",
    "learn_gamma=false",
    "learn_calibration=true",
    "linear=ep correction=3",
    "linear=ep damping_power=-1",
    "linear=ep correction=3 watch_fit=true",
    "linear=vamp",
]
DETECTORS = {
    "learnable": [*STACK, "gamma_prior=[2,3]", "learn_gamma=false slab=constellation"],
    "pilot": [*STACK, "gain_prior=[3,9]", "slab=joint"],
}
TRAINING = [
    "seed=1",
    "start_from=paper-trained",
    "data.batch_size=5",
    "data.validation_frames=9",
    "data.mix=[{users:7}]",
    "data.estimate_noise_every=2",
    "data.tell_p_off_every=2",
    "data.tell_prior_every=2",
    "optimizer.steps=3",
    "optimizer.validate_every=1",
    "optimizer.damping_rate=0.1",
    "optimizer.prior_rate=0.01",
    "detector=ep optimizer.correction_rate=0.1",
    "optimizer.learning_rate=0.001",
    "optimizer.earlier_layers=9",
    "optimizer.max_gradient_norm=1e-9",
    "optimizer.gradient_span=1",
    "optimizer.algorithm={_target_:torch.optim.SGD}",
    "optimizer.scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:1}",
    "optimizer.steps_per_layer=1",
    "optimizer.steps_per_layer=1 optimizer.freeze_earlier=true",
    "test.snr_db=[1]",
    "test.p_active=0.6",
    "test.frames=7",
    "scenario.codes={_target_:unrolled.LearnedCodes,chips:8,users:6} optimizer.piece_rate=0.3",
    "scenario=pilot detector=pilot data.estimate_gains_every=2 data.estimate_gains_every=1",
]
EVALUATION = [
    "seed=1",
    "detectors=sbl",
    "axis=slots",
    "values=[4]",
    "values=null links={a:{users:3}} links={a:{users:4}}",
    "max_frames=5",
    "estimate_noise=true",
    "prior=scenario",
    "detectors=paper predict=true",
    "noise={_target_:unrolled.MixtureNoise}",
    "scenario=coded scenario.slots=40 detectors=ep-qpsk feedback=true",
    "detectors=lmmse max_frames=2049 target_errors=9000 values=[-9] metric=false_packets",
    "false_alarm_rate=0.1",
    "values=[-9,20] target=0.05",
    "values=[-9,20] target=0.05 resolution=8",
    "detectors=lmmse max_frames=2049 target_errors=null",
    "detectors=optimal sweeps=2 sweeps=3",
    "metrics=[{_target_:unrolled.Metric,name:frame_error,function:tests.evaluation.test_own_metrics.frame_errors}]",
    "scenario=pilot detectors=pilot estimate_gains=true",
    "scenario=pilot detectors=ofdm-pilot estimate_channel_prior=true",
    "scenario=ofdm-detuned detectors=ofdm-qpsk estimate_offsets=true",
    *(
        f"axis={axis} values=null default_values.{axis}=[1] default_values.{axis}=[2]"
        for axis in ("snr_db", "layers", "users", "chips", "slots", "antennas", "active_users", "ebn0_db")
    ),
    "axis=p_active values=null default_values.p_active=[0.1] default_values.p_active=[0.2]",
    *(
        f"scenario={name} default_receivers.{payload}=[{first}] default_receivers.{payload}=[{second}]"
        for name, payload, first, second in (
            ("pilot", "pilots", "mmv-amp", "oracle-lmmse"),
            ("joint", "data", "separate", "true-channel"),
        )
    ),
]
# These must not change the result, or have tests of their own that take a process each.
ELSEWHERE = {
    "reference",
    "latex",
    "output",
    "compile",
    "data.workers",
    "device",
    "trainer.accelerator",
    "trainer.devices",
    "pieces_from",
}
SMALL = TINY[:3]


def composed(name, *overrides):
    with initialize_config_dir(str(shipped("conf")), version_base="1.3"):
        return OmegaConf.to_container(compose(name, list(overrides)))


def keys(entries):
    return {entry.split()[-1].split("=")[0] for entry in entries}


def changed(settings, entry):
    """The settings with all of the entry but its last word, and with all of it."""
    words = entry.split()
    return [
        {
            **settings,
            **OmegaConf.to_container(OmegaConf.from_dotlist([word.replace(":", ": ") for word in some])),
        }
        for some in (words[:-1], words)
    ]


@pytest.mark.parametrize(("name", "listed"), [("train", TRAINING), ("evaluate", EVALUATION)])
def test_no_key_is_left_out(name, listed):
    own = {key for key, _ in flatten(composed(name)) if not key.startswith(("scenario.", "detector."))}
    assert own - ELSEWHERE == keys(listed)


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_key_of_a_scenario_changes_its_frames(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, other = np.random.default_rng(0).normal(size=(2, 10, 10, 10)) + 1j
    np.savez("set.npz", h=first, codes=first, other=other, real=first.real[..., :2])
    settings = composed("evaluate", f"scenario={name}", *SMALL)["scenario"]
    assert keys(SCENARIOS[name]) == set(settings)
    for entry in SCENARIOS[name]:
        before, after = (
            [repr(link.common_knowledge), *(part.tolist() for part in link.draw(8)[:2])]
            for link in map(build_scenario, changed(settings, entry))
        )
        assert before != after, entry


@pytest.mark.slow
@pytest.mark.parametrize("name", DETECTORS)
def test_every_key_of_a_detector_changes_its_loss_or_what_it_learns(name):
    link = ["scenario=joint", "scenario.p_active=0.3", "data.estimate_gains_every=1"] * (name == "pilot")
    settings = composed("train", f"detector={name}", *link, *TINY)
    assert keys(DETECTORS[name]) == set(settings["detector"])

    def effect(detector):
        scenario = {"payload": "data" if detector["slab"] == "joint" else "pilots"} if link else {}
        recipe = build_recipe({**settings, "detector": detector, "scenario": settings["scenario"] | scenario})
        loss = Objective(recipe.detector, 0.1)(TrainingBatches(recipe, range(1), 0, 1)[0])
        return loss.item(), sum(parameter.numel() for parameter in recipe.detector.parameters())

    for entry in DETECTORS[name]:
        entry = entry.format(chain="per-user" if link else "pooled")
        before, after = map(effect, changed(settings["detector"], entry))
        assert before != after, entry


def assert_each_changes(entries, effect):
    effect = cache(effect)
    for entry in entries:
        *context, change = entry.split()
        assert effect(*context) != effect(*context, change), entry


@pytest.mark.slow
def test_every_key_of_a_run_changes_its_weights_or_its_table(command, tmp_path_factory):
    def effect(*words):
        folder, sizes = (
            tmp_path_factory.mktemp("run"),
            ["data.batch_size=4", "data.validation_frames=8", "test.frames=8"],
        )
        depth = [] if "start_from" in "".join(words) else ["detector.layers=2"]
        command(
            "train",
            *SMALL,
            *sizes,
            *depth,
            "optimizer.steps=2",
            "test.snr_db=[0]",
            *words,
            f"output={folder}",
        )
        saved = torch.load(folder / "checkpoints/last.ckpt", weights_only=True)
        table = json.loads((folder / "comparison.json").read_text())
        weights = [values.tolist() for values in saved["unrolled"]["weights"].values()]
        return weights, saved["epoch"], table["points"], table["validation"]

    assert_each_changes(TRAINING, effect)


@pytest.mark.slow
def test_every_key_of_a_study_changes_its_points(command, tmp_path_factory, monkeypatch):
    monkeypatch.setattr("unrolled.cli.evaluate.plot_study", lambda *_: None)

    def effect(*words):
        folder = tmp_path_factory.mktemp("study")
        detectors = [] if "default_receivers" in "".join(words) else ["detectors=paper"]
        command("evaluate", *SMALL, *detectors, "values=[2]", "max_frames=4", *words, f"output={folder}")
        return json.loads((folder / "results.json").read_text())["points"]

    assert_each_changes(EVALUATION, effect)
