"""What a detector costs: its parameters, and the operations and the time for a frame."""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

from unrolled.adapter import Adapter, call_on_copies
from unrolled.common.checks import InputError, require_count
from unrolled.common.devices import device_of, moved
from unrolled.common.modules import evaluating, unwrapped
from unrolled.evaluation.methods import DetectorLike, reference_method, resolve
from unrolled.evaluation.operations import NumpyWatcher, OperationCounter
from unrolled.evaluation.options import Options
from unrolled.link.base import Link
from unrolled.link.frames import joined
from unrolled.link.side_information import SideInformation
from unrolled.link.simulation.scenario import Scenario

BATCH_ENTRIES, MAX_FRAMES = 2**20, 1024  # N·K·J·frames, and frames, in the usual batch
TIMED_CALLS = 5
COUNTED_FRAMES = 32  # at most: those whose operations are counted


class Complexity(NamedTuple):
    """A detector's cost: its `parameters` in real numbers, and the `flops` and `seconds` for one frame.

    The time is taken in a batch of `frames`. `flops` is None for a detector that works outside PyTorch.
    """

    parameters: int
    flops: float | None
    seconds: float
    frames: int


def _call(detector: Any, link: Link, batch: Any) -> Callable[[], Any]:
    """A call of the detector, with the side information that a study gives it."""
    if isinstance(detector, str):
        return partial(reference_method(detector, link, len(batch.y), Options.sweeps), batch)
    known = link.common_knowledge | {"all_active": link.activity_statistics[0] == 1}
    side = Adapter(detector).arguments(SideInformation.of(known, batch))
    arguments, side = moved((batch[:3], side), device_of(detector))
    return partial(call_on_copies, detector, *arguments, **side)


def _count(call: Callable[[], Any]) -> float | None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # so that no work goes to a thread that the counter cannot see
    try:
        with NumpyWatcher() as watcher, OperationCounter() as counter:
            call()
    finally:
        torch.set_num_threads(threads)
    if counter.unknown:
        warnings.warn(f"the FLOPs leave out {', '.join(sorted(counter.unknown))}", stacklevel=5)
    return None if watcher.has_left else counter.flops


def _flops_of_a_frame(module: Any, link: Link) -> float | None:
    """What one more frame adds, on the mean. Work that all frames share, as on the weights, drops out."""
    entries = link.rows * link.users * link.slots
    batch = link.draw(int(min(COUNTED_FRAMES, max(2, BATCH_ENTRIES // entries), link.available("test"))))
    once, twice = (_count(_call(module, link, joined([batch] * copies))) for copies in (1, 2))
    return None if once is None or twice is None else (twice - once) / len(batch.y)


def _seconds(call: Callable[[], Any], device: torch.device) -> float:
    began = time.perf_counter()
    call()
    torch.ones((), device=device).item()  # waits for an accelerator
    return time.perf_counter() - began


@torch.no_grad()
def complexity(detector: DetectorLike, link: Link | None = None, frames: int | None = None) -> Complexity:
    """A detector's parameters, and its real floating-point operations and its time for one frame.

    The operations are those of the modules: products, solves and all elementwise work. The time is the median
    of five calls of the detector as it is given, so `accelerate(detector)` is timed on its fast path.

    Args:
        detector: A name, a checkpoint's path, or any callable that `evaluate` takes.
        link: By default the paper's.
        frames: In one timed call; 1 gives the latency. By default up to 1,024, and fewer on a large link.

    Returns:
        A named tuple with `parameters`, and for one frame `flops` and `seconds`.

    Example:
        >>> import unrolled
        >>> unrolled.complexity("paper-trained", frames=4).parameters
        36
    """
    if not isinstance(link, Link | None):
        raise InputError(
            f"link must be a Scenario, a FadingScenario or a FrameSet, got {type(link).__name__}"
        )
    link = (Scenario() if link is None else link).whole()
    if frames is None:
        frames = max(1, min(MAX_FRAMES, BATCH_ENTRIES // (link.rows * link.users * link.slots)))
    require_count("frames", frames)
    detector, batch = resolve(detector, link), link.draw(int(min(frames, link.available("test"))))
    module, call, frames = unwrapped(detector), _call(detector, link, batch), len(batch.y)
    with evaluating(detector):
        call()  # which may compile, or fill a cache
        seconds = statistics.median(_seconds(call, device_of(module)) for _ in range(TIMED_CALLS))
        flops = _flops_of_a_frame(module, link)
    learned = module.parameters() if isinstance(module, nn.Module) else ()
    parameters = sum(values.numel() * (2 if values.is_complex() else 1) for values in learned)
    return Complexity(parameters, flops, seconds / frames, frames)
