"""Reading decisions, probabilities and flags out of the lanes."""

from typing import Any, NamedTuple

import numpy as np

from unrolled.detector import detection
from unrolled.detector.detection import NEGLIGIBLE_POWER, UNEXPLAINED_SHARE
from unrolled.kernels.functions import exp, log, maximum, minimum
from unrolled.kernels.grid import Grid, mean_square, spread
from unrolled.kernels.lanes import Lanes, if_greater, inlined, kernel
from unrolled.kernels.observation import unexplained
from unrolled.kernels.slabs import score_points
from unrolled.kernels.state import CONSTELLATION, SPARSE_BAYES, Model, Workspace

noise_allowance = kernel(detection.noise_allowance)


class Output(NamedTuple):
    """The arrays of a `Detection`, with one leading axis of frames. Unused ones end in an empty axis."""

    mean: np.ndarray
    variance: np.ndarray
    activity: np.ndarray
    symbols: np.ndarray
    diverged: np.ndarray
    noise_var: np.ndarray
    probabilities: np.ndarray
    llr: np.ndarray
    odds: np.ndarray  # π←, for a list search


@inlined
def _log_sum(scores: Grid, mask: int, wanted: int) -> Lanes:
    """log Σ exp of the scores of the points whose label has the `wanted` value under `mask`."""
    best, total = spread(scores, -1e37), spread(scores, 0.0)
    for point in range(scores.columns):
        if point & mask == wanted:
            best = maximum(best, scores[0, point])
    for point in range(scores.columns):
        if point & mask == wanted:
            total += exp(scores[0, point] - best)
    return best + log(total)


@kernel
def _most_probable(
    model: Model, work: Workspace, first: int, count: int, probabilities: np.ndarray, llr: np.ndarray
) -> None:
    """Writes the probabilities and LLRs, and leaves each decision's index in `scratch.users`."""
    posterior, points, decisions = work.posterior, work.scratch.points, work.scratch.users
    users, bits = decisions.rows, llr.shape[3]
    for user in range(users):
        for slot in range(decisions.columns):
            share = (
                posterior.activity[user, slot]
                / score_points(model, work.message, user, users, slot, points)[1]
            )
            best, index = posterior.silence[user, slot], spread(points, 0.0)
            for lane in range(count):
                probabilities[first + lane, user, slot, 0] = posterior.silence[user, slot, lane]
            for point in range(points.columns):
                probability = points[1, point] = points[1, point] * share
                best, index = maximum(best, probability), if_greater(probability, best, point + 1, index)
                for lane in range(count):
                    probabilities[first + lane, user, slot, point + 1] = points[1, point, lane]
            decisions[user, slot] = index
            for bit in range(bits):
                mask = 1 << (bits - 1 - bit)
                points[1, 0] = _log_sum(points, mask, mask) - _log_sum(points, mask, 0)
                for lane in range(count):
                    llr[first + lane, user, slot, bit] = points[1, 0, lane]


@kernel
def _nearest(model: Model, work: Workspace) -> None:
    """Leaves each decision's index in `scratch.users`."""
    mean, decisions = work.posterior.mean, work.scratch.users
    for user in range(decisions.rows):
        for slot in range(decisions.columns):
            best = index = spread(mean, 0.0)
            for point in range(model.points.rows):
                real, imag = model.points[point, 0], model.points[point, 1]
                closeness = real * (mean[user, slot] - 0.5 * real) + imag * (
                    mean[decisions.rows + user, slot] - 0.5 * imag
                )
                best, index = maximum(best, closeness), if_greater(closeness, best, point + 1, index)
            decisions[user, slot] = index
            if model.slab == SPARSE_BAYES:
                work.posterior.activity[user, slot] = minimum(index, 1.0)


@kernel
def has_diverged(work: Workspace) -> Any:
    """1 where the mean leaves much of y unexplained, else 0."""
    y, error = work.observation.y, work.scratch.chips
    unexplained(work.observation, work.posterior.mean, error)
    power, noise = mean_square(y), work.message.noise_var[0, 0] * noise_allowance(y.rows * y.columns)
    if not work.observation.noise_is_known:
        noise = minimum(noise, power)
    return if_greater(noise + UNEXPLAINED_SHARE * power + NEGLIGIBLE_POWER, mean_square(error), 0.0, 1.0)


@kernel
def read_out(
    model: Model, work: Workspace, alphabet: np.ndarray, first: int, count: int, output: Output
) -> Lanes:
    """Write `count` frames from `first` on. Returns 0 in the lanes whose result is finite, else NaN."""
    posterior, decisions, flags = work.posterior, work.scratch.users, work.scratch.points
    mean, variance, activity, symbols, diverged, noise_var, probabilities, llr, odds = output
    if model.slab == CONSTELLATION:
        _most_probable(model, work, first, count, probabilities, llr)
    else:
        _nearest(model, work)
    scale = work.observation.scale[0, 0]
    flags[0, 0], flags[1, 0] = has_diverged(work), 2.0 * work.message.noise_var[0, 0] * scale * scale
    users, last_part, is_complex = decisions.rows, posterior.mean.rows - decisions.rows, model.parts - 1
    for lane in range(count):
        frame = first + lane
        diverged[frame], noise_var[frame] = flags[0, 0, lane] > 0, flags[1, 0, lane]
        for user in range(users):
            for slot in range(decisions.columns):
                imag = posterior.mean[last_part + user, slot, lane] if is_complex else 0.0
                spare = posterior.variance[last_part + user, slot, lane] if is_complex else 0.0
                mean[frame, user, slot] = complex(posterior.mean[user, slot, lane], imag)
                variance[frame, user, slot] = posterior.variance[user, slot, lane] + spare
                activity[frame, user, slot] = posterior.activity[user, slot, lane]
                symbols[frame, user, slot] = alphabet[int(decisions[user, slot, lane])]
            for slot in range(odds.shape[2]):
                odds[frame, user, slot] = work.chain.odds[user, slot, lane]
    return 0.0 * mean_square(posterior.mean) + 0.0 * mean_square(posterior.variance)
