"""A complex number in each lane: two `Lanes`. A `LaneMatrix` holds its two parts in different rows."""

import operator
from typing import Any

from numba.core import cgutils, types
from numba.extending import make_attribute_wrapper, models, overload, register_model

from unrolled.kernels.simd.lanes import INLINE, Lanes, LanesType, inlined, instruction
from unrolled.kernels.simd.matrix import LaneMatrix

Complex = Any  # for annotations; the Numba type is `ComplexType`


class ComplexType(types.Type):
    def __init__(self, part: LanesType) -> None:
        self.part = part
        super().__init__(name=f"Complex({part})")


@register_model(ComplexType)
class _ComplexModel(models.StructModel):
    def __init__(self, manager: Any, number: ComplexType) -> None:
        super().__init__(manager, number, [("real", number.part), ("imag", number.part)])


for _field in ("real", "imag"):
    make_attribute_wrapper(ComplexType, _field, _field)


@instruction
def complex_of(context: Any, real: Any, imag: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, parts: Any) -> Any:
        number = cgutils.create_struct_proxy(signature.return_type)(context, builder)
        number.real, number.imag = parts
        return number._getvalue()

    return ComplexType(real)(real, real), emit


@overload(operator.add, jit_options=INLINE)
@overload(operator.iadd, jit_options=INLINE)
def _add(a: Any, b: Any) -> Any:
    def total(a: Any, b: Any) -> Any:
        return complex_of(a.real + b.real, a.imag + b.imag)

    return total if isinstance(a, ComplexType) else None


@overload(operator.sub, jit_options=INLINE)
def _subtract(a: Any, b: Any) -> Any:
    def difference(a: Any, b: Any) -> Any:
        return complex_of(a.real - b.real, a.imag - b.imag)

    return difference if isinstance(a, ComplexType) else None


@overload(operator.mul, jit_options=INLINE)
def _multiply(a: Any, b: Any) -> Any:
    """A real factor goes on the right."""

    def product(a: Any, b: Any) -> Any:
        return complex_of(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)

    def scaled(a: Any, b: Any) -> Any:
        return complex_of(a.real * b, a.imag * b)

    if not isinstance(a, ComplexType):
        return None
    return product if isinstance(b, ComplexType) else scaled


@inlined
def conj(a: Complex) -> Complex:
    return complex_of(a.real, -a.imag)


@inlined
def squared(a: Complex) -> Lanes:
    return a.real * a.real + a.imag * a.imag


@inlined
def get(lane_matrix: LaneMatrix, index: int, column: int, mode: int = 0, modes: int = 1) -> Complex:
    """From a matrix whose rows are laid out [index, real or imaginary, mode]."""
    row = 2 * index * modes + mode
    return complex_of(lane_matrix[row, column], lane_matrix[row + modes, column])


@inlined
def put(
    value: Complex, lane_matrix: LaneMatrix, index: int, column: int, mode: int = 0, modes: int = 1
) -> None:
    row = 2 * index * modes + mode
    lane_matrix[row, column], lane_matrix[row + modes, column] = value.real, value.imag
