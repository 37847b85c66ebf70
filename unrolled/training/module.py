"""The Lightning module: it optimises a detector that knows nothing of Lightning."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils._pytree import tree_map_only

from unrolled.adapter import Adapter, on_the_cpu
from unrolled.common.checks import InputError
from unrolled.common.devices import moved, placed
from unrolled.common.modules import Outline, evaluating
from unrolled.common.seeding import seed_generators
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.methods import decisions_in
from unrolled.evaluation.metrics import Tally
from unrolled.kernels.accelerate import fastest
from unrolled.kinds.metric import Outcome
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.saving import checkpoint
from unrolled.training.data import Batch, ValidationBatches, validation_batches
from unrolled.training.objective import objective_for, require_honest_layers
from unrolled.training.optimizers import (
    LOWER_THE_RATES,
    build_optimizer,
    build_scheduler,
    needs_true_gradients,
)
from unrolled.training.replay import WITNESS
from unrolled.training.settings import OptimizerSettings, Recipe, flatten, without_numpy

TRAINING_LOSS, VALIDATION_LOSS, VALIDATION_SER = "training_loss", "validation_loss", "validation_ser"
STOPPED_EARLY = "stopped_early"  # in a checkpoint's record

REPEATS = 8  # a run counts these frames about so often, which decides whether the kernels repay loading


def in_double(values: Tensor) -> Tensor:
    is_whole = not (values.is_complex() or values.is_floating_point())
    return values if is_whole else values.to(torch.promote_types(values.dtype, torch.float64))


@torch.no_grad()
def tally(
    detector: nn.Module,
    batches: ValidationBatches,
    link: Link,
    device: torch.device,
    every_layer: bool = False,
    double: bool = False,
) -> list[Tally]:
    """A detector's tally on the validation frames, or one for each of its layers."""
    tallies: dict[int, Tally] = {}
    adapter, kind, all_active = Adapter(detector), kind_of(link), link.activity_statistics[0] == 1
    with evaluating(detector), placed([detector], device):
        entries = REPEATS * sum(batches.sizes) * link.rows * link.users * link.slots
        run = adapter.by_layer if every_layer else fastest(detector, entries, settle=False)
        for batch in batches:
            drawn = tree_map_only(Tensor, in_double, batch.frames) if double else batch.frames
            frames = moved(drawn, device)
            result = run(*frames[:3], **batch._replace(frames=frames).side_information(detector))
            for layer, output in enumerate(result if every_layer else [result]):
                estimate = decisions_in(on_the_cpu(output), drawn, adapter, link, all_active)
                of_layer = tallies.setdefault(layer, Tally(kind.metrics.values()))
                of_layer.count(Outcome(kind, link, drawn, estimate))
    return list(tallies.values())


class Growth:
    """Training layer by layer. Without `optimizer.steps_per_layer`, every step trains all layers."""

    def __init__(self, recipe: Recipe) -> None:
        self.adapter, settings = Adapter(recipe.detector), recipe.optimizer
        self.steps_per_layer, self.freezes = settings.steps_per_layer or 0, settings.freeze_earlier
        self.layers = self._count_layers(recipe) if self.steps_per_layer else 0
        if settings.steps < (needed := self.layers * self.steps_per_layer):
            raise InputError(
                f"{self.layers} layers of {self.steps_per_layer} steps need optimizer.steps={needed} or more"
            )

    def _count_layers(self, recipe: Recipe) -> int:
        if self.adapter.stack:
            return len(self.adapter.stack.layers)
        if not self.adapter.reports_own_layers:
            raise InputError("optimizer.steps_per_layer needs a module with layer_outputs")
        if self.freezes:
            raise InputError(
                "optimizer.freeze_earlier needs an UnrolledDetector, to tell the layers' parameters"
            )
        return self.adapter.count_layers(recipe.scenarios[0], recipe.seed)

    def depth(self, step: int) -> int | None:
        """How many layers this step trains, or None once every layer has had its turn."""
        return step // self.steps_per_layer + 1 if step < self.layers * self.steps_per_layer else None

    def loss(self, objective: Callable[[Batch], Tensor], batch: Batch, step: int) -> Tensor:
        depth = self.depth(step)
        if depth is None or not self.adapter.stack:
            return objective(batch._replace(depth=depth))
        with self.adapter.resized(depth):
            return objective(batch)

    def resting(self, step: int) -> list[nn.Parameter]:
        """The parameters of a stack that this step leaves as they are.

        What the layers share always learns.
        """
        if (depth := self.depth(step)) is None or not self.adapter.stack:
            return []
        layers = list(self.adapter.stack.layers)
        owners = Counter(parameter for layer in layers for parameter in layer.parameters())
        frozen = layers[: depth - 1] if self.freezes else []
        idle = frozen + layers[depth:]
        return [parameter for layer in idle for parameter in layer.parameters() if owners[parameter] == 1]


