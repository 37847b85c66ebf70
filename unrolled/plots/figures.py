"""Whole figures, at the size at which a two-column paper prints them."""

import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unrolled.common.console import shown
from unrolled.common.storage import atomic_path
from unrolled.plots.drawing import (
    NO_ERRORS,
    Curve,
    as_text,
    axis_name,
    draw_rates,
    draw_roc,
    legend_of,
    values_of,
)

COLUMN, PAGE = 3.5, 7.16  # IEEE's widths, in inches
PANEL_HEIGHT = 2.6
LETTERS_PER_INCH, HANDLE_LETTERS = 16, 7  # in the legend
PANEL_LETTERS, LINE_HEIGHT = 36, 0.17  # of the legend below one of several panels, the second in inches
ROC_COLUMNS = 3
DPI, SCREEN_DPI = 300, 200
CARD, CARD_LETTERS = (3.7, 2.15), 14  # in inches, and in a line of its legend
SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "savefig.bbox": "standard",  # "tight" would change the width
    "text.usetex": False,
    "text.parse_math": True,
}

Drawing = Callable[[Axes], Sequence[Artist]]  # it returns what the legend shows

MAX_SLOTS = 300  # more would be thinner than a pixel or two


@contextmanager
def _new_figure(columns: int, rows: int = 1) -> Iterator[Figure]:
    with matplotlib.rc_context(SETTINGS):
        yield Figure(figsize=(COLUMN if columns == 1 else PAGE, rows * PANEL_HEIGHT), layout="constrained")


def _wrapped(text: str, inches: float) -> str:
    return textwrap.fill(text, int(inches * LETTERS_PER_INCH) - HANDLE_LETTERS)


def _add_legend(figure: Figure, artists: Iterable[Artist]) -> None:
    """Below the panels, which keep their height."""
    width = figure.get_figwidth()
    labelled = {str(artist.get_label()): artist for artist in artists}
    drawn_elsewhere = {label + NO_ERRORS for label in labelled}
    entries = {_wrapped(label, width): labelled[label] for label in labelled if label not in drawn_elsewhere}
    longest = max(len(line) for label in entries for line in label.splitlines() or [""])
    columns = max(1, min(len(entries), int(width * LETTERS_PER_INCH) // (longest + HANDLE_LETTERS)))
    legend = legend_of(
        figure,
        list(entries.values()),
        entries,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        columnspacing=1.2,
    )
    figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def rate_figure(panels: Mapping[str, Sequence[Curve]], axis: str, metric: str, name: str) -> Figure:
    """One panel for each title, side by side."""
    with _new_figure(len(panels)) as figure:
        row, artists = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0], []
        for axes, (title, curves) in zip(row, panels.items(), strict=True):
            artists += draw_rates(axes, curves, axis, metric, name)
            axes.set_title(_wrapped(as_text(title), COLUMN))
            axes.label_outer()
        _add_legend(figure, artists)
    return figure


def roc_figure(title: str, curves: Sequence[Curve], axis: str) -> Figure:
    """A panel for each value of the axis."""
    values = values_of(curves)
    columns = min(len(values), ROC_COLUMNS)
    rows, artists = -(-len(values) // columns), []
    with _new_figure(columns, rows) as figure:
        figure.suptitle(_wrapped(as_text(title), figure.get_figwidth()), fontsize="medium")
        for place, value in enumerate(values, start=1):
            axes = figure.add_subplot(
                rows, columns, place, title=f"{axis_name(axis)}: {as_text(shown(value))}"
            )
            artists += draw_roc(axes, curves, value)
        _add_legend(figure, artists)
    return figure


def panel_figure(drawings: Sequence[Drawing], title: str = "") -> Figure:
    """Drawings side by side, each with its own legend below it."""
    with _new_figure(len(drawings)) as figure:
        figure.suptitle(_wrapped(as_text(title), figure.get_figwidth()), fontsize="medium")
        panels, legends = figure.subplots(2, len(drawings), squeeze=False)
        lines = 0
        for draw, axes, below in zip(drawings, panels, legends, strict=True):
            artists = draw(axes)
            labels = [textwrap.fill(str(artist.get_label()), PANEL_LETTERS) for artist in artists]
            legend = legend_of(below, artists, labels, loc="upper right", frameon=False, borderaxespad=0)
            legend.set_in_layout(False)  # or a wide one would narrow its panel
            below.axis("off")
            lines = max(lines, sum(label.count("\n") + 1 for label in labels))
        panels[0].get_gridspec().set_height_ratios([PANEL_HEIGHT - 1, lines * LINE_HEIGHT])
        figure.set_figheight(PANEL_HEIGHT + lines * LINE_HEIGHT)
    return figure


def save_figure(figure: Figure, stem: Path) -> None:
    """Save a figure as `stem`.png and `stem`.pdf."""
    with matplotlib.rc_context(SETTINGS):
        # Once for both files: the layout takes longer than the drawing.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        for suffix in (".png", ".pdf"):
            with atomic_path(stem.with_name(stem.name + suffix)) as scratch:
                figure.savefig(scratch, dpi=DPI)


def save_drawing(draw: Drawing, stem: Path, title: str = "") -> None:
    """Save a drawing in a column's width."""
    with _new_figure(1) as figure:
        axes = figure.subplots()
        artists = draw(axes)
        axes.set_title(_wrapped(as_text(title), COLUMN))
        _add_legend(figure, artists)
    save_figure(figure, stem)


def screen_picture(draw: Drawing) -> np.ndarray:
    """A picture [height, width, 3] for TensorBoard's cards, in which a paper's figure is too small."""
    with matplotlib.rc_context({**SETTINGS, "font.size": 10, "legend.fontsize": 9}):
        figure = Figure(figsize=CARD, dpi=SCREEN_DPI, layout="constrained")
        if artists := draw(figure.subplots()):
            labels = [textwrap.fill(str(artist.get_label()), CARD_LETTERS) for artist in artists]
            legend = legend_of(
                figure, artists, labels, loc="outside right upper", frameon=False, handlelength=1.4
            )
            figure.set_figheight(max(CARD[1], 0.2 + legend.get_window_extent().height / SCREEN_DPI))
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def save_activity_map(activity: np.ndarray, path: Path) -> None:
    """Draw the first frames of `activity` [F, K, J] side by side."""
    frames, users, slots = activity.shape
    drawn = min(frames, max(1, MAX_SLOTS // slots))
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(
        np.hstack(list(activity[:drawn])),
        vmin=0,
        vmax=1,
        cmap="Blues",
        aspect="auto",
        interpolation="nearest",
    )
    axes.vlines(np.arange(1, drawn) * slots - 0.5, -0.5, users - 0.5, color="grey", linewidth=0.6)
    axes.set(
        xlabel="slot, frame after frame", ylabel="user", title=f"Activity in {drawn:,} of {frames:,} frames"
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(image, label="P(active)")
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=150)
