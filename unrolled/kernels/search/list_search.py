"""List search, one slot at a time: its choices depend on the data, so it has no use for lanes.

Arrays are real for a real constellation, else complex. The work is in double precision. Everything is in
this file, and every constant an argument, because Numba's cache notices changes in no other.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from unrolled.kernels.loading import INNER, cached_jit
from unrolled.kernels.simd.processor import aligned_zeros

# These allocate nothing, and counting references to their many arrays would cost more than their arithmetic.
_OPTIONS: dict[str, Any] = {**INNER, "fastmath": {"contract", "reassoc"}, "_nrt": False}
inner: Any = numba.njit(**_OPTIONS)


class Problem(NamedTuple):
    """F frames with R rows: N complex ones, or 2N real ones."""

    matrix: np.ndarray  # [G, R, K]
    y: np.ndarray  # [F, R, J]
    noise_var: np.ndarray  # [F], of one real part
    odds: np.ndarray  # [F, K, J]: π←
    own: np.ndarray  # [F, K, J]: the layers' decisions
    alphabet: np.ndarray  # [A], in double precision
    unit: float  # the variance of one part of an active symbol
    min_variance: float
    loading: float
    horizon: float
    dims: int
    dropped_weight: float
    negligible: float


class Work(NamedTuple):
    gram: np.ndarray  # [K, K]: row k is Hᴴh_k
    matched: np.ndarray  # [J, K]
    covariance: np.ndarray  # [K, K]: row k is the matrix's column k
    regression: np.ndarray  # [K]
    variance: np.ndarray  # [K]
    costs: np.ndarray  # [2, K]: of silence and of each point
    means: np.ndarray  # [2, W, K]: this level's and the next's
    scores: np.ndarray  # [2, W + 1]
    order: np.ndarray  # [K]: the user of each level so far, and then the undecided
    choices: np.ndarray  # [K, W]: each level's partial answers, as parent·2²⁰ + symbol
    ancestors: np.ndarray  # [W]
    answers: np.ndarray  # [W + 1, K]
    alone: np.ndarray  # [W + 1, K]: Hᴴy with an answer's other users taken out
    given: np.ndarray  # [W + 1, A, K]: the log posterior of an answer with one user's symbol replaced
    top: np.ndarray  # [K]: the largest of those
    marginals: np.ndarray  # [A, K]
    levels: np.ndarray  # [2, K]: each level's lowest dropped score, and its Gaussians' log normaliser


class Results(NamedTuple):
    """As in a `Detection`. They hold the layers' results at first."""

    probabilities: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    activity: np.ndarray
    symbols: np.ndarray
    llr: np.ndarray


def allocate(problem: Problem, width: int) -> Work:
    (_, users, slots), kind = problem.odds.shape, problem.alphabet.dtype
    return Work(
        gram=aligned_zeros((users, users), kind),
        matched=aligned_zeros((slots, users), kind),
        covariance=aligned_zeros((users, users), kind),
        regression=aligned_zeros(users, kind),
        variance=aligned_zeros(users),
        costs=aligned_zeros((2, users)),
        means=aligned_zeros((2, width, users), kind),
        scores=aligned_zeros((2, width + 1)),
        order=aligned_zeros(users, np.int64),
        choices=aligned_zeros((users, width), np.int64),
        ancestors=aligned_zeros(width, np.int64),
        answers=aligned_zeros((width + 1, users), np.int64),
        alone=aligned_zeros((width + 1, users), kind),
        given=aligned_zeros((width + 1, len(problem.alphabet), users)),
        top=aligned_zeros(users),
        levels=aligned_zeros((2, users)),
        marginals=aligned_zeros((len(problem.alphabet), users)),
    )


@inner
def _squared(value: Any) -> float:
    return value.real * value.real + value.imag * value.imag


@inner
def _normal_equations(problem: Problem, frame: int, is_new_matrix: bool, work: Work) -> None:
    matrix, y = problem.matrix[frame % len(problem.matrix)], problem.y[frame]
    gram, matched, row_of_h, users = work.gram, work.matched, work.regression, len(work.gram)
    matched[:] = 0
    if is_new_matrix:
        gram[:] = 0
    for row in range(len(matrix)):
        for user in range(users):
            row_of_h[user] = np.conj(matrix[row, user])
        for slot in range(len(matched)):
            sample = y[row, slot]
            for user in range(users):
                matched[slot, user] += row_of_h[user] * sample
        for first in range(users if is_new_matrix else 0):
            entry = np.conj(row_of_h[first])
            for user in range(users):
                gram[first, user] += row_of_h[user] * entry


