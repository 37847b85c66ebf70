"""Counting errors in one pass over a batch."""

import numpy as np

from unrolled.kernels.loading import cached_jit


@cached_jit
def count(truth: np.ndarray, decisions: np.ndarray, mean: np.ndarray, same_symbol: float) -> np.ndarray:
    """Each frame's numerator and denominator for each metric, [metrics, 2, F]."""
    frames, users, slots = truth.shape
    counts = np.empty((5, 2, frames))
    for frame in range(frames):
        wrong = wrong_users = missed = false_alarms = active = 0
        error = energy = 0.0
        for user in range(users):
            wrong_before = wrong
            for slot in range(slots):
                sent, decided = truth[frame, user, slot], decisions[frame, user, slot]
                gap, miss = decided - sent, mean[frame, user, slot] - sent
                power = sent.real**2 + sent.imag**2
                is_active, decided_active = power > 0, decided.real**2 + decided.imag**2 > 0
                wrong += gap.real**2 + gap.imag**2 > same_symbol
                active += is_active
                missed += is_active > decided_active
                false_alarms += decided_active > is_active
                error += miss.real**2 + miss.imag**2 + 0 * gap.real  # NaN in either must show
                energy += power
            wrong_users += wrong > wrong_before
        for metric, errors in enumerate((wrong, wrong_users, missed, false_alarms)):
            counts[metric, 0, frame] = errors
        for metric, total in enumerate((users * slots, users, active, users * slots - active)):
            counts[metric, 1, frame] = total
        counts[4, 0, frame], counts[4, 1, frame] = error, energy
    return counts
