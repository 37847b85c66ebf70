"""The SNR of a user's own channel, against the closed form of its mean power."""

import math
from functools import partial

import pytest
import torch

import unrolled
from unrolled import FadingScenario, Scenario

EXPONENT, RADIUS = 3.76, 500.0


def cell(link, frames, generator, near=35.0, shadowing_db=8.0, scale=1.0):
    metres = (near**2 + (RADIUS**2 - near**2) * torch.rand(frames, 1, link.users, generator=generator)).sqrt()
    shadow = 10 ** (shadowing_db * torch.randn(frames, 1, link.users, generator=generator) / 10)
    fading = torch.randn(frames, link.channel_grid[1], link.users, dtype=torch.complex64, generator=generator)
    return fading * (scale * (metres / RADIUS) ** -EXPONENT * shadow * link.channel_power).sqrt()


def mean_power(near=35.0, shadowing_db=8.0, scale=1.0):
    area, power = (near / RADIUS) ** 2, 1 - EXPONENT / 2
    return (
        scale * (1 - area**power) / power / (1 - area) * math.exp((shadowing_db * math.log(10) / 10) ** 2 / 2)
    )


def db(ratio):
    return 10 * math.log10(ratio)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [{}, {"near": 100.0, "shadowing_db": 6.0}, {"near": 499.0, "shadowing_db": 7.0}]
)
@pytest.mark.parametrize("link", [partial(Scenario, chips=4), partial(FadingScenario, 20, 4, antennas=1)])
def test_the_snr_holds_at_any_scale(link, shape):
    for power in (1e-12, 1.3, 840):
        settings = {**shape, "scale": power / mean_power(**shape)}
        own = link(channel=partial(cell, **settings), snr_db=20, p_active=0.3)
        received = 20 * 0.3 / 4 * power
        assert db(received / own.mean_noise_var) == pytest.approx(20, abs=0.5)


def test_a_drop_that_a_whole_batch_shares_is_averaged_over_batches():
    def one_drop(link, frames, generator):
        return cell(link, 1, generator, near=300.0, shadowing_db=2.0)

    own = Scenario(channel=one_drop)
    assert db(own.mean_noise_var / Scenario().mean_noise_var / mean_power(300, 2)) == pytest.approx(
        0, abs=0.3
    )


def test_a_piece_of_nominal_power_keeps_the_nominal_noise():
    shape = {"near": 499.0, "shadowing_db": 8.0}
    own = Scenario(chips=4, channel=partial(cell, **shape, scale=1 / mean_power(**shape)))
    assert own.mean_noise_var == Scenario(chips=4).mean_noise_var


@pytest.mark.slow
def test_a_mean_that_cannot_be_measured_is_refused_with_the_way_out():
    piece = partial(cell, near=1.0, shadowing_db=12.0)
    with pytest.raises(ValueError, match=r"SNR cannot be set.* \+\d+\.\d to \+\d+\.\d dB.*fixed_noise_var"):
        Scenario(chips=2, channel=piece).draw(1)
    own = Scenario(chips=2, channel=piece, fixed_noise_var=0.5)
    point = unrolled.evaluate("lmmse", own, "slots", max_frames=4, progress=False).points[0]
    assert (point.noise_var, point.snr_db, point.ebn0_db) == (0.5, None, None)
