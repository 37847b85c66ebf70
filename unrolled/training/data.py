"""Frames drawn on the fly. A batch depends only on the seed, the step and the rank."""

from collections.abc import Sequence
from typing import NamedTuple

from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from unrolled.link.scenario import Frames, Scenario
from unrolled.training.settings import Recipe


class Batch(NamedTuple):
    frames: Frames
    noise_var: Tensor | None  # as the detector is told it


class TrainingBatches(Dataset[Batch]):
    """The batches of some steps, for one rank. Workers share out the steps, so they never repeat one."""

    def __init__(self, recipe: Recipe, steps: range, rank: int, ranks: int) -> None:
        self.scenarios, self.data, self.seed = recipe.scenarios, recipe.data, recipe.seed
        self.steps, self.rank, self.ranks = steps, rank, ranks

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, position: int) -> Batch:
        step, every = self.steps[position], self.data.estimate_noise_every
        scenario = self.scenarios[step % len(self.scenarios)]
        frames = scenario.draw(self.data.batch_size, self.seed, "train", step * self.ranks + self.rank)
        return Batch(frames, None if every and (step + 1) % every == 0 else frames.noise_var)


class ValidationBatches(Dataset[Batch]):
    """The same frames at every validation and on every rank, shared out over the scenarios."""

    def __init__(self, scenarios: Sequence[Scenario], frames: int, batch_size: int, seed: int) -> None:
        self.scenarios, self.seed = scenarios, seed
        each = -(-frames // len(scenarios))
        self.sizes = [min(batch_size, each - start) for start in range(0, each, batch_size)]

    def __len__(self) -> int:
        return len(self.scenarios) * len(self.sizes)

    def __getitem__(self, position: int) -> Batch:
        turn, scenario = divmod(position, len(self.scenarios))
        frames = self.scenarios[scenario].draw(self.sizes[turn], self.seed, "validation", position)
        return Batch(frames, frames.noise_var)


class FrameData(LightningDataModule):
    """An epoch is the steps between two validations."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe = recipe

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        # Starting from the trainer's step makes a resumed run draw what an unbroken one would.
        start, optimizer = self.trainer.global_step, self.recipe.optimizer
        steps = range(start, min(start + optimizer.validate_every, optimizer.steps))
        batches = TrainingBatches(self.recipe, steps, self.trainer.global_rank, self.trainer.world_size)
        return DataLoader(batches, batch_size=None, num_workers=self.recipe.data.workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        recipe = self.recipe
        batches = ValidationBatches(
            recipe.scenarios, recipe.data.validation_frames, 4 * recipe.data.batch_size, recipe.seed
        )
        return DataLoader(batches, batch_size=None)
