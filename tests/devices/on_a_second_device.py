"""test_devices.py runs these cases in a process of their own. The CPU's results are their reference."""

from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import unrolled
from tests.devices import second_device as second
from tests.helpers import INPUTS, TINY, array_channels
from unrolled import FadingScenario, OfdmChannel, Prior, Scenario, UnrolledDetector
from unrolled.common.devices import moved
from unrolled.link.simulation.pieces import Level
from unrolled.link.sionna_import import sionna

DEVICE = second.DEVICE
SMALL = Scenario(6, 8, 3, snr_db=2)
MOVING = OfdmChannel("flat", max_timing_offset=3e-6, max_frequency_offset=300)
DATA = FadingScenario(8, 6, 4, "qpsk", "full", 0.3, payload="data", antennas=2)
POOL = unrolled.ChannelPool(array_channels(60, 2, 6, 3, doppler=0.02), components=4)
LINKS = {
    "paper-trained": SMALL,
    "ep-bpsk": Scenario(9, 3, 3),
    "list-qpsk": Scenario(4, 6, 2, "qpsk"),
    "vamp-bpsk": SMALL,
    "mimo-16qam": Scenario(3, 3, 1, "16qam", snr_db=12),
    "oamp-net": Scenario(4, 4, 1, "qpsk"),
    "pilot": FadingScenario(3, 6, 3, antennas=2, p_active=0.5),
    "joint-qpsk": DATA,
    "ofdm-qpsk": DATA.changed({"channel": MOVING}),
    "ofdm-pilot": FadingScenario(8, 6, 3, antennas=2, channel=MOVING),
    "array-pilot": FadingScenario(8, 6, 3, antennas=2, channel=POOL),
    "ofdm-bpsk": FadingScenario(8, 6, 3, "bpsk", "full", 0.3, payload="data", antennas=2, channel=POOL),
}
STUDY = {"max_frames": 40, "target_errors": None, "progress": False}
second.as_lightnings_gpu()


class Own(nn.Module):
    """A user's module, which needs its inputs on its own device, and returns its own kind of object."""

    def __init__(self):
        super().__init__()
        self.gain, self.ran_on = nn.Parameter(torch.ones(1)), lambda device: None

    def forward(self, y, h, noise_var):
        self.ran_on(y.device.type)
        return SimpleNamespace(mean=self.gain * (h.mH @ y) / h.abs().square().sum(1)[..., None])


def loaded(name, layers):
    return unrolled.load(name, LINKS[name].modulation).altered(layers=layers)


def ran_there(seen):
    return sum(seen.ops.values()) > 100


@pytest.mark.parametrize("name", LINKS)
def test_no_layer_waits_for_the_host(name):
    link = LINKS[name]
    frames = moved(link.draw(2), DEVICE)

    def waits(layers):
        detector = loaded(name, layers).to(DEVICE)
        with second.watching() as seen:
            with torch.no_grad():
                detector(
                    *frames[:2], frames.noise_var if name == "oamp-net" else None, prior=Prior(p_off=0.1)
                )
            unrolled.loss(detector, frames, link).backward()
        return seen.waits

    waits(1)  # the first call copies the constants
    assert waits(2) == waits(1)


@pytest.mark.parametrize("name", [*LINKS, "somp"])
def test_it_gives_the_cpus_result_without_what_mps_lacks(name):
    link = LINKS.get(name, SMALL)
    detector, frames = loaded(name, 2) if name in LINKS else unrolled.load(name), link.draw(3)
    with torch.no_grad():
        told = link.common_knowledge if link.setting("channel") is POOL else {}
        expected = detector(*frames[:3], **told)
        with second.like_mps():
            found = detector.to(DEVICE)(*moved(frames[:3], DEVICE), **told)
    assert {values.device for values in found.tensors().values()} == {DEVICE}
    torch.testing.assert_close(found.mean.cpu(), expected.mean, rtol=0, atol=5e-3)


