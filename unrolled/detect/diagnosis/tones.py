"""Finding a DC offset or a spur in frames of data, whose symbols leave no mean over the slots."""

import numpy as np
from scipy import special

from unrolled.detect.diagnosis.residual import FAINT_OFFSET, SIGNIFICANCE

MAX_FRAMES, MIN_SLOTS, MIN_CHIPS = 16, 4, 4
STANDS_OUT = 10.0  # times the tone on the typical chip


def _has_a_mean(samples: np.ndarray, tests: int) -> np.ndarray:
    """Along the last axis, by Student's test. It takes them as real, which is cautious for complex ones."""
    count = samples.shape[-1]
    limit = special.fdtri(1, count - 1, 1 - SIGNIFICANCE / tests)
    return count * np.abs(samples.mean(-1)) ** 2 > limit * samples.var(-1, ddof=1)


def tone_warning(y: np.ndarray) -> str | None:
    """For the data slots of y, [F, M, N, J]."""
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
