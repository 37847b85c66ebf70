"""A matrix of `Lanes`: `matrix[row, column]` is all its frames' entry, `matrix[row, column, lane]` one's.

Unlike a Numba array it counts no references, which would cost more than the arithmetic.
"""

import operator
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import (
    NativeValue,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)
from numpy.typing import ArrayLike, DTypeLike

from unrolled.kernels.simd.lanes import LANES, Lanes, LanesType, instruction, kernel, lanes_at, put_lanes
from unrolled.kernels.simd.processor import aligned_zeros

FIELDS = ("address", "rows", "columns", "row_step", "column_step", "gemm")


class LaneMatrix:
    """Zeroed storage. A kernel sees only its address, so the caller must keep it alive."""

    gemm = 0  # see `SharedMatrix`

    def __init__(self, rows: int, columns: int, dtype: DTypeLike) -> None:
        self.values = aligned_zeros((rows, columns, LANES), dtype)
        self.address, self.rows, self.columns = self.values.ctypes.data, rows, columns
        self.row_step, self.column_step = columns, 1

    @classmethod
    def of(cls, table: ArrayLike, dtype: DTypeLike) -> "LaneMatrix":
        """The same table of numbers for every frame."""
        values = np.atleast_2d(table)
        lane_matrix = cls(values.shape[0], values.shape[1], dtype)
        lane_matrix[:] = values[..., None]
        return lane_matrix

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy needs storage, and so an address, of its own."""
        return LaneMatrix, (self.rows, self.columns, self.values.dtype), self.values

    def __setstate__(self, values: np.ndarray) -> None:
        self.values[:] = values

    def __getitem__(self, index: Any) -> Lanes:
        return self.values[index]

    def __setitem__(self, index: Any, value: Lanes) -> None:
        self.values[index] = value


class SharedMatrix(LaneMatrix):
    """One plain matrix for all lanes. Only `multiply` can read it, through the BLAS routine at `gemm`."""

    def __init__(self, matrix: np.ndarray, gemm: int) -> None:
        self.values, self.gemm = np.ascontiguousarray(matrix), gemm
        self.address, (self.rows, self.columns) = self.values.ctypes.data, matrix.shape
        self.row_step, self.column_step = self.columns, 1


class LaneMatrixType(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(name=f"LaneMatrix({dtype})")


@cache
def _type_for(dtype: np.dtype) -> LaneMatrixType:
    return LaneMatrixType(numba.from_dtype(dtype))


@typeof_impl.register(LaneMatrix)
def _type_of(lane_matrix: LaneMatrix, context: Any) -> LaneMatrixType:
    return _type_for(lane_matrix.values.dtype)


@register_model(LaneMatrixType)
class _LaneMatrixModel(models.StructModel):
    def __init__(self, manager: Any, lane_matrix: LaneMatrixType) -> None:
        super().__init__(manager, lane_matrix, [(field, types.intp) for field in FIELDS])


for _field in ("rows", "columns", "gemm"):
    make_attribute_wrapper(LaneMatrixType, _field, _field)


@unbox(LaneMatrixType)
def _unbox(kind: LaneMatrixType, in_python: Any, unboxer: Any) -> NativeValue:
    lane_matrix = cgutils.create_struct_proxy(kind)(unboxer.context, unboxer.builder)
    for field in FIELDS:
        attribute = unboxer.pyapi.object_getattr_string(in_python, field)
        setattr(lane_matrix, field, unboxer.pyapi.number_as_ssize_t(attribute))
        unboxer.pyapi.decref(attribute)
    return NativeValue(lane_matrix._getvalue())


def _entry_types(lane_matrix: Any, index: Any) -> tuple[types.Type, types.Type]:
    return types.UniTuple(types.intp, len(index)), LanesType(lane_matrix.dtype) if len(
        index
    ) == 2 else lane_matrix.dtype


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    def typer(lane_matrix: Any, index: Any) -> Any:
        if not isinstance(lane_matrix, LaneMatrixType):
            return None
        index, entry = _entry_types(lane_matrix, index)
        return entry(lane_matrix, index)

    return typer


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    def typer(lane_matrix: Any, index: Any, value: Any) -> Any:
        return (
            types.none(lane_matrix, *_entry_types(lane_matrix, index))
            if isinstance(lane_matrix, LaneMatrixType)
            else None
        )

    return typer


def _pointer(context: Any, builder: Any, kind: LaneMatrixType, value: Any, index: Any) -> Any:
    lane_matrix = cgutils.create_struct_proxy(kind)(context, builder, value=value)
    row, column, *lane = cgutils.unpack_tuple(builder, index)
    offset = builder.add(builder.mul(row, lane_matrix.row_step), builder.mul(column, lane_matrix.column_step))
    first = builder.inttoptr(lane_matrix.address, context.get_value_type(LanesType(kind.dtype)).as_pointer())
    entry = builder.gep(first, [offset])
    if not lane:
        # Unrolling loops over whole vectors gains no speed, and takes a third of the time to compile.
        builder.function.attributes.add("optsize")
        return entry
    return builder.gep(builder.bitcast(entry, context.get_value_type(kind.dtype).as_pointer()), lane)


@lower_builtin(operator.getitem, LaneMatrixType, types.UniTuple)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_pointer(context, builder, signature.args[0], *arguments))


@lower_builtin(operator.setitem, LaneMatrixType, types.UniTuple, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _pointer(context, builder, signature.args[0], *arguments[:2]))
    return context.get_dummy_value()


@instruction
def transposed(context: Any, kind: Any) -> Any:
    """A view of the same storage."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lane_matrix = cgutils.create_struct_proxy(kind)(context, builder, value=arguments[0])
        lane_matrix.rows, lane_matrix.columns = lane_matrix.columns, lane_matrix.rows
        lane_matrix.row_step, lane_matrix.column_step = lane_matrix.column_step, lane_matrix.row_step
        return lane_matrix._getvalue()

    return kind(kind), emit


