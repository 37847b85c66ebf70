"""From a study's results to the curves of a figure."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import cycle
from typing import Any

from unrolled.common.checks import InputError, require_choice
from unrolled.common.styles import SPARE_STYLES, Style
from unrolled.evaluation.intervals import Rate
from unrolled.evaluation.points import SAMPLER, WITH_FEEDBACK, Measurements, Point, ratio_of
from unrolled.plots.drawing import Curve
from unrolled.saving.catalogue import is_fingerprint_of
from unrolled.saving.names import BOUNDS, ENTRIES, OPTIMAL


def _looks(results: Measurements, label: str, spare: Iterator[Style]) -> tuple[str, Style]:
    """A user's detector keeps its label, even one of our names, and none of ours is renamed to it."""
    given = results.given_label(label)
    fingerprint = results.settings["detectors"].get(given, "")
    if given in ENTRIES and is_fingerprint_of(given, fingerprint, results.settings["scenario"]["modulation"]):
        name, style = ENTRIES[given].label, ENTRIES[given].style
        style = style._replace(line="--") if label.endswith(WITH_FEEDBACK) else style
        if given == OPTIMAL and results.settings.get("sampler") != SAMPLER:
            name += ", earlier sampler"
        return label if name in results.settings["detectors"] else name + label.removeprefix(given), style
    return label, ENTRIES[fingerprint].style if fingerprint in BOUNDS else next(spare)


def curves_of(
    results: Measurements, only: Iterable[str] | None = None, names: Mapping[str, str] | None = None
) -> list[Curve]:
    """`only` and `names` take a label with or without what the detector was given."""
    measured, spare = results.curves(), cycle(SPARE_STYLES)
    if not measured:
        raise InputError("the results hold no points")
    if only is not None:
        only = [only] if isinstance(only, str) else list(only)
    if only == []:
        raise InputError("only is empty")

    starts, poorly_mixed = results.sampler_starts(), {warm.detector for warm, _ in results.unsettled()}
    bounds = [
        label for bound in BOUNDS for label in measured if results.unedited_fingerprints.get(label) == bound
    ]
    chosen = (
        [results.full_label(label) for label in only]
        if only
        else [*(x for x in measured if x not in bounds), *bounds]
    )
    second_starts = {starts[label] for label in chosen if label in starts}
    renamed = {results.full_label(label): name for label, name in (names or {}).items()}
    # For all labels, so that leaving a curve out changes no other's style.
    looks = {label: _looks(results, label, spare) for label in measured}

    def curve(label: str) -> Curve:
        (name, style), points = looks[label], measured[label]
        cold = measured[starts[label]] if label in poorly_mixed else None
        is_flat = label in bounds and results.axis == "layers" and len(points) == 1
        return Curve(renamed.get(label, name), style, points, cold, is_flat)

    return [curve(label) for label in chosen if label not in second_starts]


def with_predicted(curves: list[Curve], metric: str) -> list[Curve]:
    """The curves, each followed by a line for its prediction if it has one."""

    def as_predicted(point: Any) -> Point:
        own = point.predicted or {}
        rate = Rate(own.get(metric), None, None, own.get(metric) or 0, own.get("samples", 0))
        return replace(point, rates={metric: rate})

    both = []
    for curve in curves:
        points: list[Any] = list(curve.points)
        both.append(curve)
        if predicted := [point.predicted for point in points if metric in (point.predicted or {})]:
            words = "predicted fixed point" if predicted[0]["is_fixed_point"] else "predicted"
            style = Style(curve.style.colour, line=":")
            both.append(Curve(f"{curve.name}: {words}", style, list(map(as_predicted, points))))
    return both


def ratio_curves(results: Measurements, reference: str, metric: str, **options: Any) -> list[Curve]:
    """Each other detector's errors over the reference's, in place of its rates."""

    def over_the_reference(point: Point, other: Point) -> Point:
        found = ratio_of(point, other, metric)
        rate = Rate(found.ratio, found.low, found.high, found.errors, found.reference_errors)
        return replace(point, rates={metric: rate})

    require_choice("the metric of a ratio", metric, results.paired_metrics)
    curves = []
    for curve in curves_of(results, **options):
        label = curve.points[0].detector
        if label != results.full_label(reference):
            points = [over_the_reference(*pair) for pair in results.pairs(label, reference)]
            cold = curve.cold and [
                over_the_reference(*pair) for pair in results.pairs(curve.cold[0].detector, reference)
            ]
            curves.append(Curve(curve.name, curve.style, points, cold))
    if not curves:
        raise InputError(f"there is no other detector to compare with {reference}")
    return curves
