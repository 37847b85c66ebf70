"""The results of a study, and their files: results.json to resume from, results.csv to analyse."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from unrolled.checks import InputError, require_choice
from unrolled.evaluation.contenders import OPTIMAL, OPTIMAL_COLD
from unrolled.evaluation.fading_metrics import FADING_METRICS, Roc
from unrolled.evaluation.metrics import METRICS, Rate
from unrolled.evaluation.tables import format_range, format_rate, print_table, scientific, write_csv
from unrolled.storage import write_text

FORMAT, VERSION = "unrolled-results", 2  # version 1 differs in its settings only
CSV_VERSION = ROC_VERSION = 1
SAMPLER = 2  # the first redrew one user at a time only
AXES = {
    "snr_db": "SNR (dB)",
    "p_active": "activity p_a",
    "layers": "iterations",
    "users": "users K",
    "chips": "chips N",
    "slots": "slots J",
    "antennas": "antennas M",
    "active_users": "active users",
}
TITLE = {
    "users": "K = {}",
    "chips": "N = {}",
    "slots": "J = {}",
    "p_active": "activity {}",
    "snr_db": "{} dB",
}
# The sampler's two starts may differ by this share of the errors, plus this many, before it is reported.
MIXING_SHARE, MIXING_SLACK = 0.1, 10
SCENARIO_COLUMNS = ("snr_db", "p_active", "users", "chips", "slots", "modulation", "activity", "channel")
FADING_COLUMNS = (*SCENARIO_COLUMNS[:-1], "payload", "antennas", "codes")


def divergence_warning(who: str, flagged: int, frames: int, knows_channel: bool = True) -> str:
    advice = (
        "Try an EP detector (ep-bpsk, ep-qpsk, ep-16qam); if it is one, check H, modulation and noise."
        if knows_channel
        else "Check the codes, gains, modulation and noise, or the link may be overloaded."
    )
    fault = f"{who} diverged on {flagged:,} of {frames:,} frames: its result does not explain y"
    return f"warning: {fault}. {advice}"


@dataclass(frozen=True)
class Point:
    """One detector at one value of the axis."""

    detector: str
    value: float
    noise_var: float  # the mean σ², where p_a or the SNR is a range
    frames: int
    flagged: int
    rates: dict[
        str, Rate
    ]  # by "ser", "uer", "missed", "false_alarm" and "nmse"; a receiver of data adds "ser_sent"
    roc: Roc | None = None  # of a receiver

    @property
    def ser(self) -> Rate:
        return self.rates["ser"]


def unsettled(curves: Mapping[str, Sequence[Point]]) -> list[tuple[Point, Point]]:
    """The sampler's points from the truth and from a cold start, where they disagree."""

    def disagree(warm: Point, cold: Point) -> bool:
        counts = warm.ser.errors, cold.ser.errors
        return max(counts) > (1 + MIXING_SHARE) * min(counts) + MIXING_SLACK

    pairs = zip(curves.get(OPTIMAL, []), curves.get(OPTIMAL_COLD, []), strict=False)
    return [pair for pair in pairs if disagree(*pair)]


