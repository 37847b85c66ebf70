"""`unrolled.train`, and the command on users' modules."""

import json
import runpy
from functools import partial

import pytest
import torch
from lightning import Callback
from lista import Lista
from ring_slab import RingSlab

import unrolled
from tests.helpers import (
    EXAMPLES,
    INPUTS,
    TINY,
    board_table,
    default_dtype,
    read_events,
    same_weights,
    scalars,
)
from tests.own import CHANGED, built_in
from unrolled import ChannelSet, Scenario, UnrolledDetector

SMALL = Scenario(users=6, chips=8, slots=3, snr_db=(3, 6))
WITHOUT_DETECTOR = [setting for setting in TINY if not setting.startswith("detector")]
CONFIGS = ["--config-dir", EXAMPLES / "conf"]


def train(module, output, scenario=SMALL, **options):
    sizes = {"steps": 6, "validate_every": 3, "batch_size": 16, "validation_frames": 64, "test_frames": 64}
    return unrolled.train(module, scenario, output=output, **{**sizes, "test_snr_db": 6, **options})


def comparison(folder):
    return json.loads((folder / "comparison.json").read_text())["points"][-1]


class Network(torch.nn.Module):
    """Random starting weights, dropout, running statistics, a count of calls, and edits in place."""

    def __init__(self, dropout=0.3):
        super().__init__()
        self.calls, nn = 0, torch.nn
        self.layers = nn.Sequential(
            nn.Linear(1, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(dropout), nn.Linear(8, 1)
        )

    def forward(self, y, h, noise_var):
        self.calls += 1
        matched = (h.mH @ y.div_(2)).real
        noise_var.zero_()
        return self.layers(matched.reshape(-1, 1)).view_as(matched)


def network(seed=0, **options):
    torch.manual_seed(seed)
    return Network(**options)


class Interrupt(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 5:
            raise KeyboardInterrupt


class Watch(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.seen.append(batch.frames.y.flatten()[0].item())


@pytest.mark.slow
def test_a_plain_module_gets_all_that_the_command_brings(tmp_path, capsys):
    module = Lista(3)
    assert train(module, tmp_path, steps=12, learning_rate=0.05) is module and not module.training
    assert "trained/analytic" in capsys.readouterr().out
    assert same_weights(unrolled.load(tmp_path / "detector.pt", code=Lista(3)), module)
    trained, analytic = (read_events(tmp_path / "tensorboard" / run) for run in ("trained", "analytic"))
    errors = scalars(trained, "comparison/symbol_errors")
    assert list(errors) == list(scalars(analytic, "comparison/symbol_errors")) and errors[12] < errors[0]
    assert [x for run, x in board_table(trained, "comparison/ser_by_layer") if run == "trained"] == [1, 2, 3]
    assert scalars(trained, "learned/log_step_2")[0] == -0.5
    link = Scenario(6, 8, 3, snr_db=6)
    points = unrolled.evaluate([module, "paper"], link, max_frames=64, progress=False).points
    assert [comparison(tmp_path)[run]["errors"] for run in ("trained", "analytic")] == [
        p.ser.errors for p in points
    ]


@pytest.mark.slow
def test_python_and_the_command_train_alike(command, tmp_path):
    command("train", *TINY, "scenario.snr_db=[3,6]", "output=command")
    detector = UnrolledDetector(3, learn_damping=True, learn_beta=True, learn_gamma=True)
    assert same_weights(train(detector, "python"), unrolled.load("command/detector.pt"))


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path):
    whole = train(network(), tmp_path / "whole").state_dict()
    for name in ("same module", "new module"):
        module = network()
        with pytest.raises(KeyboardInterrupt):
            train(module, tmp_path / name, trainer={"callbacks": [Interrupt()]})
        resumed = train(module if name == "same module" else network(seed=1), tmp_path / name)
        torch.testing.assert_close(resumed.state_dict(), whole, rtol=0, atol=0)
    loaded = unrolled.load(tmp_path / "whole/detector.pt", code=Network)
    torch.testing.assert_close(loaded.state_dict(), whole, rtol=0, atol=0)


@pytest.mark.slow
def test_a_folder_resumes_only_the_same_run(tmp_path):
    channels = Scenario(6, 8).draw(10).h
    link = Scenario(slots=3, channel=ChannelSet(channels))
    train(network(), tmp_path, link)
    edited = type("Network", (Network,), {"forward": lambda self, *given: -Network.forward(self, *given)})
    frozen = network()
    frozen.layers[0].requires_grad_(False)
    for cause, changes in {
        "other channels": {"scenario": Scenario(slots=3, channel=ChannelSet(channels.flip(0)))},
        "ranks": {"trainer": {"devices": 2, "strategy": "ddp"}},
        "accumulate_grad_batches=1, not 2": {"trainer": {"accumulate_grad_batches": 2}},
        "precision": {"trainer": {"precision": "bf16-mixed"}},
        "learning_rate": {"learning_rate": 0.5},
        "p is 0.1, not 0.3": {"module": network(dropout=0.1)},
        "other code": {"module": edited()},
        "other parameters": {"module": frozen},
    }.items():
        with pytest.raises(ValueError, match=cause):
            train(**{"module": network(), "output": tmp_path, "scenario": link, **changes})


@pytest.mark.slow
def test_a_resumed_fine_tuning_knows_its_start(tmp_path):
    module = unrolled.load("paper-trained")
    with pytest.raises(KeyboardInterrupt):
        train(module, tmp_path, trainer={"callbacks": [Interrupt()]}, learning_rate=0.5)
    train(module, tmp_path, learning_rate=0.5)
    (start,) = unrolled.evaluate("paper-trained", Scenario(6, 8, 3), max_frames=64, progress=False).points
    assert comparison(tmp_path)["before"]["errors"] == start.ser.errors
    other = unrolled.load("paper-trained")
    other.layers[0].chain.prior.raw.data += 1
    with pytest.raises(ValueError, match="other weights to start from"):
        train(other, tmp_path, learning_rate=0.5)


def test_accumulated_batches_are_distinct(tmp_path):
    watch = Watch()
    train(Lista(2), tmp_path, trainer={"accumulate_grad_batches": 3, "callbacks": [watch]})
    assert len(set(watch.seen)) == len(watch.seen) == 18
    assert list(scalars(read_events(tmp_path / "tensorboard/trained"), "loss/training")) == [1, 2, 3, 4, 5, 6]


@pytest.mark.slow
@pytest.mark.parametrize("change", ["subclass", "pre-hook"])
def test_a_users_forward_is_what_is_trained_and_charted(change, tmp_path):
    train(CHANGED[change](), tmp_path / "negated", steps=1)
    train(built_in(), tmp_path / "stock", steps=1)
    negated, plain = (read_events(tmp_path / run / "tensorboard/trained") for run in ("negated", "stock"))
    assert scalars(negated, "loss/training")[1] > scalars(plain, "loss/training")[1] + 0.5
    (wrong, total), (few, _) = (
        board_table(run, "comparison/ser_by_layer")["trained", 4] for run in (negated, plain)
    )
    assert wrong > 0.2 * total > few


@pytest.mark.slow
def test_a_modules_own_loss_and_a_slabs_own_loss_are_used(tmp_path):
    class Pulled(Lista):
        def training_loss(self, output, frames):
            return -self.log_gain.sum()

    class Growing(RingSlab):
        def loss(self, posterior, target):
            return -self.radius(posterior.mean).sum()

    assert (train(Pulled(2), tmp_path / "module").log_gain > 0.03).all()
    train(UnrolledDetector(2, slab=Growing()), tmp_path / "slab")
    assert scalars(read_events(tmp_path / "slab/tensorboard/trained"), "priors/radius")[6] > 1.3


@pytest.mark.slow
def test_autocast_and_the_default_dtype_train_alike(tmp_path):
    expected = train(built_in(), tmp_path / "plain")
    mixed = train(built_in(), tmp_path / "mixed", trainer={"precision": "bf16-mixed"})
    start = built_in().double()
    with default_dtype(torch.float64):
        double = train(start, tmp_path / "double")
    for detector in (mixed, double.float()):
        torch.testing.assert_close(detector.state_dict(), expected.state_dict(), atol=2e-3, rtol=0)


def test_too_high_a_rate_is_named_and_h_is_not_blamed(tmp_path, capsys):
    train(UnrolledDetector(6, learn_damping=True), tmp_path, learning_rate=20, steps=3)
    warnings = capsys.readouterr().err
    assert "lower the optimizer's rates" in warnings and "the trained detector diverged" not in warnings


class Deciding(Lista):
    def layer_outputs(self, *arguments):
        return [output.detach().round() for output in super().layer_outputs(*arguments)]


@pytest.mark.parametrize(
    ("module", "options", "cause"),
    [
        ("paper-trained", {}, "nn.Module"),
        (UnrolledDetector(), {}, "nothing to learn"),
        (Lista(), {"rate": 1}, "no setting 'rate'"),
        (Lista(), {"scenario": "paper"}, "Scenario"),
        (built_in(), {"scenario": Scenario(modulation="qpsk")}, "constellation"),
        (Deciding(), {}, "soft estimate"),
    ],
)
def test_a_bad_call_is_named(module, options, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        train(module, tmp_path, **options)


@pytest.mark.slow
def test_the_commands_take_a_module_by_target(command, refusal, tmp_path):
    command(
        "train", *CONFIGS, "-m", "detector=lista", "detector.layers=2,3", *WITHOUT_DETECTOR, "output=sweep"
    )
    assert "detector.layers=3" in (tmp_path / "sweep/summary.csv").read_text()
    path, code = "sweep/1/detector.pt", "{_target_:lista.Lista,layers:3}"
    entry = f"+detectors={{mine:{{_target_:unrolled.load,name:{path},code:{code}}}}}"
    sizes = [setting for setting in TINY if setting.startswith("scenario")]
    command("evaluate", "~detectors", entry, *sizes, "values=6", "max_frames=64", "output=study")
    (point,) = json.loads((tmp_path / "study/results.json").read_text())["points"]
    assert point["rates"]["ser"][3] == comparison(tmp_path / "sweep/1")["trained"]["errors"]
    assert "needs the code" in refusal("evaluate", f"detectors={path}")
    assert "nowhere" in refusal("train", "~detector", "+detector._target_=nowhere.Net")


@pytest.mark.slow
def test_a_part_by_target_trains_fine_tunes_and_detects(command, refusal):
    command("train", *CONFIGS, "detector=ring", *TINY, "output=first")
    assert "before" in command("train", *CONFIGS, "detector=ring", *TINY, "start_from=first/detector.pt").out
    detect = "detect", INPUTS / "numpy.npz", "-o", "out.npz", "--detector", "first/detector.pt"
    assert "--code" in refusal(*detect)
    assert "in 360 symbols" in command(*detect, "--code", "ring_slab.RingSlab").out


def test_detect_runs_a_module_that_gives_a_bare_estimate(command, refusal):
    unrolled.save(Lista(), "lista.pt")
    detect = (
        "detect",
        INPUTS / "numpy.npz",
        "-o",
        "out.csv",
        "--detector",
        "lista.pt",
        "--code",
        "lista.Lista",
    )
    assert "Flagged frames: not reported" in command(*detect).out
    assert "--noise-var" in refusal(*detect, "--estimate-noise")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "learn", "moved"),
    [
        ("ep-bpsk", "damping", {"damping"}),
        ("ep-bpsk", "tied-damping", {"damping"}),
        ("ep-bpsk", "priors", {"prior"}),
        ("ep-bpsk", "all", {"damping", "prior", "calibration", "correction"}),
        ("paper-trained", "gamma", {"epsilon", "eta"}),
    ],
)
@pytest.mark.usefixtures("no_closing_report")
def test_learn_chooses_what_fine_tuning_moves(command, start, learn, moved):
    settings = "experiment=fine-tune", f"start_from={start}", f"learn={learn}", "optimizer.steps=2"
    command("train", *WITHOUT_DETECTOR, *settings, "output=run")
    before, after = (dict(unrolled.load(name).named_parameters()) for name in (start, "run/detector.pt"))
    changes = {
        name: after[name] - before[name] for name in before if not torch.equal(after[name], before[name])
    }
    assert {name.split(".")[-2] for name in changes} == moved
    if "damping" in learn:
        assert (torch.stack(list(changes.values())).std(0).max() < 1e-6) == (learn == "tied-damping")


def test_learning_what_the_start_lacks_is_refused(refusal):
    assert "learn_gamma" in refusal("train", "experiment=fine-tune", "learn=gamma")


@pytest.mark.slow
@pytest.mark.parametrize("example", ["ring_slab", "lista"])
@pytest.mark.renders
def test_an_example_trains_and_draws(example, tmp_path, monkeypatch):
    drawn, plot = [], unrolled.Results.plot
    monkeypatch.setattr(unrolled.Results, "plot", lambda own, stem: drawn.append(own) or plot(own, stem))
    monkeypatch.setattr(unrolled, "evaluate", partial(unrolled.evaluate, sweeps=5))
    runpy.run_path(str(EXAMPLES / f"{example}.py"))["main"](steps=2, frames=64, folder=str(tmp_path))
    assert (tmp_path / "ser.png").read_bytes().startswith(b"\x89PNG")
    own, paper, *_, optimal = ([point.ser.errors for point in curve] for curve in drawn[0].curves().values())
    assert own[0] > own[-1] and sum(optimal) < min(sum(own), sum(paper))
