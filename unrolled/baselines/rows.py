"""The exact posterior of one user's row of B when all other rows are known, in Numba.

It is the genie bound, and one step of the Gibbs sampler. Both share this file because Numba's disk cache
notices changes only in the file of the function it caches.
"""

from typing import NamedTuple

import numba
import numpy as np

from unrolled.kernels.loading import cached_jit

MIN_SCORE = -340.0  # keeps a chain that cannot switch alive through contradicting slots

inlined = numba.njit(forceinline=True, error_model="numpy")


class Problem(NamedTuple):
    """F frames, in double precision, with every product of H and y divided by σ²."""

    alphabet: np.ndarray  # [M + 1]
    first: np.ndarray  # [F, S]: the activity chain, in which state 0 is silence
    transitions: np.ndarray  # [F, S, S]
    energy: np.ndarray  # [F, K]: |h|²
    gram: np.ndarray  # [F, K, K]: row k is Hᴴh_k. Only the sampler needs it
    indices: np.ndarray  # [F, K, J]: the current B, which the sampler overwrites
    matched: np.ndarray  # [F, K, J]: Hᴴ(Y − HB) for that B, kept up to date


@inlined
def _draw(weights: np.ndarray, row: int, column: int, start: int, total: float) -> int:
    """An index from `start` on, in proportion to weights[row, column]."""
    left, chosen = np.random.random() * total, start
    for index in range(start, weights.shape[2]):
        if weights[row, column, index] > 0:
            chosen = index
            left -= weights[row, column, index]
            if left < 0:
                break
    return chosen


@inlined
def _likelihoods(alphabet: np.ndarray, alone: complex, gain: float, slot: int, points: np.ndarray) -> float:
    """Fill points[slot] with each symbol's likelihood, at most 1. Returns the sum over the active ones."""
    best = active = 0.0
    for index in range(len(alphabet)):
        real, imag = alphabet[index].real, alphabet[index].imag
        score = real * (2 * alone.real - gain * real) + imag * (2 * alone.imag - gain * imag)
        points[slot, 0, index], best = score, max(best, score)
    for index in range(len(alphabet)):
        score = points[slot, 0, index] - best
        weight = points[slot, 0, index] = 1.0 if score == 0 else np.exp(max(score, MIN_SCORE))
        active += weight * (index > 0)
    return active


@inlined
def _filter_backward(
    priors: np.ndarray, slot: int, on: float, off: float, later: np.ndarray, steps: np.ndarray
) -> None:
    """Fill steps[slot] with P(state | the state before, y), and move the message `later` one slot back."""
    states, largest = len(later), 0.0
    table = min(slot, 1)
    for state in range(states):
        weight = later[state] * (on if state else off)
        for before in range(states):
            steps[slot, before, state] = priors[table, before, state] * weight
    for before in range(states):
        total = 0.0
        for state in range(states):
            total += steps[slot, before, state]
        share = 1 / total if total > 1e-300 else 0.0
        for state in range(states):
            steps[slot, before, state] *= share
        later[before], largest = total, max(largest, total)
    for state in range(states):
        later[state] /= largest


@inlined
def _advance(steps: np.ndarray, slot: int, beliefs: np.ndarray) -> float:
    """Fill beliefs[slot + 1] with the states' marginals. Returns the probability of being active."""
    on = 0.0
    for state in range(beliefs.shape[1]):
        total = 0.0
        for before in range(beliefs.shape[1]):
            total += beliefs[slot, before] * steps[slot, before, state]
        beliefs[slot + 1, state] = total
        on += total * (state > 0)
    return on


@cached_jit
def sweep_rows(
    problem: Problem, begin: int, end: int, burn_in: int, sweeps: int, marginals: np.ndarray
) -> None:
    """Add each row's conditional marginals to `marginals` [F, K, J, M + 1], averaged over the sweeps.

    With a Gram matrix, each row is then redrawn from its conditional. Without one, B stays as given.
    """
    alphabet, first, transitions, energy, gram, indices, matched = problem
    (_, users, slots), states, size = indices.shape, first.shape[1], len(alphabet)
    points, active = np.empty((slots, 1, size)), np.empty(slots)
    priors, steps = np.empty((2, states, states)), np.empty((slots, states, states))
    later, beliefs = np.empty(states), np.zeros((slots + 1, states))
    beliefs[0, 0] = 1 / sweeps

    for frame in range(begin, end):
        if gram.size:
            np.random.seed(frame)
        priors[0], priors[1] = first[frame], transitions[frame]
        for step in range((burn_in + sweeps) * users):
            user = step % users
            later[:] = 1.0
            for slot in range(slots - 1, -1, -1):
                alone = (
                    matched[frame, user, slot] + energy[frame, user] * alphabet[indices[frame, user, slot]]
                )
                active[slot] = _likelihoods(alphabet, alone, energy[frame, user], slot, points)
                _filter_backward(priors, slot, active[slot] / (size - 1), points[slot, 0, 0], later, steps)

            for slot in range(slots if step >= burn_in * users else 0):
                on = _advance(steps, slot, beliefs) / active[slot]
                marginals[frame, user, slot, 0] += beliefs[slot + 1, 0]
                for index in range(1, size):
                    marginals[frame, user, slot, index] += on * points[slot, 0, index]

            state = 0
            for slot in range(slots if gram.size else 0):
                state = _draw(steps, slot, state, 0, 1.0)
                index = _draw(points, slot, 0, 1, active[slot]) if state else 0
                if index != indices[frame, user, slot]:
                    change = alphabet[index] - alphabet[indices[frame, user, slot]]
                    indices[frame, user, slot] = index
                    for other in range(users):
                        matched[frame, other, slot] -= gram[frame, user, other] * change
