"""The results of a study, and their files: results.json to resume from, results.csv to analyse."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from unrolled.checks import InputError, require_choice
from unrolled.evaluation.contenders import OPTIMAL, OPTIMAL_COLD
from unrolled.evaluation.metrics import METRICS, Rate
from unrolled.evaluation.tables import format_range, format_rate, print_table, scientific, write_csv
from unrolled.storage import write_text

FORMAT, VERSION = "unrolled-results", 2  # version 1 differs in its settings only
CSV_VERSION = 1
SAMPLER = 2  # the first redrew one user at a time only
AXES = {
    "snr_db": "SNR (dB)",
    "p_active": "activity p_a",
    "layers": "iterations",
    "users": "users K",
    "chips": "chips N",
    "slots": "slots J",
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


def divergence_warning(who: str, flagged: int, frames: int) -> str:
    return (
        f"warning: {who} diverged on {flagged:,} of {frames:,} frames: its result does not explain y. "
        "Try an EP detector (ep-bpsk, ep-qpsk, ep-16qam); if it is one, check H, modulation and noise."
    )


@dataclass(frozen=True)
class Point:
    """One detector at one value of the axis."""

    detector: str
    value: float
    noise_var: float  # the mean σ², where p_a or the SNR is a range
    frames: int
    flagged: int
    rates: dict[str, Rate]  # by "ser", "uer", "missed", "false_alarm" and "nmse"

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

    def curves(self) -> dict[str, list[Point]]:
        """Each detector's points, in the order of the axis."""
        ordered = sorted(self.points, key=lambda point: point.value)
        labels = dict.fromkeys(point.detector for point in self.points)
        return {label: [point for point in ordered if point.detector == label] for label in labels}

    def rows(self) -> list[dict[str, Any]]:
        """Tidy rows, one for each point and metric: what results.csv holds, and a DataFrame takes."""
        scenario = {key: self.settings["scenario"][key] for key in SCENARIO_COLUMNS}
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
                **{key: point.value if key == self.axis else value for key, value in scenario.items()},
            }
            for point in self.points
            for metric, rate in point.rates.items()
        ]

    def warnings(self) -> Iterator[str]:
        curves = self.curves()
        for label, points in curves.items():
            if flagged := sum(point.flagged for point in points):
                yield divergence_warning(label, flagged, sum(point.frames for point in points))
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
            ]

        header = [self.axis, "σ²", "detector", "frames", "SER [95%]", "errors", *list(METRICS.values())[1:]]
        print_table(
            "Counts of errors are in parentheses; < marks a 95% upper limit.", header, map(cells, self.points)
        )

    def plot(self, path: str | os.PathLike[str], metric: str = "ser") -> None:
        """Draw a metric against the axis, as `path`.png and `path`.pdf."""
        from unrolled.evaluation.figures import save_figure

        require_choice("metric", metric, METRICS)
        link, stem = self.settings["scenario"], Path(path)
        title = ", ".join(text.format(link[key]) for key, text in TITLE.items() if key != self.axis)
        stem = stem.with_suffix("") if stem.suffix in (".png", ".pdf") else stem
        save_figure({title: self.curves()}, self.axis, stem, metric)

    def save(self, folder: Path) -> None:
        write_text(
            folder / "results.json", json.dumps({"format": FORMAT, "version": VERSION, **asdict(self)})
        )
        write_csv(folder / "results.csv", self.rows())

    @classmethod
    def read(cls, path: Path) -> "Results":
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            if record["format"] != FORMAT or record["version"] not in range(1, VERSION + 1):
                raise ValueError(f"format {record['format']!r}, version {record['version']!r}")
            points = [
                Point(**{**point, "rates": {metric: Rate(*rate) for metric, rate in point["rates"].items()}})
                for point in record["points"]
            ]
            return cls(record["settings"], points)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is no result file that this release can read ({error})") from None
