"""EP's two ways to damp, and the links where everybody is active."""

import pytest
import torch

import unrolled
from tests.helpers import doubled
from unrolled import Prior, Scenario, UnrolledDetector
from unrolled.detector.learned import DampingPower, power_mean, weighted_step
from unrolled.link.sionna_import import sionna
from unrolled.parts import Constellation

OLD, NEW, STEP = torch.tensor([[2.0, 0.01], [0.05, 3.0], [0.2, 0.7]], dtype=torch.float64)


def damped(power):
    """The variance, and the share of the way to the new mean."""
    variance, weight = power_mean(OLD, NEW, STEP, DampingPower(power)(OLD).detach())
    return variance, weighted_step(STEP, weight)


def test_the_ends_are_the_moments_and_the_natural_parameters_and_0_is_geometric():
    precision = (1 - STEP) / OLD + STEP / NEW
    torch.testing.assert_close(damped(1), (torch.lerp(OLD, NEW, STEP), STEP))
    torch.testing.assert_close(damped(-1), (1 / precision, STEP / NEW / precision))
    torch.testing.assert_close(damped(0)[0], OLD ** (1 - STEP) * NEW**STEP, rtol=0.01, atol=0)


def test_a_power_of_1_is_the_detector_without_one():
    frames = doubled(Scenario(6, 5, 3, snr_db=8).draw(4))
    plain, with_power = (
        UnrolledDetector(4, linear="ep", damping_power=power)(*frames).mean for power in (None, 1)
    )
    torch.testing.assert_close(plain, with_power)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"damping_power": -1}, "needs linear=ep"),
        ({"linear": "ep", "damping_power": 3}, "must lie in"),
        ({"linear": "ep", "watch_fit": True}, "with watch_fit, correction"),
        ({"linear": "oamp-net", "damping": 0.5}, "damping needs"),
    ],
)
def test_a_setting_without_effect_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        UnrolledDetector(**settings)


@pytest.mark.slow
def test_64qam_is_sionnas_and_its_points_as_numbers_keep_their_record():
    named = Constellation.of("64qam")
    torch.testing.assert_close(
        named.alphabet()[1:], sionna("mapping").Constellation("qam", 6, device="cpu")()
    )
    as_numbers = Constellation.of(list(named.points))
    assert (named.spec, len(as_numbers.spec)) == ("64qam", 64) and named == as_numbers


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modulation", "users", "snr_db", "frames", "most"),
    [
        ("qpsk", 8, 10, 4000, 1),
        ("16qam", 8, 20, 4000, 0.8),
        ("16qam", 16, 19, 600, 0.8),
        ("64qam", 8, 27, 2000, 0.9),
    ],
)
def test_mimo_beats_the_textbook_and_expects_its_errors(modulation, users, snr_db, frames, most):
    link = Scenario(users, users, 1, modulation, activity="full", p_active=1, snr_db=snr_db)
    name, budget = f"mimo-{modulation}", {"target_errors": None, "max_frames": frames, "progress": False}
    detectors = {name: unrolled.accelerate(unrolled.load(name)), "cespedes-ep": "cespedes-ep"}
    results = unrolled.evaluate(detectors, link, prior=Prior(1), **budget)
    ours = results.points[0]
    assert results.compare(name, "cespedes-ep")[0].ratio < most
    assert 2 / 3 < ours.ser.errors / ours.expected_errors < 3 / 2


@pytest.mark.slow
def test_the_list_is_below_gepnets_published_error_rate():
    link = Scenario(8, 8, 1, "16qam", activity="full", p_active=1, snr_db=20)
    detector, budget = (
        unrolled.accelerate(unrolled.load("list-16qam")),
        {"target_errors": None, "max_frames": 4000},
    )
    assert unrolled.evaluate([detector], link, prior=Prior(1), **budget).points[0].ser.estimate < 1.12e-2
