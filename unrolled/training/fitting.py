"""Running Lightning's Trainer, with one progress bar and none of its advice."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import (
    DeviceStatsMonitor,
    LearningRateMonitor,
    ProgressBar,
    StochasticWeightAveraging,
)
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch import nn

from unrolled.common.checks import InputError, require_known
from unrolled.common.console import Progress
from unrolled.common.seeding import own_generators
from unrolled.training.callbacks import UsersCallbacks
from unrolled.training.checkpoints import AtomicCheckpointIO
from unrolled.training.data import FrameData
from unrolled.training.module import VALIDATION_LOSS
from unrolled.training.optimizers import LOWER_THE_RATES
from unrolled.training.settings import Recipe

# Lightning's advice is for data sets on disk, and for hardware that the user has not asked for.
IRRELEVANT_WARNINGS = (
    ".*does not have many workers.*",
    ".*exists and is not empty.*",
    ".*LeafSpec.*",
    ".*available but not used.*",
    ".*smaller than the logging interval.*",
    ".*dataloader is not resumable.*",
    ".*overridden `on_after_batch_transfer`.*",
    r".*`lr_scheduler.step\(\)` before `optimizer.step\(\)`.*",  # as when a scaler skips the first step
)
NEED_A_LOGGER = (LearningRateMonitor, DeviceStatsMonitor)
OURS_TO_SET = {
    "max_steps": "set optimizer.steps",
    "max_epochs": "set optimizer.steps. An epoch is the steps between two validations",
    "reload_dataloaders_every_n_epochs": "every epoch draws new frames",
    "use_distributed_sampler": "every rank draws its own frames",
}
LOGGERS = ("lightning.pytorch", "lightning.fabric", "lightning_utilities")


class Steps(Callback):
    """Shows the progress."""

    def __init__(self, enabled: bool) -> None:
        self.enabled, self.progress = enabled, Progress(None, 0, "step")

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        label = "Training" if self.enabled and trainer.is_global_zero else None
        self.progress = Progress(label, trainer.max_steps, "step", trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.progress.advance(trainer.global_step - self.progress.done)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.progress.advance(0, f"validation loss {trainer.callback_metrics[VALIDATION_LOSS].item():.3f}")

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.progress.close()
        self.progress.print_line()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self.progress.close()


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


def _listed(key: str, given: Any, bases: Any) -> list[Any]:
    """A list from one, a list, or a mapping by name, as in configs that compose them."""
    members = (
        given.values()
        if isinstance(given, Mapping)
        else given
        if isinstance(given, list | tuple)
        else [given]
    )
    members = [member for member in members if member is not None]
    for member in members:
        if not isinstance(member, bases):
            raise InputError(
                f"trainer.{key} takes Lightning's objects, or their _target_s; got {member!r:.60}"
            )
    return members


def _logger(given: Any, callbacks: Sequence[Callback], folder: Path) -> Any:
    if isinstance(given, bool):
        return given
    if given is None and any(isinstance(callback, NEED_A_LOGGER) for callback in callbacks):
        return TensorBoardLogger(folder, "tensorboard", "lightning", default_hp_metric=False)
    return _listed("logger", given, Logger) or False


def users_callbacks(recipe: Recipe) -> UsersCallbacks:
    """The callbacks in the recipe's arguments for the trainer."""
    given = _listed("callbacks", recipe.trainer.get("callbacks"), Callback)
    if any(isinstance(callback, StochasticWeightAveraging) for callback in given):
        raise InputError(
            "StochasticWeightAveraging averages only after the last validation, and a run returns weights "
            "that it has validated. Take Lightning's WeightAveraging or EMAWeightAveraging"
        )
    return UsersCallbacks(given, recipe)


def build_trainer(
    recipe: Recipe, folder: Path, users: UsersCallbacks, callbacks: Sequence[Callback]
) -> Trainer:
    options = dict(recipe.trainer)
    for key in options.keys() & OURS_TO_SET:
        raise InputError(f"trainer.{key} cannot be set: {OURS_TO_SET[key]}")
    require_known("trainer", Trainer, options)
    options.pop("callbacks", None)
    probed = users.with_probes
    plugins = _listed("plugins", options.pop("plugins", None), object)
    has_own_bar = any(isinstance(callback, ProgressBar) for callback in probed)
    steps = Steps(options.pop("enable_progress_bar", True) and not has_own_bar)
    usual: dict[str, Any] = {
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "default_root_dir": folder,
        "log_every_n_steps": 1,
    }
    try:
        with _quiet():
            trainer = Trainer(
                max_steps=recipe.optimizer.steps,
                max_epochs=-1,
                reload_dataloaders_every_n_epochs=1,
                use_distributed_sampler=False,
                enable_progress_bar=has_own_bar,
                logger=_logger(options.pop("logger", None), probed, folder),
                plugins=plugins
                + [AtomicCheckpointIO()] * (not any(isinstance(one, CheckpointIO) for one in plugins)),
                callbacks=[*probed, steps, *callbacks],
                **usual | options,
            )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {error}") from None
    if trainer.precision in ("16-true", "bf16-true"):
        raise InputError(
            f"trainer.precision={trainer.precision} keeps too few digits for the variances, and small steps "
            f"of the weights vanish. Take 32-true, or {trainer.precision.replace('true', 'mixed')}"
        )
    return trainer


@contextmanager
def _keeping_precision(module: nn.Module) -> Iterator[None]:
    """Lightning's 64-true would leave the module unable to run on a link's frames."""
    before = {name: values.dtype for name, values in (*module.named_parameters(), *module.named_buffers())}
    try:
        yield
    finally:
        for name, values in (*module.named_parameters(), *module.named_buffers()):
            if values.dtype != before.get(name, values.dtype):
                values.grad, values.data = None, values.data.to(before[name])


def fit(trainer: Trainer, training: LightningModule, data: FrameData, resume_from: Path | None) -> None:
    """Lightning turns Ctrl-C into an exit with status 1 and SIGTERM into one with 0. This undoes both."""
    try:
        with _quiet(), _keeping_precision(training), own_generators(trainer.strategy.root_device):
            trainer.fit(training, datamodule=data, ckpt_path=resume_from, weights_only=True)
    except SIGTERMException:
        pass
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "conditioned on metric" not in str(error):
            raise
        raise InputError(f"trainer: {error}") from None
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
