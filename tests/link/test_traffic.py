"""Periodic reports, alarms and unequal rates."""

import math
from dataclasses import replace

import pytest
import torch

from unrolled import AlarmActivity, FadingScenario, PeriodicActivity, Scenario, UnequalActivity

PIECES = [PeriodicActivity(), AlarmActivity(), UnequalActivity()]


def active(piece, frames=400, users=12, slots=70, **options):
    return Scenario(users, 2, slots, p_active=0.1, activity=piece).draw(frames, **options).symbols != 0


def gaps(drawn):
    """Each user's set of distances from one start to the next."""
    starts = drawn[..., 1:] & ~drawn[..., :-1]
    return [{gap for row in rows for gap in row.nonzero()[:, 0].diff().tolist()} for rows in starts.unbind(1)]


def test_a_user_keeps_its_period_in_every_frame_and_stream():
    exact = PeriodicActivity(jitter=0, skipped=0)
    periods = gaps(active(exact, 20))
    assert periods == gaps(active(exact, 20, seed=5, stream="train"))
    assert all(len(found) == 1 and 12 <= min(found) <= 31 for found in periods)
    assert len(set(map(min, periods))) > 5
    assert gaps(active(PeriodicActivity(12, 12, jitter=0.5, skipped=0), 50))[0] == {10, 11, 12, 13, 14}


def test_reports_fill_their_share_of_every_slot():
    by_slot = (
        active(PeriodicActivity(10, 10, 3, jitter=0.6, skipped=0.25), 2000, slots=12).double().mean((0, 1))
    )
    assert by_slot.tolist() == pytest.approx([0.3 * 0.75] * 12, abs=0.015)


def test_alarms_are_stationary_from_the_first_slot():
    woken = 1 - math.exp(-0.3)  # by any event, as all of them reach everybody
    by_slot = active(AlarmActivity(0.3, 2, p_off=0.2), 4000, 1, 5).double().mean((0, 1))
    assert by_slot.tolist() == pytest.approx([woken / (1 - (1 - woken) * 0.8)] * 5, abs=0.03)


def test_alarms_wake_the_same_neighbours_in_every_stream():
    first, second = (
        active(AlarmActivity(), 100, 30, stream=stream).transpose(0, 1).flatten(1).double().corrcoef()
        for stream in ("train", "test")
    )
    assert (first - second).abs().max() < 0.2 and first.triu(1).max() > 0.6 and first.min() < 0.05


def test_unequal_shares_have_the_links_mean():
    shares = active(UnequalActivity()).double().mean((0, 2))
    assert shares.mean() == pytest.approx(0.1, rel=0.03) and 10 < shares.max() / shares.min() < 130
    with pytest.raises(ValueError, match="lower p_active or spread_db"):
        Scenario(p_active=0.5, activity=UnequalActivity()).draw(1)


@pytest.mark.parametrize("piece", PIECES, ids=lambda piece: type(piece).__name__)
def test_every_setting_changes_the_frames_and_the_snr_stays_true(piece):
    drawn = active(piece, 10)
    for name, value in vars(piece).items():
        other = replace(piece, **{name: value + 1 if isinstance(value, int) else value / 2})
        assert not torch.equal(active(other, 10), drawn), name
    frames = FadingScenario(60, 4, 8, p_active=0.05, antennas=1, snr_db=10, activity=piece).draw(1500)
    snr = frames.y.abs().square().mean() / frames.noise_var.mean() - 1
    assert 10 * snr.log10() == pytest.approx(10, abs=0.35)
