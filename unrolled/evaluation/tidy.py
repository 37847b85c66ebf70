"""The rows of results.csv and roc.csv."""

from typing import Any

from unrolled.evaluation.points import Measurements, Point
from unrolled.kinds.registry import stored_kind

CSV_VERSION = ROC_VERSION = 1


def _link_at(results: Measurements, point: Point) -> dict[str, Any]:
    link = {**results.settings["scenario"], results.axis: point.value}
    if results.axis == "active_users":
        link["p_active"] = point.value / link["users"]
    kind = stored_kind(results.settings)
    return {key: link[key] for key in kind.columns} | {key: results.settings[key] for key in kind.withheld}


def rate_rows(results: Measurements) -> list[dict[str, Any]]:
    return [
        {
            "version": CSV_VERSION,
            "detector": point.detector,
            "axis": results.axis,
            "value": point.value,
            "metric": metric,
            **rate._asdict(),
            "frames": point.frames,
            "flagged": point.flagged,
            "noise_var": point.noise_var,
            "seed": results.settings["seed"],
            **_link_at(results, point),
            "suspect": point.suspect,
            "expected_errors": point.expected_errors,
            "few_frames": point.few_frames if point.worst_frames else None,
        }
        for point in results.points
        for metric, rate in point.rates.items()
    ]


def roc_rows(results: Measurements) -> list[dict[str, Any]]:
    return [
        {
            "version": ROC_VERSION,
            "detector": point.detector,
            "axis": results.axis,
            "value": point.value,
            "threshold": threshold,
            "missed": missed,
            "active": roc.active,
            "false_alarms": false_alarms,
            "silent": roc.silent,
        }
        for point in results.points
        if (roc := point.roc)
        for threshold, missed, false_alarms in zip(*roc[:3], strict=True)
    ]
