"""What a study stores of its detectors and metrics, to know them by their settings, weights and code."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from unrolled.common.modules import unwrapped
from unrolled.detector.built_in import is_built_in
from unrolled.evaluation.methods import DetectorLike
from unrolled.evaluation.points import OWN_METRICS
from unrolled.kernels.accelerate import Accelerated
from unrolled.kinds.metric import Metric
from unrolled.saving.catalogue import by_config_and_weights, name_of
from unrolled.saving.digests import digest

AFTER_RUNNING = "detectors_after_running"  # in a study's settings


def fingerprints(labelled: Mapping[str, DetectorLike], resolved: Mapping[str, Any]) -> dict[str, str]:
    """Each detector's fingerprint, by label."""

    def fingerprint(given: DetectorLike, detector: Any) -> str:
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
