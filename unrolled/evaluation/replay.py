"""Running some of a study's stored frames again, to tell whether today's code still gives its points."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.common.console import shown
from unrolled.common.rounding import Nudge, real_differences, unchanged
from unrolled.evaluation.auto import run_of
from unrolled.evaluation.axis import LINK, links_along
from unrolled.evaluation.intervals import Rate
from unrolled.evaluation.measuring import Study
from unrolled.evaluation.monte_carlo import THRESHOLD_ALARMS, OnDevice, batch_size
from unrolled.evaluation.paired import block_of, first_frame_of, shared_blocks
from unrolled.evaluation.points import Point
from unrolled.evaluation.priors import FITTING_FRAMES
from unrolled.evaluation.roc import AT_THRESHOLD
from unrolled.evaluation.witness import OF_THE_LINK, have_same_frames
from unrolled.kinds.base import Method
from unrolled.link.base import Link
from unrolled.link.prior import Prior
from unrolled.saving.paper import EDITED

SECONDS = 1.0  # for all that a replay does beyond its first look at each detector
FIRST_ENTRIES, FEWEST_FRAMES, MOST_FRAMES = 2**22, 4, 128  # of that look. Entries are M·N·K·J·frames
GROWTH = 4  # of the frames, from one look at a point to the next
CHEAP_FIT = 2**20  # entries, up to which a prior is fitted again rather than taken from the point

Column = tuple[str, str]  # a point's detector, and the name of one of its `comparable` values

TOLERANCE = 1e-3  # of the typical size of a stored number
NEGLIGIBLE = 1e-6  # as a rate
THRESHOLD = "threshold"
NO_THRESHOLD = 1e3  # stands for None, far from any log odds


class Move(NamedTuple):
    """How today's result differs from a stored point, in `words`, and whether the link's frames do."""

    words: str
    is_of_the_link: bool


def comparable(point: Point, stored: Point, frames: int) -> dict[str, Tensor]:
    """What a point says of its first frames, by name, as far as the `stored` point says the same.

    That is each metric's errors in blocks of frames, and the sums in the witness. A point from before the
    blocks has only the totals of all its frames.
    """
    found: dict[str, Any] = {}
    if stored.blocks is not None and point.blocks is not None:
        blocks = shared_blocks(frames, stored.frames)
        # The errors at a threshold follow from it and from the scores, which are both compared.
        names = [name for name in point.blocks if name in stored.rates and name not in AT_THRESHOLD]
        found = {name: point.blocks[name][:blocks] for name in names}
    elif frames == stored.frames:
        found = {name: [point.rates[name].errors] for name in ("ser", "nmse") if name in stored.rates}
    if stored.witness is not None and point.witness is not None:
        found |= {
            f"its {name}": sums[:frames] for name, sums in point.witness.items() if name not in OF_THE_LINK
        }
    found[THRESHOLD] = [NO_THRESHOLD if point.threshold is None else point.threshold]
    return {name: torch.tensor(values, dtype=torch.float64) for name, values in found.items()}


def tolerance(stored: Point, name: str, values: Tensor) -> Tensor:
    """The difference in one of the `comparable` values that never counts."""
    floor = NEGLIGIBLE * stored.rates[name].total / stored.frames if name in stored.rates else TOLERANCE
    return floor + TOLERANCE * values.square().mean().sqrt()


def _widened(rate: Rate) -> tuple[float, float]:
    if rate.estimate is None or rate.low is None or rate.high is None:
        return 0, math.inf
    if not rate.estimate:
        return 0, 2 * rate.high
    return rate.low**2 / rate.estimate, rate.high**2 / rate.estimate


def are_apart(first: Rate, second: Rate) -> bool:
    """Whether two rates differ beyond any chance: their intervals stay apart at twice the width."""
    (low, high), (other_low, other_high) = _widened(first), _widened(second)
    return low > other_high or other_low > high


def has_other_frames(first: Point, second: Point) -> bool:
    """Whether two points at one value of an axis show that their links differ."""
    if first.witness is not None and second.witness is not None:
        return not have_same_frames(first.witness, second.witness)
    # The total of the missed detections counts the symbols that were sent.
    sent = {point.rates["missed"].total for point in (first, second) if "missed" in point.rates}
    return first.frames == second.frames and len(sent) > 1


def has_other_noise(first: Point, second: Point) -> bool:
    """Whether two points at one value of an axis state different σ²."""
    if first.noise_var is None or second.noise_var is None:
        return False
    return not math.isclose(first.noise_var, second.noise_var, rel_tol=TOLERANCE)


def _sizes_in_words(stored: Point, now: Point, different: Sequence[str]) -> list[str]:
    before, after = (comparable(point, stored, now.frames) for point in (stored, now))
    if "ser" not in before:
        return [f"its error rate was {stored.ser.estimate:.3g} and is now {now.ser.estimate:.3g}"]
    errors = f"{before['ser'].sum():.0f} errors and now makes {after['ser'].sum():.0f}"
    words = [f"on the first {now.frames:,} frames it made {errors}"]
    if "nmse" in before and before["nmse"].sum() and after["nmse"].sum():
        decibels = 10 * math.log10(after["nmse"].sum() / before["nmse"].sum())
        words.append(f"its NMSE differs by {decibels:+.2g} dB")
    if THRESHOLD in different:
        thresholds = [
            "none" if point.threshold is None else f"{point.threshold:.3g}" for point in (stored, now)
        ]
        words.append("its threshold was {} and is now {}".format(*thresholds))
    elif different and not {"ser", "nmse"} & set(different):
        old, new = before[different[0]], after[different[0]]
        words.append(f"{different[0]} differs by {(new - old).norm() / max(new.norm(), old.norm()):.1%}")
    return words


def move_of(axis: str, stored: Point, now: Point, different: Sequence[str], is_of_the_link: bool) -> Move:
    """The move from a stored point to today's. `different` names the `comparable` values that differ."""
    words = _sizes_in_words(stored, now, different)
    if is_of_the_link:
        noise = (
            f", with σ² = {now.noise_var:.3g} for {stored.noise_var:.3g}"
            if has_other_noise(stored, now)
            else ""
        )
        words.insert(0, f"the link draws other frames{noise}")
    return Move(f"{now.detector} has moved at {axis}={shown(now.value)} ({'; '.join(words)})", is_of_the_link)


