"""Getting compiled code to run where it can, and saying so where it cannot. It imports Numba late."""

import hashlib
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from tqdm.auto import tqdm

from unrolled.kernels import constants

T = TypeVar("T")

# Numba's options for what only kernels call. Wrappers for Python and C would take longer to compile than it.
INNER: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_failure: list[str] = []  # why Numba is of no use in this process, once that is known


def _is_module(file: Path) -> bool:
    """An editor's backup, such as ep-checkpoint.py, is none."""
    return file.stem.isidentifier()


def source_digest() -> int:
    """For a kernel to close over, with the width of the lanes, so that a stale one never runs.

    Numba checks only the kernel's own file before it trusts its cache, but keys that on a closure's values.
    """
    sources = [file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")) if _is_module(file)]
    values = {name: value for name, value in vars(constants).items() if name.isupper()}
    return int.from_bytes(hashlib.sha256(b"".join(sources) + repr(values).encode()).digest()[:4])


def cached_jit(function: Callable[..., Any]) -> Any:
    """Compiled, with a cache on disk if there is a writable place for one."""
    import numba

    options: dict[str, Any] = {**INNER, "no_cpython_wrapper": False, "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@contextmanager
def announcing(what: str, seconds: int) -> Iterator[None]:
    """Explain the wait if Numba has to compile, rather than load from its cache."""
    from numba.core import event

    class Announcer(event.Listener):
        first = threading.Lock()

        def on_start(self, _: Any) -> None:
            if self.first.acquire(blocking=False):
                tqdm.write(f"Compiling {what} for this machine, about {seconds} s", file=sys.stderr)

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


def failure() -> str | None:
    return _failure[0] if _failure else None


def try_compiled(load: Callable[[], T]) -> T | None:
    """What `load` returns, or None if Numba cannot import or compile. That is said once."""
    if _failure:
        return None
    try:
        import numba

        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        return load()
    except MemoryError:
        raise
    except Exception as error:  # from Numba, LLVM, the system's linker or the cache
        _failure.append(f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0]}")
        warnings.warn(
            f"the fast kernels cannot run here ({_failure[0]}), so the slower modules do", stacklevel=2
        )
        return None
