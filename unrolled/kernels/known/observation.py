"""Loading frames into the lanes, at unit scale and in real form."""

import numpy as np

from unrolled.kernels.constants import FIRST_NOISE_SHARE, MAX_NOISE, MAX_SAMPLE, MIN_NOISE
from unrolled.kernels.known.state import Observation
from unrolled.kernels.simd.functions import absolute, clamp, maximum
from unrolled.kernels.simd.lanes import LANES, Lanes, if_greater, kernel
from unrolled.kernels.simd.matrix import LaneMatrix, mean_square, spread
from unrolled.kernels.simd.products import multiply

BAND_ENTRIES = 128  # that all lanes fill before the next, so that they stay in the first cache


@kernel
def _load(values: np.ndarray, first: int, frames: int, lanes: LaneMatrix) -> None:
    """Complex [G, rows, columns] into a matrix, real above imaginary. Spare lanes repeat the last frame."""
    groups, rows, columns = values.shape
    band = max(1, BAND_ENTRIES // columns)
    for top in range(0, rows, band):
        for lane in range(LANES):
            group = min(first + lane, frames - 1) % groups
            for row in range(top, min(top + band, rows)):
                for column in range(columns):
                    value = values[group, row, column]
                    lanes[row, column, lane], lanes[rows + row, column, lane] = value.real, value.imag


@kernel
def load_channel(h: np.ndarray, first: int, frames: int, observation: Observation) -> Lanes:
    """Returns 0 in the lanes whose H is finite, else NaN."""
    matrix, (_, chips, users) = observation.matrix, h.shape
    _load(h, first, frames, matrix)
    peak = poison = spread(matrix, 0.0)
    for chip in range(chips):
        for user in range(users):
            real, imag = matrix[chip, user], matrix[chips + chip, user]
            peak = maximum(peak, maximum(absolute(real), absolute(imag)))
            poison += 0.0 * real + 0.0 * imag
    scale = observation.scale[0, 0] = if_greater(peak, 0.0, peak, 1.0)
    inverse = 1.0 / scale
    for chip in range(chips):
        for user in range(users):
            real, imag = matrix[chip, user] * inverse, matrix[chips + chip, user] * inverse
            matrix[chip, user], matrix[chips + chip, user] = real, imag
            if matrix.columns > users:
                matrix[chip, users + user], matrix[chips + chip, users + user] = -imag, real
    return poison


@kernel
def load_received(
    y: np.ndarray, given: np.ndarray, first: int, observation: Observation, noise_var: LaneMatrix
) -> Lanes:
    """Returns 0 in the lanes whose y is finite, else NaN."""
    samples, scale = observation.y, observation.scale[0, 0]
    _load(y, first, len(y), samples)
    poison = spread(samples, 0.0)
    for row in range(samples.rows):
        for slot in range(samples.columns):
            poison += 0.0 * samples[row, slot]
            samples[row, slot] = clamp(samples[row, slot] / scale, -MAX_SAMPLE, MAX_SAMPLE)
    if observation.noise_is_known:
        for lane in range(LANES):
            noise_var[0, 0, lane] = given[min(first + lane, len(y) - 1)]
        noise = noise_var[0, 0] / scale / scale / 2.0
    else:
        noise = FIRST_NOISE_SHARE * mean_square(samples)
    noise_var[0, 0] = clamp(noise, MIN_NOISE, MAX_NOISE)
    return poison


@kernel
def unexplained(observation: Observation, symbols: LaneMatrix, error: LaneMatrix) -> None:
    """error = y − A·symbols"""
    multiply(observation.matrix, symbols, error)
    for row in range(error.rows):
        for slot in range(error.columns):
            error[row, slot] = observation.y[row, slot] - error[row, slot]
