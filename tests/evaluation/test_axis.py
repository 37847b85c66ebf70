"""Any setting as a study's axis, and what is held fixed along it."""

from dataclasses import dataclass, replace
from functools import partial

import pytest
import torch

import unrolled
from unrolled import Adc, Rayleigh, Rician, Scenario

SMALL = Scenario(6, 8, 3, snr_db=10)
study = partial(unrolled.evaluate, "lmmse", max_frames=300, target_errors=None, progress=False)


class Loud:
    def __init__(self, excess_db=0):
        self.excess_db, self.factor = excess_db, 10 ** (excess_db / 10)

    def __call__(self, clean, noise_var, generator):
        return unrolled.GaussianNoise()(clean, self.factor * noise_var, generator)


@dataclass
class Around:
    inner: Loud

    def __call__(self, *arguments):
        return self.inner(*arguments)


def loud(clean, noise_var, generator, excess_db=0):
    return Loud(excess_db)(clean, noise_var, generator)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axis", "values", "built"),
    [
        ("correlation", [0, 0.95], lambda value: {"channel": "correlated", "correlation": value}),
        (
            "channel.k_factor",
            [30, 0],
            lambda value: {"channel": Rician(value), "chips": 2, "users": 1, "snr_db": 6},
        ),
        (
            "channel.antenna_correlation",
            [0, 1],
            lambda value: {"channel": Rayleigh(antenna_correlation=value), "chips": 4, "antennas": 2},
        ),
        ("noise.bits", [6, 1], lambda value: {"noise": Adc(value)}),
        ("noise.excess_db", [0, 9], lambda value: {"noise": Loud(value)}),
        ("noise.excess_db", [0, 9], lambda value: {"noise": partial(loud, excess_db=value)}),
        ("noise.inner.excess_db", [0, 9], lambda value: {"noise": Around(Loud(value))}),
        ("fixed_noise_var", [0.01, 0.5], lambda value: {"fixed_noise_var": value}),
    ],
)
def test_a_point_is_the_link_with_that_setting(axis, values, built):
    results = study(replace(SMALL, **built(values[0])), axis, values)
    easy, hard = results.points
    assert (
        easy.ser.errors
        < hard.ser.errors
        == study(replace(SMALL, **built(values[1])), "slots").points[0].ser.errors
    )
    assert results.figure().axes[0].get_xlabel() == axis


@pytest.mark.parametrize(
    ("changes", "axis", "cause"),
    [
        ({}, "correlation", "no effect"),
        ({}, "colour", "one of users"),
        ({"channel": Rician()}, "channel.k", "Rician has no setting 'k'; it has k_factor"),
        ({"fixed_noise_var": 0.1}, "snr_db", "no effect"),
        (
            {"activity": lambda link, frames, _: torch.ones(frames, 6, 3)},
            "p_active",
            "does not follow link.p_active",
        ),
    ],
)
def test_an_axis_that_would_mislead_is_refused(changes, axis, cause):
    with pytest.raises(ValueError, match=cause):
        study(replace(SMALL, **changes), axis, [0.1, 0.5])


def test_the_noise_can_be_held_while_the_load_grows():
    def noise(**held):
        return [point.noise_var for point in study(replace(SMALL, **held), "p_active", [0.1, 0.4]).points]

    assert noise() == pytest.approx([0.0075, 0.03])
    assert noise(snr_of="user") == pytest.approx([0.1, 0.1]) and noise(fixed_noise_var=0.3) == [0.3, 0.3]
    frames = replace(SMALL, snr_of="user", p_active=0.1).draw(2000)
    assert (frames.y - frames.h @ frames.symbols).abs().square().mean() == pytest.approx(0.1, rel=0.02)


def test_a_load_that_the_groups_cannot_make_is_refused_or_named():
    link = Scenario(activity=unrolled.GroupActivity("fixed", size=4))
    study = partial(unrolled.evaluate, "lmmse", link, max_frames=10, progress=False)
    with pytest.raises(ValueError, match=r"active_users=6 would mislead.* makes 8 users active"):
        study("active_users", [4, 6])
    assert [point.rates["missed"].total for point in study("active_users", [4, 8]).points] == [240, 480]
    with pytest.warns(
        UserWarning, match=r"p_active=0.3 asks for 6 active users, but GroupActivity.* draws 8"
    ):
        study()


@pytest.mark.slow
def test_an_axis_without_effect_is_refused_however_its_values_come(command, refusal, tmp_path):
    study = "evaluate", "detectors=lmmse", "axis=correlation", "max_frames=4"
    assert "has no effect" in refusal(study[0], "-m", *study[1:], "values=0.1,0.5", "output=split")
    assert not (tmp_path / "split/results.csv").exists()
    with pytest.raises(ValueError, match="has no effect"):
        unrolled.Results.read(tmp_path / "split")
    command(*study, "values=0.1", "output=in-turn")
    assert "has no effect" in refusal(*study, "values=0.5", "output=in-turn")


def test_an_axis_may_act_on_the_receiver_alone():
    link = Scenario(4, 6, 32, "qpsk", "full", 0.5, snr_db=0, packet=unrolled.Packet(16, crc=6))
    results = unrolled.evaluate("ep-qpsk", link, "packet.iterations", [1, 20], max_frames=16, progress=False)
    few, many = (point.rates["packet_loss"].errors for point in results.points)
    assert few > many
