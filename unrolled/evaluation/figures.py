"""Figures fit for a paper: error rates on a log axis, with their intervals and upper limits."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from unrolled.evaluation.results import AXES, Point, unsettled
from unrolled.storage import atomic_path

Curves = Mapping[str, Sequence[Point]]
Style = tuple[str, str, Any]  # colour, marker and line

# Okabe and Ito's colours, with markers, so that curves also differ in grey and to colour-blind readers.
STYLES: dict[str, Style] = {
    "paper": ("#0072B2", "o", "-"),
    "paper-trained": ("#56B4E9", "D", "-"),
    "sbl": ("#E69F00", "s", "-"),
    "pcsbl": ("#CC79A7", "^", "-"),
    "gamp-bpsk": ("#009E73", "P", "-"),
    "ep-bpsk": ("#D55E00", "X", "-"),
    "oracle-lmmse": ("#999999", "", "-."),
    "true-channel": ("black", "", "--"),
    "separate": ("#E69F00", "s", "-"),
    "mmv-amp": ("#CC79A7", "^", "-"),
    "covariance-ml": ("#E69F00", "s", "-"),
    "genie": ("#555555", "", ":"),
    "optimal": ("black", "", "--"),
    "optimal-cold": ("black", "+", ""),
}
SPARE_STYLES: list[Style] = [
    (colour, marker, "-")
    for marker in "*h<>"
    for colour in ("#332288", "#117733", "#882255", "#999933", "#44AA99")
]
ROC_COLUMNS = 3
RANGE_STYLE: dict[str, Any] = {"color": "black", "alpha": 0.25, "linewidth": 6}
SETTINGS: dict[Any, Any] = {"font.size": 9, "pdf.fonttype": 42}  # publishers refuse Type 3 fonts


def _draw_curve(axes: Axes, points: Sequence[Point], metric: str, style: Style) -> bool:
    """Returns whether it drew an upper limit."""
    colour, marker, line = style
    rates = [(point.value, point.rates[metric]) for point in points if point.rates[metric].total]
    seen = [(value, rate) for value, rate in rates if rate.errors]
    limits = [(value, rate.high) for value, rate in rates if not rate.errors and rate.high]
    if len(seen) == 1:
        marker = marker or "."  # a line of one point would not show
    if seen:
        values, estimates = zip(*((value, rate.estimate) for value, rate in seen), strict=True)
        axes.plot(values, estimates, color=colour, marker=marker, linestyle=line, markersize=4, linewidth=1.2)
    if bars := [(value, rate.low, rate.high) for value, rate in seen if rate.high is not None]:
        axes.vlines(*zip(*bars, strict=True), color=colour, linewidth=0.7, alpha=0.7)
    if limits:
        axes.plot(*zip(*limits, strict=True), color=colour, marker="v", linestyle="", fillstyle="none")
    return bool(limits)


def _draw_roc(axes: Axes, point: Point, style: Style) -> None:
    """A log axis has no place for a threshold without errors of both kinds."""
    assert point.roc is not None
    (colour, marker, line), roc = style, point.roc
    counts = [pair for pair in zip(roc.false_alarms, roc.missed, strict=True) if all(pair)]
    if counts:
        rates = [(false_alarms / roc.silent, missed / roc.active) for false_alarms, missed in counts]
        axes.plot(*zip(*rates, strict=True), color=colour, linestyle=line, linewidth=1.2)
        axes.set(xlim=(min(0.1, 0.5 / roc.silent), 1), ylim=(min(0.1, 0.5 / roc.active), 1))
    own = point.rates["false_alarm"].estimate, point.rates["missed"].estimate
    if own[0] and own[1]:
        axes.plot(own[0], own[1], color=colour, marker=marker or ".", markersize=5)


def _styles(labels: Iterable[str]) -> dict[str, Style]:
    spare = cycle(SPARE_STYLES)
    return {label: STYLES.get(label) or next(spare) for label in dict.fromkeys(labels)}


def _legend_entries(styles: Mapping[str, Style]) -> dict[str, Line2D]:
    return {
        label: Line2D([], [], color=c, marker=m, linestyle=s, markersize=4)
        for label, (c, m, s) in styles.items()
    }


def _finish(figure: Figure, entries: Mapping[str, Line2D], panels: int, stem: Path) -> None:
    """Add the legend and write the files."""
    columns = max(1, min(len(entries), (25 + 45 * panels) // (7 + max(map(len, entries)))))
    legend = figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    for suffix in (".png", ".pdf"):
        with atomic_path(stem.with_name(stem.name + suffix)) as scratch:
            figure.savefig(scratch, dpi=200)


def save_figure(
    panels: Mapping[str, Curves], axis: str, stem: Path, metric: str = "ser", name: str = "SER"
) -> None:
    """One panel for each title, side by side, as `stem`.png and `stem`.pdf."""
    styles = _styles(label for curves in panels.values() for label in curves)
    with matplotlib.rc_context(SETTINGS):
        figure = Figure(figsize=(1.6 + 3.4 * len(panels), 3.9), layout="constrained")
        row, has_limits = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0], False
        for axes, (title, curves) in zip(row, panels.items(), strict=True):
            axes.set(yscale="log", xlabel=AXES[axis].replace("p_a", "$p_a$"))
            axes.set_title(title, fontsize=9, parse_math=False)
            axes.grid(which="major", alpha=0.35)
            if axis not in ("snr_db", "p_active"):
                axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            for label, points in curves.items():
                has_limits |= _draw_curve(axes, points, metric, styles[label])
            for warm, cold in unsettled(curves):
                ends = warm.rates[metric].estimate, cold.rates[metric].estimate
                axes.vlines(warm.value, *ends, **RANGE_STYLE)  # type: ignore[arg-type]
        row[0].set_ylabel(name)
        # One error's interval reaches decades down; the axis follows the estimates instead.
        drawn = [y for axes in row for curve in axes.lines for y in curve.get_ydata()]
        if drawn:
            row[0].set_ylim(min(drawn) / 3, max(drawn) * 2)
        entries = _legend_entries(styles)
        if has_limits:
            entries["no errors: upper limit"] = Line2D(
                [], [], color="black", marker="v", linestyle="", fillstyle="none"
            )
        if any(map(unsettled, panels.values())):
            entries["range of the optimum"] = Line2D([], [], **RANGE_STYLE)
        _finish(figure, entries, len(panels), stem)


def save_roc(title: str, curves: Curves, axis: str, stem: Path) -> None:
    """Missed detections against false alarms, in a panel for each value. A marker is the decision made."""
    values, styles = sorted({point.value for points in curves.values() for point in points}), _styles(curves)
    columns = min(len(values), ROC_COLUMNS)
    rows = -(-len(values) // columns)
    with matplotlib.rc_context(SETTINGS):
        figure = Figure(figsize=(1.6 + 3.0 * columns, 1 + 2.9 * rows), layout="constrained")
        figure.suptitle(title, fontsize=9, parse_math=False)
        panels = {
            value: figure.add_subplot(rows, columns, place) for place, value in enumerate(values, start=1)
        }
        for value, axes in panels.items():
            axes.set(
                xscale="log",
                yscale="log",
                xlabel="false alarms",
                ylabel="missed detections",
                xlim=(0.1, 1),
                ylim=(0.1, 1),
            )
            axes.set_title(f"{AXES[axis]}: {value:g}", fontsize=9)
            axes.grid(which="major", alpha=0.35)
        for label, points in curves.items():
            for point in points:
                _draw_roc(panels[point.value], point, styles[label])
        _finish(figure, _legend_entries(styles), columns, stem)
