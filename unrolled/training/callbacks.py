"""A user's callbacks as part of a run. Only those that change its course make it another run.

Nothing about a callback says whether it does, so the run watches what each one changes.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch import callbacks as lightning

from unrolled.common.checks import InputError
from unrolled.training.resuming import as_given
from unrolled.training.settings import Recipe

CALLBACKS = "callbacks"  # in a checkpoint's training record: by name and digest, whether each has acted
ONLY_WATCH = (
    lightning.Checkpoint,
    lightning.DeviceStatsMonitor,
    lightning.EarlyStopping,
    lightning.LearningRateMonitor,
    lightning.ModelSummary,
    lightning.ProgressBar,
    lightning.Timer,
)
HOOKS = (
    *("setup", "on_fit_start", "on_train_start", "on_train_epoch_start", "on_train_batch_start"),
    *("on_before_zero_grad", "on_before_backward", "on_after_backward", "on_before_optimizer_step"),
    *("on_train_batch_end", "on_train_epoch_end", "on_validation_start", "on_validation_epoch_start"),
    *("on_validation_epoch_end", "on_validation_end", "on_train_end", "on_fit_end"),
)
ADVICE = "Repeat its callbacks to resume it, or choose another output"

Course = tuple[list[torch.Tensor], list[Any]]


def _course(trainer: Trainer, module: LightningModule) -> Course:
    """All that decides the next weights: the tensors, and the plain values."""
    gradients = [parameter.grad for parameter in module.parameters() if parameter.grad is not None]
    tensors = [values.detach().clone() for values in (*module.parameters(), *module.buffers(), *gradients)]
    groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
    settings = [repr({key: value for key, value in group.items() if key != "params"}) for group in groups]
    learned = [parameter.requires_grad for parameter in module.parameters()]
    return tensors, [settings, learned, trainer.accumulate_grad_batches]


def _is_same(first: Course, second: Course) -> bool:
    if first[1] != second[1] or len(first[0]) != len(second[0]):
        return False
    pairs = zip(first[0], second[0], strict=True)
    return all(
        one.shape == other.shape and torch.equal(one.nan_to_num(), other.nan_to_num()) for one, other in pairs
    )


class _Probe(Callback):
    """Calls `look` in each of the hooks that the `watched` callback has."""

    def __init__(self, watched: Callback, look: Callable[[Trainer, LightningModule], None]) -> None:
        def hook(trainer: Trainer, module: LightningModule, *_: Any, **__: Any) -> None:
            look(trainer, module)

        for name in HOOKS:
            if getattr(getattr(watched, name), "__func__", None) is not getattr(Callback, name):
                setattr(self, name, hook)


class UsersCallbacks:
    """The user's callbacks that may change the weights, each between two probes.

    Attributes:
        with_probes: All the user's callbacks, for the trainer.
        watched: Those between probes.
        has_acted: By name and digest: whether a callback has changed the run's course so far.
    """

    def __init__(self, callbacks: Sequence[Callback], recipe: Recipe) -> None:
        self.with_probes: list[Callback] = []
        self.has_acted: dict[str, bool] = {}
        self.watched = [callback for callback in callbacks if not isinstance(callback, ONLY_WATCH)]
        self._refusals: dict[str, str] = {}  # for those that the resumed run did not have
        for callback in callbacks:
            if isinstance(callback, ONLY_WATCH):
                self.with_probes.append(callback)
            else:
                key = f"{type(callback).__name__}-{as_given(callback, recipe)}"
                self.with_probes += self._between_probes(callback, key)

    def _between_probes(self, callback: Callback, key: str) -> list[Callback]:
        before: list[Course] = []
        self.has_acted[key] = False

        def look_before(trainer: Trainer, module: LightningModule) -> None:
            before[:] = [] if self.has_acted[key] else [_course(trainer, module)]

        def look_after(trainer: Trainer, module: LightningModule) -> None:
            if before and not _is_same(before.pop(), _course(trainer, module)):
                if key in self._refusals:  # before the next checkpoint, so the stored run stays whole
                    raise InputError(self._refusals[key])
                self.has_acted[key] = True

        return [_Probe(callback, look_before), callback, _Probe(callback, look_after)]

    def resume(self, folder: object, training: Mapping[str, Any], has_ended: bool) -> None:
        """Go on from a stored run, whose course must not have been changed by other callbacks than these."""
        stored = training.get(CALLBACKS)
        if stored is None:  # an earlier release's, whose config at least names them
            named = str(training.get("config", {}).get("trainer"))
            stored = {key: False for key in self.has_acted if key.rpartition("-")[0] in named}
        for key in (key for key, has_acted in stored.items() if has_acted and key not in self.has_acted):
            name = key.rpartition("-")[0]
            raise InputError(
                f"{folder} holds a run whose callback {name} changed the weights, and is now missing or has "
                f"other settings. {ADVICE}"
            )
        for key in self.has_acted.keys() - stored.keys():
            lacks = f"{folder} holds a run without this {key.rpartition('-')[0]}"
            if has_ended:
                raise InputError(
                    f"{lacks}, and that run has ended, so the callback would never be called. {ADVICE}"
                )
            self._refusals[key] = f"{lacks}, which changes the weights. {ADVICE}"
        self.has_acted |= stored