def _nudged(method: Method, nudge: Nudge) -> Method:
    def run(frames: Any) -> Any:
        return method(frames._make([nudge(frames[0]), nudge(frames[1]), *frames[2:]]))

    return replace(method, method=run) if isinstance(method, OnDevice) else run


class _Rerun:
    """The stored points at one value of the axis that have the same number of frames."""

    def __init__(self, study: Study, points: Sequence[Point], links: Mapping[float, Link]) -> None:
        self.study, self.points = study, {point.detector: point for point in points}
        self.value, self.frames = points[0].value, points[0].frames
        self.has_blocks = points[0].blocks is not None
        self.link = (
            links.get(self.value) or links_along(study.scenario, study.options.axis, [self.value])[self.value]
        )
        runs = study.runs(self.link) if any(point.chosen for point in points) else {}
        for point in (point for point in points if point.chosen and point.detector in runs):
            study.choice(runs[point.detector][0], self.link, stored=point.chosen)
        self.entries = self.link.rows * self.link.users * self.link.slots
        self.done, self.seconds = 0, 0.0  # of the last look

    @property
    def threshold_frames(self) -> int:
        """About how many validation frames set the thresholds."""
        rate, roc = self.study.options.false_alarm_rate, next(iter(self.points.values())).roc
        if rate is None or roc is None:
            return 0
        batch = batch_size(self.link)
        needed = THRESHOLD_ALARMS * self.frames / (rate * max(roc.silent, 1))
        return min(self.study.options.max_frames, batch * math.ceil(needed / batch))

    @property
    def all_frames(self) -> int:
        return max(self.frames, self.threshold_frames)

    def first_length(self, study_frames: int) -> int:
        """The frames of the first look.

        Without blocks only a whole point tells a small difference, so it may take a tenth of the study.
        """
        if self.has_blocks:
            return min(MOST_FRAMES, max(FEWEST_FRAMES, FIRST_ENTRIES // self.entries))
        return max(batch_size(self.link), study_frames // 10)

    def _methods(self, names: Sequence[str], frames: int) -> dict[str, Method]:
        """The detectors by their stored names, which may have lacked or had the mark of an edit."""
        runs = {name.replace(EDITED, ""): run for name, run in self.study.runs(self.link).items()}
        methods = {}
        for name in names:
            if (run := runs.get(name.replace(EDITED, ""))) is None:
                continue
            fitted = self.points[name].fitted_prior
            if fitted and FITTING_FRAMES * self.entries > CHEAP_FIT:
                prior: Prior | None = Prior(*fitted)
            else:
                prior = self.study.prior(run[0], self.link)
            if method := self.study.method(*run, self.link, self.value, frames, prior):
                methods[name] = method
        return methods

    def _measure(
        self, methods: Mapping[str, Method], frames: int, has_threshold: bool, nudge: Nudge
    ) -> list[Point]:
        options = replace(self.study.options, target_errors=None, metric="ser", progress=False)
        options = options if has_threshold else replace(options, false_alarm_rate=None)
        nudged = {name: _nudged(method, nudge) for name, method in methods.items()}
        return self.study._replace(options=options).measure(nudged, self.link, self.value, frames)

    def _has_other_link(self, now: Point) -> bool:
        stored = self.points[now.detector]
        # Of recorded frames, earlier releases stated the whole set's σ².
        return has_other_frames(stored, now) or (has_other_noise(stored, now) and not self.link.is_recorded)

    def _move(self, now: Point, different: Sequence[str], is_of_the_link: bool = False) -> Move:
        return move_of(self.study.options.axis, self.points[now.detector], now, different, is_of_the_link)

    def look(self, names: Sequence[str], length: int) -> dict[str, Move | None]:
        """Run so many frames again. By detector: how it has moved, if it has."""
        frames = self.frames if length >= self.frames else first_frame_of(int(block_of(np.array(length))))
        has_threshold = 0 < self.threshold_frames <= length
        measure = partial(self._measure, self._methods(names, frames), frames, has_threshold)

        def table(points: Iterable[Point]) -> dict[Column, Tensor]:
            return {
                (point.detector, name): values
                for point in points
                for name, values in comparable(point, self.points[point.detector], frames).items()
                if has_threshold or name != THRESHOLD
            }

        now = measure(unchanged)
        if any(map(self._has_other_link, now)):
            return {point.detector: self._move(point, [], is_of_the_link=True) for point in now}
        today = table(now)
        stored = {column: values for column, values in table(self.points.values()).items() if column in today}
        different = real_differences(
            lambda _: stored,
            lambda nudge: today if nudge is unchanged else table(measure(nudge)),
            lambda column, values: tolerance(self.points[column[0]], column[1], values),
        )
        again = table(measure(unchanged)) if different else today
        at_random = {column[0] for column in today if not torch.equal(today[column], again[column])}
        verdicts: dict[str, Move | None] = {}
        for point in now:
            name = point.detector
            # A detector that draws random numbers, or a part of a point without blocks, has only its rate.
            columns = [column for detector, column in different if detector == name and name not in at_random]
            is_rough = name in at_random or not (self.has_blocks or frames == self.frames)
            has_moved = columns or (is_rough and are_apart(self.points[name].ser, point.ser))
            verdicts[name] = self._move(point, columns) if has_moved else None
        return verdicts

    def judge(self, names: Sequence[str], length: int) -> dict[str, Move | None]:
        """`look`. A detector's result may depend on its batch, so a part of one cannot convict it."""
        began, batch = time.monotonic(), batch_size(self.link)
        verdicts = self.look(names, length)
        accused = [name for name, move in verdicts.items() if move and not move.is_of_the_link]
        if accused and length < self.frames and length % batch:
            verdicts |= self.look(accused, batch * math.ceil(length / batch))
        self.done, self.seconds = length, time.monotonic() - began
        return verdicts


def _ends_first(groups: list[list[Point]]) -> Iterator[list[Point]]:
    """The shortest, the longest, the second shortest, and so on. They tend to be the ends of the axis."""
    waiting = sorted(groups, key=lambda group: (group[0].frames, group[0].value))
    while waiting:
        yield waiting.pop(0)
        waiting.reverse()


def replay(
    study: Study, points: Sequence[Point], links: Mapping[float, Link], is_brief: bool = False
) -> dict[str, Move | None]:
    """Run stored frames again: a few for every detector, and then more for a second.

    Args:
        study: Today's detectors and link.
        points: The stored ones.
        links: By value, those that are built already.
        is_brief: Whether to stop after the first few.

    Returns:
        For each detector that could be run: how it has moved, or None if it has not.
    """
    groups = defaultdict(list)
    for point in points:
        if study.options.axis == LINK and point.value not in links:  # a name does not give its link
            continue
        groups[point.value, point.frames, point.blocks is None].append(replace(point, detector=run_of(point)))
    study_frames, deadline = (
        sum(frames for _, frames, _ in groups),
        time.monotonic() + (0 if is_brief else SECONDS),
    )
    verdicts: dict[str, Move | None] = {}
    seen: set[tuple[str, bool]] = set()  # a folder may hold points of several releases
    reruns: list[_Rerun] = []

    def judge(rerun: _Rerun, length: int) -> None:
        if names := [name for name in rerun.points if not verdicts.get(name)]:
            verdicts.update(rerun.judge(names, length))

    for group in _ends_first(list(groups.values())):
        kinds = {(point.detector, point.witness is None) for point in group}
        expected = reruns[-1].seconds if reruns else 0
        if kinds - seen or time.monotonic() + expected < deadline:
            reruns.append(_Rerun(study, group, links))
            judge(reruns[-1], reruns[-1].first_length(study_frames))
            seen |= kinds
    while reruns and not any(verdicts.values()):
        rerun = reruns.pop(0)
        growth = min(GROWTH, rerun.all_frames / rerun.done)
        if growth > 1 and time.monotonic() + growth * rerun.seconds < deadline:
            judge(rerun, GROWTH * rerun.done)
            reruns.append(rerun)
    return verdicts