@instruction
def spread(context: Any, like: Any, number: Any) -> Any:
    """A number in every lane, with the precision of the matrix `like`."""
    lanes = LanesType(like.dtype)
    return lanes(like, lanes), lambda context, builder, signature, arguments: arguments[1]


@kernel
def fill(lane_matrix: LaneMatrix, value: float) -> None:
    for row in range(lane_matrix.rows):
        for column in range(lane_matrix.columns):
            lane_matrix[row, column] = value


@kernel
def copy(source: LaneMatrix, target: LaneMatrix) -> None:
    for row in range(source.rows):
        for column in range(source.columns):
            target[row, column] = source[row, column]


@kernel
def mean_square(lane_matrix: LaneMatrix) -> Lanes:
    total = spread(lane_matrix, 0.0)
    for row in range(lane_matrix.rows):
        for column in range(lane_matrix.columns):
            total += lane_matrix[row, column] * lane_matrix[row, column]
    return total / (lane_matrix.rows * lane_matrix.columns)


@kernel
def gather(source: np.ndarray, users: int, frames: int, first: int, lane_matrix: LaneMatrix) -> None:
    """From [rows, K or 1, columns, F or 1]. Lane i takes the user and frame at first + i, frames fastest."""
    rows, own_users, columns, own_frames = source.shape
    if first % frames + LANES <= own_frames:  # all of one user, and so side by side
        for row in range(rows):
            for column in range(columns):
                lane_matrix[row, column] = lanes_at(
                    source, (row, first // frames % own_users, column, first % frames)
                )
        return
    for lane in range(LANES):
        place = min(first + lane, users * frames - 1)
        user, frame = np.uintp(place // frames % own_users), np.uintp(place % frames % own_frames)
        for row in range(rows):
            for column in range(columns):
                lane_matrix[row, column, lane] = source[row, user, column, frame]


@kernel
def scatter(lane_matrix: LaneMatrix, first: int, target: np.ndarray) -> None:
    """The reverse of `gather`, to [rows, K, columns, F]."""
    rows, users, columns, frames = target.shape
    if first % frames + LANES <= frames:
        for row in range(rows):
            for column in range(columns):
                put_lanes(target, (row, first // frames, column, first % frames), lane_matrix[row, column])
        return
    for lane in range(min(LANES, users * frames - first)):
        user, frame = np.uintp((first + lane) // frames), np.uintp((first + lane) % frames)
        for row in range(rows):
            for column in range(columns):
                target[row, user, column, frame] = lane_matrix[row, column, lane]
