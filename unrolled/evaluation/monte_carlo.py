"""One Monte Carlo point: several methods on the same frames, until enough errors are seen."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from tqdm.auto import tqdm

from unrolled.common.checks import InputError, require_count
from unrolled.common.threads import map_in_threads
from unrolled.evaluation.metrics import Tally
from unrolled.kinds.base import Method
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link

MAX_BATCH_BYTES = 2**27


@dataclass(frozen=True)
class Budget:
    """A point ends once every method has `target_errors` symbol errors, or after `max_frames`."""

    target_errors: int | None = 200
    max_frames: int = 100_000

    def __post_init__(self) -> None:
        require_count("max_frames", self.max_frames)
        if self.target_errors is not None:
            require_count("target_errors", self.target_errors)


def batches(scenario: Link, frames: int, seed: int, stream: str) -> Iterator[Any]:
    """The first `frames` frames of a stream. They depend on neither the count nor the threads."""
    size = max(1, min(scenario.max_batch, MAX_BATCH_BYTES // scenario.bytes_per_frame))
    frames = int(min(frames, scenario.available(stream)))

    @torch.no_grad()  # in each thread
    def draw(index: int) -> Any:
        whole = scenario.take(size, seed, stream, index, index * size)
        return whole._make(None if values is None else values[: frames - index * size] for values in whole)

    indices, threads = range(-(-frames // size)), torch.get_num_threads()
    for start in indices[::threads]:
        yield from map_in_threads(draw, indices[start : start + threads])


@torch.no_grad()
def run_point(
    methods: Mapping[str, Method],
    scenario: Link,
    budget: Budget,
    seed: int,
    stream: str = "test",
    progress: str | None = None,
) -> dict[str, Tally]:
    """Each method's tally. `progress` labels a progress bar."""
    kind = kind_of(scenario)
    tallies = {label: Tally(kind.metrics) for label in methods}
    with tqdm(
        total=min(budget.max_frames, scenario.available(stream)),
        desc=progress,
        unit="frame",
        leave=False,
        disable=not progress,
    ) as bar:
        for frames in batches(scenario, budget.max_frames, seed, stream):
            for label, method in methods.items():
                try:
                    tallies[label].count(kind, frames, method(frames))
                except (FloatingPointError, InputError) as error:
                    raise InputError(f"{label}: {error}") from None
            fewest = min(tally.errors for tally in tallies.values())
            bar.set_postfix(errors=fewest, refresh=False)
            bar.update(len(frames.y))
            if budget.target_errors is not None and fewest >= budget.target_errors:
                break
    return tallies
