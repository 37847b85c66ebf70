"""`suspect`, `cause` and `expected_errors`, against the errors that are really made."""

from dataclasses import replace

import pytest
import torch

import unrolled
from unrolled import FadingScenario, Scenario
from unrolled.common.causes import Cause

pytestmark = pytest.mark.usefixtures("no_gradients")
SMALL = FadingScenario(30, 8, 14, "qpsk", "fixed", 0.2, snr_db=18, payload="data", antennas=2)
PILOT = FadingScenario(60, 24, 2, activity="fixed", p_active=0.1, snr_db=20, antennas=16)


def errors_of(out, frames):
    first = int(getattr(frames, "payload", None) == "data")
    return ((out.symbols - frames.symbols)[..., first:].abs() > 1e-3).sum(dim=(1, 2))


@pytest.mark.slow
@pytest.mark.parametrize("told", [3, 2], ids=["given", "estimated"])
@pytest.mark.parametrize(
    ("name", "link", "count"),
    [
        ("paper", Scenario(snr_db=12), 300),
        ("gamp-bpsk", Scenario(), 300),
        ("ep-bpsk", Scenario(p_active=0.05, snr_db=60), 100),
        ("list-bpsk", Scenario(channel="correlated", snr_db=9), 100),
        ("pilot", replace(PILOT, snr_db=60), 16),
        ("joint-qpsk", SMALL, 16),
    ],
)
def test_frames_of_a_link_that_fits_are_trusted(name, link, count, told):
    out = unrolled.load(name)(*link.draw(count)[:told])
    assert out.suspect.sum() <= max(1, 0.01 * count) and torch.equal(out.suspect, out.cause > 0)


def selective(frames, cycles=2):
    """Each user's fading turns by another angle from chip to chip."""
    turns = torch.rand(frames.gains.shape, generator=torch.Generator().manual_seed(0))[:, None]
    codes = frames.codes * torch.exp(
        2j * torch.pi * turns * torch.linspace(0, cycles, frames.y.shape[2])[:, None]
    )
    return frames._replace(codes=codes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "link", "arguments", "cause"),
    [
        ("paper", Scenario(channel="correlated"), lambda frames: frames[:3], Cause.DIVERGED),
        ("paper", Scenario(snr_db=-2), lambda frames: frames[:3], Cause.DOUBT),
        ("lmmse", Scenario(snr_db=-2), lambda frames: frames[:3], Cause.DOUBT),
        ("ep-qpsk", Scenario(60, 12, 4, "qpsk", snr_db=15), lambda frames: frames[:3], Cause.DOUBT),
        (
            "ep-bpsk",
            Scenario(snr_db=15),
            lambda frames: (frames.y, 0.7 * frames.h, frames.noise_var),
            Cause.EXCESS,
        ),
        (
            "ep-bpsk",
            Scenario(6, slots=12, snr_db=15),
            lambda frames: (frames.y, frames.h.conj()),
            Cause.STRUCTURE,
        ),
        ("pilot", FadingScenario(60, 8, p_active=0.3), lambda frames: frames[:4], Cause.DOUBT),
        ("pilot", PILOT, lambda frames: selective(frames, 0.4)[:4], Cause.STRUCTURE),
        ("pilot", PILOT, lambda frames: selective(frames)[:4], Cause.DIVERGED),
        ("joint-qpsk", replace(SMALL, chips=16), lambda frames: selective(frames)[:2], Cause.STRUCTURE),
    ],
)
def test_failing_frames_are_suspect_for_the_right_cause(name, link, arguments, cause):
    out = unrolled.load(name)(*arguments(link.draw(12)))
    assert out.suspect.sum() >= 11 and out.cause.mode().values == cause


@pytest.mark.slow
def test_frames_on_which_vamp_still_swings_are_suspect():
    frames, detector = Scenario(channel="correlated", snr_db=9).draw(1000)[:3], unrolled.load("vamp-bpsk")
    earlier, last = detector.altered(layers=23)(*frames), detector(*frames)
    swings = (last.mean - earlier.mean).abs().square().sum(dim=(1, 2)) > 2
    assert swings.any() and last.suspect[swings].all() and (last.cause == Cause.UNSETTLED).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "link", "count"),
    [
        ("ep-bpsk", Scenario(snr_db=1), 200),
        ("pilot", FadingScenario(40, 10, snr_db=5), 80),
        ("joint-qpsk", replace(SMALL, chips=16, antennas=4, snr_db=-2), 24),
    ],
)
def test_the_expected_errors_are_about_the_real_ones(name, link, count):
    frames = link.draw(count)
    out = unrolled.load(name)(*frames[: 3 if name == "ep-bpsk" else 4])
    errors = errors_of(out, frames).sum()
    assert errors > 150 and 0.7 < out.expected_errors.sum() / errors < 1.3


def test_a_detector_without_probabilities_expects_nothing():
    detector, frames = unrolled.load("paper"), Scenario().draw(2)[:3]
    assert detector(*frames).expected_errors is unrolled.accelerate(detector)(*frames).expected_errors is None


@pytest.mark.slow
@pytest.mark.parametrize("index", [4, 8])
def test_the_joint_receiver_stays_stable_where_a_given_noise_level_made_it_blow_up(index):
    frames = SMALL.draw(100, 0, "validation", index)
    out = unrolled.load("joint-qpsk")(*frames[:4])
    assert out.channel.abs().max() < 2 * frames.fading.abs().max() and errors_of(out, frames).max() < 30


@pytest.mark.slow
def test_half_the_noise_level_breaks_no_receiver():
    frames = SMALL.draw(24)
    out = unrolled.load("joint-qpsk")(frames.y, frames.codes, frames.noise_var / 2, frames.gains)
    assert errors_of(out, frames).sum() < 15 and 0.8 < (out.noise_var / frames.noise_var).median() < 1.2


def test_users_with_the_same_data_are_suspect():
    frames = replace(SMALL, chips=16, p_active=0.1, snr_db=25).draw(4)
    active = frames.symbols[..., :1] != 0
    same = active * frames.symbols[torch.arange(4), active[..., 0].int().argmax(1)][:, None]
    y = frames.y + frames.codes[:, None] @ (frames.fading[..., None] * (same - frames.symbols)[:, None])
    assert (unrolled.load("joint-qpsk")(y, *frames[1:4]).cause == Cause.COPIES).all()
