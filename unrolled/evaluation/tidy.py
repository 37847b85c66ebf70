"""The rows of results.csv and roc.csv."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from unrolled.studies.results import Point, Results

CSV_VERSION = ROC_VERSION = 1
SCENARIO_COLUMNS = ("snr_db", "p_active", "users", "chips", "slots", "modulation", "activity", "channel")
FADING_COLUMNS = (*SCENARIO_COLUMNS[:-1], "payload", "antennas", "codes")


def _link_at(results: "Results", point: "Point") -> dict[str, Any]:
    link = {**results.settings["scenario"], results.axis: point.value}
    if results.axis == "active_users":
        link["p_active"] = point.value / link["users"]
    if results.payload:
        told = {key: results.settings[key] for key in ("estimate_noise", "estimate_gains")}
        return {**{key: link[key] for key in FADING_COLUMNS}, **told}
    return {key: link[key] for key in SCENARIO_COLUMNS}


def rate_rows(results: "Results") -> list[dict[str, Any]]:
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


def roc_rows(results: "Results") -> list[dict[str, Any]]:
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
