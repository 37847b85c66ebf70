"""Error rates in TensorBoard.

They go in as figures. As scalars they would get a linear axis and smoothing, which at a low error rate shows
many times the true value.
"""

from collections.abc import Sequence
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from unrolled.common.console import shown
from unrolled.evaluation.curves import curves_of
from unrolled.evaluation.points import Measurements
from unrolled.evaluation.tables import FEW_FRAMES_MARK, FEW_FRAMES_NOTE, format_rate, markdown_table
from unrolled.plots.drawing import Curve, Plotted, draw_rates
from unrolled.plots.figures import Drawing, screen_picture


def add_picture(writer: SummaryWriter, tag: str, draw: Drawing, step: int = 0) -> None:
    writer.add_image(tag, screen_picture(draw), step, dataformats="HWC")


def add_curves(
    writer: SummaryWriter, tag: str, curves: Sequence[Curve], axis: str, metric: str, name: str, step: int = 0
) -> None:
    """The figure, and its numbers as a table."""
    add_picture(writer, tag, lambda axes: draw_rates(axes, curves, axis, metric, name), step)
    add_table(
        writer,
        tag,
        [point for curve in curves for point in (*curve.points, *(curve.cold or ()))],
        axis,
        metric,
        name,
        step,
    )


def add_table(
    writer: SummaryWriter,
    tag: str,
    points: Sequence[Plotted],
    axis: str,
    metric: str,
    name: str,
    step: int = 0,
) -> None:
    rows = []
    for point in points:
        rate = point.rates[metric]
        rows.append(
            [
                point.detector,
                shown(point.value),
                format_rate(rate) + (FEW_FRAMES_MARK if point.few_frames else ""),
                f"{rate.errors:.10g}",
                f"{rate.total:.10g}",
            ]
        )
    table = markdown_table(["detector", axis, f"{name} [95%]", "errors", "of"], rows)
    is_marked = any(row[2].endswith(FEW_FRAMES_MARK) for row in rows)
    writer.add_text(tag, f"{table}\n{FEW_FRAMES_NOTE}" if is_marked else table, step)


def write_board(results: Measurements, folder: Path) -> None:
    """A study, in place of what an earlier call wrote there."""
    outdated, curves = list(folder.glob("events.out.tfevents.*")), curves_of(results)
    with SummaryWriter(str(folder)) as writer:
        for metric, name in results.metrics.items():
            add_curves(writer, f"by_{results.axis}/{metric}", curves, results.axis, metric, name)
    for path in outdated:
        path.unlink()
