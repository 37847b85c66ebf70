"""The shipped detectors keep their measured standing. docs/results/known-channels.md has the larger runs.

The optimum's errors on these frames are a stored yardstick.
"""

import json
import sys
from unittest.mock import patch

import pytest

import unrolled
from tests.helpers import FIXTURES
from unrolled import Prior, Scenario
from unrolled.evaluation.methods import reference_method
from unrolled.evaluation.monte_carlo import Budget, run_point

OPTIMUM = FIXTURES / "optimum.json"


def errors(detectors, frames, options=None, **settings):
    budget = {"target_errors": None, "max_frames": frames, "progress": False}
    # A study of this size would not bother to load the kernels, but the tests have them at hand.
    with patch.object(sys.modules["unrolled.kernels.accelerate"], "WORTH_COMPILING", 0):
        results = unrolled.evaluate(detectors, Scenario(**settings), **budget, **options or {})
    return {point.detector.split(" (")[0]: point.ser.errors for point in results.points}


def optimum(frames, sweeps=100, **settings):
    """On the same frames, from the truth alone: that start is the harder one to come near."""
    link, known = Scenario(**settings), json.loads(OPTIMUM.read_text())
    key = f"{frames} frames, {sweeps} sweeps, {settings}"
    if key not in known:
        sampler = {"optimal": reference_method("optimal", link, frames, sweeps)}
        count = run_point(sampler, link, Budget(None, frames), seed=0)["optimal"].errors
        pytest.fail(f"{OPTIMUM.name} has no yardstick for {key!r}. The sampler makes {count} errors today")
    return known[key]


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "frames", "ratio"), [(6, 20_000, 0.9), (9, 100_000, 0.8)])
def test_training_beats_the_paper(snr_db, frames, ratio):
    counts = errors(["paper", "paper-trained"], frames, snr_db=snr_db)
    assert counts["paper-trained"] <= ratio * counts["paper"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "frames", "limits"),
    [
        ({"snr_db": 3}, 2000, {"gamp-bpsk": 1.15, "ep-bpsk": 1.10}),
        ({"snr_db": 6}, 6000, {"gamp-bpsk": 1.15, "ep-bpsk": 1.10}),
        ({"snr_db": 9, "users": 40, "chips": 20}, 1000, {"ep-bpsk": 1.45, "list-bpsk": 1.12}),
        ({"snr_db": 9, "channel": "correlated"}, 4000, {"ep-bpsk": 3.0, "list-bpsk": 1.15}),
    ],
)
def test_the_gap_to_the_optimum(settings, frames, limits):
    counts, best = errors(list(limits), frames, **settings), optimum(frames, **settings)
    for name, limit in limits.items():
        assert counts[name] <= limit * best


@pytest.mark.slow
def test_a_prior_closes_the_gap_on_full_activity():
    link, options = {"activity": "full", "snr_db": 0}, {"prior": {"told": "scenario", "fitted": "fitted"}}
    counts = errors(dict.fromkeys(["plain", "told", "fitted"], "ep-bpsk"), 3000, options, **link)
    best = optimum(3000, sweeps=20, **link)
    assert counts["told"] <= 1.10 * best and counts["fitted"] <= 1.25 * best and counts["plain"] > 2 * best


@pytest.mark.slow
def test_vamp_holds_its_standing_on_partial_dft_codes():
    link = {"users": 500, "chips": 70, "slots": 10, "modulation": "qpsk", "p_active": 0.1, "snr_db": 4}
    options = {"prior": Prior(p_off=0), "estimate_noise": True}
    counts = errors("vamp-qpsk", 60, options, channel="dft", activity="fixed", **link)
    assert counts["vamp-qpsk"] <= 2.2e-2 * 60 * 5000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ep-qpsk", {"modulation": "qpsk", "snr_db": 9}),
        ("ep-16qam", {"modulation": "16qam", "snr_db": 15}),
        ("ep-bpsk", {"channel": "multipath", "power_spread_db": 20, "snr_db": 20}),
        ("ep-bpsk", {"users": 40, "chips": 20, "snr_db": 40}),
        ("ep-bpsk", {"activity": "burst", "estimate_error": 0.05, "snr_db": 40}),
    ],
)
def test_the_recommended_detector_is_no_worse_than_the_baselines(name, settings):
    counts = errors([name, "paper", "sbl", "pcsbl"], 1000, **settings)
    assert counts[name] == min(counts.values())
