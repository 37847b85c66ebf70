"""Telling whether a folder's results belong to the study that is asked for."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from unrolled.common.checks import InputError, same_setting
from unrolled.common.storage import sweep_around
from unrolled.detector.stack import UnrolledDetector
from unrolled.earlier import (
    UNREAD_SETTINGS,
    VERSION_1_SETTINGS,
    may_be_same,
    passes_as_version_1,
    with_tested_noise,
)
from unrolled.evaluation.axis import LINK_KEYS, LINKS, PROBES, joined_links, require_effect
from unrolled.evaluation.measuring import Study
from unrolled.evaluation.methods import DetectorLike
from unrolled.evaluation.noises import NOISES
from unrolled.evaluation.options import with_defaults
from unrolled.evaluation.planning import AFTER_RUNNING, fingerprints, metric_digests, metric_key
from unrolled.evaluation.points import OWN_METRICS, UNAFFECTED
from unrolled.evaluation.replay import replay
from unrolled.evaluation.results import Results
from unrolled.link.base import Link
from unrolled.saving.catalogue import by_config_and_weights

# Settings in which runs of one study may differ.
OF_ONE_RUN = (AFTER_RUNNING, PROBES, UNAFFECTED, *UNREAD_SETTINGS)


def after_running(study: Study) -> dict[str, str]:
    """The fingerprints of a study's detectors and metrics as they are now. Running may change a user's."""
    return fingerprints(study.labelled, study.resolved) | metric_digests(study.options.metrics)


def _require_same_metrics(folder: Path, stored: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    before, now = stored.get(OWN_METRICS, {}), settings.get(OWN_METRICS, {})
    for name in before | now:
        known = (
            before.get(name, {}).get("digest", ""),
            stored.get(AFTER_RUNNING, {}).get(metric_key(name), ""),
        )
        if name not in now or not any(may_be_same(digest, now[name]["digest"]) for digest in known):
            fault = "had other code" if name in before and name in now else "is in only one of them"
            raise InputError(
                f"{folder} holds a study with other metrics than this one: {name} {fault}. "
                "Choose another output"
            )


def _require_same_detectors(
    folder: Path, stored: Mapping[str, Any], now: Mapping[str, str], labelled: Mapping[str, DetectorLike]
) -> None:
    before = stored["detectors"]
    if before.keys() != now.keys():
        raise InputError(
            f"{folder} holds results of other detectors: {', '.join(before)}. Choose another output"
        )
    for label in before:
        # What a detector changes in itself as it runs, such as a count of calls, makes it no other.
        known = before[label], stored.get(AFTER_RUNNING, {}).get(label, "")
        if any(may_be_same(fingerprint, now[label]) for fingerprint in known):
            continue
        if AFTER_RUNNING in stored or not passes_as_version_1(
            before[label], labelled[label], UnrolledDetector, by_config_and_weights
        ):
            raise InputError(
                f"{folder} holds results of other detectors: {label} had other code, settings or weights, "
                "or cannot be told to be the same. Choose another output"
            )
        warnings.warn(
            f"{folder} knows {label} only by its name and weights. If it has changed, choose another output",
            stacklevel=5,
        )


def _require_same_settings(folder: Path, stored: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    now = with_defaults(settings)
    of_named_links = (LINKS, *LINK_KEYS) if LINKS in stored else ()  # which are compared name by name
    before: dict[str, Any] = {NOISES: None, **with_defaults(stored)}
    for key, value in before.items():
        if key in ("detectors", "sampler", "caveat", OWN_METRICS, *OF_ONE_RUN, *of_named_links):
            continue
        if not (
            may_be_same(value, now.get(key, ""))
            if key == "ingredients"
            else same_setting(value, now.get(key))
        ):
            raise InputError(
                f"{folder} holds results with another setting of {key}: {value}. Choose another output"
            )


def _require_same_results(folder: Path, stored: Results, study: Study, links: Mapping[float, Link]) -> None:
    """The settings say nothing of the code, so some of the stored frames run again."""
    before = after_running(study)
    try:
        moves = [move for move in replay(study, stored.points, links).values() if move]
    finally:
        if (now := after_running(study)) != before:  # or the next run would take these objects for others
            stored.settings[AFTER_RUNNING] = now
            with suppress(OSError):  # a finished folder may be read-only
                stored.save(folder)
    if moves:
        words = "; ".join(move.words for move in moves[:3])
        raise InputError(
            f"{folder} holds results that today's code does not give: {words}. The code has been edited "
            "since, or an earlier release had a fault. The results still open, but are not continued. "
            "Choose another output"
        )


def _stored_study(
    folder: Path, settings: Mapping[str, Any], study: Study, links: Mapping[float, Link]
) -> Results | None:
    """What the folder holds, which must be the study with these settings."""
    if not (folder / "results.json").exists():
        if (folder / "results.csv").exists():
            raise InputError(f"{folder} holds a results.csv that is not of one study. Choose another output")
        return None
    results = Results.read(folder / "results.json")
    results.settings = {**VERSION_1_SETTINGS, **results.settings}
    _require_same_detectors(folder, results.settings, settings["detectors"], study.labelled)
    _require_same_metrics(folder, results.settings, settings)
    _require_same_settings(folder, results.settings, settings)
    try:
        results.settings |= joined_links(results.settings, settings)
    except InputError as error:
        raise InputError(f"{folder}: {error}. Choose another name or another output") from None
    _require_same_results(folder, results, study, links)
    return results


def resume(
    folder: Path | None, settings: dict[str, Any], study: Study, links: Mapping[float, Link]
) -> Results:
    """The results so far, which are none in a new folder."""
    if folder is not None and (sweep := sweep_around(folder)):  # where the parts will be joined
        _stored_study(sweep, settings, study, links)
    if folder is None or (stored := _stored_study(folder, settings, study, links)) is None:
        return Results(settings)
    kept = {key: stored.settings[key] for key in ("sampler", LINKS) if key in stored.settings}
    # What has changed by running keeps the digest that it had before.
    has_run = stored.settings.get(AFTER_RUNNING, {})
    kept["detectors"] = {
        label: stored.settings["detectors"][label] if has_run.get(label) == fingerprint else fingerprint
        for label, fingerprint in settings["detectors"].items()
    }
    for name, metric in settings.get(OWN_METRICS, {}).items():
        if has_run.get(metric_key(name)) == metric["digest"]:
            metric["digest"] = stored.settings[OWN_METRICS][name]["digest"]
    if PROBES in settings:
        kept[PROBES] = stored.settings.get(PROBES, {}) | settings[PROBES]
        require_effect(settings["axis"], kept[PROBES])
    return Results(settings | kept, with_tested_noise(stored.points, study.scenario))
