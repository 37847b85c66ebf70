"""Seeing a coarse ADC in y, and impulses in what a result leaves of it."""

import math

import numpy as np
from scipy import stats

from unrolled.detect.diagnosis.residual import SIGNIFICANCE

COARSE_BITS = 4  # a finer ADC costs few errors
PEAK = 15.0  # times the median energy: 10 dB above the mean, which Gaussian noise all but never reaches
RARE = 3e-3  # as a share of the samples
FEWEST_CHIPS = 8
FAINT = 1e-3  # of y's power: a residual below it is rounding, or harmless


def _levels(frame: np.ndarray) -> float:
    """How many evenly spaced levels the real and imaginary parts take, if each comes up again and again."""
    parts = np.concatenate([frame.real.ravel(), frame.imag.ravel()])
    values = np.unique(parts)
    if not 1 < len(values) <= len(parts) / 4:
        return math.inf
    steps = (values - values[0]) / np.diff(values).min()
    return round(steps[-1]) + 1 if np.allclose(steps, steps.round(), atol=0.05) else math.inf


def quantisation_warning(y: np.ndarray, residual: np.ndarray | None) -> str | None:
    """For some frames of y, [F, ...]. Without noise, sums of ±1 have few levels too, but leave nothing."""
    levels = max((_levels(frame) for frame in y if frame.any()), default=math.inf)
    is_exact = residual is not None and np.mean(np.abs(residual) ** 2) < FAINT * np.mean(np.abs(y) ** 2)
    if levels > 2**COARSE_BITS or is_exact:
        return None
    return (
        f"y is coarsely quantised: it takes only {levels} levels, and the detector assumed Gaussian noise. "
        f"Give --adc-bits {math.ceil(math.log2(levels))}, or as many as your ADC has"
    )


def impulse_warning(y: np.ndarray, residual: np.ndarray | None) -> str | None:
    """For y and the residual [F, ..., N, J]. Wrong symbols raise a whole slot, and an impulse one sample."""
    if residual is None or (chips := math.prod(residual.shape[1:-1])) < FEWEST_CHIPS:
        return None
    energies = np.abs(residual).reshape(len(y), chips, -1) ** 2
    if not residual.imag.any():  # real noise has longer tails
        return None
    usual = np.sort(energies, axis=1)[:, chips // 2, None]
    is_peak = energies > np.maximum(PEAK * usual, FAINT * np.mean(np.abs(y) ** 2))
    is_peak &= is_peak.mean(axis=(0, 2), keepdims=True) < 0.5  # or it is a spur on that chip

    # Among so many exponentials, the chance that another exceeds the peak's multiple of the middle one
    ranks = chips - np.arange(chips // 2 + 1)
    by_chance = np.prod(ranks / (ranks + PEAK - 1)) / 2
    if is_peak.sum() <= stats.poisson.isf(SIGNIFICANCE, (2 * by_chance + RARE) * is_peak.size):
        return None
    return (
        f"the noise seems impulsive: {is_peak.mean():.1%} of the samples lie 10 dB or more above the rest of "
        "their slot, and the detector assumed Gaussian noise. Give --noise-samples FILE or --noise-mixture"
    )
