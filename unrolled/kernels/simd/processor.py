"""What the kernels need to know of the processor that Numba compiles for."""

import os

from numba.core import codegen, config

from unrolled.common.checks import InputError

WIDTHS = (8, 16)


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
