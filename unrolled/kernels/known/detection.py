"""Reading decisions, probabilities and flags out of the lanes."""

from typing import NamedTuple

import numpy as np

from unrolled.kernels.constants import NEGLIGIBLE_POWER
from unrolled.kernels.known.observation import unexplained
from unrolled.kernels.known.slabs import score_points
from unrolled.kernels.known.state import CONSTELLATION, SPARSE_BAYES, Model, Workspace
from unrolled.kernels.simd.functions import exp, log, maximum, minimum
from unrolled.kernels.simd.lanes import Lanes, if_greater, inlined, kernel
from unrolled.kernels.simd.matrix import LaneMatrix, mean_square, spread


class Output(NamedTuple):
    """The arrays of a `Detection`, with one leading axis of frames. Unused ones end in an empty axis."""

    mean: np.ndarray
    variance: np.ndarray
    activity: np.ndarray
    symbols: np.ndarray
    symptoms: np.ndarray  # [F, 6]
    noise_var: np.ndarray
    probabilities: np.ndarray
    llr: np.ndarray
    odds: np.ndarray  # π←, for a list search


@inlined
def _log_sum(scores: LaneMatrix, mask: int, wanted: int) -> Lanes:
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
) -> Lanes:
    """Writes probabilities and LLRs, and decisions into `scratch.users`. Returns the expected errors."""
    posterior, points, decisions = work.posterior, work.scratch.points, work.scratch.users
    users, bits = decisions.rows, llr.shape[3]
    expected_errors = spread(points, 0.0)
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
            decisions[user, slot], expected_errors = index, expected_errors + maximum(1.0 - best, 0.0)
            for bit in range(bits):
                mask = 1 << (bits - 1 - bit)
                points[1, 0] = _log_sum(points, mask, mask) - _log_sum(points, mask, 0)
                for lane in range(count):
                    llr[first + lane, user, slot, bit] = points[1, 0, lane]
    return expected_errors


@kernel
def _nearest(model: Model, work: Workspace) -> Lanes:
    """Leaves the decisions in `scratch.users`. Returns the expected errors by `rough_probabilities`."""
    mean, variance, decisions = work.posterior.mean, work.posterior.variance, work.scratch.users
    expected_errors, points = spread(mean, 0.0), work.scratch.points
    for user in range(decisions.rows):
        for slot in range(decisions.columns):
            best = index = spread(mean, 0.0)
            for point in range(model.points.rows):
                real, imag = model.points[point, 0], model.points[point, 1]
                closeness = real * (mean[user, slot] - 0.5 * real) + imag * (
                    mean[decisions.rows + user, slot] - 0.5 * imag
                )
                points[0, point] = closeness
                best, index = maximum(best, closeness), if_greater(closeness, best, point + 1, index)
            decisions[user, slot] = index
            if model.slab == SPARSE_BAYES:
                work.posterior.activity[user, slot] = minimum(index, 1.0)
            sharpness = 2.0 / (
                variance[user, slot] + variance[decisions.rows + user, slot] + NEGLIGIBLE_POWER
            )
            total = exp(-sharpness * best)
            for point in range(model.points.rows):
                total += exp(sharpness * (points[0, point] - best))
            expected_errors += 1.0 - 1.0 / total
    return expected_errors


@kernel
def _movement(mean: LaneMatrix, earlier: LaneMatrix) -> Lanes:
    energy = change = spread(mean, 0.0)
    for row in range(mean.rows):
        for slot in range(mean.columns):
            step = mean[row, slot] - earlier[row, slot]
            energy, change = energy + mean[row, slot] * mean[row, slot], change + step * step
    return change / (energy + change + NEGLIGIBLE_POWER)


@kernel
def _find_symptoms(model: Model, work: Workspace, expected_errors: Lanes) -> None:
    """Fill `scratch.symptoms`, in the order of `Symptoms`."""
    symptoms, decisions, mean = work.scratch.symptoms, work.scratch.users, work.posterior.mean
    sent = spread(mean, 0.0)
    for user in range(decisions.rows):
        for slot in range(decisions.columns):
            sent += minimum(decisions[user, slot], 1.0)
    unexplained(work.observation, mean, work.scratch.chips)
    symptoms[0, 0], symptoms[0, 1] = expected_errors, sent
    symptoms[0, 2] = _movement(mean, work.scratch.earlier if model.damping.rows > 1 else mean)
    symptoms[0, 3], symptoms[0, 4] = mean_square(work.scratch.chips), mean_square(work.observation.y)
    symptoms[0, 5] = work.message.noise_var[0, 0]


@kernel
def read_out(
    model: Model, work: Workspace, alphabet: np.ndarray, first: int, count: int, output: Output
) -> Lanes:
    """Write `count` frames from `first` on. Returns 0 in the lanes whose result is finite, else NaN."""
    posterior, decisions, flags = work.posterior, work.scratch.users, work.scratch.points
    mean, variance, activity, symbols, symptoms, noise_var, probabilities, llr, odds = output
    if model.slab == CONSTELLATION:
        expected_errors = _most_probable(model, work, first, count, probabilities, llr)
    else:
        expected_errors = _nearest(model, work)
    _find_symptoms(model, work, expected_errors)
    scale = work.observation.scale[0, 0]
    flags[0, 0] = 2.0 * work.message.noise_var[0, 0] * scale * scale
    users, last_part, is_complex = decisions.rows, posterior.mean.rows - decisions.rows, model.dims - 1
    for lane in range(count):
        frame = first + lane
        noise_var[frame] = flags[0, 0, lane]
        for symptom in range(symptoms.shape[1]):
            symptoms[frame, symptom] = work.scratch.symptoms[0, symptom, lane]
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
