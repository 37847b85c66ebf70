"""A sweep's runs side by side: as one figure, and in TensorBoard under the names of their settings."""

import re
import shutil
from collections.abc import Mapping
from itertools import cycle
from pathlib import Path
from typing import Any

from tensorboard.backend.event_processing.event_accumulator import SCALARS, EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from unrolled.common.styles import BLUE, GREEN, INDIGO, OLIVE, ORANGE, PINK, RED, SKY, TEAL, WINE, Style
from unrolled.evaluation.metrics import Rate
from unrolled.evaluation.points import Point
from unrolled.evaluation.tables import markdown_table
from unrolled.plots import figures
from unrolled.plots.board import add_curves
from unrolled.plots.curves import Curve

COLOURS, MARKERS = (BLUE, RED, GREEN, ORANGE, PINK, SKY, INDIGO, WINE, OLIVE, TEAL), "oXs^Dv<"
TAGS = {"comparison/ser": "all_runs/ser", "loss/validation": "all_runs/validation_loss"}
MAX_NAME = 120  # bytes, well within what a folder's name may have

Runs = Mapping[str, Mapping[str, Any]]  # each comparison.json, with its "settings", by folder


class _FromFewFrames(Point):
    """A comparison stores this verdict, and not the worst frames behind it."""

    few_frames = True


def _points(run: Mapping[str, Any], detector: str, label: str) -> list[Point]:
    """Recorded frames have no SNR, and stand at 0."""
    return [
        (_FromFewFrames if detector in point.get("few_frames", ()) else Point)(
            label,
            point["snr_db"] or 0,
            point["noise_var"],
            run["frames"],
            0,
            {"ser": Rate(**point[detector])},
        )
        for point in run["points"]
    ]


def _short(settings: str) -> str:
    """Each key without its group, and long numbers rounded."""
    keys = re.sub(r"(?<!\S)[+\w.]+\.(\w+=)", r"\1", settings)
    return re.sub(r"(?<==)\d+\.\d{5,}(e-?\d+)?", lambda number: f"{float(number[0]):.3g}", keys)


def curves_of(runs: Runs) -> list[Curve]:
    """Runs whose depth or link differs each have their own analytic baseline, dotted in their colour."""
    baselines = [_points(run, "analytic", "analytic") for run in runs.values()]
    has_one_baseline, curves = all(own == baselines[0] for own in baselines), []
    for (name, run), colour, marker in zip(runs.items(), cycle(COLOURS), cycle(MARKERS)):
        label = f"{name}: {_short(run['settings'])}"
        curves.append(Curve(label, Style(colour, marker), _points(run, "trained", label)))
        if not has_one_baseline:
            label = f"{name}: analytic"
            curves.append(Curve(label, Style(colour, line=":"), _points(run, "analytic", label)))
    return curves + [Curve("analytic", Style("black", line=":"), baselines[0])] * has_one_baseline


def _copy_scalars(source: Path, target: Path) -> None:
    events = EventAccumulator(str(source), size_guidance={SCALARS: 0}).Reload()
    with SummaryWriter(str(target)) as writer:
        for tag in TAGS.keys() & events.Tags()[SCALARS]:
            for event in events.Scalars(tag):
                writer.add_scalar(TAGS[tag], event.value, event.step, event.wall_time)


def show(runs: Runs, folder: Path) -> None:
    """Write ser.png and ser.pdf, and the folder all_runs for TensorBoard, in place of earlier ones."""
    curves, board = curves_of(runs), folder / "all_runs"
    figures.save_figure(figures.rate_figure({"": curves}, "snr_db", "ser", "Error rate"), folder / "ser")
    shutil.rmtree(board, ignore_errors=True)
    with SummaryWriter(str(board)) as writer:
        add_curves(writer, "all_runs/ser_by_snr", curves, "snr_db", "ser", "Error rate")
        rows = ([name, run["settings"]] for name, run in runs.items())
        writer.add_text("all_runs/settings", markdown_table(["run", "settings"], rows))
    for name, run in runs.items():
        words = re.sub(r"[^\w =.,+\[\]-]", "_", f"{name} {_short(run['settings'])}", flags=re.ASCII)
        if (source := folder / name / "tensorboard" / "trained").is_dir():
            _copy_scalars(source, board / words[:MAX_NAME].rstrip(" ."))
