"""Does Y = HB + W, with this constellation and σ², describe a user's frames?

A detector that estimates σ² takes any misfit for noise, so its result alone does not show it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from unrolled.detect.diagnosis.explanations import better_explanation
from unrolled.link.transmit.constellation import Constellation

SIGNIFICANCE = 1e-5  # of each test on frames that do fit
TOLERATED_RATIO = 2.0  # a misfit of less than 3 dB costs few errors, and every real capture has some
FAINT_SIGNAL = 1.3  # power along H's columns over that across them
FAINT_OFFSET = 1e-3  # of y's power
MAX_SAMPLES = 2**16  # of y; more would only take longer
MAX_CHANNEL_ENTRIES = 2**22
WRONG_CHANNEL = "H may be conjugated or transposed, or belong to other frames"

MAX_FRAMES, MIN_SLOTS, MIN_CHIPS = 16, 4, 4
STANDS_OUT = 10.0  # times the tone on the typical chip


class Split(NamedTuple):
    """A signal's energy inside and outside the span of H, and the complex dimensions of each, all [F]."""

    inside: Tensor
    outside: Tensor
    inside_dimensions: Tensor
    outside_dimensions: Tensor


def _energy(values: Tensor) -> Tensor:
    return values.abs().square().sum(dim=(1, 2))


def _split(values: Tensor, basis: Tensor) -> Split:
    """`basis` [F or 1, N, R] has orthonormal columns, or columns of zeros."""
    frames, chips, slots = values.shape
    inside = basis @ (basis.mH @ values)
    rank = _energy(basis).round().expand(frames)
    return Split(_energy(inside), _energy(values - inside), rank * slots, (chips - rank) * slots)


def _basis(h: Tensor) -> Tensor:
    vectors, strengths, _ = torch.linalg.svd(h, full_matrices=False)
    return vectors * (strengths > 1e-9 * strengths[:, :1])[:, None]


def _chance_limit(dimensions: float, upper: bool) -> float:
    """What the mean of this many unit exponentials all but never passes, or else the tolerated ratio."""
    limit = special.gammainccinv(dimensions, SIGNIFICANCE if upper else 1 - SIGNIFICANCE) / dimensions
    return max(limit, TOLERATED_RATIO) if upper else min(limit, 1 / TOLERATED_RATIO)


def _noise_faults(y: Tensor, split: Split, noise_var: Tensor, share: float) -> Iterator[str]:
    """`share` is 1, or ½ for real data, whose noise has half of σ² in half as many dimensions."""
    given, samples = noise_var.mean().item(), y[0].numel()
    power = _energy(y) / samples
    if (power / noise_var).mean() / share < _chance_limit(share * y.numel(), upper=False):
        yield (
            f"σ² = {given:.3g} far exceeds the power of y, {power.mean():.3g}, which includes the noise. "
            "Is it an SNR, or in dB or other units? Give σ² with --noise-var X, or use --estimate-noise"
        )
    elif dimensions := split.outside_dimensions.sum().item():
        ratio = (split.outside / noise_var).sum().item() / dimensions / share
        is_low = ratio < _chance_limit(share * dimensions, upper=False)
        if is_low or ratio > _chance_limit(share * dimensions, upper=True):
            cause = (
                "It may be a standard deviation or an SNR"
                if is_low
                else f"σ² may be too small, or {WRONG_CHANNEL}"
            )
            yield (
                f"σ² is given as {given:.3g}, but what no symbols could explain of y has the power "
                f"{ratio * given:.3g}. {cause}. --estimate-noise does without σ²"
            )


def _exceeds_noise(residual: Split, floor: float, share: float) -> bool:
    """Whether the decisions leave more inside the span of H than the noise outside it accounts for."""
    inside, outside = residual.inside_dimensions.sum().item(), residual.outside_dimensions.sum().item()
    if not inside:
        return False
    limit = max(TOLERATED_RATIO, special.fdtri(2 * share * inside, 2 * share * outside, 1 - SIGNIFICANCE))
    return bool(residual.inside.sum() / inside > limit * max(residual.outside.sum().item() / outside, floor))


def _shows_no_signal(received: Split, share: float) -> bool:
    """Whether y is no stronger inside the span of H than outside it, on enough samples to tell."""
    inside, outside = received.inside_dimensions.sum().item(), received.outside_dimensions.sum().item()
    if not inside or not received.outside.sum():
        return False
    ratio = (received.inside.sum() / inside) / (received.outside.sum() / outside)
    deviation = math.sqrt((1 / inside + 1 / outside) / share)
    return bool(ratio * (1 + 2 * deviation) < FAINT_SIGNAL)


