"""TensorBoard: the trained and the analytic detector as two runs with the same tags, so they share charts."""

from collections.abc import Iterable, Iterator, Mapping
from math import nan
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import nn
from torch.utils._pytree import tree_map_only
from torch.utils.tensorboard import SummaryWriter

from unrolled.common.modules import evaluating
from unrolled.common.styles import BLUE, RED, Style
from unrolled.detector.adapter import Adapter
from unrolled.detector.base import small_parameters
from unrolled.detector.outputs import call_on_copies
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.metrics import Tally
from unrolled.evaluation.points import Point
from unrolled.kinds.metric import Outcome
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.plots.board import add_curves
from unrolled.plots.curves import Curve
from unrolled.training.batch import Batch
from unrolled.training.module import VALIDATION_LOSS
from unrolled.training.settings import flatten

RUN_STYLES = {"analytic": Style(BLUE, "o"), "trained": Style(RED, "X")}
CURVE_TAGS = {"layers": "comparison/ser_by_layer", "snr_db": "comparison/ser_by_snr"}


def learned_values(detector: Any) -> Iterator[tuple[str, float]]:
    """What a stack's parts report, or else the module itself, by tag."""

    def report(module: Any) -> Iterable[tuple[str, float]]:
        return (
            module.learned_values() if hasattr(module, "learned_values") else small_parameters(module)
        ).items()

    if not isinstance(detector, UnrolledDetector) or hasattr(detector, "learned_values"):
        yield from ((f"learned/{name}", value) for name, value in report(detector))
        return
    for number, layer in enumerate(detector.layers, start=1):
        yield from ((f"{name}/layer_{number:02d}", value) for name, value in report(layer.linear))
    for part in filter(None, (detector.layers[0].chain, detector.layers[0].slab, detector.last)):
        yield from ((f"priors/{name}", value) for name, value in report(part))


class Board(Callback):
    """Logs both detectors on the validation frames, from step 0."""

    def __init__(
        self,
        folder: Path,
        detectors: Mapping[str, nn.Module],
        validation: Iterable[Batch],
        link: Link,
    ) -> None:
        self.folder, self.detectors, self.validation = folder, detectors, validation
        self.kind, self.link = kind_of(link), link
        self.link_changes = bool(link.learnable)
        self._step_loss = 0.0
        self._writers: dict[str, SummaryWriter] = {}
        self._analytic: Tally | None = None

    def writer(self, run: str, purge_step: int | None = None) -> SummaryWriter:
        if run not in self._writers:
            self._writers[run] = SummaryWriter(str(self.folder / run), purge_step=purge_step)
        return self._writers[run]

    @torch.no_grad()
    def tally(self, detector: nn.Module, every_layer: bool = False) -> list[Tally]:
        """On the validation frames: of its result, or of each layer's."""
        tallies: dict[int, Tally] = {}
        device = next(detector.parameters(), torch.zeros(())).device
        with evaluating(detector):
            for batch in self.validation:
                frames = tree_map_only(torch.Tensor, lambda values: values.to(device), batch.frames)
                arguments, side_information = (
                    frames[:3],
                    batch._replace(frames=frames).side_information(detector),
                )
                outputs = (
                    Adapter(detector).by_layer(*arguments, **side_information)
                    if every_layer
                    else [call_on_copies(detector, *arguments, **side_information)]
                )
                for layer, output in enumerate(outputs):
                    estimate = self.kind.estimate(output, frames[0], frames[1], self.link.constellation)
                    tallies.setdefault(layer, Tally(self.kind.metrics.values())).count(
                        Outcome(self.kind, self.link, frames, estimate)
                    )
        return list(tallies.values())

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        for run in self.detectors:
            # Hides what a killed run logged after its last checkpoint.
            self.writer(run, purge_step=trainer.global_step and trainer.global_step + 1)
        if trainer.global_step == 0:
            self._log_validation(0)

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        self._step_loss += outputs["loss"].item()  # Lightning has divided it by the batches of a step
        if (index + 1) % trainer.accumulate_grad_batches == 0:
            if trainer.is_global_zero:
                self.writer("trained").add_scalar("loss/training", self._step_loss, trainer.global_step)
            self._step_loss = 0.0

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            loss = trainer.callback_metrics[VALIDATION_LOSS].item()
            self.writer("trained").add_scalar("loss/validation", loss, trainer.global_step)
            self._log_validation(trainer.global_step)

    def _log_validation(self, step: int) -> None:
        if self._analytic is None or self.link_changes:
            self._analytic = self.tally(self.detectors["analytic"])[0]
        trained = self.tally(self.detectors["trained"])[0]
        for run, tally in (("trained", trained), ("analytic", self._analytic)):
            values = {
                f"comparison/{metric}": tally.rate(metric).estimate
                for metric in ("ser", "nmse")
                if metric in tally.metrics
            }
            values["comparison/symbol_errors"] = tally.errors
            for tag, value in (*values.items(), *learned_values(self.detectors[run])):
                if value is not None:
                    self.writer(run).add_scalar(tag, value, step)
            self.writer(run).flush()

    def log_curves(
        self, axis: str, tallies: Mapping[str, Mapping[float, Tally]], measure: str, step: int
    ) -> None:
        """Both runs' error rates against the layer or the SNR, as one figure."""
        curves = [
            Curve(
                run,
                RUN_STYLES[run],
                [Point.of(run, value, nan, tally) for value, tally in sorted(own.items())],
            )
            for run, own in tallies.items()
        ]
        add_curves(self.writer("trained"), CURVE_TAGS[axis], curves, axis, "ser", measure, step)

    def log_settings(self, run: str, settings: Mapping[str, Any], validation: Tally) -> None:
        metrics = {"hparams/validation_ser": validation.rate("ser").estimate}
        self.writer(run).add_hparams({"run": run, **dict(flatten(settings))}, metrics, run_name=".")

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()
