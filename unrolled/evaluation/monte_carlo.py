"""One Monte Carlo point: several methods on the same frames, until enough errors are seen."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch

from unrolled.common.checks import InputError, require_count
from unrolled.common.chunks import map_in_threads
from unrolled.common.console import Progress
from unrolled.common.devices import CPU, free_bytes
from unrolled.evaluation.metrics import Rate, Tally
from unrolled.evaluation.roc import RocTally, Threshold
from unrolled.kernels.audit import Audits, shared_audits
from unrolled.kinds.base import Method
from unrolled.kinds.estimate import Estimate
from unrolled.kinds.metric import Metric, Outcome
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.link.frames import halves, joined, picked

MAX_BATCH_BYTES, MAX_GROUP_BYTES = 2**27, 2**30
WORK_PER_BYTE = 64  # roughly, what a detector holds for each byte that drawing its frames takes
THRESHOLD_ALARMS = 1000  # the false alarms that a threshold rests on, if `max_frames` allows


@dataclass(frozen=True)
class Budget:
    """A point ends once every method has `target_errors` errors in the `metric`, or after `max_frames`.

    With a `target` rate, it is also enough that a method would have had so many errors at that rate.
    """

    target_errors: int | None = 200
    max_frames: int = 100_000
    metric: str = "ser"
    target: float | None = None

    def __post_init__(self) -> None:
        require_count("max_frames", self.max_frames)
        if self.target_errors is not None:
            require_count("target_errors", self.target_errors)

    def is_enough(self, rate: Rate) -> bool:
        if self.target_errors is None:
            return False
        if rate.errors >= self.target_errors:
            return True
        if self.target is None or rate.total * self.target < self.target_errors:
            return False
        return bool(rate.errors) or (rate.high or 1) <= self.target  # without errors, the limit falls slowly


def batch_size(link: Link) -> int:
    """How many frames a study draws and detects at once."""
    return max(1, min(link.max_batch, MAX_BATCH_BYTES // link.bytes_per_frame))


def batches(scenario: Link, frames: int, seed: int, stream: str) -> Iterator[Any]:
    """The first `frames` frames of a stream. They depend on neither the count nor the threads."""
    size, frames = batch_size(scenario), int(min(frames, scenario.available(stream)))

    @torch.no_grad()  # in each thread
    def draw(index: int) -> Any:
        whole = scenario.take(size, seed, stream, index, index * size)
        return whole._make(None if values is None else values[: frames - index * size] for values in whole)

    indices, threads = range(-(-frames // size)), torch.get_num_threads()
    for start in indices[::threads]:
        yield from map_in_threads(draw, indices[start : start + threads])


@dataclass(frozen=True)
class OnDevice:
    """A `Method`, where it works, and how to make it forget the frames that it has seen."""

    method: Method
    device: torch.device
    restart: Callable[[], None] | None = None

    def __call__(self, frames: Any) -> Estimate:
        return self.method(frames)


def _free_bytes(method: Method) -> int:
    return free_bytes(getattr(method, "device", CPU)) or 0


def _in_groups(drawn: Iterator[Any], link: Link, methods: Iterable[Method]) -> Iterator[list[Any]]:
    """One batch at a time, or more where an accelerator has room for them.

    A group is at most a quarter of what came before, so a point ends at most that much later than on the CPU.
    """
    room = min(max(map(_free_bytes, methods)) // WORK_PER_BYTE, MAX_GROUP_BYTES) // link.bytes_per_frame
    done = 0
    for first in drawn:
        group = [first, *islice(drawn, max(0, min(room, done // 4) // len(first.y) - 1))]
        done += len(group) * len(first.y)
        yield group


def _estimates(method: Method, group: Sequence[Any]) -> Iterator[tuple[Any, Estimate]]:
    """The frames in order, with their results. What a device has no memory for runs in halves."""
    waiting = [joined(group)] if len(group) > 1 and _free_bytes(method) else list(group)
    while waiting:
        frames = waiting.pop(0)
        try:
            estimate = method(frames)
        except torch.OutOfMemoryError:
            if len(frames.y) == 1:
                raise
            waiting[:0] = halves(frames)
        else:
            yield frames, estimate


class WorstFrames:
    """Keeps the frames with the most errors, the worst first. An edit of a guard may act on those alone."""

    def __init__(self, count: int) -> None:
        self.count, self.errors = count, torch.empty(0, dtype=torch.float64)
        self.frames: Any = None

    def add(self, frames: Any, errors: np.ndarray) -> None:
        """Offer a batch, with each frame's `errors` [F]."""
        if len(self.errors) == self.count and errors.max() <= self.errors[-1].item():
            return
        most, places = torch.from_numpy(errors).topk(min(self.count, len(errors)))
        some, most = picked(frames, places), torch.cat([self.errors, most])
        self.errors, places = most.topk(min(self.count, len(most)))
        self.frames = picked(some if self.frames is None else joined([self.frames, some]), places)


