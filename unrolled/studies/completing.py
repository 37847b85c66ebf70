"""Adding the points that a study lacks: at its values, and between them in a search for a target."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from unrolled.common.checks import InputError
from unrolled.evaluation.limits import halfway
from unrolled.link.base import Link
from unrolled.studies.axis import links_along, usual_resolution
from unrolled.studies.fingerprints import AFTER_RUNNING
from unrolled.studies.measuring import Study
from unrolled.studies.results import Results
from unrolled.studies.resuming import after_running


def _add_points(
    study: Study, results: Results, folder: Path | None, value: float, link: Link, names: Iterable[str]
) -> None:
    done = {point.detector for point in results.points if point.value == value}
    if not (names := set(names) - done):
        return
    try:
        results.points += study.points(link, value, names)
    finally:  # a point that is interrupted has run the detectors too
        if folder is not None and results.points:
            results.settings[AFTER_RUNNING] = after_running(study)
            results.save(folder)
    if not any(point.value == value for point in results.points):
        raise InputError(f"none of the detectors was trained for {value} layers")


def _search(study: Study, results: Results, folder: Path | None, values: list[float]) -> None:
    """Halve the gap around each detector's crossing."""
    axis = study.options.axis
    step = study.options.resolution or usual_resolution(axis, values)
    for place in range(len(results.curves())):
        tried = set()
        while (middle := halfway(limit := results.limits()[place], step)) is not None and middle not in tried:
            tried.add(middle)
            link = links_along(study.scenario, axis, [middle])[middle]
            _add_points(study, results, folder, middle, link, [limit.detector])


def complete(study: Study, results: Results, folder: Path | None, links: Mapping[float, Link]) -> None:
    """Add the points that the results lack, and store each in the folder."""
    if study.scenario.is_recorded:  # earlier releases stated the whole set's σ²
        noise_var_of = study.scenario.tested_noise_var
        results.points = [replace(point, noise_var=noise_var_of(point.frames)) for point in results.points]
    for value, link in links.items():
        _add_points(study, results, folder, value, link, study.runs(link))
    if study.options.target is not None:
        _search(study, results, folder, list(links))
    if folder is not None:  # a full disk may have left them behind results.json
        results._save_tables(folder)
