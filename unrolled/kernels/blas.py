"""SciPy's BLAS and LAPACK by their C entry points. Its Python wrappers hold the GIL."""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import cython_blas, cython_lapack
from threadpoolctl import ThreadpoolController

_LIBRARIES = ThreadpoolController()
_ONE_CALLER = threading.Lock()  # the number of BLAS threads belongs to the whole process


def is_available() -> bool:
    """Not if SciPy was built with 64-bit integers."""
    return "(char *, char *, int *, int *," in repr(cython_blas.__pyx_capi__["ssyrk"])


def address(name: str, dtype: np.dtype) -> int:
    name = ("s" if dtype == np.float32 else "d") + name
    module = cython_blas if name in cython_blas.__pyx_capi__ else cython_lapack
    return get_cython_function_address(module.__name__, name)


@cache
def routine(name: str, dtype: np.dtype) -> Callable[..., None]:
    """Such as "syrk". It takes Fortran's arguments as bytes, ints, floats and arrays."""
    function = ctypes.CFUNCTYPE(None)(address(name, dtype))
    real = ctypes.c_float if dtype == np.float32 else ctypes.c_double

    def by_reference(value: Any) -> Any:
        if isinstance(value, bytes):
            return value
        if isinstance(value, np.ndarray):
            return ctypes.c_void_p(value.ctypes.data)
        return ctypes.byref(real(value) if isinstance(value, float) else ctypes.c_int(value))

    return lambda *arguments: function(*map(by_reference, arguments))


@contextmanager
def one_thread_each() -> Iterator[None]:
    """For calls from our own threads, which already fill the cores."""
    with _ONE_CALLER, _LIBRARIES.limit(limits=1, user_api="blas"):
        yield
