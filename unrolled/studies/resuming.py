"""Telling whether a folder's results belong to the study that is asked for."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from unrolled.common.checks import InputError, same_setting
from unrolled.common.edits import EDITED
from unrolled.common.modules import Wrapper, unwrapped
from unrolled.common.storage import sweep_around
from unrolled.detector.built_in import is_built_in
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.methods import DetectorLike
from unrolled.evaluation.options import with_defaults
from unrolled.evaluation.points import OWN_METRICS, UNAFFECTED
from unrolled.kernels.accelerate import Accelerated
from unrolled.kinds.metric import Metric
from unrolled.link.base import Link
from unrolled.saving.catalogue import by_config_and_weights, name_of
from unrolled.saving.digests import digest, edit_mark
from unrolled.studies.axis import PROBES, require_effect
from unrolled.studies.corrections import CORRECTIONS, require_corrected
from unrolled.studies.results import Results

AFTER_RUNNING = "detectors_after_running"
OF_ONE_RUN = (
    AFTER_RUNNING,
    CORRECTIONS,
    PROBES,
    UNAFFECTED,
)  # settings in which runs of one study may differ


def fingerprints(labelled: Mapping[str, DetectorLike], resolved: Mapping[str, Any]) -> dict[str, str]:
    """What tells a resumed run that it has the same detectors."""

    def fingerprint(given: DetectorLike, detector: Any) -> str:
        if callable(given) and not is_built_in(detector):
            return f"{name_of(detector)}-{digest(detector)}{edit_mark(detector)}"
        never_stops = isinstance(given, Accelerated) and not given.settle and not detector.knows_channel
        return by_config_and_weights(detector) + "-every-layer" * never_stops + edit_mark(detector)

    return {label: fingerprint(given, unwrapped(resolved[label])) for label, given in labelled.items()}


def _metric_key(name: str) -> str:
    return f"the metric {name}"


def metric_digests(metrics: Iterable[Metric]) -> dict[str, str]:
    """Beside the detectors' fingerprints `AFTER_RUNNING`."""
    return {_metric_key(metric.name): digest([metric.function, metric.interval]) for metric in metrics}


def metrics_record(metrics: Sequence[Metric]) -> dict[str, Any]:
    """For a study's settings."""
    digests = metric_digests(metrics)
    own = {
        metric.name: {"label": metric.label, "digest": digests[_metric_key(metric.name)]}
        for metric in metrics
    }
    return {OWN_METRICS: own} if own else {}


def _require_same_metrics(folder: Path, stored: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    before, now = stored.get(OWN_METRICS, {}), settings.get(OWN_METRICS, {})
    for name in before | now:
        known = before.get(name, {}).get("digest"), stored.get(AFTER_RUNNING, {}).get(_metric_key(name))
        if name not in now or now[name]["digest"] not in known:
            fault = "had other code" if name in before and name in now else "is in only one of them"
            raise InputError(
                f"{folder} holds a study with other metrics than this one: {name} {fault}. "
                "Choose another output"
            )


def _passes_as_version_1(stored: str, given: DetectorLike) -> bool:
    # That version could not tell accelerated detectors apart, and ran the built-in parts in a changed one.
    is_unsound = isinstance(given, Wrapper) or type(given) is UnrolledDetector
    return callable(given) and not is_unsound and stored == by_config_and_weights(given)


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
        if now[label] in (before[label], stored.get(AFTER_RUNNING, {}).get(label)):
            continue
        if before[label].partition(EDITED)[2] != now[label].partition(EDITED)[2]:
            raise InputError(
                f"{folder} holds results of other detectors: the code that {label} runs has been edited "
                "since. Choose another output"
            )
        if AFTER_RUNNING in stored or not _passes_as_version_1(before[label], labelled[label]):
            raise InputError(
                f"{folder} holds results of other detectors: {label} had other code, settings or weights, "
                "or cannot be told to be the same. Choose another output"
            )
        warnings.warn(
            f"{folder} knows {label} only by its name and weights. If it has changed, choose another output",
            stacklevel=5,
        )


def _stored_study(
    folder: Path, settings: Mapping[str, Any], labelled: Mapping[str, DetectorLike], scenario: Link
) -> Results | None:
    """What the folder holds, which must be the study with these settings."""
    if not (folder / "results.json").exists():
        if (folder / "results.csv").exists():
            raise InputError(f"{folder} holds a results.csv that is not of one study. Choose another output")
        return None
    results = Results.read(folder / "results.json")
    results.settings = {"priors": {}, "sampler": 1, **results.settings}  # as they were in version 1
    _require_same_detectors(folder, results.settings, settings["detectors"], labelled)
    _require_same_metrics(folder, results.settings, settings)
    require_corrected(folder, results, settings, scenario)
    for key, value in with_defaults(results.settings).items():
        if key not in ("detectors", "sampler", "caveat", OWN_METRICS, *OF_ONE_RUN) and not same_setting(
            value, with_defaults(settings).get(key)
        ):
            raise InputError(
                f"{folder} holds results with another setting of {key}: {value}. Choose another output"
            )
    return results


def resume(
    folder: Path | None, settings: dict[str, Any], labelled: Mapping[str, DetectorLike], scenario: Link
) -> Results:
    """The results so far, which are none in a new folder."""
    if folder is not None and (sweep := sweep_around(folder)):  # where the parts will be joined
        _stored_study(sweep, settings, labelled, scenario)
    if folder is None or (stored := _stored_study(folder, settings, labelled, scenario)) is None:
        return Results(settings)
    kept = {"sampler": stored.settings["sampler"]}
    kept |= {"detectors": stored.settings["detectors"]} if AFTER_RUNNING in stored.settings else {}
    for name, own in settings.get(OWN_METRICS, {}).items():  # as it was before it ran, like the detectors
        own["digest"] = stored.settings[OWN_METRICS][name]["digest"]
    kept[CORRECTIONS] = sorted({*stored.settings.get(CORRECTIONS, []), *settings[CORRECTIONS]})
    if PROBES in settings:
        kept[PROBES] = stored.settings.get(PROBES, {}) | settings[PROBES]
        require_effect(settings["axis"], kept[PROBES])
    return Results(settings | kept, stored.points)
