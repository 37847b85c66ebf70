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


@cached_jit
def roc_moments(is_active: np.ndarray, activity: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """As `evaluation.roc.moments_plainly`."""
    bins = len(bounds) + 2
    moments, below = np.zeros((2, 3, bins)), np.zeros((2, bins))
    padded = np.full(512, np.inf)  # so that a binary search takes nine steps, and has no branch
    padded[: len(bounds)] = bounds
    for frame in range(len(activity)):
        below[:] = 0
        for decision in range(activity.shape[1]):
            place = 0
            for step in (256, 128, 64, 32, 16, 8, 4, 2, 1):
                place += step * (padded[place + step - 1] < activity[frame, decision])
            below[int(is_active[frame, decision] != 0), place + 1] += 1
        for place in range(1, bins):
            below[0, place] += below[0, place - 1]
            below[1, place] += below[1, place - 1]
        for side in range(2):
            users = below[side, -1]
            for place in range(bins):
                errors = below[side, place] if side else users - below[side, place]
                moments[side, 0, place] += errors
                moments[side, 1, place] += errors * errors
                moments[side, 2, place] += errors * users
    return moments
