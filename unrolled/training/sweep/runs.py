"""A sweep's finished runs. Those that differ only in the seed are repeats of one *setting*."""

import re
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from unrolled.common.overrides import values_of
from unrolled.common.storage import in_each_run
from unrolled.evaluation.metrics import Rate
from unrolled.training.comparison import ANALYTIC, FILE_NAME, read_comparison


class Spread(NamedTuple):
    """A value's spread over the seeds. One seed gives no standard deviation."""

    mean: float
    std: float | None
    min: float
    max: float

    @classmethod
    def of(cls, values: Iterable[float | None]) -> "Spread | None":
        numbers = [value for value in values if value is not None]
        std = statistics.stdev(numbers) if len(numbers) > 1 else None
        return cls(statistics.fmean(numbers), std, min(numbers), max(numbers)) if numbers else None


def _short(settings: str) -> str:
    """Each key without its group, and long numbers rounded."""
    keys = re.sub(r"(?<!\S)[+\w.]+\.(\w+=)", r"\1", settings)
    return re.sub(r"(?<==)\d+\.\d{5,}(e-?\d+)?", lambda number: f"{float(number[0]):.3g}", keys)


class Run(NamedTuple):
    name: str  # of its folder
    comparison: dict[str, Any]  # its comparison.json
    overrides: list[str]  # those that not all runs have
    values: dict[str, Any]  # of the swept keys
    validation: dict[str, Rate]  # by detector

    @property
    def settings(self) -> str:
        return " ".join(self.overrides)

    @property
    def short_settings(self) -> str:
        return _short(self.settings)

    @property
    def detectors(self) -> list[str]:
        return list(self.comparison["points"][0]["flagged"])

    @property
    def start(self) -> str | None:
        """What it calls its detector before training. The first release did not measure that."""
        return next((name for name in self.detectors if not name.startswith((ANALYTIC, "trained"))), None)

    @property
    def points(self) -> dict[float | None, dict[str, Any]]:
        return {point["snr_db"]: point for point in self.comparison["points"]}

    def gain(self, snr_db: float | None) -> float | None:
        """The run's errors on the test frames over those before training."""
        point = self.points[snr_db]
        before = point[self.start]["errors"] if self.start else 0
        return point["trained"]["errors"] / before if before else None

    @property
    def validation_gain(self) -> float | None:
        before = self.validation.get(self.start or "")
        return self.validation["trained"].errors / before.errors if before and before.errors else None


class Setting(NamedTuple):
    settings: str  # its overrides, without the seed
    runs: list[Run]

    @property
    def label(self) -> str:
        return _short(self.settings) or "all runs"

    @property
    def snrs(self) -> list[float | None]:
        return [snr for snr in self.runs[0].points if all(snr in run.points for run in self.runs)]

    @property
    def detectors(self) -> list[str]:
        return [name for name in self.runs[0].detectors if all(name in run.detectors for run in self.runs)]

    def validation(self, detector: str = "trained") -> Spread | None:
        return Spread.of(run.validation[detector].estimate for run in self.runs if detector in run.validation)

    def test(self, snr_db: float | None, detector: str, field: str = "estimate") -> Spread | None:
        return Spread.of(run.points[snr_db][detector][field] for run in self.runs)


def _without_seed(overrides: Iterable[str]) -> str:
    return " ".join(given for given in overrides if not re.match(r"\+*seed=", given))


def _common_validation(comparisons: Sequence[dict[str, Any]], settings: Sequence[str]) -> int | None:
    """The first of their `validations` in which all settings saw the same frames."""
    for place in range(min(len(comparison.get("validations", ())) for comparison in comparisons)):
        seen: dict[str, set[str]] = {}
        for own, setting in zip(comparisons, settings, strict=True):
            seen.setdefault(setting, set()).add(own["validations"][place]["frames"])
        if len({frozenset(frames) for frames in seen.values()}) == 1:
            return place
    return None


