"""A study in words: its table for the terminal, and its title."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from unrolled.common.console import printable, shown
from unrolled.evaluation.metrics import Rate
from unrolled.evaluation.options import ROLES
from unrolled.evaluation.points import Measurements, Point, ratio_of, unpaired_note
from unrolled.evaluation.tables import (
    FEW_FRAMES_MARK,
    FEW_FRAMES_NOTE,
    format_count,
    format_noise,
    format_range,
    format_rate,
    format_ratio,
    print_table,
    scientific,
)
from unrolled.kinds.estimate import METRICS
from unrolled.kinds.registry import stored_kind
from unrolled.link.simulation.simulated import OWN_MATRICES

DIVERGED_SHARE = 0.1  # of the frames
PREDICTED = "Predicted by state evolution, for infinitely many users. Fewer users may err far more often."
PREDICTED_COLUMNS = ("at", "NMSE", "error rate", "errors")


def _print_other_rates(results: Measurements, names: dict[str, str]) -> None:
    """Print the rates of packets and at thresholds, which would make one table too wide."""

    def cell(rate: Rate) -> str:
        return format_rate(rate) + (
            f" ({rate.errors:{'.0f' if rate.errors >= 1 else '.2g'}})" if rate.errors else ""
        )

    has_ebn0 = results.axis != "ebn0_db" and all(point.ebn0_db is not None for point in results.points)
    rows = (
        [
            shown(point.value),
            *([f"{point.ebn0_db:.1f}"] if has_ebn0 else []),
            point.detector,
            *(cell(point.rates[metric]) for metric in names),
        ]
        for point in results.points
    )
    if names:
        header = [results.axis, *["Eb/N0, dB"] * has_ebn0, "detector", *names.values()]
        print_table("More rates on the same frames, with their 95% intervals.", header, rows)


def _print_limits(results: Measurements) -> None:
    def number(value: float | None) -> str:
        return "not reached" if value is None else f"{value:g}"

    name = results.metrics[results.settings.get("metric", "ser")]
    print_table(
        f"The target: {name} ≤ {results.settings['target']:g}",
        ["detector", results.axis, "interval from", "to"],
        ([limit.detector, *map(number, (limit.value, limit.low, limit.high))] for limit in results.limits()),
    )


def _print_predictions(results: Measurements) -> None:
    rows = [
        [
            *(shown(point.value), point.detector, *predicted_cells(point.predicted)),
            format_rate(point.ser),
        ]
        for point in results.points
        if point.predicted
    ]
    if rows:
        print_table(PREDICTED, [results.axis, "detector", *PREDICTED_COLUMNS, "measured [95%]"], rows)


def predicted_cells(predicted: Mapping[str, Any]) -> list[str]:
    return [
        "the fixed point" if predicted["is_fixed_point"] else "the last layer",
        scientific(predicted["nmse"]),
        scientific(predicted["ser"]) if predicted["errors"] else "0",
        f"{predicted['errors']:,} of {predicted['samples']:,}",
    ]


def compared_metric(results: Measurements) -> str:
    """The metric that ratios are given in: the one that ends the study's points, if it can be paired."""
    metric: str = results.settings.get("metric", "ser")
    return metric if metric in results.paired_metrics else "ser"


def _print_ratios(results: Measurements, reference: str) -> None:
    metric, reference = compared_metric(results), results.full_label(reference)
    pairs = [
        pair for label in results.curves() if label != reference for pair in results.pairs(label, reference)
    ]
    rows = []
    for point, other in sorted(pairs, key=lambda pair: results.place_of(pair[0].value)):
        found = ratio_of(point, other, metric)
        ratio = format_ratio(found.ratio, found.low, found.high)
        mark = FEW_FRAMES_MARK if point.few_frames or other.few_frames else ""
        counts = f"{found.errors:.7g} / {found.reference_errors:.7g}"
        rows.append([shown(point.value), point.detector, ratio + mark, counts, f"{found.frames:,}"])
    title = f"{results.metrics[metric]} over that of {reference}, paired by frame."
    print_table(title, [results.axis, "detector", "ratio [95%]", "errors", "frames"], rows)
    if missing := unpaired_note(results.axis, pairs, metric):
        print(printable(f"Some ratios have no interval: {missing}."))


