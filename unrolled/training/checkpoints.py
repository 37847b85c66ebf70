"""A run's checkpoints: its start, and Lightning's best and last."""

import math
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unrolled.saving.checkpoint import read_record, write_record
from unrolled.training.module import VALIDATION_LOSS


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_record(checkpoint, path)  # which refuses what would not load again, before more is trained


def saved_run(folder: Path) -> dict[str, Any] | None:
    """The record in the last checkpoint of a run's folder, if it has one."""
    last = BestAndLast(folder / "checkpoints").last
    return read_record(last) if last.exists() else None


class BestAndLast(Checkpoint):
    """Saves after each validation. `ModelCheckpoint` stores absolute paths, and so forgets the best loss
    when a run's folder is moved."""

    def __init__(self, folder: Path) -> None:
        self.best, self.last = folder / "best.ckpt", folder / "last.ckpt"
        self.start = folder / "start.pt"
        self.start_record: dict[str, Any] | None = None  # of a run that is not resumed
        self.best_loss = math.inf

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if self.start_record is not None and trainer.is_global_zero:
            write_record(self.start_record, self.start)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if VALIDATION_LOSS not in trainer.callback_metrics:
            return  # the trainer was told to validate less often
        loss = trainer.callback_metrics[VALIDATION_LOSS].item()
        if loss < self.best_loss:
            self.best_loss = loss
            trainer.save_checkpoint(self.best, weights_only=False)
        trainer.save_checkpoint(self.last, weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"best_loss": self.best_loss}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best_loss = state_dict["best_loss"]
