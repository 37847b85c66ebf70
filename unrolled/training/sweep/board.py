"""A sweep's runs side by side: as figures, and in TensorBoard under the names of their settings."""

import re
import shutil
import textwrap
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from tensorboard.backend.event_processing.event_accumulator import SCALARS, EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from unrolled.common.styles import DISTINCT_STYLES, RED, Style
from unrolled.evaluation.board import add_picture, add_table
from unrolled.evaluation.metrics import Rate
from unrolled.evaluation.points import Point
from unrolled.evaluation.tables import markdown_table
from unrolled.plots import figures
from unrolled.plots.drawing import Curve, Plotted, as_text, draw_rates, with_plain_ticks
from unrolled.training.comparison import ANALYTIC
from unrolled.training.sweep.runs import Run, Setting, Spread, Sweep

TAGS = {"comparison/ser": "all_runs/ser", "loss/validation": "all_runs/validation_loss"}
MAX_NAME = 120  # bytes, well within what a folder's name may have
MAX_RANKED, TITLE_LETTERS, LABEL_LETTERS = 6, 62, 22  # what one of TensorBoard's cards holds

Scalars = list[tuple[str, float, int, float]]  # tag, value, step and time


class _FromFewFrames(Point):
    """A comparison stores this verdict, and not the worst frames behind it."""

    few_frames = True


def _points(run: Run, detector: str) -> list[Point]:
    """Recorded frames have no SNR, and stand at 0."""
    label = f"{run.name}: {run.short_settings if detector == 'trained' else detector}"
    return [
        (_FromFewFrames if detector in point.get("few_frames", ()) else Point)(
            label,
            snr_db or 0,
            point["noise_var"],
            run.comparison["frames"],
            0,
            {"ser": Rate(**point[detector])},
        )
        for snr_db, point in run.points.items()
    ]


def _rates(points: Sequence[Plotted]) -> list[tuple[float, Rate]]:
    return [(point.value, point.rates["ser"]) for point in points]


def _curve(setting: Setting, detector: str, name: str, style: Style) -> Curve:
    """One run's points with their intervals, or the seeds' mean in a band."""
    first, *others = repeats = [_points(run, detector) for run in setting.runs]
    if all(_rates(other) == _rates(first) for other in others):
        return Curve(name, style, first)
    means = []
    for points in zip(*repeats, strict=True):
        errors, total = sum(point.ser.errors for point in points), sum(point.ser.total for point in points)
        rate = Rate(errors / total, None, None, errors, total)
        means.append(Point(name, points[0].value, points[0].noise_var, points[0].frames, 0, {"ser": rate}))
    return Curve(name, style, means, repeats=repeats)


def curves_of(sweep: Sweep) -> list[Curve]:
    """A baseline is drawn once for the settings that share it: in the first's colour, or for all in black."""
    curves, baselines = [], dict[str, list[tuple[str, Setting, str]]]()
    for setting, style in zip(sweep.settings, cycle(DISTINCT_STYLES)):
        curves.append(_curve(setting, "trained", setting.label, style))
        for detector in reversed([name for name in setting.detectors if name != "trained"]):
            measured = repr(_rates(_curve(setting, detector, "", style).points))
            baselines.setdefault(measured, []).append((detector, setting, style.colour))
    for alike in baselines.values():
        (detector, setting, colour), owners = (
            alike[0],
            dict.fromkeys(setting.label for _, setting, _ in alike),
        )
        name, is_shared = (
            " = ".join(dict.fromkeys(name for name, _, _ in alike)),
            len(owners) == len(sweep.settings),
        )
        style = Style("black" if is_shared else colour, line=":" if detector.startswith(ANALYTIC) else "--")
        curves.append(_curve(setting, detector, name if is_shared else f"{'; '.join(owners)}: {name}", style))
    return curves


