"""Running Lightning's Trainer, with one progress bar and none of its advice."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from tqdm.auto import tqdm

from unrolled.common.checks import InputError
from unrolled.training.checkpoints import AtomicCheckpointIO
from unrolled.training.data import FrameData
from unrolled.training.module import LOWER_THE_RATES, VALIDATION_LOSS
from unrolled.training.settings import Recipe

# Lightning's advice is for data sets on disk, and for hardware that the user has not asked for.
IRRELEVANT_WARNINGS = (
    ".*does not have many workers.*",
    ".*exists and is not empty.*",
    ".*LeafSpec.*",
    ".*available but not used.*",
)
LOGGERS = ("lightning.pytorch", "lightning.fabric", "lightning_utilities")


class Progress(Callback):
    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.bar = tqdm(disable=True)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.bar = tqdm(
            desc="Training",
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            mininterval=0.1 if sys.stderr.isatty() else 10,  # a log keeps every redrawing
            disable=not (self.enabled and trainer.is_global_zero),
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.bar.update(trainer.global_step - self.bar.n)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        loss = trainer.callback_metrics[VALIDATION_LOSS].item()
        self.bar.set_postfix_str(f"validation loss {loss:.3f}", refresh=False)

    def teardown(self, *_: Any, **__: Any) -> None:
        self.bar.close()

    on_exception = teardown


@contextmanager
def _quiet() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, LOGGERS)}
    with warnings.catch_warnings():
        for message in IRRELEVANT_WARNINGS:
            warnings.filterwarnings("ignore", message)
        try:
            for logger in levels:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)


def build_trainer(recipe: Recipe, folder: Path, callbacks: Sequence[Callback]) -> Trainer:
    options = dict(recipe.trainer)
    progress = Progress(options.pop("enable_progress_bar", True))
    try:
        with _quiet():
            return Trainer(
                max_steps=recipe.optimizer.steps,
                max_epochs=-1,
                reload_dataloaders_every_n_epochs=1,
                use_distributed_sampler=False,
                num_sanity_val_steps=0,
                logger=False,
                enable_model_summary=False,
                enable_progress_bar=False,
                default_root_dir=folder,
                plugins=[AtomicCheckpointIO()],
                callbacks=[*options.pop("callbacks", []), progress, *callbacks],
                **options,
            )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {error}") from None


def fit(trainer: Trainer, training: LightningModule, data: FrameData, resume_from: Path | None) -> None:
    """Lightning turns Ctrl-C into an exit with status 1 and SIGTERM into one with 0. This undoes both."""
    try:
        with _quiet(), torch.random.fork_rng(devices=[]):
            trainer.fit(training, datamodule=data, ckpt_path=resume_from, weights_only=True)
    except SIGTERMException:
        pass
    except FloatingPointError as error:
        if not trainer.global_step:
            raise
        raise InputError(
            f"the detector overflowed at step {trainer.global_step}: {LOWER_THE_RATES}"
        ) from error
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    if trainer.received_sigterm:
        print(f"unrolled: terminated at step {trainer.global_step}; the run can be resumed", file=sys.stderr)
        raise SystemExit(128 + signal.SIGTERM)
