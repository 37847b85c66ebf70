"""The rows of results.csv, roc.csv and limits.csv."""

from collections.abc import Iterable
from typing import Any

from unrolled.evaluation.options import FLAGS, ROLES
from unrolled.evaluation.points import Measurements, Point
from unrolled.kinds.registry import stored_kind

CSV_VERSION = ROC_VERSION = LIMITS_VERSION = 1
# Columns that a link has only if it sets them.
WHERE_SET = (
    "channel",
    "codes",
    "noise",
    "snr_of",
    "pilot_slots",
    "codes_by_slot",
    "sites",
    "packet",
    "likelihood",
    "packet_slots",
)


def _link_at(results: Measurements, point: Point, columns: Iterable[str]) -> dict[str, Any]:
    link = {**results.links.get(point.value, results.settings)["scenario"], results.axis: point.value}
    if results.axis == "active_users":
        link["p_active"] = point.value / link["users"]
    if results.axis == "ebn0_db":
        link["snr_db"] = point.snr_db
    return {key: link[key] for key in columns if key in link}


def rate_rows(results: Measurements) -> list[dict[str, Any]]:
    """A folder that an earlier release began keeps its columns."""
    kind, has_reports = stored_kind(results.settings), all(point.worst_frames for point in results.points)

    later = ["ebn0_db"] if all(point.ebn0_db is not None for point in results.points) else []
    if "false_alarm_rate" in results.settings:
        later.append("threshold")
    last = ["chosen"] if any(point.chosen for point in results.points) else []

    in_columns = [name for name, role in ROLES.items() if role.column and name in results.settings]

    def options(point: Point, names: Iterable[str]) -> dict[str, Any]:
        return {
            name: results.applies(name, point.detector) if name in FLAGS else results.settings[name]
            for name in names
        }

    has_predictions = any(point.predicted for point in results.points)

    def predicted(point: Point, metric: str) -> dict[str, Any]:
        own = point.predicted if point.predicted and metric in ("ser", "nmse") else {}
        names = {
            "predicted": metric,
            "predicted_samples": "samples",
            "predicted_fixed_point": "is_fixed_point",
        }
        return {column: own.get(name) for column, name in names.items() if has_predictions}

    def flags(point: Point) -> dict[str, Any]:
        return {
            name: getattr(point, name) for name in ("suspect", "expected_errors", "few_frames") if has_reports
        }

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
            **_link_at(results, point, kind.columns),
            **options(point, (name for name in FLAGS if name in kind.columns)),
            **flags(point),
            **_link_at(results, point, WHERE_SET),
            **options(point, (name for name in in_columns if name in FLAGS)),
            **{name: getattr(point, name) for name in later},
            **options(point, in_columns),
            **{name: getattr(point, name) for name in last},
            **predicted(point, metric),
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


def limit_rows(results: Measurements) -> list[dict[str, Any]]:
    study = {
        "axis": results.axis,
        "metric": results.settings.get("metric", "ser"),
        "target": results.settings["target"],
    }
    return [{"version": LIMITS_VERSION, **study, **limit._asdict()} for limit in results.limits()]
