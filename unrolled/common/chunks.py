"""Working through many frames: in chunks of bounded memory, and in the threads that PyTorch is allowed."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import Barrier
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled.common.devices import CPU, free_bytes
from unrolled.common.memory import require_memory

CHUNK_VALUES = 2**26  # real numbers that PyTorch may hold at once on the CPU
DEVICE_BYTES = 16  # of an accelerator's free memory for each, which leaves room for double precision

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


def frames_that_fit(values_per_frame: int, device: torch.device = CPU) -> int:
    free = free_bytes(device)
    return max(1, (CHUNK_VALUES if free is None else free // DEVICE_BYTES) // values_per_frame)


def _with_room_for(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Padded with zeros after its first axis. A receiver may find more modes in one chunk than in another."""
    missing = [max(0, wanted - present) for wanted, present in zip(shape, values.shape[1:], strict=True)]
    return pad(values, [end for gap in reversed(missing) for end in (0, gap)]) if any(missing) else values


def in_chunks(
    run: Callable[[slice], Mapping[str, Tensor]], frames: int, step: int, side_by_side: bool = False
) -> dict[str, Tensor]:
    """Joins what `run` gives for at most `step` frames at a time, along the first axis.

    With `side_by_side`, each of PyTorch's threads runs chunks of its own, if all can have one.
    """
    threads = torch.get_num_threads() if side_by_side and frames >= torch.get_num_threads() else 1
    step = math.ceil(frames / (threads * math.ceil(frames / (threads * step))))
    joined: dict[str, Tensor] = {}
    lock = threading.Lock()

    def fill(start: int) -> None:
        chunk = slice(start, min(start + step, frames))
        tensors = run(chunk)
        with lock:
            if not joined:
                needed = frames * sum(values[0].nbytes for values in tensors.values())
                require_memory(needed, f"The result for {frames} frames")
                joined.update(
                    {name: first.new_empty(frames, *first.shape[1:]) for name, first in tensors.items()}
                )
            for name, values in tensors.items():
                joined[name] = _with_room_for(joined[name], values.shape[1:])
                joined[name][chunk] = _with_room_for(values, joined[name].shape[1:])

    starts = range(0, frames, step)
    if threads > 1:
        map_in_threads(fill, starts)
    else:
        for start in starts:
            fill(start)
    return joined