@pytest.mark.parametrize("link", [SMALL, DATA.changed({"slots": 21, "packet": {"bits": 12, "crc": 6}})])
def test_a_study_counts_the_same_errors_there(link):
    name = "ep-bpsk" if link is SMALL else "joint-qpsk"
    options = {"prior": "scenario", "feedback": bool(link.packet), **STUDY, "max_frames": 12}
    here = unrolled.evaluate(
        [loaded(name, 3), "oracle-lmmse" if link is SMALL else "true-channel"], link, **options
    )
    with second.watching() as seen:
        there = unrolled.evaluate(
            [loaded(name, 3), "oracle-lmmse" if link is SMALL else "true-channel"],
            link,
            device=DEVICE,
            **options,
        )
    assert ran_there(seen) and here.points[0].ser.errors > 3
    for ours, theirs in zip(here.points, there.points, strict=True):
        assert abs(ours.ser.errors - theirs.ser.errors) <= 2 and ours.ser.total == theirs.ser.total


def test_a_module_runs_where_it_is_and_ends_where_it_was():
    module, devices = Own(), []
    module.ran_on = devices.append
    metric = unrolled.Metric(
        "energy", lambda out, frames: ((out.mean - frames.symbols).abs().sum(dim=(1, 2)), frames.noise_var)
    )
    rates = []
    for home, asked, expected in (
        ("cpu", DEVICE, "second"),
        (DEVICE, None, "second"),
        (DEVICE, "cpu", "cpu"),
    ):
        devices.clear()
        rates.append(
            unrolled.evaluate(module.to(home), SMALL, device=asked, metrics=[metric], **STUDY).points[0].rates
        )
        assert set(devices) == {expected} and module.gain.device == torch.device(home)
    assert rates[0]["ser"] == rates[1]["ser"] == rates[2]["ser"]

    with second.watching() as seen, second.like_mps():
        unrolled.evaluate(loaded("ep-bpsk", 2).to(DEVICE), SMALL, "layers", [1, 2], prior="fitted", **STUDY)
    assert ran_there(seen)
    assert (
        unrolled.complexity(module.to(DEVICE), SMALL, 4).flops == unrolled.complexity(Own(), SMALL, 4).flops
    )


@pytest.mark.parametrize("make", [partial(loaded, "paper-trained", 2), Own], ids=["built-in", "own"])
def test_a_study_resumes_on_another_device(make, tmp_path):
    first = unrolled.evaluate({"it": make().to(DEVICE)}, SMALL, values=[0], output=tmp_path, **STUDY)
    both = unrolled.evaluate({"it": make()}, SMALL, values=[0, 3], output=tmp_path, **STUDY)
    assert [point.value for point in both.points] == [0, 3] and both.points[0].ser == first.points[0].ser


def test_the_commands_take_a_device(command, tmp_path):
    small = ["scenario.users=4", "scenario.chips=5", "scenario.slots=2"]
    groups = ["~groups.genie", "~groups.oracle", "~groups.optimal", "groups.detectors.detectors=[paper]"]
    axes = ["~axes.snr_db", "~axes.p_active", "axes.layers=[2]", "groups.detectors.max_frames=8"]
    for words in (
        ["evaluate", *small, "detectors=[paper]", "values=[0]", "max_frames=8", "device=second", "output=a"],
        ["reproduce", *small, *groups, *axes, "device=second", "output=b"],
        [
            "detect",
            INPUTS / "numpy.npz",
            "-o",
            "there.npz",
            "--layers",
            2,
            "--fit-prior",
            "--device",
            "second",
        ],
    ):
        with second.watching() as seen, second.like_mps():
            command(*words)
        assert ran_there(seen), words
    command("detect", INPUTS / "numpy.npz", "-o", "here.npz", "--layers", 2, "--fit-prior")
    np.testing.assert_allclose(np.load("there.npz")["mean"], np.load("here.npz")["mean"], atol=5e-3)


