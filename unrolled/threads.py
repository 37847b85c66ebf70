"""Spreading work that releases the GIL over the threads PyTorch is allowed."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="unrolled")


def map_in_threads(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    work, workers = list(items), torch.get_num_threads()
    if len(work) == 1 or workers == 1:
        return [function(item) for item in work]
    return list(_pool(workers, os.getpid()).map(function, work))


def split_in_threads(function: Callable[[int, int], object], count: int, multiple: int = 1) -> None:
    """Call `function(start, stop)` on one share of range(count) for each thread."""
    share = -(-count // (multiple * torch.get_num_threads())) * multiple
    map_in_threads(lambda start: function(start, min(start + share, count)), range(0, count, share))
