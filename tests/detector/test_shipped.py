"""The shipped detectors keep their measured standing. docs/detectors.md has the larger runs."""

import pytest

import unrolled
from unrolled import Scenario


def errors(detectors, frames, **settings):
    results = unrolled.evaluate(
        detectors, Scenario(**settings), target_errors=None, max_frames=frames, progress=False
    )
    return {point.detector: point.ser.errors for point in results.points}


@pytest.mark.parametrize(("snr_db", "frames", "ratio"), [(6, 20_000, 0.9), (9, 100_000, 0.8)])
def test_training_beats_the_paper(snr_db, frames, ratio):
    counts = errors(["paper", "paper-trained"], frames, snr_db=snr_db)
    assert counts["paper-trained"] <= ratio * counts["paper"]


@pytest.mark.parametrize(
    ("settings", "frames", "limits"),
    [
        ({"snr_db": 3}, 2000, {"gamp-bpsk": 1.15, "ep-bpsk": 1.10}),
        ({"snr_db": 6}, 6000, {"gamp-bpsk": 1.15, "ep-bpsk": 1.10}),
        ({"snr_db": 9, "users": 40, "chips": 20}, 1000, {"ep-bpsk": 1.45}),
        ({"snr_db": 9, "channel": "correlated"}, 4000, {"ep-bpsk": 3.0}),
    ],
)
def test_the_gap_to_the_optimum(settings, frames, limits):
    counts = errors([*limits, "optimal"], frames, **settings)
    for name, limit in limits.items():
        assert counts[name] <= limit * counts["optimal"]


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