@inner
def _invert(matrix: np.ndarray, pivot_row: np.ndarray) -> None:
    """Gauss-Jordan in place, which a positive-definite matrix needs no pivoting for."""
    size = len(matrix)
    for pivot in range(size):
        inverse = 1 / matrix[pivot, pivot].real
        for column in range(size):
            pivot_row[column] = matrix[pivot, column] * inverse
        for row in range(size):
            factor = matrix[row, pivot]
            for column in range(size):
                matrix[row, column] -= factor * pivot_row[column]
            matrix[row, pivot] = -factor * inverse  # last, since a vector load would wait for this store
        for column in range(size):
            matrix[pivot, column] = pivot_row[column]
        matrix[pivot, pivot] = inverse


@inner
def _start(problem: Problem, frame: int, slot: int, work: Work) -> None:
    """The Gaussian posterior, with every user open."""
    gram, covariance, variance, means, users = (
        work.gram,
        work.covariance,
        work.variance,
        work.means,
        len(work.gram),
    )
    noise, log_points = float(problem.noise_var[frame]), np.log(len(problem.alphabet) - 1)
    for user in range(users):
        odds = np.float64(problem.odds[frame, user, slot])
        work.costs[0, user] = np.log(1 + odds)
        work.costs[1, user] = work.costs[0, user] - np.log(odds) + log_points
        variance[user] = max(odds / (1 + odds), problem.min_variance) * problem.unit
        noise += problem.loading * gram[user, user].real * variance[user]
    precision = 1 / noise
    for user in range(users):
        for other in range(users):
            covariance[user, other] = gram[user, other] * precision
        covariance[user, user] += 1 / variance[user]
        work.order[user] = user
    _invert(covariance, work.regression)
    means[0, 0] = 0
    for user in range(users):
        matched = work.matched[slot, user] * precision
        for other in range(users):
            means[0, 0, other] += covariance[user, other] * matched
    work.scores[0, 0] = 0


@inner
def _condition(covariance: np.ndarray, undecided: np.ndarray, regression: np.ndarray) -> tuple[int, float]:
    """Move the surest user to the front of `undecided`, and condition the others on it."""
    place, spread = 0, np.inf
    for index in range(len(undecided)):
        own = covariance[undecided[index], undecided[index]].real
        place, spread = (index, own) if own < spread else (place, spread)
    user, inverse = undecided[place], 1 / max(spread, 1e-150)
    for index in range(place, 0, -1):
        undecided[index] = undecided[index - 1]
    undecided[0] = user
    for other in range(len(regression)):
        regression[other] = covariance[user, other] * inverse
    for index in range(1, len(undecided)):
        row = covariance[undecided[index]]
        factor = row[user]
        for other in range(len(regression)):
            row[other] -= factor * regression[other]
    return user, inverse


@inner
def _cheapest(alphabet: np.ndarray, costs: np.ndarray, stand_in: float, precision: float, mean: Any) -> int:
    best, lowest = 0, np.inf
    for symbol in range(len(alphabet)):
        point = alphabet[symbol]
        cost = costs[min(symbol, 1)] - stand_in * _squared(point) + 0.5 * precision * _squared(point - mean)
        best, lowest = (symbol, cost) if cost < lowest else (best, lowest)
    return best