def print_results(results: Measurements, reference: str | None = None) -> None:
    ranges = {
        (warm.detector, warm.value): format_range(warm.ser, cold.ser) for warm, cold in results.unsettled()
    }

    def cell(rate: Rate, metric: str) -> str:
        if metric == "nmse":
            return "n/a" if rate.estimate is None else scientific(rate.estimate)
        return format_rate(rate, "count" if metric in METRICS else "interval")

    def cells(point: Point) -> list[str]:
        return [
            *(shown(point.value), format_noise(point.noise_var), point.detector, f"{point.frames:,}"),
            ranges.get((point.detector, point.value))
            or format_rate(point.ser) + (FEW_FRAMES_MARK if point.few_frames else ""),
            f"{point.ser.errors}",
            *(cell(point.rates[metric], metric) for metric in list(kind_labels)[1:]),
            "" if point.suspect is None else f"{point.suspect:,}",
            "" if point.expected_errors is None else f"{point.expected_errors:.0f}",
        ]

    kind_labels = stored_kind(results.settings).labels
    first, *others = kind_labels.values()
    header = [
        results.axis,
        "σ²",
        "detector",
        "frames",
        f"{first} [95%]",
        "errors",
        *others,
        "suspect frames",
        "expected errors",
    ]
    print_table(
        "Counts of errors are in parentheses; < marks a 95% upper limit.", header, map(cells, results.points)
    )
    _print_other_rates(
        results, {metric: name for metric, name in results.metrics.items() if metric not in kind_labels}
    )
    _print_predictions(results)
    if reference is not None:
        _print_ratios(results, reference)
    if "target" in results.settings:
        _print_limits(results)
    if any(point.few_frames for point in results.points):
        print(printable(FEW_FRAMES_NOTE))
    for caveat in caveats_of(results):
        print(printable(caveat))


def caveats_of(results: Measurements) -> list[str]:
    """What must stand under a table of these results."""
    records = results.links.values() or [results.settings]
    caveats = (record.get("caveat", OWN_MATRICES if "channels" in record else "") for record in records)
    return [*dict.fromkeys(filter(None, caveats)), *_choices_of(results)]


def _choices_of(results: Measurements) -> Iterator[str]:
    """Say where "auto" stood for which name, if that differs along the axis."""
    values: dict[str, dict[str, None]] = {}
    for point in sorted(results.points, key=lambda point: results.place_of(point.value)):
        if point.chosen is not None:
            values.setdefault(point.chosen, {})[shown(point.value)] = None
    if len(values) > 1:
        places = (f"{name} at {results.axis}={', '.join(where)}" for name, where in values.items())
        yield f"auto took {'; '.join(places)}."


def format_gain(ratio: Sequence[float | None], reference: str, flagged: int, frames: int) -> str:
    """A ratio with the ends of its interval, unless the reference diverged on too many of its frames."""
    return f"none: {reference} diverged" if flagged > DIVERGED_SHARE * frames else format_ratio(*ratio)


def print_side_by_side(
    title: str, axis: str, rows: Mapping[str, Sequence[Point]], references: Sequence[str]
) -> None:
    """Print a row for each value: each detector's error rate, and the last one's gain over the references."""

    def cells(points: Sequence[Point]) -> Iterator[str]:
        yield format_noise(points[0].noise_var)
        for point in points:
            yield format_count(point.ser, point.few_frames)
        by_name = {point.detector: point for point in points}
        for reference in map(by_name.__getitem__, references):
            found = ratio_of(points[-1], reference, "ser")
            ratio = found.ratio, found.low, found.high
            yield format_gain(ratio, reference.detector, reference.flagged, reference.frames)

    names = [point.detector for point in next(iter(rows.values()))]
    header = [axis, "σ²", *names, *(f"{names[-1]}/{reference}" for reference in references)]
    print_table(title, header, ([value, *cells(points)] for value, points in rows.items()))


def title_of(results: Measurements) -> str:
    link, kind = results.shared_settings, stored_kind(results.settings)
    texts = {key: f"{value:g}" if isinstance(value, float) else value for key, value in link.items()}
    parts = [text.format(texts[key]) for key, text in kind.title.items() if link.get(key) is not None]
    parts += [
        str(link[role])
        for role in ("channel", "codes", "noise", "packet")
        if "(" in str(link.get(role)) and isinstance(link[role], str)
    ]
    parts += ["SNR of one user"] * (link.get("snr_of") == "user")
    parts += [f"σ² = {link['fixed_noise_var']:g}"] if link.get("fixed_noise_var") else []
    in_words = {name: role.words for name, role in ROLES.items() if role.column or name in kind.columns}
    return ", ".join(
        [*parts, *(words for name, words in in_words.items() if words and results.settings.get(name))]
    )
