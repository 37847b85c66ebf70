"""Frames drawn on the fly. A batch depends only on the seed, its place in the run and the rank."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from unrolled.adapter import Adapter
from unrolled.link.base import Link
from unrolled.link.prior import Prior
from unrolled.link.side_information import SideInformation
from unrolled.training.settings import Recipe


class Batch(NamedTuple):
    frames: Any
    noise_var: Tensor | None  # as the detector is given it
    module_seed: int = 0  # for what the detector itself draws
    p_off: float | None = None  # as the detector is given it; Lightning cannot move a `Prior` to a device
    p_active: Any = None
    hides_gains: bool = False
    origin: tuple[int, int] = (0, 0)  # which scenario drew it, and as which batch of its stream
    known: dict[str, Any] | None = None  # its link's `common_knowledge`
    depth: int | None = None  # how many of a module's `layer_outputs` count, if not all

    @property
    def prior(self) -> Prior:
        return Prior(self.p_active, self.p_off)

    def side_information(self, detector: Any) -> dict[str, Any]:
        """The keyword arguments of its call."""
        side = SideInformation.of(self.known or {}, self.frames)
        used = Adapter(detector).arguments(side.without("gains") if self.hides_gains else side)
        return used | ({"prior": self.prior} if self.prior else {})


def _is_due(step: int, every: int | None) -> bool:
    return bool(every and (step + 1) % every == 0)


class TrainingBatches(Dataset[Batch]):
    """The batches of some steps, for one rank. Workers share out the steps, so they never repeat one."""

    def __init__(self, recipe: Recipe, steps: range, rank: int, ranks: int, per_step: int = 1) -> None:
        self.scenarios, self.data, self.seed = recipe.scenarios, recipe.data, recipe.seed
        self.steps, self.rank, self.ranks, self.per_step = steps, rank, ranks, per_step

    def __len__(self) -> int:
        return len(self.steps) * self.per_step

    @torch.no_grad()
    def __getitem__(self, position: int) -> Batch:
        step = self.steps[position // self.per_step]
        scenario = self.scenarios[step % len(self.scenarios)]
        index = (step * self.per_step + position % self.per_step) * self.ranks + self.rank
        frames = scenario.draw(self.data.batch_size, self.seed, "train", index)
        # Another seed than the frames' own, or the detector's noise would repeat their numbers.
        module_seed = int(np.random.SeedSequence([self.seed, index, 1]).generate_state(1)[0])
        noise_var = None if _is_due(step, self.data.estimate_noise_every) else frames.noise_var
        tells_all = _is_due(step, self.data.tell_prior_every)
        p_active, p_off = scenario.activity_statistics
        side_information = (
            p_off if tells_all or _is_due(step, self.data.tell_p_off_every) else None,
            p_active if tells_all else None,
        )
        hides_gains = _is_due(step, self.data.estimate_gains_every)
        origin = step % len(self.scenarios), index
        return Batch(
            frames, noise_var, module_seed, *side_information, hides_gains, origin, scenario.common_knowledge
        )


class ValidationBatches(Dataset[Batch]):
    """The same frames at every validation and on every rank, shared out over the scenarios."""

    def __init__(
        self,
        scenarios: Sequence[Link],
        frames: int,
        batch_size: int,
        seed: int,
        hide_every: int | None = None,
    ) -> None:
        self.scenarios, self.seed, self.hide_every = scenarios, seed, hide_every
        each = int(min(-(-frames // len(scenarios)), *(link.available("validation") for link in scenarios)))
        self.sizes = [min(batch_size, each - start) for start in range(0, each, batch_size)]

    def __len__(self) -> int:
        return len(self.scenarios) * len(self.sizes)

    @torch.no_grad()
    def __getitem__(self, position: int) -> Batch:
        cycle, scenario = divmod(position, len(self.scenarios))
        link, hides_gains = self.scenarios[scenario], _is_due(position + 1, self.hide_every)
        frames = link.take(self.sizes[cycle], self.seed, "validation", position, cycle * self.sizes[0])
        return Batch(frames, frames.noise_var, hides_gains=hides_gains, known=link.common_knowledge)

    def __iter__(self) -> Iterator[Batch]:
        return (self[position] for position in range(len(self)))


def validation_batches(recipe: Recipe, as_shown: bool = False) -> ValidationBatches:
    """The run's own, or those in its charts and tables, which a sweep's runs have in common."""
    data, seed = recipe.data, recipe.frames_seed if as_shown else recipe.seed
    is_shared = as_shown and "data.batch_size" in recipe.swept  # batches of another size hold other frames
    size = 4 * (recipe.kind.sizes["batch_size"] if is_shared else data.batch_size)
    return ValidationBatches(recipe.scenarios, data.validation_frames, size, seed, data.estimate_gains_every)


class FrameData(LightningDataModule):
    """An epoch is the steps between two validations."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe = recipe

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Lightning refuses a frozen dataclass, as a likelihood may be."""
        known = getattr(batch, "known", None)
        if not known or "noise" not in known:
            return super().transfer_batch_to_device(batch, device, dataloader_idx)
        rest = batch._replace(known={**known, "noise": None})
        there = super().transfer_batch_to_device(rest, device, dataloader_idx)
        return there._replace(known={**there.known, "noise": known["noise"]})

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        # Starting from the trainer's step makes a resumed run draw what an unbroken one would.
        start, optimizer = self.trainer.global_step, self.recipe.optimizer
        steps = range(start, min(start + optimizer.validate_every, optimizer.steps))
        shares = self.trainer.global_rank, self.trainer.world_size, self.trainer.accumulate_grad_batches
        batches = TrainingBatches(self.recipe, steps, *shares)
        return DataLoader(batches, batch_size=None, num_workers=self.recipe.data.workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(validation_batches(self.recipe), batch_size=None)