@inner
def _extend(problem: Problem, work: Work, level: int, count: int) -> int:
    """Decide one more user in each of `count` partial answers, and keep the best. Returns how many."""
    alphabet, horizon, means, scores, regression = (
        problem.alphabet,
        problem.horizon,
        work.means,
        work.scores,
        work.regression,
    )
    user, precision = _condition(work.covariance, work.order[level:], regression)
    stand_in = 0.5 / work.variance[user]
    choices, now, new, kept, limit = work.choices[level], level % 2, 1 - level % 2, 0, np.inf
    dropped = np.inf
    # The best answer's best symbol goes first: it fills the list almost in order, and few others get in.
    first = _cheapest(alphabet, work.costs[:, user], stand_in, precision, means[now, 0, user])
    for attempt in range(len(alphabet)):
        symbol = first if attempt == 0 else attempt - (attempt <= first)
        cost = work.costs[min(symbol, 1), user] - stand_in * _squared(alphabet[symbol])
        for parent in range(count):
            score = (
                scores[now, parent]
                + cost
                + 0.5 * precision * _squared(alphabet[symbol] - means[now, parent, user])
            )
            if score >= limit and kept:
                dropped = min(dropped, score)
            else:  # insert it into the sorted list
                if kept == len(choices):
                    dropped = min(dropped, scores[new, kept - 1])
                kept = min(kept + 1, len(choices))
                place = kept - 1
                while place and scores[new, place - 1] > score:
                    scores[new, place], choices[place] = scores[new, place - 1], choices[place - 1]
                    place -= 1
                scores[new, place], choices[place] = score, parent << 20 | symbol
                limit = min(
                    scores[new, 0] + horizon, scores[new, kept - 1] if kept == len(choices) else np.inf
                )
    while scores[new, kept - 1] > scores[new, 0] + horizon:
        kept -= 1
        dropped = min(dropped, scores[new, kept])
    work.levels[0, level] = dropped
    work.levels[1, level] = 0.5 * problem.dims * np.log(work.variance[user] * precision)
    for child in range(kept):
        before, after = means[now, choices[child] >> 20], means[new, child]
        gap = alphabet[choices[child] & 0xFFFFF] - before[user]
        for other in range(len(regression)):
            after[other] = before[other] + gap * regression[other]
    return kept


@inner
def _search(problem: Problem, frame: int, slot: int, work: Work) -> int:
    """Fill `work.answers` with the list, the layers' own answer among it. Returns its length."""
    answers, users = work.answers, len(work.gram)
    count: Any = np.int64(1)  # for a literal, Numba would compile `_extend` a second time
    _start(problem, frame, slot, work)
    for level in range(users):
        count = _extend(problem, work, level, count)
    for entry in range(count):
        work.ancestors[entry] = entry
    for level in range(users - 1, -1, -1):
        for entry in range(count):
            choice = work.choices[level, work.ancestors[entry]]
            work.ancestors[entry], answers[entry, work.order[level]] = choice >> 20, choice & 0xFFFFF

    for user in range(users):
        nearest = np.inf
        for index in range(len(problem.alphabet)):
            distance = _squared(problem.own[frame, user, slot] - problem.alphabet[index])
            if distance < nearest:
                nearest, answers[count, user] = distance, index
    for entry in range(count):
        user = 0
        while user < users and answers[entry, user] == answers[count, user]:
            user += 1
        if user == users:
            return count
    return count + 1


@inner
def _exp(exponent: float) -> float:
    """For exponents up to 0, within 1e-10 of itself or below e⁻⁹⁰. Unlike libm's, it vectorises."""
    x = max(exponent, -90.0) * (1 / 256)
    tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880 + x * (1 / 3628800)))))
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))
    for _ in range(8):
        value *= value
    return value


@inner
def _score(problem: Problem, matched: np.ndarray, precision: float, work: Work, entry: int) -> float:
    """An answer's log posterior, but for a constant. Also fills its row of `work.alone`."""
    alphabet, gram, answer, left = problem.alphabet, work.gram, work.answers[entry], work.alone[entry]
    for user in range(len(gram)):
        left[user] = matched[user]
    for user in range(len(gram)):
        if answer[user]:
            symbol, column = alphabet[answer[user]], gram[user]
            for other in range(len(gram)):
                left[other] -= column[other] * symbol
    score = 0.0
    for user in range(len(gram)):
        symbol = alphabet[answer[user]]
        score += 0.5 * precision * (np.conj(symbol) * (matched[user] + left[user])).real
        score -= work.costs[min(answer[user], 1), user]
        left[user] += gram[user, user].real * symbol
    return score


@inner
def _missed(problem: Problem, work: Work) -> float:
    """Right after a search: the log probability of all that it dropped, over that of its best answer."""
    dropped, normaliser, top, total = work.levels[0], 0.0, -1e30, 0.0
    for level in range(len(dropped)):
        normaliser += work.levels[1, level]
        dropped[level] = max(normaliser - dropped[level], -1e30)
        top = max(top, dropped[level])
    for level in range(len(dropped)):
        total += _exp(dropped[level] - top)
    missed = top + np.log(problem.dropped_weight * total) - normaliser + work.scores[len(dropped) % 2, 0]
    return missed + np.log(max(1 - problem.negligible * np.exp(-missed), 1e-300))


