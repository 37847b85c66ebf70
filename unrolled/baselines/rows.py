"""The Gibbs sampler's two moves, in Numba: redrawing a user's row of B, and a slot's column from a list.

A row's exact posterior, given all other rows, is also the genie bound. They share this file because Numba's
disk cache notices changes only in the file of the function it caches.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from unrolled.kernels.loading import INNER, cached_jit

JUMP_EVERY = 3  # sweeps; a round of jumps costs as much as two of them
MIN_SCORE = -340.0  # keeps a chain that cannot switch alive through contradicting slots

helper = numba.njit(**INNER)
# These allocate nothing, and counting references to their arrays would cost more than their arithmetic.
_OPTIONS: dict[str, Any] = {**INNER, "forceinline": True, "_nrt": False}
inlined: Any = numba.njit(**_OPTIONS)


class Problem(NamedTuple):
    """F frames, in double precision, with every product of H and y divided by σ²."""

    alphabet: np.ndarray  # [Q + 1]
    first: np.ndarray  # [F, S]: the activity chain, in which state 0 is silence
    transitions: np.ndarray  # [F, S, S]
    energy: np.ndarray  # [F, K]: |h|²
    gram: np.ndarray  # [F, K, K]: row k is Hᴴh_k. Only the sampler needs it
    indices: np.ndarray  # [F, K, J]: the current B, which the sampler overwrites
    matched: np.ndarray  # [F, K, J]: Hᴴ(Y − HB) for that B, kept up to date
    lists: np.ndarray  # [F, J, W, K]: distinct columns that each slot may jump between
    lengths: np.ndarray  # [F, J]: how many of them there are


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


@inlined
def _set_symbol(problem: Problem, frame: int, user: int, slot: int, index: int) -> None:
    indices, matched, gram = problem.indices, problem.matched, problem.gram
    change = problem.alphabet[index] - problem.alphabet[indices[frame, user, slot]]
    indices[frame, user, slot] = index
    for other in range(indices.shape[1]):
        matched[frame, other, slot] -= gram[frame, user, other] * change


@helper
def _list_likelihoods(problem: Problem, frame: int) -> np.ndarray:
    """Each listed column's log likelihood, but for a constant in each slot, [J, W]."""
    alphabet, gram, lists = problem.alphabet, problem.gram, problem.lists
    fits, users = np.zeros(lists.shape[1:3]), lists.shape[3]
    changes = np.empty(users, np.complex128)
    for slot in range(len(fits)):
        for entry in range(problem.lengths[frame, slot]):
            for user in range(users):
                changes[user] = (
                    alphabet[lists[frame, slot, entry, user]] - alphabet[problem.indices[frame, user, slot]]
                )
            for user in range(users):
                if changes[user]:
                    matched = 2 * problem.matched[frame, user, slot]
                    for other in range(users):
                        matched -= gram[frame, other, user] * changes[other]
                    fits[slot, entry] += (changes[user].conjugate() * matched).real
    return fits


@inlined
def _is_listed(lists: np.ndarray, length: int, indices: np.ndarray, frame: int, slot: int) -> bool:
    for entry in range(length):
        user = 0
        while user < lists.shape[3] and lists[frame, slot, entry, user] == indices[frame, user, slot]:
            user += 1
        if user == lists.shape[3]:
            return True
    return False


@inlined
def _log_odds(
    priors: np.ndarray, indices: np.ndarray, frame: int, user: int, slot: int, beliefs: np.ndarray
) -> float:
    """The log odds of being active in a slot, given whether the user is in each of the others.

    `beliefs` is scratch.
    """
    states, slots = priors.shape[1], indices.shape[2]
    # With two states the neighbours say it all; with more, the state within a burst is hidden.
    begin, end = (max(slot - 1, 0), min(slot + 2, slots)) if states == 2 else (0, slots)
    totals = 0.0, 0.0
    for is_on in (False, True):
        beliefs[0, :] = 1.0
        for now in range(begin, end):
            is_active, step = is_on if now == slot else indices[frame, user, now] > 0, now - begin
            for state in range(states):
                total = priors[0, 0, state] if step == 0 else 0.0
                for before in range(states if step else 0):
                    total += beliefs[step, before] * priors[1, before, state]
                beliefs[step + 1, state] = total * ((state > 0) == is_active)
        totals = totals[1], max(beliefs[end - begin].sum(), 1e-300)
    return np.log(totals[1] / totals[0])


@helper
def _jump(problem: Problem, frame: int, priors: np.ndarray, fits: np.ndarray) -> None:
    """Redraw each slot whose column is on its list from the exact posterior, restricted to that list.

    The lists depend on y alone, so this leaves the posterior as it is. It changes several users at once,
    which on correlated chips is the only way from one likely answer to another.
    """
    lists, indices, (slots, width, users) = problem.lists, problem.indices, problem.lists.shape[1:]
    weights, beliefs = np.empty((1, 1, width)), np.empty((slots + 1, priors.shape[1]))
    log_points = np.log(len(problem.alphabet) - 1)
    for slot in range(slots):
        length = problem.lengths[frame, slot]
        if length < 2 or not _is_listed(lists, length, indices, frame, slot):
            continue
        scores = fits[slot, :length].copy()
        for user in range(users):
            active = 0
            for entry in range(length):
                active += lists[frame, slot, entry, user] > 0
            if 0 < active < length:
                gain = _log_odds(priors, indices, frame, user, slot, beliefs) - log_points
                for entry in range(length):
                    scores[entry] += gain * (lists[frame, slot, entry, user] > 0)
        best, total = scores.max(), 0.0
        for entry in range(width):
            weights[0, 0, entry] = np.exp(scores[entry] - best) if entry < length else 0.0
            total += weights[0, 0, entry]
        chosen = _draw(weights, 0, 0, 0, total)
        for user in range(users):
            if lists[frame, slot, chosen, user] != indices[frame, user, slot]:
                _set_symbol(problem, frame, user, slot, lists[frame, slot, chosen, user])


@cached_jit
def sweep_rows(
    problem: Problem, begin: int, end: int, burn_in: int, sweeps: int, marginals: np.ndarray
) -> None:
    """Add each row's conditional marginals to `marginals` [F, K, J, Q + 1], averaged over the sweeps.

    With a Gram matrix, each row is then redrawn from its conditional. Without one, B stays as given.
    """
    alphabet, first, transitions, energy, gram, indices, matched, _, _ = problem
    (_, users, slots), states, size = indices.shape, first.shape[1], len(alphabet)
    points, active = np.empty((slots, 1, size)), np.empty(slots)
    priors, steps = np.empty((2, states, states)), np.empty((slots, states, states))
    later, beliefs = np.empty(states), np.zeros((slots + 1, states))
    beliefs[0, 0] = 1 / sweeps

    for frame in range(begin, end):
        if gram.size:
            np.random.seed(frame)
        for before, after in np.ndindex(states, states):  # assigning whole arrays takes seconds to compile
            priors[0, before, after] = first[frame, after]
            priors[1, before, after] = transitions[frame, before, after]
        fits = _list_likelihoods(problem, frame)
        for step in range((burn_in + sweeps) * users):
            user = step % users
            if step % (JUMP_EVERY * users) == 0:
                _jump(problem, frame, priors, fits)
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
                    _set_symbol(problem, frame, user, slot, index)
