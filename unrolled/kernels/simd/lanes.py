"""A Numba number that holds one value for each of `LANES` frames.

Kernels are written as if for one frame. Every operation on `Lanes` is one LLVM vector instruction, so
vectorising is not left to the optimiser's judgement.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

from unrolled.kernels.loading import INNER
from unrolled.kernels.simd.processor import lane_count

LANES = lane_count()
FUSE = ("contract",)  # lets a product and a sum become one instruction

instruction: Any = intrinsic  # untyped, because callers leave out the context argument
INLINE: Any = {**INNER, "forceinline": True}
kernel: Any = numba.njit(**INNER)
inlined: Any = numba.njit(**INLINE)

Lanes = Any  # for annotations; the Numba type is `LanesType`


class LanesType(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None

    def unify(self, context: Any, other: types.Type) -> "LanesType | None":
        """So that a sum may start as 0.0."""
        return self if self.can_convert_from(context, other) else None


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _filled(element: ir.Type, value: float) -> ir.Constant:
    return ir.Constant(ir.VectorType(element, LANES), [value] * LANES)


@lower_cast(types.Number, LanesType)
def _spread(context: Any, builder: Any, number: types.Number, lanes: LanesType, value: Any) -> Any:
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, number, lanes.dtype), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, empty, _filled(ir.IntType(32), 0))


def _signature(*arguments: types.Type) -> Any:
    """All lanes if any argument is: Numba then spreads the plain numbers."""
    lanes = next((argument for argument in arguments if isinstance(argument, LanesType)), None)
    return lanes and lanes(*[lanes] * len(arguments))


def _define_operator(instruction: str, *functions: Callable[..., Any]) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=FUSE)

    for function in functions:
        type_callable(function)(lambda context: lambda left, right: _signature(left, right))
        lower_builtin(function, LanesType, LanesType)(emit)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)
type_callable(operator.neg)(lambda context: lambda value: _signature(value))
lower_builtin(operator.neg, LanesType)(lambda context, builder, signature, values: builder.fneg(values[0]))


def llvm_function(name: str) -> Callable[[Lanes], Lanes]:
    """One of LLVM's own functions of one argument, such as "sqrt"."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, bits = arguments[0].type, signature.return_type.dtype.bitwidth
        kind = ir.FunctionType(vector, [vector])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f{bits}"), arguments
        )

    return instruction(lambda context, value: (_signature(value), emit))


@instruction
def if_greater(context: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where left > right, else `otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return _signature(left, right, then, otherwise), emit


@instruction
def power_of_two(context: Any, exponent: Any) -> Any:
    """2ⁿ for whole n, in float32."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(32)
        biased = builder.add(builder.fptosi(values[0], ir.VectorType(word, LANES)), _filled(word, 127))
        return builder.bitcast(builder.shl(biased, _filled(word, 23)), values[0].type)

    return _signature(exponent), emit


@instruction
def binary_exponent(context: Any, value: Any) -> Any:
    """⌊log₂x⌋ for positive x, in float32."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(32)
        biased = builder.lshr(builder.bitcast(values[0], ir.VectorType(word, LANES)), _filled(word, 23))
        return builder.sitofp(builder.sub(biased, _filled(word, 127)), values[0].type)

    return _signature(value), emit


@instruction
def sum_of_lanes(context: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0].type
        name = f"llvm.vector.reduce.fadd.v{LANES}f{value.dtype.bitwidth}"
        kind = ir.FunctionType(vector.element, [vector.element, vector])
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [vector.element(0), values[0]], fastmath=("reassoc",))

    return value.dtype(value), emit


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Of an array's entry, as a pointer to lanes. Unlike a `LaneMatrix`'s, it may have any alignment."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    entry = cgutils.get_item_pointer(
        context, builder, kinds[0], array, cgutils.unpack_tuple(builder, values[1])
    )
    return builder.bitcast(entry, context.get_value_type(LanesType(kinds[0].dtype)).as_pointer())


@instruction
def lanes_at(context: Any, array: Any, index: Any) -> Any:
    """The entries of a contiguous array from this one on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values), align=1)

    return LanesType(array.dtype)(array, types.UniTuple(types.intp, array.ndim)), emit


@instruction
def put_lanes(context: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `lanes_at`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature.args, values), align=1)
        return context.get_dummy_value()

    return types.none(array, types.UniTuple(types.intp, array.ndim), value), emit
