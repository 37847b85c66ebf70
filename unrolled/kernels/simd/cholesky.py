"""The inverse of a Cholesky factor, four columns at a time.

Factorising C = LLᵀ with an identity stacked below C turns that identity into U = L⁻ᵀ. U is upper triangular,
so one square holds both: L below the diagonal blocks, and U in and above them.
"""

from typing import Any

from unrolled.kernels.simd.functions import sqrt
from unrolled.kernels.simd.lanes import Lanes, inlined, kernel
from unrolled.kernels.simd.matrix import LaneMatrix, spread

BLOCK = 4


def padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


@inlined
def _four(matrix: LaneMatrix, row: int, edge: int) -> Any:
    return matrix[row, edge], matrix[row, edge + 1], matrix[row, edge + 2], matrix[row, edge + 3]


@inlined
def _put(matrix: LaneMatrix, row: int, edge: int, values: Any) -> None:
    matrix[row, edge], matrix[row, edge + 1], matrix[row, edge + 2], matrix[row, edge + 3] = values


@inlined
def _minus(rest: Any, factor: Lanes, values: Any) -> Any:
    a, b, c, d = rest
    return a - factor * values[0], b - factor * values[1], c - factor * values[2], d - factor * values[3]


@inlined
def _reduced(matrix: LaneMatrix, row: int, edge: int, begin: int, upper: Any, lower: Any) -> Any:
    """Two rows' entries in the block's columns, less what the columns from `begin` to the block explain."""
    for inner in range(begin, edge):
        values = (
            matrix[edge, inner],
            matrix[edge + 1, inner],
            matrix[edge + 2, inner],
            matrix[edge + 3, inner],
        )
        upper, lower = (
            _minus(upper, matrix[row, inner], values),
            _minus(lower, matrix[row + 1, inner], values),
        )
    return upper, lower


@inlined
def _factorised(first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The Cholesky factor of a block, row by row, with reciprocals on its diagonal."""
    l00 = 1.0 / sqrt(first[0])
    l10, l20, l30 = second[0] * l00, third[0] * l00, fourth[0] * l00
    l11 = 1.0 / sqrt(second[1] - l10 * l10)
    l21, l31 = (third[1] - l20 * l10) * l11, (fourth[1] - l30 * l10) * l11
    l22 = 1.0 / sqrt(third[2] - l20 * l20 - l21 * l21)
    l32 = (fourth[2] - l30 * l20 - l31 * l21) * l22
    l33 = 1.0 / sqrt(fourth[3] - l30 * l30 - l31 * l31 - l32 * l32)
    return l00, l10, l11, l20, l21, l22, l30, l31, l32, l33


@inlined
def _substituted(rest: Any, block: Any) -> Any:
    l00, l10, l11, l20, l21, l22, l30, l31, l32, l33 = block
    a = rest[0] * l00
    b = (rest[1] - a * l10) * l11
    c = (rest[2] - a * l20 - b * l21) * l22
    return a, b, c, (rest[3] - a * l30 - b * l31 - c * l32) * l33


@kernel
def invert_factor(matrix: LaneMatrix, size: int) -> None:
    """From C's lower triangle to U in the upper one, so that C⁻¹ = UUᵀ. It is `padded(size)` square.

    Below the diagonal, U's zeros reach to the edge of each block.
    """
    zero, one = spread(matrix, 0.0), spread(matrix, 1.0)
    zeros = zero, zero, zero, zero
    for row in range(size, matrix.rows):
        for column in range(matrix.columns):
            matrix[row, column] = one if column == row else zero
    for edge in range(0, matrix.rows, BLOCK):
        top = _reduced(matrix, edge, edge, 0, _four(matrix, edge, edge), _four(matrix, edge + 1, edge))
        bottom = _reduced(
            matrix, edge + 2, edge, 0, _four(matrix, edge + 2, edge), _four(matrix, edge + 3, edge)
        )
        block = _factorised(top[0], top[1], bottom[0], bottom[1])
        for row in range(edge + BLOCK, matrix.rows, 2):  # of L
            pair = _reduced(matrix, row, edge, 0, _four(matrix, row, edge), _four(matrix, row + 1, edge))
            _put(matrix, row, edge, _substituted(pair[0], block))
            _put(matrix, row + 1, edge, _substituted(pair[1], block))
        for row in range(0, edge, 2):  # of U
            pair = _reduced(matrix, row, edge, row, zeros, zeros)
            _put(matrix, row, edge, _substituted(pair[0], block))
            _put(matrix, row + 1, edge, _substituted(pair[1], block))
        _put(matrix, edge, edge, _substituted((one, zero, zero, zero), block))
        _put(matrix, edge + 1, edge, _substituted((zero, one, zero, zero), block))
        _put(matrix, edge + 2, edge, _substituted((zero, zero, one, zero), block))
        _put(matrix, edge + 3, edge, _substituted((zero, zero, zero, one), block))
