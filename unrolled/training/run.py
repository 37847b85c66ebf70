"""A whole training run: fit or resume, export the best detector, and compare it with the paper's."""

import copy
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unrolled.checks import InputError
from unrolled.detector import checkpoint
from unrolled.detector.stack import UnrolledDetector
from unrolled.training.board import Board, flatten, tally_layers
from unrolled.training.checkpoints import AtomicCheckpointIO, BestAndLast
from unrolled.training.comparison import compare, tally_by_snr
from unrolled.training.data import FrameData
from unrolled.training.module import DetectorTraining
from unrolled.training.settings import Recipe

# These change how a run is carried out or tested, not what it learns.
FREE_ON_RESUME = ("compile", "trainer.", "test.", "data.workers")


def _require_same_run(last: Path, recipe: Recipe) -> None:
    before = dict(flatten(checkpoint.read(last).training_record.get("config", {})))
    now = dict(flatten(recipe.record.get("config", {})))
    for key, value in before.items():
        if now.get(key) != value and not key.startswith(FREE_ON_RESUME):
            raise InputError(
                f"{last.parents[1]} holds a run with {key}={value}, not {now.get(key)}. "
                "Repeat its settings to resume it, or choose another output"
            )


def _build_trainer(recipe: Recipe, folder: Path, board: Board, checkpoints: BestAndLast) -> Trainer:
    try:
        return Trainer(
            max_steps=recipe.optimizer.steps,
            max_epochs=-1,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            logger=False,
            enable_model_summary=False,
            default_root_dir=folder,
            plugins=[AtomicCheckpointIO()],
            callbacks=[board, TQDMProgressBar(), checkpoints],
            **recipe.trainer,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {error}") from None


def train(recipe: Recipe, folder: Path) -> dict[str, Any] | None:
    """Train into `folder`, resuming what is there. Returns the comparison, or None on a rank above 0."""
    checkpoints = BestAndLast(folder / "checkpoints")
    last = checkpoints.last
    if last.exists():
        _require_same_run(last, recipe)
    config = recipe.detector.config
    analytic = UnrolledDetector(config.layers, constellation=config.constellation)
    start = {"before": copy.deepcopy(recipe.detector)} if recipe.detector.training_record else {}
    data = FrameData(recipe)
    board = Board(
        folder / "tensorboard", {"trained": recipe.detector, "analytic": analytic}, data.val_dataloader()
    )
    trainer = _build_trainer(recipe, folder, board, checkpoints)
    try:
        if not last.exists() or checkpoint.read(last).training_record["step"] < recipe.optimizer.steps:
            resume_from = last if last.exists() else None
            trainer.fit(DetectorTraining(recipe), datamodule=data, ckpt_path=resume_from, weights_only=True)
        if not trainer.is_global_zero:
            return None
        trained = checkpoint.read(checkpoints.best)
        checkpoint.save(trained, folder / "detector.pt")

        detectors = {"analytic": analytic, "trained": trained}
        by_snr = tally_by_snr(detectors, recipe, "validation", recipe.data.validation_frames)
        by_layer = {
            run: tally_layers(detector, board.validation, True) for run, detector in detectors.items()
        }
        for run, detector in detectors.items():
            own = {snr_db: tallies[run] for snr_db, tallies in by_snr.items()}
            settings = {**recipe.record.get("config", {}), "detector": detector.config.record()}
            board.log_summary(run, by_layer[run], own, settings)
    finally:
        board.close()
    return compare(
        {"analytic": analytic, **start, "trained": trained}, recipe, by_layer["trained"][-1], folder
    )
