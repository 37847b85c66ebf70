"""Each frame's matrix product, in tiles of sums that stay in registers.

A tile that overhangs the edge repeats the last row or column, which saves a second loop for the rest.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from unrolled.kernels.simd.lanes import LANES, Lanes, inlined, instruction, kernel
from unrolled.kernels.simd.matrix import LaneMatrix, spread

# A tile is 4 × 3. The processors that get 16 lanes have 32 registers, which hold two tiles side by side.
TILES = LANES // 8


@inlined
def _add_row(sums: Any, factor: Lanes, values: Any) -> Any:
    return sums[0] + factor * values[0], sums[1] + factor * values[1], sums[2] + factor * values[2]


@inlined
def _add_term(tile: Any, left: LaneMatrix, rows: Any, inner: int, right: LaneMatrix, columns: Any) -> Any:
    values = right[inner, columns[0]], right[inner, columns[1]], right[inner, columns[2]]
    return (
        _add_row(tile[0], left[rows[0], inner], values),
        _add_row(tile[1], left[rows[1], inner], values),
        _add_row(tile[2], left[rows[2], inner], values),
        _add_row(tile[3], left[rows[3], inner], values),
    )


@inlined
def _store_row(lane_matrix: LaneMatrix, row: int, columns: Any, sums: Any) -> None:
    lane_matrix[row, columns[0]], lane_matrix[row, columns[1]], lane_matrix[row, columns[2]] = sums


@inlined
def _store(lane_matrix: LaneMatrix, rows: Any, columns: Any, tile: Any) -> None:
    _store_row(lane_matrix, rows[0], columns, tile[0])
    _store_row(lane_matrix, rows[1], columns, tile[1])
    _store_row(lane_matrix, rows[2], columns, tile[2])
    _store_row(lane_matrix, rows[3], columns, tile[3])


@inlined
def _three_from(edge: int, last: int) -> Any:
    return edge, min(edge + 1, last), min(edge + 2, last)


@kernel
def multiply_rows(
    left: LaneMatrix, right: LaneMatrix, product: LaneMatrix, top: int, terms: int, width: int
) -> None:
    """Four rows from `top` on, in the first `width` columns, from the first `terms` terms of each sum."""
    last_row, zero = min(left.rows, product.rows) - 1, spread(left, 0.0)
    rows = top, min(top + 1, last_row), min(top + 2, last_row), min(top + 3, last_row)
    for edge in range(0, width, 3 * TILES):
        columns = _three_from(edge, width - 1)
        tile = beside = ((zero, zero, zero), (zero, zero, zero), (zero, zero, zero), (zero, zero, zero))
        if TILES == 2 and edge + 3 < width:
            next_columns = _three_from(edge + 3, width - 1)
            for inner in range(terms):
                tile = _add_term(tile, left, rows, inner, right, columns)
                beside = _add_term(beside, left, rows, inner, right, next_columns)
            _store(product, rows, next_columns, beside)
        else:
            for inner in range(terms):
                tile = _add_term(tile, left, rows, inner, right, columns)
        _store(product, rows, columns, tile)


@instruction
def _multiply_shared(context: Any, left: Any, right: Any, product: Any) -> Any:
    """For a `SharedMatrix` on the left. To BLAS, the lanes of the other two are just more columns."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, product = (
            cgutils.create_struct_proxy(signature.args[0])(context, builder, value=lane_matrix)
            for lane_matrix in values
        )
        letter, word, real = ir.IntType(8), ir.IntType(32), context.get_value_type(signature.args[0].dtype)
        rows, terms, columns = (
            builder.trunc(size, word) for size in (left.rows, left.columns, right.columns)
        )
        width = builder.mul(columns, word(LANES))
        by_rows = builder.icmp_signed("==", left.column_step, left.column_step.type(1))
        order, stride = (
            builder.select(by_rows, letter(ord("N")), letter(ord("T"))),
            builder.select(by_rows, terms, rows),
        )

        def at(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def entries(lane_matrix: Any) -> Any:
            return builder.inttoptr(lane_matrix.address, real.as_pointer())

        # Fortran sees every matrix transposed, so this asks for productᵀ = rightᵀ·leftᵀ.
        arguments = [
            *map(at, (letter(ord("N")), order, width, rows, terms)),
            *(at(real(1)), entries(right), at(width), entries(left), at(stride)),
            *(at(real(0)), entries(product), at(width)),
        ]
        gemm = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(left.gemm, gemm.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.none(left, right, product), emit


@kernel
def multiply(left: LaneMatrix, right: LaneMatrix, product: LaneMatrix) -> None:
    if left.gemm:
        _multiply_shared(left, right, product)
        return
    for top in range(0, left.rows, 4):
        multiply_rows(left, right, product, top, left.columns, right.columns)


@kernel
def multiply_to_lower(left: LaneMatrix, right: LaneMatrix, product: LaneMatrix) -> None:
    """Only the lower triangle of a square product."""
    for top in range(0, left.rows, 4):
        multiply_rows(left, right, product, top, left.columns, min(top + 4, left.rows))
