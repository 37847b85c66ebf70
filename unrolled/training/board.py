"""TensorBoard: the trained detector and its baselines as runs with the same tags, so they share charts."""

from collections.abc import Mapping
from math import nan
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from unrolled.common.devices import CPU
from unrolled.common.styles import BLUE, GREEN, RED, Style
from unrolled.evaluation.board import add_curves, add_picture
from unrolled.evaluation.metrics import Tally
from unrolled.evaluation.points import Point
from unrolled.plots.drawing import Curve
from unrolled.plots.figures import Drawing
from unrolled.plots.learned import learned_values
from unrolled.saving.paper import EDITED
from unrolled.training.data import validation_batches
from unrolled.training.module import VALIDATION_LOSS, tally
from unrolled.training.settings import Recipe, describe, flatten

RUN_STYLES = {"analytic": Style(BLUE, "o"), "trained": Style(RED, "X")}
START_STYLE = Style(GREEN, "s", "--")
HPARAMS_SER = "hparams/validation_ser"
CURVE_TAGS = {"layers": "comparison/ser_by_layer", "snr_db": "comparison/ser_by_snr"}


class Board(Callback):
    """Logs the `detectors` on the validation frames, from step 0. Only "trained" changes."""

    def __init__(self, folder: Path, recipe: Recipe) -> None:
        self.folder, self.recipe, self.link = folder, recipe, recipe.scenarios[0]
        self.detectors: dict[str, nn.Module] = {}
        self.validation = validation_batches(recipe, as_shown=True)
        self.device = CPU  # the trainer's
        self._step_loss = 0.0
        self._writers: dict[str, SummaryWriter] = {}
        self._baselines: dict[str, Tally] = {}

    def writer(self, run: str, purge_step: int | None = None) -> SummaryWriter:
        if run not in self._writers:
            self._writers[run] = SummaryWriter(str(self.folder / run), purge_step=purge_step)
        return self._writers[run]

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        for run in self.detectors:
            # Hides what a killed run logged after its last checkpoint.
            self.writer(run, purge_step=trainer.global_step and trainer.global_step + 1)
        if trainer.global_step == 0:
            self._log_validation(module.tally(self.validation), 0)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        self._step_loss += outputs["loss"].item()  # Lightning has divided it by the batches of a step
        if (index + 1) % trainer.accumulate_grad_batches == 0:
            if trainer.is_global_zero:
                self.writer("trained").add_scalar("loss/training", self._step_loss, trainer.global_step)
            self._step_loss = 0.0

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero and not trainer.sanity_checking:
            loss = trainer.callback_metrics[VALIDATION_LOSS].item()
            self.writer("trained").add_scalar("loss/validation", loss, trainer.global_step)
            self._log_validation(module.tally(self.validation), trainer.global_step)

    def _log_validation(self, trained: Tally, step: int) -> None:
        for run in self.detectors.keys() - {"trained"}:
            if run not in self._baselines or self.link.learnable:
                self._baselines[run] = tally(self.detectors[run], self.validation, self.link, self.device)[0]
        for run, run_tallies in {"trained": trained, **self._baselines}.items():
            values = {
                f"comparison/{metric}": run_tallies.rate(metric).estimate
                for metric in ("ser", "nmse")
                if metric in run_tallies.metrics
            }
            values["comparison/symbol_errors"] = run_tallies.errors
            for tag, value in (*values.items(), *learned_values(self.detectors[run])):
                if value is not None:
                    self.writer(run).add_scalar(tag, value, step)
            self.writer(run).flush()

    def log_curves(self, axis: str, tallies: Mapping[str, Mapping[float, Tally]], measure: str) -> None:
        """All runs' error rates against the layer or the SNR, as one figure."""
        curves = [
            Curve(
                run,
                RUN_STYLES.get(run.removesuffix(EDITED), START_STYLE),
                [Point.of(run, value, nan, run_tallies[value]) for value in sorted(run_tallies)],
            )
            for run, run_tallies in tallies.items()
        ]
        add_curves(
            self.writer("trained"),
            CURVE_TAGS[axis],
            curves,
            axis,
            "ser",
            measure,
            self.recipe.optimizer.steps,
        )

    def log_learned(self, drawings: Mapping[str, Drawing]) -> None:
        for name, draw in drawings.items():
            add_picture(self.writer("trained"), f"comparison/{name}", draw, self.recipe.optimizer.steps)

    def log_settings(self, run: str, validation: Tally) -> None:
        """HParams opens on the columns that are marked as differing, which are the swept keys and the run."""
        config = {**self.recipe.record["config"], "detector": describe(self.detectors[run])}
        first = {**dict(flatten(self.recipe.swept)), "run": run}
        ser, writer = validation.rate("ser").estimate, self.writer(run)
        experiment, *session = hparams(dict(flatten(config)) | first, {HPARAMS_SER: ser})
        stored = experiment.value[0].metadata.plugin_data
        content = HParamsPluginData.FromString(stored.content)
        for column in content.experiment.hparam_infos:
            column.differs = column.name in first
        stored.content = content.SerializeToString()
        for summary in (experiment, *session):
            writer._get_file_writer().add_summary(summary)
        writer.add_scalar(HPARAMS_SER, ser)

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()