@inner
def _replace_each_user(alphabet: np.ndarray, precision: float, work: Work, entry: int, score: float) -> None:
    """Fill an answer's part of `work.given`, but where an earlier answer has the same other users."""
    given, alone, energy, answer = work.given[entry], work.alone[entry], work.variance, work.answers[entry]
    of_others, users = work.marginals[0], len(energy)
    for index in range(len(alphabet)):
        point, costs, row = np.conj(alphabet[index]), work.costs[min(index, 1)], given[index]
        for user in range(users):
            row[user] = (
                precision * ((point * alone[user]).real - 0.5 * energy[user] * _squared(point)) - costs[user]
            )
    for user in range(users):
        of_others[user] = score - given[answer[user], user]
    for earlier in range(entry):
        differences, where = 0, 0
        for user in range(users):
            differs = work.answers[earlier, user] != answer[user]
            differences, where = differences + differs, where + user * differs
        if differences == 1:
            of_others[where] = -1e30
    for index in range(len(alphabet)):
        row, top = given[index], work.top
        for user in range(users):
            row[user] += of_others[user]
            top[user] = row[user] if row[user] > top[user] else top[user]


@inner
def _marginals(problem: Problem, frame: int, slot: int, work: Work, layers: np.ndarray) -> None:
    """`layers` [F, K, J, A] has the layers' probabilities, which speak for what the list misses."""
    count, marginals, top = _search(problem, frame, slot, work), work.marginals, work.top
    missed, precision = _missed(problem, work), 1 / problem.noise_var[frame]
    for user in range(len(top)):
        work.variance[user] = work.gram[user, user].real  # the search is done with it
    for entry in range(count):
        score = _score(problem, work.matched[slot], precision, work, entry)
        if entry == 0:
            missed += score
            top[:] = missed
        _replace_each_user(problem.alphabet, precision, work, entry, score)
    for index in range(len(marginals)):
        row = marginals[index]
        for user in range(len(top)):
            row[user] = layers[frame, user, slot, index] * _exp(missed - top[user])
        for entry in range(count):
            given = work.given[entry, index]
            for user in range(len(top)):
                row[user] += _exp(given[user] - top[user])
    top[:] = 0
    for index in range(len(marginals)):
        for user in range(len(top)):
            top[user] += marginals[index, user]
    for index in range(len(marginals)):
        for user in range(len(top)):
            marginals[index, user] /= top[user]


@inner
def _read_out(
    alphabet: np.ndarray, floor: float, work: Work, frame: int, slot: int, results: Results
) -> None:
    bits, size = results.llr.shape[3], len(alphabet)
    for user in range(len(work.gram)):
        weights, mean, variance, activity, best = work.marginals[:, user], 0 * alphabet[0], 0.0, 0.0, 0
        for index in range(size):
            results.probabilities[frame, user, slot, index] = weights[index] = max(weights[index], floor)
            mean += weights[index] * alphabet[index]
            activity += weights[index] * (index > 0)
            best = index if weights[index] > weights[best] else best
        for index in range(size):
            variance += weights[index] * _squared(alphabet[index] - mean)
        for bit in range(bits):
            zero = one = 0.0
            for point in range(size - 1):
                is_one = point >> (bits - 1 - bit) & 1
                zero, one = zero + weights[point + 1] * (1 - is_one), one + weights[point + 1] * is_one
            results.llr[frame, user, slot, bit] = np.log(one / zero)
        results.mean[frame, user, slot] = mean
        results.variance[frame, user, slot], results.activity[frame, user, slot] = (
            variance,
            min(activity, 1.0),
        )
        results.symbols[frame, user, slot] = alphabet[best]


@cached_jit
def weigh_lists(problem: Problem, work: Work, begin: int, end: int, floor: float, results: Results) -> None:
    """Fill the results for these frames, with no probability below `floor`."""
    for frame in range(begin, end):
        _normal_equations(problem, frame, frame == begin or len(problem.matrix) > 1, work)
        for slot in range(len(work.matched)):
            _marginals(problem, frame, slot, work, results.probabilities)
            _read_out(problem.alphabet, floor, work, frame, slot, results)


@cached_jit
def find_lists(
    problem: Problem, work: Work, begin: int, end: int, lists: np.ndarray, lengths: np.ndarray
) -> None:
    """Fill `lists` [F, J, W + 1, K] and their `lengths` [F, J] for these frames."""
    for frame in range(begin, end):
        _normal_equations(problem, frame, frame == begin or len(problem.matrix) > 1, work)
        for slot in range(lists.shape[1]):
            lengths[frame, slot] = _search(problem, frame, slot, work)
            for entry in range(lengths[frame, slot]):
                for user in range(lists.shape[3]):
                    lists[frame, slot, entry, user] = work.answers[entry, user]
