"""The LMMSE solve for every slot, in the smaller of the two dimensions."""

from typing import Any

from unrolled.kernels.constants import LOADING, MIN_LEVERAGE, MIN_PRECISION
from unrolled.kernels.known.observation import unexplained
from unrolled.kernels.known.state import Message, Observation, Scratch
from unrolled.kernels.simd.cholesky import BLOCK, invert_factor
from unrolled.kernels.simd.functions import maximum, minimum
from unrolled.kernels.simd.lanes import Lanes, inlined, kernel
from unrolled.kernels.simd.matrix import LaneMatrix, spread, transposed
from unrolled.kernels.simd.products import multiply, multiply_rows, multiply_to_lower


@kernel
def linear_system(observation: Observation) -> None:
    matrix = observation.matrix
    for column in range(matrix.columns):
        energy = spread(matrix, 0.0)
        for row in range(matrix.rows):
            energy += matrix[row, column] * matrix[row, column]
        observation.power[0, column] = energy
    if observation.gram.rows:
        multiply_to_lower(transposed(matrix), matrix, observation.gram)


@kernel
def _whiten(factor: LaneMatrix, values: LaneMatrix, slot: int, white: LaneMatrix) -> None:
    """white = Uᵀ·values, in four sums at a time, since each waits for its last term."""
    for edge in range(0, factor.columns, BLOCK):
        a = b = c = d = spread(values, 0.0)
        for row in range(min(edge + BLOCK, values.rows)):
            value = values[row, slot]
            a, b = a + factor[row, edge] * value, b + factor[row, edge + 1] * value
            c, d = c + factor[row, edge + 2] * value, d + factor[row, edge + 3] * value
        white[0, edge], white[0, edge + 1], white[0, edge + 2], white[0, edge + 3] = a, b, c, d


@inlined
def _project(filters: LaneMatrix, top: int, column: int, white: LaneMatrix) -> Any:
    """A column's energy, and its product with the whitened vector."""
    energy = product = spread(filters, 0.0)
    for row in range(top, filters.rows):
        energy += filters[row, column] * filters[row, column]
        product += filters[row, column] * white[0, row]
    return energy, product


@kernel
def _solve_over_symbols(
    gram: LaneMatrix, slot: int, noise: Lanes, message: Message, scratch: Scratch
) -> None:
    factor, variance = scratch.factor, message.input_variance
    for row in range(gram.rows):
        for column in range(row):
            factor[row, column] = gram[row, column]
        factor[row, row] = gram[row, row] + noise / variance[row, slot]
    invert_factor(factor, gram.rows)
    _whiten(factor, scratch.symbols, slot, scratch.white)
    for row in range(gram.rows):
        diagonal, solution = _project(transposed(factor), row, row, scratch.white)
        kept = diagonal * noise / variance[row, slot]
        boost = 1.0 / maximum(1.0 - kept, MIN_LEVERAGE)
        message.q[row, slot], message.v_q[row, slot] = solution * boost, variance[row, slot] * kept * boost


@kernel
def _solve_over_chips(
    matrix: LaneMatrix, slot: int, noise: Lanes, message: Message, scratch: Scratch
) -> None:
    factor, filters, variance = scratch.factor, scratch.filters, message.input_variance
    for row in range(matrix.rows):
        for column in range(matrix.columns):
            filters[row, column] = matrix[row, column] * variance[column, slot]
    multiply_to_lower(filters, transposed(matrix), factor)
    for row in range(matrix.rows):
        factor[row, row] += noise
    invert_factor(factor, matrix.rows)
    for top in range(0, matrix.rows, BLOCK):
        multiply_rows(transposed(factor), matrix, filters, top, min(top + BLOCK, matrix.rows), matrix.columns)
    _whiten(factor, scratch.chips, slot, scratch.white)
    for column in range(matrix.columns):
        gain, product = _project(filters, 0, column, scratch.white)
        gain = maximum(gain, MIN_LEVERAGE / variance[column, slot])
        message.q[column, slot], message.v_q[column, slot] = (
            product / gain,
            1.0 / gain - variance[column, slot],
        )


@kernel
def cavities(observation: Observation, message: Message, scratch: Scratch) -> None:
    """Leaves each cavity's mean minus the site's in `message.q`, and its variance in `message.v_q`."""
    variance, energy = message.input_variance, observation.power
    unexplained(observation, message.input_mean, scratch.chips)
    if observation.gram.rows:
        multiply(transposed(observation.matrix), scratch.chips, scratch.symbols)
    for slot in range(variance.columns):
        received = spread(variance, 0.0)
        for row in range(variance.rows):
            received += energy[0, row] * variance[row, slot]
        noise = message.noise_var[0, 0] + LOADING * received
        if observation.gram.rows:
            _solve_over_symbols(observation.gram, slot, noise, message, scratch)
        else:
            _solve_over_chips(observation.matrix, slot, noise, message, scratch)
        for row in range(variance.rows):
            sharpest = minimum(noise / maximum(energy[0, row], MIN_PRECISION), variance[row, slot])
            message.v_q[row, slot] = maximum(message.v_q[row, slot], sharpest)