@dataclass
class Results:
    """`settings` holds the axis, scenario, seed and budget; `points` every detector at every value."""

    settings: dict[str, Any]
    points: list[Point] = field(default_factory=list)

    @property
    def axis(self) -> str:
        return self.settings["axis"]

    @property
    def payload(self) -> str | None:
        """None for known channels."""
        return self.settings["scenario"].get("payload")

    @property
    def metrics(self) -> dict[str, str]:
        """What each point holds, and its name in tables and figures."""
        return FADING_METRICS[self.payload] if self.payload else METRICS

    def _link_at(self, point: Point) -> dict[str, Any]:
        link = {**self.settings["scenario"], self.axis: point.value}
        if self.axis == "active_users":
            link["p_active"] = point.value / link["users"]
        if self.payload:
            told = {key: self.settings[key] for key in ("estimate_noise", "estimate_gains")}
            return {**{key: link[key] for key in FADING_COLUMNS}, **told}
        return {key: link[key] for key in SCENARIO_COLUMNS}

    def curves(self) -> dict[str, list[Point]]:
        """Each detector's points, in the order of the axis."""
        ordered = sorted(self.points, key=lambda point: point.value)
        labels = dict.fromkeys(point.detector for point in self.points)
        return {label: [point for point in ordered if point.detector == label] for label in labels}

    def rows(self) -> list[dict[str, Any]]:
        """Tidy rows, one for each point and metric: what results.csv holds, and a DataFrame takes."""
        return [
            {
                "version": CSV_VERSION,
                "detector": point.detector,
                "axis": self.axis,
                "value": point.value,
                "metric": metric,
                **rate._asdict(),
                "frames": point.frames,
                "flagged": point.flagged,
                "noise_var": point.noise_var,
                "seed": self.settings["seed"],
                **self._link_at(point),
            }
            for point in self.points
            for metric, rate in point.rates.items()
        ]

    def roc_rows(self) -> list[dict[str, Any]]:
        """What roc.csv holds: a row for each point and each threshold on the log odds of activity."""
        return [
            {
                "version": ROC_VERSION,
                "detector": point.detector,
                "axis": self.axis,
                "value": point.value,
                "threshold": threshold,
                "missed": missed,
                "active": roc.active,
                "false_alarms": false_alarms,
                "silent": roc.silent,
            }
            for point in self.points
            if (roc := point.roc)
            for threshold, missed, false_alarms in zip(*roc[:3], strict=True)
        ]

    def warnings(self) -> Iterator[str]:
        curves = self.curves()
        for label, points in curves.items():
            if flagged := sum(point.flagged for point in points):
                yield divergence_warning(
                    label, flagged, sum(point.frames for point in points), not self.payload
                )
        for warm, cold in unsettled(curves):
            yield (
                f"warning: the sampler mixes poorly at {self.axis}={warm.value:g}: "
                f"{warm.ser.errors} errors from the truth, {cold.ser.errors} from a cold start. "
                "Expect the optimum between them; more sweeps narrow the gap."
            )
        if OPTIMAL in curves and self.settings.get("sampler") != SAMPLER:
            yield (
                "warning: this folder was begun with an earlier sampler, whose optimum is too low on "
                "correlated chips. Measure it again with another output."
            )

    def print(self) -> None:
        ranges = {warm.value: format_range(warm.ser, cold.ser) for warm, cold in unsettled(self.curves())}

        def cells(point: Point) -> list[str]:
            others = (
                format_rate(point.rates[metric], "count") for metric in ("uer", "missed", "false_alarm")
            )
            nmse = point.rates["nmse"].estimate
            head = f"{point.value:g}", f"{point.noise_var:.3g}", point.detector, f"{point.frames:,}"
            return [
                *head,
                (point.detector == OPTIMAL and ranges.get(point.value)) or format_rate(point.ser),
                f"{point.ser.errors}",
                *others,
                "n/a" if nmse is None else scientific(nmse),
                *([format_rate(point.rates["ser_sent"])] if "ser_sent" in point.rates else []),
            ]

        first, *others = self.metrics.values()
        header = [self.axis, "σ²", "detector", "frames", f"{first} [95%]", "errors", *others]
        print_table(
            "Counts of errors are in parentheses; < marks a 95% upper limit.", header, map(cells, self.points)
        )

    def _title(self) -> str:
        link = self.settings["scenario"]
        words = {**TITLE, "antennas": "M = {}"} if self.payload else TITLE
        parts = [text.format(link[key]) for key, text in words.items() if link[key] is not None]
        unknown = {"estimate_noise": "σ² unknown", "estimate_gains": "gains unknown"} if self.payload else {}
        return ", ".join([*parts, *(text for key, text in unknown.items() if self.settings[key])])

    def plot(self, path: str | os.PathLike[str], metric: str = "ser") -> None:
        """Draw a metric against the axis, as `path`.png and `path`.pdf.

        For receivers, "roc" draws missed detections against false alarms, in a panel for each value.
        """
        from unrolled.evaluation.figures import save_figure, save_roc

        require_choice("metric", metric, [*self.metrics, *(["roc"] if self.payload else [])])
        stem = Path(path)
        stem = stem.with_suffix("") if stem.suffix in (".png", ".pdf") else stem
        if metric == "roc":
            save_roc(self._title(), self.curves(), self.axis, stem)
        else:
            save_figure({self._title(): self.curves()}, self.axis, stem, metric, self.metrics[metric])

    def save(self, folder: Path) -> None:
        write_text(
            folder / "results.json", json.dumps({"format": FORMAT, "version": VERSION, **asdict(self)})
        )
        write_csv(folder / "results.csv", self.rows())
        if self.payload:
            write_csv(folder / "roc.csv", self.roc_rows())

    @classmethod
    def read(cls, path: Path) -> "Results":
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            if record["format"] != FORMAT or record["version"] not in range(1, VERSION + 1):
                raise ValueError(f"format {record['format']!r}, version {record['version']!r}")
            points = [
                Point(
                    **{
                        **point,
                        "rates": {metric: Rate(*rate) for metric, rate in point["rates"].items()},
                        "roc": point.get("roc") and Roc(*point["roc"]),
                    }
                )
                for point in record["points"]
            ]
            return cls(record["settings"], points)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is no result file that this release can read ({error})") from None
