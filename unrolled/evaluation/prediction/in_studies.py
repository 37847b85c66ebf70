"""Predictions beside a study's measured points."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from unrolled.adapter import Adapter
from unrolled.evaluation.auto import run_of
from unrolled.evaluation.axis import LINK, links_along
from unrolled.evaluation.measuring import Study
from unrolled.evaluation.points import Point
from unrolled.evaluation.prediction.evolution import Prediction, state_evolution
from unrolled.evaluation.prediction.theory import NoPrediction, refuse
from unrolled.link.base import Link


def _predicted(study: Study, label: str, is_fed: bool, link: Link, layers: int | None) -> Prediction:
    refuse(
        {"the decoder is in the loop": is_fed, "the study withholds σ² or the gains": study.options.withheld}
    )
    detector = study.detector(label, link)
    if layers is not None and (stack := Adapter(detector).stack) is not None:
        detector = stack.altered(layers=layers)
    return state_evolution(detector, link, prior=study.prior(label, link), noise=study.noise(label, link))


def with_predictions(points: list[Point], study: Study, links: Mapping[Any, Link]) -> list[Point]:
    """The points, each with its prediction where the theory holds. A warning says where it does not."""
    axis, reasons = study.options.axis, dict[str, None]()

    @cache
    def link_at(value: Any) -> Link:
        return links.get(value) or links_along(study.scenario, axis, [value])[value]

    def with_prediction(point: Point) -> Point:
        if point.predicted is not None or (axis == LINK and point.value not in links):
            return point
        link = link_at(point.value)
        label, is_fed = study.runs(link)[run_of(point)]
        if isinstance(study.resolved[label], str):  # a bound
            return point
        try:
            found = _predicted(study, label, is_fed, link, int(point.value) if axis == "layers" else None)
        except NoPrediction as error:
            reasons[f"{label} has no prediction: {error}"] = None
            return point
        return replace(point, predicted=found.last())

    points = list(map(with_prediction, points))
    for reason in reasons:
        warnings.warn(reason, stacklevel=3)
    return points
