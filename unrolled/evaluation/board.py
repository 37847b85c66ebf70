"""Error rates in TensorBoard.

They go in as figures. As scalars they would get a linear axis and smoothing, which at a low error rate shows
many times the true value.
"""

from collections.abc import Iterable
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from unrolled.evaluation.figures import pixels_of
from unrolled.evaluation.results import Point, Results
from unrolled.evaluation.tables import format_rate, markdown_table


def add_curves(
    writer: SummaryWriter, tag: str, figure: Figure, points: Iterable[Point], axis: str, metric: str
) -> None:
    """The figure, and its numbers as a table."""
    writer.add_image(tag, pixels_of(figure), 0, dataformats="HWC")
    rows = (
        [point.detector, f"{point.value:g}", format_rate(rate), f"{rate.errors:.10g}", f"{rate.total:.10g}"]
        for point in points
        for rate in [point.rates[metric]]
    )
    writer.add_text(tag, markdown_table(["detector", axis, f"{metric} [95%]", "errors", "of"], rows), 0)


def write_board(results: Results, folder: Path) -> None:
    """A study, in place of what an earlier call wrote there."""
    outdated = list(folder.glob("events.out.tfevents.*"))
    points = [point for points in results.curves().values() for point in points]
    with SummaryWriter(str(folder)) as writer:
        for metric in results.metrics:
            tag = f"by_{results.axis}/{metric}"
            add_curves(writer, tag, results.figure(metric), points, results.axis, metric)
    for path in outdated:
        path.unlink()