def _validation_rates(comparison: dict[str, Any], place: int | None) -> dict[str, Rate]:
    if "validations" not in comparison:
        return {"trained": Rate(**comparison["validation"])}
    counts = comparison["validations"][place or 0]["counts"]
    return {name: Rate(errors / total, None, None, errors, total) for name, (errors, total) in counts.items()}


class Sweep(NamedTuple):
    runs: list[Run]
    settings: list[Setting]
    keys: list[str]  # those that are swept
    is_ranked: bool  # whether the runs have validation frames in common
    is_on_tested_link: bool  # whether those are of the tested link, since the runs trained on different ones

    @classmethod
    def read(cls, folder: Path) -> "Sweep | None":
        # An earlier release could train one run into two folders. It counts once.
        distinct: dict[frozenset[str], tuple[Path, dict[str, Any]]] = {}
        for path in in_each_run(folder, FILE_NAME):
            comparison = read_comparison(path)
            distinct.setdefault(
                frozenset([*comparison["overrides"], f"seed={comparison['seed']}"]), (path, comparison)
            )
        if not distinct:
            return None
        paths, comparisons = zip(*distinct.values(), strict=True)
        shared = set.intersection(*(set(comparison["overrides"]) for comparison in comparisons))
        overrides = [
            [given for given in comparison["overrides"] if given not in shared] for comparison in comparisons
        ]
        keys = [key for comparison in comparisons for key in comparison.get("swept", ())]
        keys = list(dict.fromkeys([*keys, *(key for of_run in overrides for key in values_of(of_run))]))
        place = _common_validation(comparisons, list(map(_without_seed, overrides)))
        runs, settings = [], dict[str, list[Run]]()
        for path, comparison, differing in zip(paths, comparisons, overrides, strict=True):
            values = values_of(comparison["overrides"])
            swept = {key: values.get(key) for key in keys}
            runs.append(
                Run(path.parent.name, comparison, differing, swept, _validation_rates(comparison, place))
            )
            settings.setdefault(_without_seed(differing), []).append(runs[-1])
        is_ranked = place is not None or len(runs) == 1
        return cls(runs, [Setting(*pair) for pair in settings.items()], keys, is_ranked, bool(place))

    @property
    def has_repeats(self) -> bool:
        return len(self.settings) < len(self.runs)

    @property
    def snrs(self) -> list[float | None]:
        return sorted({snr for run in self.runs for snr in run.points}, key=lambda snr: snr or 0)

    @property
    def ranking(self) -> list[tuple[Setting, Spread]]:
        """The settings with their validation SER: the best first, if they can be ranked."""
        rated = [(setting, spread) for setting in self.settings if (spread := setting.validation())]
        return sorted(rated, key=lambda pair: pair[1].mean) if self.is_ranked else rated

    @property
    def verdict(self) -> list[str]:
        """Say which setting won, by how much over its start, and whether the seeds agree."""
        if not self.is_ranked:
            return ["The runs saw different frames, so they are not ranked."]
        (best, ours), *others = self.ranking
        lines = [f"Best on validation: {best.label}."] if others else []
        if gain := Spread.of(run.validation_gain for run in best.runs):
            start = "untrained twin" if best.runs[0].start == "untrained" else "start"
            lines.append(f"Training leaves {gain.mean:.3f} of the errors of its {start}.")
            if len(best.runs) > 1:
                ends = f"{gain.min:.3f} to {gain.max:.3f}"
                lines.append(f"That is the mean of {len(best.runs)} seeds, which range from {ends}.")
        if others and len(best.runs) == 1:
            lines.append("One seed cannot show whether that order holds.")
        elif close := [setting.label for setting, theirs in others if theirs.min <= ours.max]:
            lines.append(f"Its seeds overlap with those of {'; '.join(close)}.")
        elif others:
            lines.append(f"All its {len(best.runs)} seeds beat every other run.")
        return lines
