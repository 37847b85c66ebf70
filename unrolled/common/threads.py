"""Spreading work that releases the GIL over the threads PyTorch is allowed."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import Barrier
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child has none of its parent's threads."""
    pool, all_started = ThreadPoolExecutor(workers, thread_name_prefix="unrolled"), Barrier(workers)

    def work_alone(_: int) -> None:
        # OpenMP teams of their own would outnumber the cores, which slows PyTorch in every thread for good.
        torch.get_num_threads()  # PyTorch sets a thread up on first use, and would undo the next line
        torch.set_num_threads(1)
        all_started.wait()

    list(pool.map(work_alone, range(workers)))
    torch.set_num_threads(workers)  # the calls above also changed the default for new threads
    return pool


def map_in_threads(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    work, workers = list(items), torch.get_num_threads()
    if len(work) == 1 or workers == 1:
        return [function(item) for item in work]
    return list(_pool(workers, os.getpid()).map(function, work))


def split_in_threads(function: Callable[[int, int], object], count: int, multiple: int = 1) -> None:
    """Call `function(start, stop)` on one share of range(count) for each thread."""
    share = -(-count // (multiple * torch.get_num_threads())) * multiple
    map_in_threads(lambda start: function(start, min(start + share, count)), range(0, count, share))