class DetectorTraining(LightningModule):
    def __init__(
        self,
        recipe: Recipe,
        record: Mapping[str, Any],
        at_start: Outline,
        witness_of: Callable[[Mapping[str, Any]], Any],
    ) -> None:
        """`at_start` is the detector's outline, and `witness_of` works a checkpoint record's witness out."""
        super().__init__()
        self.witness_of = witness_of
        self.recipe, self.record, self.at_start = recipe, record, at_start
        link, settings = recipe.scenarios[0], recipe.optimizer
        require_honest_layers(recipe.detector, link, recipe.seed)
        self.objective = objective_for(
            recipe.detector,
            link,
            settings.earlier_layers,
            recipe.compile,
            settings.gradient_span,
        )
        self.growth = Growth(recipe)
        self.detector, self.pieces = recipe.detector.train(), nn.ModuleDict(recipe.pieces)
        self._tallies: dict[tuple[Any, ...], Tally] = {}
        self._validated: dict[int, dict[str, Any]] = {}  # the last validation's record, by its step

    @property
    def is_double(self) -> bool:
        return self.trainer.precision == "64-true"

    @property
    def _logs_ser(self) -> bool:
        """Whether anybody would read `validation_ser`."""
        return bool(self.loggers or self.recipe.trainer.get("callbacks"))

    def setup(self, stage: str) -> None:
        if self.is_double:  # Lightning leaves complex numbers as they are
            self._apply(in_double)

    def on_after_batch_transfer(self, batch: Any, index: int) -> Any:
        return (
            batch._replace(frames=tree_map_only(Tensor, in_double, batch.frames)) if self.is_double else batch
        )

    def on_train_start(self) -> None:
        for logger in self.loggers:
            logger.log_hyperparams(dict(flatten(self.record["config"])))

    def training_step(self, batch: Batch, index: int) -> Tensor:
        seed_generators(batch.module_seed, self.device)  # so that dropout resumes as if it had never stopped
        if self.pieces:  # drawn again, so that the gradient reaches them
            scenario, number = batch.origin
            link = self.recipe.scenarios[scenario]
            frames = link.draw(len(batch.frames.y), self.recipe.seed, "train", number)
            frames = self.transfer_batch_to_device(frames, self.device, 0)
            batch = self.on_after_batch_transfer(
                batch._replace(frames=frames, known=link.common_knowledge), 0
            )
        loss = self.growth.loss(self.objective, batch, self.global_step)
        is_told = batch.side_information(self.detector) and isinstance(self.detector, UnrolledDetector)
        if is_told or self.growth.depth(self.global_step):
            # Some priors or layers then go unused, and DDP waits for every gradient.
            loss = loss + 0 * sum(parameter.real.sum() for parameter in self.parameters())
        if not loss.requires_grad:
            raise InputError(
                "the loss does not depend on the parameters: return a soft estimate, not decisions"
            )
        self.log(TRAINING_LOSS, loss.detach(), batch_size=len(batch.frames.y))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        if scaler and getattr(optimizer, "_step_supports_amp_scaling", False):
            scaler.unscale_(optimizer)  # a fused optimizer would do that only after the clipping
        for parameter in self.growth.resting(self.global_step):
            parameter.grad = None
        for tied in self.recipe.tied:
            total = torch.stack([parameter.grad for parameter in tied if parameter.grad is not None]).sum(0)
            for parameter in tied:
                parameter.grad = total.clone()
        limit = math.inf if needs_true_gradients(optimizer) else self.recipe.optimizer.max_gradient_norm
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), limit)
        # A scaler skips the step and halves its scale. Once that is down to 1, the scale is not to blame.
        if not norm.isfinite() and not (scaler and scaler.get_scale() > 1):
            advice = LOWER_THE_RATES if self.global_step else "unrolled.parts.check may show why"
            raise InputError(f"the gradient is not finite at step {self.global_step}: {advice}")

    def tally(self, batches: ValidationBatches) -> Tally:
        """The detector's errors as it is now. The charts and a user's callbacks may both ask for them."""
        key = self.global_step, batches.seed, batches.sizes[0]
        if key not in self._tallies:
            link = self.recipe.scenarios[0]
            self._tallies = {
                other: tallies for other, tallies in self._tallies.items() if other[0] == self.global_step
            }
            self._tallies[key] = tally(self.detector, batches, link, self.device, double=self.is_double)[0]
        return self._tallies[key]

    def _packed(self) -> dict[str, Any]:
        """The record of the detector and the learned pieces, with their weights as they are now."""
        record = {**self.record, "step": self.global_step}
        if self.pieces:
            record["pieces"] = {role: checkpoint.weights_of(piece) for role, piece in self.pieces.items()}
        packed = checkpoint.pack(self.detector, record, self.at_start)
        packed["training"][WITNESS] = self.witness_of(packed)
        return packed

    def validation_step(self, batch: Batch, index: int) -> None:
        # A callback may swap other weights in for the validation alone, such as their average.
        if index == 0 and not self.trainer.sanity_checking:
            self._validated = {self.global_step: self._packed()}
            if self.trainer.is_global_zero:
                self.tally(validation_batches(self.recipe, as_shown=True))
            if self._logs_ser:
                self.tally(validation_batches(self.recipe))
        self.log(VALIDATION_LOSS, self.objective(batch), batch_size=len(batch.frames.y), sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        if self._logs_ser:
            ser = self.tally(validation_batches(self.recipe)).rate("ser").estimate
            self.log(VALIDATION_SER, ser or 0.0, sync_dist=True)

    def on_validation_end(self) -> None:
        """Lightning would take this step after the checkpoint, so a resumed run would lack it."""
        if (
            isinstance(scheduler := self.lr_schedulers(), ReduceLROnPlateau)
            and not self.trainer.sanity_checking
        ):
            scheduler.step(self.trainer.callback_metrics[VALIDATION_LOSS].item())

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def configure_optimizers(self) -> Any:
        optimizer = build_optimizer(
            self.detector, self.pieces, self.recipe.optimizer, self.record["revision"]
        )
        if (
            needs_true_gradients(optimizer)
            and self.recipe.optimizer.max_gradient_norm != OptimizerSettings.max_gradient_norm
        ):
            warnings.warn(
                f"max_gradient_norm has no effect: {type(optimizer).__name__} is never clipped", stacklevel=1
            )
        scheduler = build_scheduler(optimizer, self.recipe.optimizer)
        interval = "epoch" if isinstance(scheduler, ReduceLROnPlateau) else "step"
        schedule = {"scheduler": scheduler, "interval": interval, "monitor": VALIDATION_LOSS}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def on_load_checkpoint(self, saved: dict[str, Any]) -> None:
        """Resume from a checkpoint that was written as an epoch ended.

        Lightning would end it once more, with nothing to monitor.
        """
        loop = saved["loops"]["fit_loop"]
        for epochs in loop["epoch_progress"].values():
            epochs["completed"] = epochs["processed"]
        batches = loop["epoch_loop.batch_progress"]
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)

    def on_save_checkpoint(self, saved: dict[str, Any]) -> None:
        packed = self._validated.get(self.global_step) or self._packed()
        if any(callback.stopping_reason.value for callback in self.trainer.early_stopping_callbacks):
            packed["training"][STOPPED_EARLY] = True
        saved.update(without_numpy(saved | {checkpoint.LIGHTNING_KEY: packed}))
