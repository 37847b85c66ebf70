"""From `evaluate`'s arguments to a study: what it measures, what it stores of that, and what it warns of."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

from unrolled.adapter import Adapter
from unrolled.common.checks import InputError
from unrolled.common.modules import unwrapped
from unrolled.detector.built_in import is_built_in
from unrolled.evaluation.axis import (
    AXES,
    LINK,
    LINKS,
    PROBES,
    RECORDED,
    link_record,
    probe,
    require_effect,
    setting_behind,
)
from unrolled.evaluation.measuring import Study
from unrolled.evaluation.methods import (
    DetectorLike,
    resolve,
)
from unrolled.evaluation.noises import NOISES, NoiseLike, assign_noises, noise_record
from unrolled.evaluation.options import Options
from unrolled.evaluation.points import OWN_METRICS, SAMPLER, UNAFFECTED
from unrolled.evaluation.priors import PriorLike, assign, record
from unrolled.kernels.accelerate import Accelerated
from unrolled.kinds.metric import Metric
from unrolled.kinds.registry import kind_of, kind_record
from unrolled.link.base import Link
from unrolled.link.seen import count_seen
from unrolled.saving.catalogue import by_config_and_weights, name_of
from unrolled.saving.digests import digest
from unrolled.saving.names import AUTO, OPTIMAL, OPTIMAL_COLD
from unrolled.saving.paper import edit_mark
from unrolled.stream import Stream

Detectors = Mapping[str, DetectorLike] | Iterable[DetectorLike] | DetectorLike

GENERAL = ("noise_var", "gains")  # a detector that never takes these does run without them

AFTER_RUNNING = "detectors_after_running"  # in a study's settings


def label_of(detector: Any) -> str:
    """The label of a detector in a list: a name or path as it is, or else its function's or class's name."""
    return getattr(detector, "__name__", type(detector).__name__) if callable(detector) else str(detector)


def by_label(detectors: Detectors) -> dict[str, DetectorLike]:
    """The detectors that a user has given in any form, by their labels."""
    labelled: dict[str, DetectorLike] = {}
    if isinstance(detectors, Mapping):
        labelled = {str(label): detector for label, detector in detectors.items()}
    elif callable(detectors) or isinstance(detectors, str) or not isinstance(detectors, Iterable):
        labelled = {label_of(detectors): detectors}
    else:
        for detector in detectors:
            if (label := label_of(detector)) in labelled:
                raise InputError(
                    f"two detectors are called {label!r}; give a mapping from labels to detectors, "
                    "as in {first: ..., second: ...}"
                )
            labelled[label] = detector
    if not labelled:
        raise InputError("detectors is empty")
    cold_starts = {f"{label}-cold": OPTIMAL_COLD for label in labelled if labelled[label] == OPTIMAL}
    return labelled | cold_starts


def fingerprints(labelled: Mapping[str, DetectorLike], resolved: Mapping[str, Any]) -> dict[str, str]:
    """Each detector's fingerprint, by label."""

    def fingerprint(given: DetectorLike, detector: Any) -> str:
        if given == AUTO:  # its points say what it chose
            return AUTO
        if isinstance(given, Stream):
            return f"{fingerprint(detector, detector)}-stream-{digest([given.block or 1, given.history])}"
        if callable(given) and not is_built_in(detector):
            return f"{name_of(detector)}-{digest(detector)}"
        if isinstance(given, Accelerated) and not given.settle and not detector.knows_channel:
            return f"{by_config_and_weights(detector)}-every-layer"
        return by_config_and_weights(detector)

    return {label: fingerprint(given, unwrapped(resolved[label])) for label, given in labelled.items()}


def metric_key(name: str) -> str:
    """A metric's key beside the detectors' fingerprints `AFTER_RUNNING`."""
    return f"the metric {name}"


def metric_digests(metrics: Iterable[Metric]) -> dict[str, str]:
    """The digest of each metric's code, by its `metric_key`."""
    return {metric_key(metric.name): digest([metric.function, metric.interval]) for metric in metrics}


def metrics_record(metrics: Sequence[Metric]) -> dict[str, Any]:
    """The user's metrics, for a study's settings."""
    digests = metric_digests(metrics)
    records = {
        metric.name: {"label": metric.label, "digest": digests[metric_key(metric.name)]} for metric in metrics
    }
    return {OWN_METRICS: records} if records else {}


