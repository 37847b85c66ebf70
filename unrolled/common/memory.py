"""Refusing a job that cannot fit in memory, before it allocates anything."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
import torch

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# How PyTorch says it on Linux and macOS, on Windows, and of a size that no machine has.
OUT_OF_MEMORY = ("can't allocate memory", "not enough memory", "size calculation overflowed")


@cache
def memory_limit() -> float:
    """Bytes of memory this process may use at most."""
    limits = [psutil.virtual_memory().total]
    for path in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(needed: float, job: str, advice: str = "") -> None:
    if needed > memory_limit():
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB, but this machine has {memory_limit() / 1e9:,.1f} GB"
            + (advice and f". {advice}")
        )


@contextmanager
def explaining_memory(job: str) -> Iterator[None]:
    """Name the job if memory runs out.

    For code whose needs cannot be known beforehand, such as a user's. PyTorch raises `RuntimeError`.
    """
    try:
        yield
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise MemoryError(f"{job} needs more memory than its device has free") from error
        if not any(words in str(error) for words in OUT_OF_MEMORY):
            raise
        if asked := re.search(r"allocate (\d+) bytes", str(error)):
            require_memory(int(asked[1]), job)
        raise MemoryError(f"{job} needs more memory than this machine has free") from error
