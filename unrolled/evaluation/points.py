"""What a study has measured. Tables, files and figures are all made from this."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from unrolled.common.checks import InputError, require_choice, require_number
from unrolled.common.console import shown
from unrolled.earlier import without_edit
from unrolled.evaluation.axis import LINKS
from unrolled.evaluation.cautions import (
    CHANCE_SHARE,
    divergence_warning,
    is_overconfident,
    suspicion_warnings,
)
from unrolled.evaluation.limits import LEAST_ERRORS, Limit, is_undecided, limit_of
from unrolled.evaluation.metrics import Rate, Tally, metric_names, rests_on_few_frames
from unrolled.evaluation.paired import Ratio, paired_ratio, shared_blocks, totals_of
from unrolled.evaluation.roc import AT_THRESHOLD, EER, Roc
from unrolled.evaluation.witness import Witness
from unrolled.kinds.registry import KINDS, stored_kind
from unrolled.saving.names import OPTIMAL, OPTIMAL_COLD

WITH_FEEDBACK = " (with feedback)"
OWN_METRICS = "metrics"  # in a study's settings: the label and the digest of each of the user's
UNAFFECTED = "unaffected"  # in a study's settings: by flag, the labels to which it does not apply
# Our own metrics, whose totals do not depend on the detector.
BY_THE_TRUTH = {name for kind in KINDS.values() for name in metric_names(kind, false_alarm_rate=1)}
SAMPLER = 2  # the first redrew one user at a time only
# The sampler's two starts may differ by this share of the errors, plus this many, before it is reported.
MIXING_SHARE, MIXING_SLACK = 0.1, 10


@dataclass(frozen=True)
class Point:
    """One detector at one value of the axis."""

    detector: str
    value: Any  # a number, or on the axis "link" a link's name
    noise_var: float | None  # the mean σ², where p_a or the SNR is a range. None if nobody knows it
    frames: int
    flagged: int
    rates: dict[str, Rate]  # by the keys of `Results.metrics`
    roc: Roc | None = None
    causes: dict[str, int] | None = None  # the suspect frames by their cause, if the detector reports them
    expected_errors: float | None = None  # by its own probabilities, to compare with `ser.errors`
    worst_frames: list[int] = field(default_factory=list)  # the errors of the five worst
    snr_db: float | None = None
    ebn0_db: float | None = None
    threshold: float | None = None  # on the log odds, for the study's false-alarm rate, if one gives it
    blocks: dict[str, list[float]] | None = field(default=None, repr=False)  # of errors, for `compare`
    witness: Witness | None = field(default=None, repr=False)  # for a replay
    fitted_prior: list[float | None] | None = None  # p_a and p_off, if the study fitted them
    chosen: str | None = None  # the name that "auto" stood for at this point
    predicted: dict[str, Any] | None = None  # by state evolution: the last values of a `Prediction`

    @classmethod
    def of(cls, detector: str, value: float, noise_var: float | None, tally: Tally, **link: Any) -> "Point":
        return cls(
            detector,
            value,
            noise_var,
            frames=tally.frames,
            flagged=tally.flagged,
            rates=tally.rates(),
            roc=tally.roc(),
            causes=None if tally.suspects is None else dict(tally.suspects),
            expected_errors=tally.expected_errors,
            worst_frames=tally.worst_frames,
            threshold=tally.threshold and tally.threshold.log_odds,
            blocks=tally.blocks(),
            witness=tally.witness or None,
            **link,
        )

    @property
    def ser(self) -> Rate:
        return self.rates["ser"]

    @property
    def suspect(self) -> int | None:
        """How many frames the detector called suspect."""
        return None if self.causes is None else sum(self.causes.values())

    @property
    def few_frames(self) -> bool:
        """Whether a few frames hold most errors, so that the interval may be too narrow."""
        return rests_on_few_frames(self.worst_frames, self.ser.errors, self.frames)


def _have_same_totals(point: Point, reference: Point, metric: str) -> bool:
    """Whether they do on the frames that both have run."""
    ours, theirs = point.rates[metric].total, reference.rates[metric].total
    if point.frames == reference.frames:
        return math.isclose(ours, theirs, rel_tol=1e-5)
    blocks = [(measured.blocks or {}).get(totals_of(metric)) for measured in (point, reference)]
    if blocks[0] and blocks[1]:
        shared = shared_blocks(point.frames, reference.frames)
        return math.isclose(sum(blocks[0][:shared]), sum(blocks[1][:shared]), rel_tol=1e-5)
    if metric in BY_THE_TRUTH:
        return True
    # Version 6 has only the sums. Their means over the frames may differ by chance, as counts do.
    chance = 4 / math.sqrt(min(point.frames, reference.frames))
    return math.isclose(ours / point.frames, theirs / reference.frames, rel_tol=min(chance, 0.5))


def are_paired(point: Point, reference: Point, metric: str) -> bool:
    """Whether both have this metric's errors frame by frame, which earlier releases did not store."""
    return all(metric in (measured.blocks or {}) for measured in (point, reference))


