"""TensorBoard: the trained and the analytic detector as two runs with the same tags, so they share charts."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch.utils.tensorboard import SummaryWriter

from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.metrics import Tally
from unrolled.training.data import Batch
from unrolled.training.module import VALIDATION_LOSS


def learned_values(detector: UnrolledDetector) -> Iterator[tuple[str, float]]:
    """What the parts report, by tag."""
    for number, layer in enumerate(detector.layers, start=1):
        for name, value in layer.linear.learned_values().items():
            yield f"{name}/layer_{number:02d}", value
    for part in filter(None, (detector.layers[0].chain, detector.layers[0].slab)):
        yield from ((f"priors/{name}", value) for name, value in part.learned_values().items())


@torch.no_grad()
def tally_layers(detector: UnrolledDetector, batches: Iterable[Batch], every_layer: bool) -> list[Tally]:
    tallies = [Tally() for _ in range(len(detector.layers) if every_layer else 1)]
    for frames, noise_var in batches:
        arguments = frames.y, frames.h, noise_var
        outputs = detector.layer_outputs(*arguments) if every_layer else [detector(*arguments)]
        for tally, output in zip(tallies, outputs, strict=True):
            tally.add(frames.symbols, output.symbols, output.mean)
    return tallies


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, bool | int | float | str) else str(value)


class Board(Callback):
    """Logs both detectors on the validation frames, from step 0."""

    def __init__(
        self, folder: Path, detectors: Mapping[str, UnrolledDetector], validation: Iterable[Batch]
    ) -> None:
        self.folder, self.detectors, self.validation = folder, detectors, validation
        self._writers: dict[str, SummaryWriter] = {}
        self._analytic: Tally | None = None

    def writer(self, run: str, purge_step: int | None = None) -> SummaryWriter:
        if run not in self._writers:
            self._writers[run] = SummaryWriter(str(self.folder / run), purge_step=purge_step)
        return self._writers[run]

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        for run in self.detectors:
            # Hides what a killed run logged after its last checkpoint.
            self.writer(run, purge_step=trainer.global_step and trainer.global_step + 1)
        if trainer.global_step == 0:
            self._log_validation(0)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any) -> None:
        if trainer.is_global_zero:
            self.writer("trained").add_scalar("loss/training", outputs["loss"].item(), trainer.global_step)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            loss = trainer.callback_metrics[VALIDATION_LOSS].item()
            self.writer("trained").add_scalar("loss/validation", loss, trainer.global_step)
            self._log_validation(trainer.global_step)

    def _log_validation(self, step: int) -> None:
        self._analytic = self._analytic or tally_layers(self.detectors["analytic"], self.validation, False)[0]
        trained = tally_layers(self.detectors["trained"], self.validation, False)[0]
        for run, tally in (("trained", trained), ("analytic", self._analytic)):
            values = {f"comparison/{metric}": tally.rate(metric).estimate for metric in ("ser", "nmse")}
            values["comparison/symbol_errors"] = tally.errors
            for tag, value in (*values.items(), *learned_values(self.detectors[run])):
                if value is not None:
                    self.writer(run).add_scalar(tag, value, step)
            self.writer(run).flush()

    def log_summary(
        self, run: str, by_layer: list[Tally], by_snr: Mapping[float, Tally], settings: Mapping[str, Any]
    ) -> None:
        """The charts whose step is a layer or an SNR in dB, and the hyperparameters."""
        writer = self.writer(run)
        for number, tally in enumerate(by_layer, start=1):
            writer.add_scalar("comparison/ser_by_layer", tally.rate("ser").estimate, number)
        for snr_db, tally in sorted(by_snr.items()):
            writer.add_scalar("comparison/ser_by_snr", tally.rate("ser").estimate, round(snr_db))
        metrics = {"hparams/validation_ser": by_layer[-1].rate("ser").estimate}
        writer.add_hparams({"run": run, **dict(flatten(settings))}, metrics, run_name=".")

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()
