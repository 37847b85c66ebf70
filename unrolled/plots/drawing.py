"""Curves on Matplotlib axes: error rates on a log scale, with their intervals."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import nan
from typing import Any, NamedTuple, Protocol

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from unrolled.common.styles import Style

AXIS_NAMES = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "$E_b/N_0$ (dB)",
    "p_active": "Activity $p_a$",
    "layers": "Iterations",
    "users": "Users K",
    "chips": "Chips N",
    "slots": "Slots J",
    "antennas": "Antennas M",
    "active_users": "Active users",
    "frames": "Recorded frames",
    "link": "Link",
}
FRACTIONAL = ("snr_db", "ebn0_db", "p_active", "link")
NO_ERRORS = ": no errors"
BELOW_THE_AXIS = 1e-30
NARROW, WIDE = 8, 100  # a log axis' highest value over its lowest
BAND: dict[str, Any] = {"alpha": 0.25, "zorder": 1}
BOUND_ORDER = 2.5  # above the other lines, so that a detector that reaches a bound does not hide it


class Plotted(Protocol):
    """What a figure and its table need of a measured point."""

    @property
    def detector(self) -> str: ...
    @property
    def value(self) -> Any: ...
    @property
    def rates(self) -> Mapping[str, Any]: ...
    @property
    def roc(self) -> Any: ...
    @property
    def few_frames(self) -> bool: ...


class Curve(NamedTuple):
    """One detector's line in a figure."""

    name: str
    style: Style
    points: Sequence[Plotted]
    cold: Sequence[Plotted] | None = None  # the sampler's second start, if the two disagree anywhere
    is_flat: bool = False  # a bound, measured once for all depths
    repeats: Sequence[Sequence[Plotted]] = ()  # of which the points are the mean


def as_text(text: str) -> str:
    """Escape a text, so that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def axis_name(axis: str) -> str:
    return AXIS_NAMES.get(axis, as_text(axis))


def _estimates(points: Sequence[Plotted], metric: str) -> list[float]:
    """NaN, which leaves a gap, where there were no errors."""
    return [point.rates[metric].estimate or nan for point in points]


def _line_settings(curve: Curve) -> dict[str, Any]:
    colour, marker, line = curve.style
    settings = {"color": colour, "marker": marker, "linestyle": line, "markersize": 3.5, "linewidth": 1.1}
    return {**settings, "label": as_text(curve.name), **({} if marker else {"zorder": BOUND_ORDER})}


def _draw_band(axes: Axes, curve: Curve, metric: str) -> Artist:
    """Shade from the lowest to the highest of a curve's repeats, or of the sampler's two starts."""
    values, colour = [point.value for point in curve.points], curve.style.colour
    by_value = zip(*(curve.repeats or (curve.points, curve.cold or ())), strict=True)
    rates = [[point.rates[metric].estimate or BELOW_THE_AXIS for point in points] for points in by_value]
    ends = [(min(at_value), max(at_value)) for at_value in rates]
    axes.update_datalim(
        [(x, y) for x, pair in zip(values, ends, strict=True) for y in pair if y > BELOW_THE_AXIS]
    )
    settings = {**BAND, "color": colour, "label": f"{as_text(curve.name)}: a range"}
    if curve.is_flat:
        low, high = ends[0]
        corners = [(0.0, low), (1.0, low), (1.0, high), (0.0, high)]
        settings["transform"] = axes.get_yaxis_transform()
    else:
        seen = [(x, *pair) for x, pair in zip(values, ends, strict=True) if pair[1] > BELOW_THE_AXIS]
        corners = [(x, low) for x, low, _ in seen] + [(x, high) for x, _, high in reversed(seen)]
        settings["linewidth"] = 6 if len(seen) == 1 else 1  # a band of one point has no area
    return axes.add_collection(PolyCollection([corners] if corners else [], **settings), autolim=False)


def _draw_line(axes: Axes, curve: Curve, metric: str) -> Artist:
    settings, rates = _line_settings(curve), [(point.value, point.rates[metric]) for point in curve.points]
    seen = [place for place, (_, rate) in enumerate(rates) if rate.errors and rate.total]
    if not seen:
        reason = NO_ERRORS if any(rate.total for _, rate in rates) else ": not defined"
        return axes.plot([], [], **{**settings, "label": settings["label"] + reason})[0]
    estimates = _estimates(curve.points, metric)
    if curve.is_flat:
        axes.update_datalim([(rates[0][0], estimates[0])])
        return axes.axhline(estimates[0], **settings)
    if not curve.style.marker and (alone := [p for p in seen if not {p - 1, p + 1} & set(seen)]):
        settings |= {"marker": ".", "markevery": alone}  # a line of one point would not show
    bars: Any = [
        [(x, rate.low), (x, rate.high)] for x, rate in rates if rate.errors and rate.high is not None
    ]
    # One error's interval reaches decades down; the axis follows the estimates instead.
    axes.add_collection(
        LineCollection(bars, color=curve.style.colour, linewidth=0.7, alpha=0.7), autolim=False
    )
    return axes.plot([value for value, _ in rates], estimates, **settings)[0]


def values_of(curves: Sequence[Curve]) -> list[Any]:
    """The values that any curve has: numbers in order, and links' names as the curves have them."""
    longest_first = sorted(curves, key=lambda curve: -len(curve.points))
    values = list(dict.fromkeys(point.value for curve in longest_first for point in curve.points))
    return values if any(isinstance(value, str) for value in values) else sorted(values)