def ratio_of(point: Point, reference: Point, metric: str) -> Ratio:
    """A point's errors over a reference's, without an interval if an earlier release measured either."""
    ours, theirs = point.rates[metric], reference.rates[metric]
    is_same_count = point.frames == reference.frames
    if not _have_same_totals(point, reference, metric):
        raise InputError(
            f"{point.detector} and {reference.detector} have different totals in {metric}, "
            "so the ratio of their errors is not that of their rates"
        )
    if point.blocks is None or reference.blocks is None or not are_paired(point, reference, metric):
        ratio = ours.errors / theirs.errors if theirs.errors and is_same_count else None
        return Ratio(point.value, ratio, None, None, ours.errors, theirs.errors, point.frames)
    return paired_ratio(
        point.value,
        point.blocks[metric],
        point.frames,
        reference.blocks[metric],
        reference.frames,
        are_counts=metric in AT_THRESHOLD,
    )


def unpaired_note(axis: str, pairs: Iterable[tuple[Point, Point]], metric: str) -> str | None:
    """Say which points have no paired interval in this metric, if any."""
    values = sorted({point.value for point, other in pairs if not are_paired(point, other, metric)})
    return (
        f"the points at {axis}={', '.join(shown(value) for value in values)} come from an earlier release, "
        "which did not store the errors frame by frame. A paired interval needs those: measure the points "
        "again with another output"
        if values
        else None
    )


def _disagree(warm: Point, cold: Point) -> bool:
    counts = warm.ser.errors, cold.ser.errors
    return max(counts) > (1 + MIXING_SHARE) * min(counts) + MIXING_SLACK