@torch.no_grad()
def run_point(
    methods: Mapping[str, Method],
    scenario: Link,
    budget: Budget,
    seed: int,
    stream: str = "test",
    progress: str | None = None,
    thresholds: Mapping[str, Threshold] | None = None,
    metrics: Sequence[Metric] = (),
) -> dict[str, Tally]:
    """Each method's tally, with a user's `metrics`. `progress` labels a progress bar."""
    with shared_audits() as audits:
        while True:
            faults = len(audits.faults)
            tallies = {
                label: Tally.for_study(scenario, (thresholds or {}).get(label), metrics) for label in methods
            }
            hardest = _count(methods, tallies, scenario, budget, seed, stream, progress, audits)
            with audits.strictly():
                for label, worst in hardest.items():
                    methods[label](worst.frames)
            # After a fault the modules have taken over, and what the kernels have counted is void.
            if len(audits.faults) == faults or not hardest:
                return tallies


def _count(
    methods: Mapping[str, Method],
    tallies: Mapping[str, Tally],
    scenario: Link,
    budget: Budget,
    seed: int,
    stream: str,
    progress: str | None,
    audits: Audits,
) -> dict[str, WorstFrames]:
    """Fill the tallies until the budget is met. Returns the worst frames of each method with kernels."""
    hardest: dict[str, WorstFrames] = {}
    for restart in filter(None, (getattr(method, "restart", None) for method in methods.values())):
        restart()
    drawn = _in_groups(batches(scenario, budget.max_frames, seed, stream), scenario, methods.values())
    with closing(Progress(progress, min(budget.max_frames, scenario.available(stream)), "frame")) as bar:
        for group in drawn:
            for label, method in methods.items():
                tally, kernel_calls = tallies[label], audits.kernel_calls
                try:
                    for frames, estimate in _estimates(method, group):
                        tally.count_with_roc(Outcome(kind_of(scenario), scenario, frames, estimate))
                        if audits.kernel_calls > kernel_calls:
                            worst = hardest.setdefault(label, WorstFrames(audits.frames_due))
                            worst.add(frames, tally.latest_errors)
                except (FloatingPointError, InputError) as error:
                    raise InputError(f"{label}: {error}") from error.__cause__
            rates = [tally.as_counts(budget.metric) for tally in tallies.values()]
            fewest = min(rate.errors for rate in rates)
            bar.advance(sum(len(batch.y) for batch in group), f"at least {fewest:,.0f} errors")
            if all(map(budget.is_enough, rates)):
                break
    return hardest


@torch.no_grad()
def set_thresholds(
    methods: Mapping[str, Method], scenario: Link, false_alarm_rate: float, max_frames: int, seed: int
) -> dict[str, Threshold]:
    """Each method's threshold that gives this rate on validation frames."""
    kind, tallies = kind_of(scenario), {label: RocTally() for label in methods}
    for batch in batches(scenario, max_frames, seed, "validation"):
        for label, method in methods.items():
            for frames, estimate in _estimates(method, [batch]):
                tallies[label].add(*kind.roc_scores(frames, estimate))
        if all(tally.roc().silent * false_alarm_rate >= THRESHOLD_ALARMS for tally in tallies.values()):
            break
    return {label: tally.threshold_for(false_alarm_rate) for label, tally in tallies.items()}