def draw_ranking(sweep: Sweep, axes: Axes) -> list[Artist]:
    """A row for each setting: its seeds' validation SER, that before training, and the ratio of the two."""
    shown, ratios = [setting for setting, _ in sweep.ranking[:MAX_RANKED]], []
    for row, setting in enumerate(shown):
        for run in setting.runs:
            rates = [
                run.validation[name].estimate or 0
                for name in ("trained", run.start)
                if name in run.validation
            ]
            axes.plot(rates, [row] * len(rates), color="#dddddd", zorder=1)
            axes.plot(rates[1:], [row] * len(rates[1:]), "o", color="grey", fillstyle="none", markersize=5)
            axes.plot(rates[0], row, "o", color=RED, alpha=0.6, markersize=4)
        gain = Spread.of(run.validation_gain for run in setting.runs)
        ratios.append(f"×{gain.mean:.2f}" if gain else "")
    labels = [as_text(textwrap.fill(setting.label, LABEL_LETTERS)) for setting in shown]
    axes.set(ylim=(len(shown) - 0.5, -0.5), xscale="log" if sweep.ranking[0][1].min else "linear")
    axes.set_yticks(range(len(shown)), labels)
    axes.secondary_yaxis("right").set_yticks(range(len(shown)), ratios, fontsize=8)
    axes.set_xlabel(
        f"Validation SER:  ● a trained seed   ○ {shown[0].runs[0].start or 'untrained'}", fontsize=8
    )
    axes.tick_params(labelsize=8)
    with_plain_ticks(axes.xaxis)
    title = "\n".join(textwrap.fill(line, TITLE_LETTERS, max_lines=2) for line in sweep.verdict)
    axes.figure.suptitle(as_text(title), fontsize=7.5, x=0.02, ha="left")
    return []


def _scalars(source: Path) -> Scalars:
    if not source.is_dir():
        return []
    events = EventAccumulator(str(source), size_guidance={SCALARS: 0}).Reload()
    tags = sorted(TAGS.keys() & events.Tags()[SCALARS])
    return [(TAGS[tag], one.value, one.step, one.wall_time) for tag in tags for one in events.Scalars(tag)]


def _lines(sweep: Sweep, folder: Path) -> Iterator[tuple[str, Scalars]]:
    """Each run's, and each baseline's under the name of the first run that has it, unless all have."""
    baselines: dict[Any, list[tuple[str, Scalars]]] = {}
    for run in sweep.runs:
        name = f"{run.name} {run.short_settings}".strip()
        for detector in run.detectors:
            scalars = _scalars(folder / run.name / "tensorboard" / detector)
            if detector == "trained":
                yield name, scalars
            else:
                baselines.setdefault((detector, *(scalar[:3] for scalar in scalars)), []).append(
                    (name, scalars)
                )
    for (detector, *_), alike in baselines.items():
        first, scalars = alike[0]
        yield detector if len(alike) == len(sweep.runs) else f"{detector} of {first}", scalars


def show(sweep: Sweep, folder: Path) -> None:
    """Write ser.png and ser.pdf, and the folder all_runs for TensorBoard, in place of earlier ones."""
    draw = partial(draw_rates, curves=curves_of(sweep), axis="snr_db", metric="ser", name="Error rate")
    figures.save_drawing(draw, folder / "ser", "A band spans the seeds" if sweep.has_repeats else "")
    shutil.rmtree(board := folder / "all_runs", ignore_errors=True)
    with SummaryWriter(str(board)) as writer:
        add_picture(writer, "all_runs/ranking", partial(draw_ranking, sweep))
        add_picture(writer, "all_runs/ser_by_snr", draw)
        points = [point for run in sweep.runs for name in run.detectors for point in _points(run, name)]
        add_table(writer, "all_runs/ser_by_snr", points, "snr_db", "ser", "Error rate")
        rows = ([run.name, run.settings] for run in sweep.runs)
        writer.add_text("all_runs/settings", markdown_table(["run", "settings"], rows))
    for name, scalars in _lines(sweep, folder):
        words = re.sub(r"[^\w =.,+\[\]-]", "_", name, flags=re.ASCII)
        with SummaryWriter(str(board / words[:MAX_NAME].rstrip(" ."))) as writer:
            for scalar in scalars:
                writer.add_scalar(*scalar)