@dataclass
class Measurements:
    settings: dict[str, Any]
    points: list[Point] = field(default_factory=list)

    @property
    def axis(self) -> str:
        """What was varied, such as "snr_db"."""
        return self.settings["axis"]

    @property
    def links(self) -> dict[Any, dict[str, Any]]:
        """Where whole links are the axis: the record of each, by its name."""
        return dict(self.settings.get(LINKS, ()))

    @property
    def shared_settings(self) -> dict[str, Any]:
        """The link's settings that hold at every value of the axis."""
        others = [record["scenario"] for record in self.links.values()]
        settings = self.settings["scenario"].items()
        return {key: value for key, value in settings if all(other.get(key) == value for other in others)}

    def place_of(self, value: Any) -> float:
        """Where a value lies on the axis. Names of links come in the order in which they were given."""
        return list(self.links).index(value) if isinstance(value, str) else value

    @property
    def payload(self) -> str | None:
        """The link's payload, or None for known channels."""
        return self.settings["scenario"].get("payload")

    @property
    def metrics(self) -> dict[str, str]:
        """What each point holds, and its name in tables and figures. An earlier release measured fewer."""
        names = metric_names(stored_kind(self.settings), self.settings.get("false_alarm_rate"))
        names |= {name: metric["label"] for name, metric in self.settings.get(OWN_METRICS, {}).items()}
        return {
            metric: name
            for metric, name in names.items()
            if all(metric in point.rates for point in self.points)
        }

    @property
    def figures(self) -> list[str]:
        """What can be drawn: the metrics, and "roc"."""
        has_roc = stored_kind(self.settings).has_roc and all(point.roc for point in self.points)
        return [*self.metrics, *["roc"] * has_roc]

    def limits(self, target: float | None = None, metric: str | None = None) -> list[Limit]:
        """For each detector, how far along the axis the metric stays at or below the target.

        Both are by default the study's. A `Limit` has `detector`, `value`, and the interval `low` to `high`.
        """
        target = self.settings.get("target") if target is None else target
        metric = metric or self.settings.get("metric", "ser")
        if any(isinstance(point.value, str) for point in self.points):
            raise InputError("a limit needs an axis of numbers, but these links have names")
        require_number("target", target, 0, ends="()")
        require_choice("metric", metric, self.metrics)
        assert target is not None
        return [
            limit_of(label, [(point.value, point.rates[metric]) for point in points], target)
            for label, points in self.curves().items()
        ]

    @property
    def paired_metrics(self) -> list[str]:
        """The metrics that are counted frame by frame. The equal-error rate is read off all frames' ROC."""
        return [metric for metric in self.metrics if metric != EER]

    def pairs(self, detector: str, reference: str) -> list[tuple[Point, Point]]:
        """Two detectors' points, at each value of the axis that both have."""
        ours, theirs = (self.curves()[self.full_label(label)] for label in (detector, reference))
        return [(point, other) for point in ours for other in theirs if point.value == other.value]

    def compare(self, detector: str, reference: str, metric: str = "ser") -> list[Ratio]:
        """One detector's errors over another's, at each value of the axis that both have.

        A `Ratio` has the `value`, the `ratio`, and its 95% interval `low` to `high`, which is paired over the
        frames. `errors` and `reference_errors` are the counts, on the `frames` that both detectors ran.
        Where the reference made no errors, `ratio` and `high` are None.
        """
        require_choice("metric", metric, self.paired_metrics)
        if not (pairs := self.pairs(detector, reference)):
            raise InputError(f"{detector} and {reference} were measured at no common value of {self.axis}")
        if missing := unpaired_note(self.axis, pairs, metric):
            if not any(are_paired(*pair, metric) for pair in pairs):
                raise InputError(missing)
            warnings.warn(missing, stacklevel=2)
        return [ratio_of(*pair, metric) for pair in pairs]

    def full_label(self, label: str) -> str:
        """A label with what the detector was given, if the label lacks that."""
        measured = list(dict.fromkeys(point.detector for point in self.points))
        fitting = (
            [label] if label in measured else [full for full in measured if self.given_label(full) == label]
        )
        if not fitting:
            raise InputError(f"no detector is called {label!r}; the results have {', '.join(measured)}")
        return fitting[0]

    def given_label(self, label: str) -> str:
        """A label without what the detector was given."""
        fitting = [given for given in self.settings["detectors"] if f"{label} (".startswith(f"{given} (")]
        return max(fitting, key=len, default=label)

    def applies(self, flag: str, label: str) -> bool:
        """Whether a flag such as estimate_offsets is set, and held for this detector."""
        others = self.settings.get(UNAFFECTED, {}).get(flag, [])
        return bool(self.settings.get(flag)) and self.given_label(label) not in others

    def curves(self) -> dict[str, list[Point]]:
        """Each detector's points, in the order of the axis."""
        ordered = sorted(self.points, key=lambda point: self.place_of(point.value))
        labels = dict.fromkeys(point.detector for point in self.points)
        return {label: [point for point in ordered if point.detector == label] for label in labels}

    @property
    def unedited_fingerprints(self) -> dict[str, str]:
        """The detectors' fingerprints by label. That of a bound is its name."""
        return {label: without_edit(fingerprint) for label, fingerprint in self.settings["detectors"].items()}

    def sampler_starts(self) -> dict[str, str]:
        """A mapping from each label of the sampler to that of its cold start."""
        known = self.unedited_fingerprints
        pairs = {label: f"{label}-cold" for label in known if known[label] == OPTIMAL}
        return {warm: cold for warm, cold in pairs.items() if known.get(cold) == OPTIMAL_COLD}

    def unsettled(self) -> list[tuple[Point, Point]]:
        """The sampler's points from the truth and from a cold start, where they disagree."""
        curves = self.curves()
        return [
            pair
            for warm, cold in self.sampler_starts().items()
            for pair in zip(curves.get(warm, []), curves.get(cold, []), strict=False)
            if _disagree(*pair)
        ]

    def _suspects(self) -> Iterator[tuple[str, tuple[Counter[str], int]]]:
        """Each detector's suspect frames, and all its frames, over the points where more than a few are."""
        for label, points in self.curves().items():
            if many := [point for point in points if (point.suspect or 0) > CHANCE_SHARE * point.frames]:
                where = ", ".join(shown(point.value) for point in many)
                causes = sum((Counter(point.causes) for point in many), Counter[str]())
                yield f"{label} at {self.axis}={where}", (causes, sum(point.frames for point in many))

    def unmet_requests(self) -> Iterator[str]:
        """Say where the frames cannot give the threshold or the limit that the study asked for."""
        curves, metric = self.curves(), self.settings.get("metric", "ser")
        for label, points in curves.items() if "false_alarm_rate" in self.settings else ():
            if values := ", ".join(shown(point.value) for point in points if point.threshold is None):
                yield (
                    f"no threshold gives {label} {100 * self.settings['false_alarm_rate']:g}% false alarms "
                    f"at {self.axis}={values}: too many silent users have about the same activity, such as "
                    "0. Its rates there are those of breaking such ties at random."
                )
        for limit in self.limits() if "target" in self.settings else ():
            target, points = self.settings["target"], curves[limit.detector]
            short = [point for point in points if is_undecided(point.rates[metric], target)]
            if limit.value is None and short:
                per_frame = short[0].rates[metric].total / short[0].frames
                least, wanted = (
                    math.ceil(errors / target / per_frame)
                    for errors in (LEAST_ERRORS, self.settings["target_errors"] or 100)
                )
                yield (
                    f"{limit.detector} made no error in {short[0].frames:,} frames at "
                    f"{self.axis}={short[0].value:g}, which is too few to show a rate of {target:g}. "
                    f"That needs at least {least:,} frames, and about {wanted:,} for a sharp limit: "
                    "raise max_frames."
                )
            elif limit.value is None:
                yield f"{limit.detector} does not cross the target: give a wider range of values."

    def warnings(self) -> Iterator[str]:
        """Reasons to doubt a number: diverged or suspect frames, overconfidence, or poor mixing."""
        curves = self.curves()
        for label, points in curves.items():
            if flagged := sum(point.flagged for point in points):
                advice = stored_kind(self.settings).advice_for(self.given_label(label), list(curves))
                yield divergence_warning(label, flagged, sum(point.frames for point in points), advice)
            for point in points:
                if is_overconfident(point.ser.errors, point.expected_errors):
                    yield (
                        f"warning: {label} is overconfident at {self.axis}={shown(point.value)}: it expected "
                        f"{point.expected_errors:,.0f} errors and made {point.ser.errors:,}. The error rate "
                        "holds, but its probabilities and LLRs do not."
                    )
        yield from suspicion_warnings(dict(self._suspects()))
        yield from (f"warning: {text}" for text in self.unmet_requests())
        for warm, cold in self.unsettled():
            yield (
                f"warning: the sampler mixes poorly at {self.axis}={shown(warm.value)}: "
                f"{warm.ser.errors} errors from the truth, {cold.ser.errors} from a cold start. "
                "Expect the optimum between them; more sweeps narrow the gap."
            )
        if self.sampler_starts() and self.settings.get("sampler") != SAMPLER:
            yield (
                "warning: this folder was begun with an earlier sampler, whose optimum is too low on "
                "correlated chips. Measure it again with another output."
            )