def _at_places(curve: Curve, names: Sequence[str]) -> Curve:
    """A curve with each link's place on the axis for its name."""

    def placed(points: Sequence[Any]) -> list[Any]:
        return [replace(point, value=names.index(point.value)) for point in points]

    return curve._replace(points=placed(curve.points), cold=curve.cold and placed(curve.cold))


def draw_rates(axes: Axes, curves: Sequence[Curve], axis: str, metric: str, name: str) -> list[Artist]:
    """Returns an artist with a label for each curve."""
    axes.set(yscale="log", xlabel=axis_name(axis), ylabel=as_text(name[0].upper() + name[1:]))
    axes.grid(which="major", alpha=0.35, linewidth=0.5)
    if names := [value for value in values_of(curves) if isinstance(value, str)]:
        curves = [_at_places(curve, names) for curve in curves]
        axes.set_xticks(range(len(names)), map(as_text, names))
    if axis in AXIS_NAMES and axis not in FRACTIONAL:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    for curve in (curve for curve in curves if curve.repeats):
        _draw_band(axes, curve, metric)
    artists = [(_draw_band if curve.cold else _draw_line)(axes, curve, metric) for curve in curves]
    axes.update_datalim([(point.value, 1) for curve in curves for point in curve.points], updatey=False)
    axes.autoscale_view()
    return artists


def with_plain_ticks(axis: Axis) -> None:
    """Set plain ticks for a log axis that may span too little for powers of ten."""
    low, high = axis.get_view_interval()
    by_decade = LogLocator(subs=(1, 2, 5) if high < WIDE * low else (1,))
    axis.set_major_locator(MaxNLocator(4) if high < NARROW * low or low <= 0 else by_decade)
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def mark_ratios(axes: Axes) -> None:
    axes.axhline(1, color="grey", linewidth=0.8, linestyle=":")
    with_plain_ticks(axes.yaxis)


def legend_of(
    holder: Axes | Figure, handles: Sequence[Artist], labels: Iterable[str], **options: Any
) -> Legend:
    """The labels go in afterwards, as Matplotlib 3.9 would drop one that starts with an underscore."""
    legend = holder.legend(handles, ["label"] * len(handles), **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    return legend


def add_legend(axes: Axes, artists: Sequence[Artist]) -> None:
    """Add a legend of all that the axes hold.

    On its own, Matplotlib would skip a label that starts with an underscore.
    """
    handles = list(dict.fromkeys([*axes.get_legend_handles_labels()[0], *artists]))
    legend_of(axes, handles, [str(handle.get_label()) for handle in handles])


def draw_roc(axes: Axes, curves: Sequence[Curve], value: float) -> list[Artist]:
    """Missed detections against false alarms at one value of the axis. A marker is the decision made."""
    axes.set(xscale="log", yscale="log", xlabel="False alarms", ylabel="Missed detections")
    axes.grid(which="major", alpha=0.35, linewidth=0.5)
    artists: list[Artist] = []
    chosen = [(curve, point) for curve in curves for point in curve.points if point.value == value]
    for curve, point in chosen:
        roc, settings = point.roc, _line_settings(curve)
        assert roc is not None
        # A log axis has no place for a threshold without errors of both kinds.
        counts = [pair for pair in zip(roc.false_alarms, roc.missed, strict=True) if all(pair)]
        false_alarms, missed = (
            [pair[0] / roc.silent for pair in counts],
            [pair[1] / roc.active for pair in counts],
        )
        if not counts:
            settings["label"] += ": errors of one kind only" if roc.fewest_errors else NO_ERRORS
        artists += axes.plot(false_alarms, missed, **settings, markevery=[])
        decision = point.rates["false_alarm"].estimate, point.rates["missed"].estimate
        if decision[0] and decision[1]:
            axes.plot(
                decision[0],
                decision[1],
                color=curve.style.colour,
                marker=curve.style.marker or ".",
                markersize=5,
            )
    return artists
