"""Running some of a study's stored frames again, to tell whether today's code still gives its points."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.common.rounding import Nudge, real_differences, unchanged
from unrolled.evaluation.axis import links_along
from unrolled.evaluation.measuring import Study
from unrolled.evaluation.monte_carlo import THRESHOLD_ALARMS, OnDevice, batch_size
from unrolled.evaluation.moves import (
    THRESHOLD,
    Move,
    are_apart,
    comparable,
    has_other_frames,
    has_other_noise,
    move_of,
    tolerance,
)
from unrolled.evaluation.paired import block_of, first_frame_of
from unrolled.evaluation.points import Point
from unrolled.evaluation.priors import FITTING_FRAMES
from unrolled.kinds.base import Method
from unrolled.link.base import Link
from unrolled.link.prior import Prior
from unrolled.saving.paper import EDITED

SECONDS = 1.0  # for all that a replay does beyond its first look at each detector
FIRST_ENTRIES, FEWEST_FRAMES, MOST_FRAMES = 2**22, 4, 128  # of that look. Entries are M·N·K·J·frames
GROWTH = 4  # of the frames, from one look at a point to the next
CHEAP_FIT = 2**20  # entries, up to which a prior is fitted again rather than taken from the point

Column = tuple[str, str]  # a point's detector, and the name of one of its `comparable` values


def _nudged(method: Method, nudge: Nudge) -> Method:
    def run(frames: Any) -> Any:
        return method(frames._make([nudge(frames[0]), nudge(frames[1]), *frames[2:]]))

    return OnDevice(run, method.device) if isinstance(method, OnDevice) else run


class _Rerun:
    """The stored points at one value of the axis that have the same number of frames."""

    def __init__(self, study: Study, points: Sequence[Point], links: Mapping[float, Link]) -> None:
        self.study, self.points = study, {point.detector: point for point in points}
        self.value, self.frames = points[0].value, points[0].frames
        self.has_blocks = points[0].blocks is not None
        self.link = (
            links.get(self.value) or links_along(study.scenario, study.options.axis, [self.value])[self.value]
        )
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
        """Without blocks only a whole point tells a small difference, so it may take a tenth of the study."""
        if self.has_blocks:
            return min(MOST_FRAMES, max(FEWEST_FRAMES, FIRST_ENTRIES // self.entries))
        return max(batch_size(self.link), study_frames // 10)

    def _methods(self, names: Sequence[str], frames: int) -> dict[str, Method]:
        """By their stored names, which may have lacked or had the mark of an edit."""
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
        groups[point.value, point.frames, point.blocks is None].append(point)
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
