"""The LMMSE solve for every slot, in the smaller of the two dimensions."""

from typing import Any

from unrolled.detector.gamp import MIN_PRECISION
from unrolled.detector.lmmse import LOADING, MIN_LEVERAGE
from unrolled.kernels.functions import maximum, minimum, sqrt
from unrolled.kernels.grid import Grid, multiply, spread, transposed
from unrolled.kernels.lanes import Lanes, inlined, kernel
from unrolled.kernels.observation import unexplained
from unrolled.kernels.state import Message, Observation, Scratch


@kernel
def linear_system(observation: Observation) -> None:
    matrix = observation.matrix
    for column in range(matrix.columns):
        energy = spread(matrix, 0.0)
        for row in range(matrix.rows):
            energy += matrix[row, column] * matrix[row, column]
        observation.power[0, column] = energy
    if observation.gram.rows:
        multiply(transposed(matrix), matrix, observation.gram)


@inlined
def _four_products(left: Grid, row: int, right: Grid, first: int, last: int, begin: int, end: int) -> Any:
    """Part of a row times four columns from `first` on, none beyond `last`. The sums share their loads."""
    columns = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
    a = b = c = d = spread(left, 0.0)
    for inner in range(begin, end):
        entry = left[row, inner]
        a, b = a + entry * right[inner, columns[0]], b + entry * right[inner, columns[1]]
        c, d = c + entry * right[inner, columns[2]], d + entry * right[inner, columns[3]]
    return columns, (a, b, c, d)


@kernel
def _invert_factor(matrix: Grid) -> None:
    """Replace the lower triangle of a positive-definite LLᵀ with L⁻¹, and the upper one with zeros."""
    size, mirrored = matrix.rows, transposed(matrix)
    inverse = spread(matrix, 0.0)
    for column in range(size):
        for top in range(column, size, 4):
            rows, sums = _four_products(matrix, column, mirrored, top, size - 1, 0, column)
            a, b = matrix[rows[0], column] - sums[0], matrix[rows[1], column] - sums[1]
            c, d = matrix[rows[2], column] - sums[2], matrix[rows[3], column] - sums[3]
            if top == column:
                inverse = 1.0 / sqrt(a)
            matrix[rows[0], column], matrix[rows[1], column] = a * inverse, b * inverse
            matrix[rows[2], column], matrix[rows[3], column] = c * inverse, d * inverse
        matrix[column, column] = inverse
        for row in range(column):
            matrix[row, column] = 0.0
    for row in range(1, size):
        scale = -matrix[row, row]
        for edge in range(0, row, 4):
            columns, sums = _four_products(matrix, row, matrix, edge, row - 1, edge, row)
            matrix[row, columns[0]], matrix[row, columns[1]] = sums[0] * scale, sums[1] * scale
            matrix[row, columns[2]], matrix[row, columns[3]] = sums[2] * scale, sums[3] * scale


@kernel
def _whiten(inverse_factor: Grid, values: Grid, slot: int, white: Grid) -> None:
    for row in range(inverse_factor.rows):
        total = spread(values, 0.0)
        for inner in range(row + 1):
            total += inverse_factor[row, inner] * values[inner, slot]
        white[0, row] = total


@inlined
def _project(filters: Grid, top: int, column: int, white: Grid) -> Any:
    """A column's energy, and its product with the whitened vector."""
    energy = product = spread(filters, 0.0)
    for row in range(top, filters.rows):
        energy += filters[row, column] * filters[row, column]
        product += filters[row, column] * white[0, row]
    return energy, product


@kernel
def _solve_over_symbols(gram: Grid, slot: int, noise: Lanes, message: Message, scratch: Scratch) -> None:
    factor, variance = scratch.factor, message.input_variance
    for row in range(gram.rows):
        for column in range(row):
            factor[row, column] = gram[row, column]
        factor[row, row] = gram[row, row] + noise / variance[row, slot]
    _invert_factor(factor)
    _whiten(factor, scratch.symbols, slot, scratch.white)
    for row in range(gram.rows):
        diagonal, solution = _project(factor, row, row, scratch.white)
        kept = diagonal * noise / variance[row, slot]
        boost = 1.0 / maximum(1.0 - kept, MIN_LEVERAGE)
        message.q[row, slot], message.v_q[row, slot] = solution * boost, variance[row, slot] * kept * boost


@kernel
def _solve_over_chips(matrix: Grid, slot: int, noise: Lanes, message: Message, scratch: Scratch) -> None:
    factor, filters, variance = scratch.factor, scratch.filters, message.input_variance
    for row in range(matrix.rows):
        for column in range(matrix.columns):
            filters[row, column] = matrix[row, column] * variance[column, slot]
    multiply(filters, transposed(matrix), factor)
    for row in range(matrix.rows):
        factor[row, row] += noise
    _invert_factor(factor)
    multiply(factor, matrix, filters)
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