def _doubts_of_its_training(detector: Any, link: Link) -> Iterator[str]:
    trained = getattr(unwrapped(detector), "training_record", {})
    if seen := count_seen(trained, link):
        advice = 'Measure it on data.split("test"), or with scenario.split=test'
        yield f"was trained or chosen on {seen} of these frames. {advice}"
    weights_in_link = {role: piece.state_dict() for role, piece in link.learnable.items()}
    if trained.get("pieces") and digest(trained["pieces"]) != digest(weights_in_link):
        advice = "Take link.with_pieces_of(detector), or pieces_from=ITS_PATH"
        yield f"was trained together with {' and '.join(trained['pieces'])} that this link lacks. {advice}"


def _doubts_of_its_points(detector: Any, link: Link) -> Iterator[str]:
    """A name is adapted to the link or refused. A module runs as it is, since a wrong model may be meant."""
    points = Adapter(detector).constellation
    if points and points != link.constellation and kind_of(link).has_symbols:
        yield (
            f"detects {points.spec}, but the link's modulation is {link.constellation.spec}. "
            "Build it for that one, as with unrolled.load(name, constellation)"
        )


def unaffected(detectors: Mapping[str, Any], options: Options, link: Link) -> dict[str, list[str]]:
    """The labels that run just as they would without a flag, by flag. It must not be recorded for those."""
    references = [label for label, detector in detectors.items() if isinstance(detector, str)]
    found: dict[str, list[str]] = {}
    for flag, role in options.flags():
        if role.concerns in GENERAL:
            others = references
            if len(others) == len(detectors) and not link.is_recorded:
                warnings.warn(
                    f"{flag} changes nothing: baselines and bounds are given it all the same", stacklevel=4
                )
        else:
            others = [label for label in detectors if not Adapter(detectors[label]).uses(str(role.concerns))]
            if len(others) == len(detectors):
                raise InputError(
                    f"{flag} would change nothing for {', '.join(others)}: it is for the ofdm receivers"
                )
            if others:
                warnings.warn(
                    f"{flag} is for the ofdm receivers, so {', '.join(others)} ran without it", stacklevel=4
                )
        if others:
            found[flag] = others
    return found


def settings_of(study: Study, links: Mapping[float, Link]) -> dict[str, Any]:
    """All that a study stores beside its points."""
    link, options, axis = study.scenario, study.options, study.options.axis
    settings = {
        **options.record(kind_of(link)),
        **link_record(link, setting_behind(axis)),
        "detectors": fingerprints(study.labelled, study.resolved),
        "priors": {label: record(known) for label, known in study.priors.items()},
        "sampler": SAMPLER,
        **kind_record(kind_of(link)),
        **metrics_record(options.metrics),
    }
    if study.noises:
        settings[NOISES] = {label: noise_record(told) for label, told in study.noises.items()}
    if axis == LINK:
        settings[LINKS] = [[name, link_record(named)] for name, named in links.items()]
    elif axis not in (*AXES, RECORDED):
        detectors = study.resolved.values()
        settings[PROBES] = {repr(float(value)): probe(links[value], detectors) for value in links}
        require_effect(axis, settings[PROBES])
    if labels := unaffected(study.resolved, options, link):
        settings[UNAFFECTED] = labels
    return settings


def plan_study(
    detectors: Detectors, link: Link, prior: PriorLike, options: Options, noise: NoiseLike = None
) -> Study:
    """The study of these detectors, with each name turned into its detector."""
    labelled = by_label(detectors)
    priors = assign(prior, labelled, link)
    resolved = {label: resolve(given, link) for label, given in labelled.items()}
    marks = {label: edit_mark(detector) for label, detector in resolved.items()}
    return Study(labelled, resolved, priors, link, options, marks, {}, assign_noises(noise, labelled, link))


def warn_of_unsuited_detectors(study: Study, links: Iterable[Link]) -> None:
    """Warn of each detector whose result would not be what its label suggests."""
    for (label, given), link in product(study.labelled.items(), links):
        detector = study.detector(label, link)
        doubts = [*_doubts_of_its_training(detector, link), *_doubts_of_its_points(detector, link)]
        if study.options.axis == "layers" and callable(given) and not Adapter(given).has_depth:
            doubts.append("has no layer_outputs, so it runs the same at every depth")
        for doubt in doubts:
            warnings.warn(f"{label} {doubt}", stacklevel=3)