def offset_warning(means: np.ndarray, y: np.ndarray) -> str | None:
    """`means` [G] are over independent parts of y or its residual. By the model they are 0 on average."""
    count, offset = len(means), means.mean()
    if count < 3 or abs(offset) ** 2 <= FAINT_OFFSET * np.mean(np.abs(y[:: -(-len(y) // 64)]) ** 2):
        return None
    # With one degree of freedom for each mean, which holds for real ones and is cautious for complex ones.
    if count * abs(offset) ** 2 < special.fdtri(1, count - 1, 1 - SIGNIFICANCE) * means.var(ddof=1):
        return None
    return f"y has a DC offset of about {offset:.3g}, which the model lacks. Subtract it"


@torch.no_grad()
def misfit_warnings(
    y: np.ndarray,
    h: np.ndarray,
    noise_var: np.ndarray | None,
    symbols: np.ndarray,
    constellation: Constellation,
) -> list[str]:
    """Say how the model misfits y [F, N, J], h [F or 1, N, K], σ² [F] or None, and decisions [F, K, J]."""
    slots = min(y.shape[2], max(1, MAX_SAMPLES // y.shape[1]))
    count = max(1, min(MAX_SAMPLES // (y.shape[1] * slots), MAX_CHANNEL_ENTRIES // h[0].size))
    chosen = np.unique(np.linspace(0, len(y) - 1, count).round().astype(int))
    picked = y[chosen, :, :slots], h[chosen % len(h)] if len(h) > 1 else h, symbols[chosen, :, :slots]
    received, channel, decided = (
        torch.from_numpy(np.array(values, np.complex128, order="C")) for values in picked
    )
    if not received.any() or not channel.any():
        return []
    share = 1.0 if received.imag.any() else 0.5
    basis = _basis(channel)
    split = _split(received, basis)
    offset = offset_warning((received - channel @ decided).mean(1).flatten().numpy(), picked[0])
    faults = [offset] if offset else []
    if noise_var is not None:
        faults += _noise_faults(received, split, torch.from_numpy(noise_var[chosen].astype(float)), share)

    # Without dimensions to spare, only a better explanation can show a misfit.
    has_spare = bool(split.outside_dimensions.sum())
    floor = (
        1e-4 * _energy(received).sum().item() / received.numel()
    )  # numbers are often saved with few digits
    leaves_signal = has_spare and _exceeds_noise(_split(received - channel @ decided, basis), floor, share)
    conjugate_fits = has_spare and bool(
        _split(received, basis.conj()).outside.sum() < 0.9 * split.outside.sum()
    )
    is_blind = has_spare and _shows_no_signal(split, share)
    if not has_spare or leaves_signal or conjugate_fits or is_blind:
        if better := better_explanation(received, channel, constellation):
            faults.append(f"the model does not fit: {better}")
        elif faults:
            pass  # a wrong σ² is reason enough for poor decisions
        elif leaves_signal:
            faults.append(
                "the decisions leave much more of y unexplained than its noise accounts for. Check the "
                "constellation (--modulation), that H includes each user's gain and phase, and the detector"
            )
        elif is_blind and decided.any():
            faults.append(
                "y is no stronger along H's columns than across them. "
                f"The SNR may be very low, or {WRONG_CHANNEL}"
            )
    return faults


def _has_a_mean(samples: np.ndarray, tests: int) -> np.ndarray:
    """Along the last axis, by Student's test. It takes them as real, which is cautious for complex ones."""
    count = samples.shape[-1]
    limit = special.fdtri(1, count - 1, 1 - SIGNIFICANCE / tests)
    return count * np.abs(samples.mean(-1)) ** 2 > limit * samples.var(-1, ddof=1)


def tone_warning(y: np.ndarray) -> str | None:
    """Warn of a DC offset or a spur in the data slots of y, [F, M, N, J]."""
    frames, antennas, chips, slots = y.shape
    if slots < MIN_SLOTS or chips < MIN_CHIPS:
        return None
    power, steady = np.mean(np.abs(y) ** 2), y.mean(3)

    # A user who repeats a symbol has a mean over the slots too, but not over the chips.
    by_slot, by_chip = (np.moveaxis(means, 1, 0).reshape(antennas, -1) for means in (y.mean(2), steady))
    offsets = by_slot.mean(1) * (_has_a_mean(by_slot, antennas) & _has_a_mean(by_chip, antennas))
    if np.abs(offsets).max() ** 2 > FAINT_OFFSET * power:
        antenna = np.abs(offsets).argmax()
        return (
            f"y has a DC offset, of about {offsets[antenna]:.3g} at antenna {antenna}, which the "
            "model lacks. "
            "Subtract each antenna's mean"
        )

    # A spur may turn from slot to slot.
    spectra = (np.abs(np.fft.fft(y, 2 * slots)) ** 2).mean(axis=(0, 1)) / slots
    chip, line = np.unravel_index(spectra.argmax(), spectra.shape)
    by_chance = special.gammainccinv(frames * antennas, SIGNIFICANCE / spectra.size) / (frames * antennas)
    if spectra[chip, line] > max(STANDS_OUT, by_chance) * max(
        np.median(spectra[:, line]), np.median(spectra[chip])
    ):
        return (
            f"chip {chip}, counted from 0, holds a steady tone, which the model lacks. It is a "
            "spur, or in OFDM "
            "a DC offset. Leave that chip out of y and the codes"
        )
    return None