@pytest.mark.parametrize("limits", [nullcontext, second.like_mps])
def test_a_part_is_checked_there(limits):
    class OnlyOnTheCpu(unrolled.parts.GaussianSlab):
        def fit(self, message, beliefs):
            return super().fit(message._replace(q=message.q * torch.ones(1)), beliefs)

    with limits():
        unrolled.parts.check(UnrolledDetector(1, learn_damping=True), device=DEVICE)
        unrolled.parts.check(OnlyOnTheCpu(), skip=["finite", "gradients", "scale", "frames"])
        with pytest.raises(ValueError, match="same device"):
            unrolled.parts.check(OnlyOnTheCpu(), device=DEVICE)


@pytest.mark.parametrize(("home", "trainer"), [("cpu", {"accelerator": "gpu"}), (DEVICE, None)])
def test_training_validates_and_tests_on_its_device(home, trainer, tmp_path):
    settings = {"steps": 2, "batch_size": 4, "validation_frames": 8, "test_frames": 8, "test_snr_db": 3}
    codes, devices = unrolled.LearnedCodes(8, 6), []
    module, link = Own().to(home), Scenario(6, 8, 3, channel=codes)
    module.ran_on = devices.append
    unrolled.train(module, link, output=tmp_path / "there", trainer=trainer, **settings)
    assert set(devices) == {"second"} and module.gain.device == torch.device(home) and codes.values.is_cpu

    link = Scenario(6, 8, 3, channel=unrolled.LearnedCodes(8, 6))
    here = unrolled.train(Own(), link, output=tmp_path / "here", **settings)
    torch.testing.assert_close(module.gain.cpu(), here.gain)
    assert here.gain != 1


def test_a_run_resumes_on_another_device(command):
    command("train", *TINY, "trainer.accelerator=gpu", "optimizer.steps=3", "output=run")
    assert "Resuming from step 3" in command("train", *TINY, "optimizer.steps=3", "output=run").err


def test_sionnas_models_draw_the_same_frames_where_its_default_is_a_gpu(monkeypatch):
    monkeypatch.setattr("unrolled.link.simulation.simulated.measure_level", lambda *_, **__: Level())

    def links():
        tr38901, where = sionna("channel.tr38901"), {"device": "cpu"}
        user, station = (
            tr38901.PanelArray(1, count, "single", "V", "omni", 4e9, **where) for count in (1, 2)
        )
        own = unrolled.SionnaChannel(tr38901.UMi(4e9, "low", user, station, "uplink", **where))
        return [
            FadingScenario(2, 4, 2, antennas=2, channel=one)
            for one in (OfdmChannel("cdl-c"), OfdmChannel("uma"), own)
        ]

    before = [link.draw(2).y for link in links()]
    second.as_sionnas_default()
    unrolled.link.channels.ofdm._sionna_model.cache_clear()
    for link, expected in zip(links(), before, strict=True):
        assert torch.equal(link.draw(2).y, expected)


@pytest.mark.parametrize("noise", [unrolled.Adc(3), unrolled.MixtureNoise()], ids=["adc", "impulses"])
@torch.no_grad()
def test_a_likelihood_and_short_packets_give_the_cpus_result(noise):
    packets = DATA.changed({"noise": noise, "activity": "burst", "packet_slots": 2, "slots": 22})
    for name, link in (("ep-bpsk", SMALL.changed({"noise": noise})), ("joint-qpsk", packets)):
        detector, frames, side = unrolled.load(name, layers=2), link.draw(2)[:3], link.common_knowledge
        expected = detector(*frames, noise=noise, **side).mean
        found = detector.to(DEVICE)(*moved(frames, DEVICE), noise=noise, **side).mean
        torch.testing.assert_close(found.cpu(), expected, atol=1e-2, rtol=0)


@pytest.mark.parametrize("chain", ["duration", "network"])
def test_a_stream_with_a_fitted_chain_gives_the_cpus_result(chain):
    detector, frames = UnrolledDetector(2, chain=chain, chain_users=SMALL.users), SMALL.draw(2)[:3]
    on_cpu, there = unrolled.Stream(detector), unrolled.Stream(detector.to(DEVICE))
    for _ in range(2):
        expected, found = on_cpu(*frames), there(*moved(frames, DEVICE))
    torch.testing.assert_close(found.mean.cpu(), expected.mean, rtol=0, atol=5e-3)
