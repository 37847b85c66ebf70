"""Elementary functions of `Lanes`. In float32, exp and log are series, because libm's are not vectors."""

import math
from typing import Any

from numba.extending import overload

from unrolled.kernels.simd.lanes import (
    INLINE,
    Lanes,
    binary_exponent,
    if_greater,
    inlined,
    llvm_function,
    power_of_two,
)

LN2 = math.log(2)
LN2_HIGH = 355 / 512  # few enough bits that its product with an exponent is exact
EXP_RANGE = 60.0  # e⁻⁶⁰ is as good as 0, and keeps clear of slow subnormal numbers
AS_GOOD_AS_ZERO = 2 * math.exp(-EXP_RANGE)

sqrt, absolute, nearest_whole = llvm_function("sqrt"), llvm_function("fabs"), llvm_function("rint")
_libm_exp, _libm_log = llvm_function("exp"), llvm_function("log")


@inlined
def maximum(left: Lanes, right: Lanes) -> Lanes:
    return if_greater(right, left, right, left)


@inlined
def minimum(left: Lanes, right: Lanes) -> Lanes:
    return if_greater(left, right, right, left)


@inlined
def clamp(value: Lanes, low: float, high: float) -> Lanes:
    return minimum(maximum(value, low), high)


@inlined
def lerp(old: Lanes, new: Lanes, step: Lanes) -> Lanes:
    return (1.0 - step) * old + step * new


def exp(x: Lanes) -> Lanes:
    return math.exp(x)


def log(x: Lanes) -> Lanes:
    return math.log(x)


@overload(exp, jit_options=INLINE)
def _exp(x: Any) -> Any:
    def series(x: Any) -> Any:
        x = clamp(x, -EXP_RANGE, EXP_RANGE)
        n = nearest_whole(x * (1 / LN2))
        r = x - n * LN2_HIGH - n * (LN2 - LN2_HIGH)
        tail = 1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))
        return (1.0 + r * (1.0 + r * (0.5 + r * tail))) * power_of_two(n)

    def exact(x: Any) -> Any:
        return _libm_exp(x)

    return series if x.dtype.bitwidth == 32 else exact


@overload(log, jit_options=INLINE)
def _log(x: Any) -> Any:
    def series(x: Any) -> Any:
        n = binary_exponent(x * math.sqrt(2))
        nearest_power = power_of_two(n)
        s = (x - nearest_power) / (x + nearest_power)
        t = s * s
        return n * LN2 + s * (2.0 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7))))

    def exact(x: Any) -> Any:
        return _libm_log(x)

    return series if x.dtype.bitwidth == 32 else exact
