"""What the kernels need to know of the processor: how wide its registers and its cache lines are."""

import os

import numpy as np
from numba.core import codegen, config
from numpy.typing import DTypeLike

from unrolled.common.checks import InputError

WIDTHS = (8, 16)

CACHE_LINE = 64


def has_avx512() -> bool:
    """Unless NUMBA_CPU_FEATURES or NUMBA_CPU_NAME=generic overrides it, the target is this processor."""
    features = getattr(config, "CPU_FEATURES", None)
    return "+avx512f" in (codegen.get_host_cpu_features() if features is None else features).split(",")


def lane_count() -> int:
    """As many float32 values as AVX-512's registers hold, or else AVX2's. UNROLLED_LANES overrides it."""
    given = os.environ.get("UNROLLED_LANES")
    if not given:
        return 16 if has_avx512() else 8
    if given not in map(str, WIDTHS):
        raise InputError(f"UNROLLED_LANES must be {' or '.join(map(str, WIDTHS))}, got {given!r}")
    return int(given)


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)
