"""Counting errors, without keeping the frames."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from unrolled.common.chunks import map_in_threads
from unrolled.evaluation import paired
from unrolled.evaluation.intervals import (
    ALPHA,
    INTERVALS,
    Rate,
    Sums,
    rate_of,
)
from unrolled.evaluation.roc import AT_THRESHOLD, EER, Roc, RocTally, Threshold, errors_at
from unrolled.evaluation.witness import Witness, extended
from unrolled.kinds.base import Kind
from unrolled.kinds.estimate import METRICS, SAME_SYMBOL, Estimate, SelfReport, by_name
from unrolled.kinds.metric import Metric, Outcome, SharedMetric
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.link.transmit.packet import is_detected

FEW_FRAMES, BURST = 5, 5  # frames, and errors in the worst one


def _by_metric(sent: Any, lost: Any, false: Any, wrong_bits: Any, bits: Any) -> dict[str, np.ndarray]:
    pairs = (lost, sent), (false, np.ones(len(sent))), (wrong_bits, bits)
    return {metric: np.array(pair, float) for metric, pair in zip(PACKET_METRICS, pairs, strict=True)}


def _coded(link: Link, frames: Any, estimate: Estimate) -> dict[str, np.ndarray]:
    bits, passed = (values.cpu() for values in link.decode(estimate))
    is_sent, length = frames.indices[..., 0] > 0, bits.shape[-1]
    wrong_bits = (
        (bits != frames.bits).sum(-1).where(is_detected(estimate.symbols.cpu()[..., link.data_slots]), length)
    )
    is_right = is_sent & passed & (wrong_bits == 0)
    by_user = is_sent, is_sent & ~is_right, passed & ~is_right, is_sent * wrong_bits, is_sent * length
    return _by_metric(*(values.sum(1).numpy() for values in by_user))


def _uncoded(link: Link, frames: Any, estimate: Estimate) -> dict[str, np.ndarray]:
    """Wrong symbols are few, so only they are looked at closely."""
    constellation, slots = link.constellation, link.data_slots if link.pilots else slice(None)
    indices, truth, decided = (
        values.detach().resolve_conj().cpu().numpy()[..., slots]
        for values in (frames.indices, frames.symbols, estimate.symbols)
    )
    count, users, length = indices.shape
    places = np.flatnonzero(decided != truth)
    places = places[np.abs(decided.take(places) - truth.take(places)) ** 2 > SAME_SYMBOL]
    true, found = torch.from_numpy(indices.take(places)), torch.from_numpy(decided.take(places))
    found = constellation.nearest(found.to(torch.complex64))
    flipped = (constellation.bits_of_indices(true) != constellation.bits_of_indices(found)).sum(-1)
    wrong_bits = flipped.where(found > 0, constellation.bits) * (true > 0)

    symbols_sent = (indices > 0).astype(np.float32).reshape(-1, length) @ np.ones(length, np.float32)
    wrong_users = np.unique(places // length)
    lost, false = (
        np.bincount(wrong_users[side] // users, minlength=count)
        for side in (symbols_sent[wrong_users] > 0, symbols_sent[wrong_users] == 0)
    )
    by_frame = symbols_sent.reshape(count, users)
    return _by_metric(
        np.count_nonzero(by_frame, axis=1),
        lost,
        false,
        np.bincount(places // (users * length), wrong_bits.numpy(), count),
        constellation.bits * by_frame.sum(1),
    )


def count_packets(link: Link, frames: Any, estimate: Estimate) -> dict[str, np.ndarray]:
    """Each frame's numerator and denominator, [2, F]. All bits of a missed symbol or user count as wrong."""
    return (_coded if link.packet else _uncoded)(link, frames, estimate)


def _count(outcome: Outcome) -> dict[str, np.ndarray]:
    return count_packets(outcome.link, outcome.frames, outcome.estimate)


PACKET_METRICS = by_name(  # in the order of `_by_metric`
    SharedMetric("packet_loss", _count, "packet loss", "share"),
    SharedMetric("false_packets", _count, "false packets a frame", "events"),
    SharedMetric("ber", _count, "BER", "share"),
)


def _of_a_study(kind: Kind) -> dict[str, Metric]:
    return {**(PACKET_METRICS if kind.has_packets else {}), **kind.study_metrics}


def metric_names(kind: Kind, false_alarm_rate: float | None = None) -> dict[str, str]:
    """All that every study on this kind of link measures, with its label in tables and figures."""
    names = kind.labels | {name: metric.label for name, metric in _of_a_study(kind).items()}
    names |= {EER: "equal-error rate"} if kind.has_roc else {}
    if false_alarm_rate is not None:
        words = f"missed at {100 * false_alarm_rate:g}% false alarms", "false alarms at that threshold"
        names |= dict(zip(AT_THRESHOLD, words, strict=True))
    return names


def rests_on_few_frames(worst_frames: Sequence[int], errors: float, frames: int) -> bool:
    """Whether bursts in a few frames make up most errors. Rarer, larger ones may then not have come up."""
    few = worst_frames[: max(1, frames // 10)]
    return frames > 1 and bool(few) and few[0] >= BURST and 2 * sum(few) > errors


class Tally:
    """Running sums over frames. The `threshold` is on the activity."""

    def __init__(
        self, metrics: Iterable[Metric] = METRICS.values(), threshold: Threshold | None = None
    ) -> None:
        self.metrics, self.threshold, self.scores = by_name(*metrics), threshold, RocTally()
        self.frames = self.flagged = 0
        self.suspects: Counter[str] | None = None  # by cause
        self.expected_errors: float | None = None
        self.worst_frames: list[int] = []  # their errors, the most first
        self.latest_errors = np.zeros(0)  # of each frame in the latest batch
        self.witness: Witness = {}
        self._sums = np.zeros((len(self.metrics), 2))
        self._products = np.zeros((len(self.metrics), 2, 2))
        self._blocks = np.zeros((2 * len(self.metrics), 0))  # each metric's errors, and then its total
        self._threshold_blocks = np.zeros((2, 0))  # false alarms and misses
        self._is_share = dict.fromkeys(self.metrics, True)  # by its counts so far

    @classmethod
    def for_study(
        cls, link: Link, threshold: Threshold | None = None, users_metrics: Iterable[Metric] = ()
    ) -> "Tally":
        kind = kind_of(link)
        return cls([*kind.metrics.values(), *_of_a_study(kind).values(), *users_metrics], threshold)

    def add(self, truth: Tensor, decisions: Tensor, mean: Tensor) -> None:
        """Count a batch of symbols. The three tensors are [F, K, J]."""
        self.count(Outcome(Kind(), None, SimpleNamespace(symbols=truth), Estimate(decisions, mean)))

    def count(self, outcome: Outcome) -> None:
        counts = {name: metric.count(outcome) for name, metric in self.metrics.items()}
        for name, (errors, totals) in counts.items():
            self._is_share[name] &= errors.dtype.kind == "i" and bool((errors <= totals).all())
        self._accumulate(np.array(list(counts.values()), float), outcome.estimate.report)

    def count_with_roc(self, outcome: Outcome) -> None:
        @torch.no_grad()  # in each thread
        def count(is_roc: bool) -> None:
            if is_roc:
                self._count_scores(*outcome.kind.roc_scores(outcome.frames, outcome.estimate))
            else:
                self.count(outcome)

        map_in_threads(count, [False, True] if outcome.kind.has_roc else [False])
        self.witness = extended(self.witness, outcome)

    def _count_scores(self, is_active: Tensor, activity: Tensor) -> None:
        if self.threshold is not None:
            errors = errors_at(self.threshold, is_active, activity)
            self._threshold_blocks = paired.added(self._threshold_blocks, errors, self.scores.frames)
        self.scores.add(is_active, activity)

    def roc(self) -> Roc | None:
        return self.scores.roc() if self.scores.frames else None

    def _accumulate(self, counts: np.ndarray, report: SelfReport) -> None:
        """`counts` are [metrics, 2, F]."""
        self._blocks = paired.added(self._blocks, counts.reshape(-1, counts.shape[2]), self.frames)
        self.frames += counts.shape[2]
        self.latest_errors = counts[0, 0]
        self.flagged += report.flagged
        if report.suspects is not None:
            self.suspects = Counter(self.suspects) + Counter(report.suspects)
        if report.expected_errors is not None:
            self.expected_errors = (self.expected_errors or 0.0) + report.expected_errors
        by_frame = np.sort(np.concatenate([self.worst_frames, counts[0, 0]]))
        self.worst_frames = by_frame[::-1][:FEW_FRAMES].astype(int).tolist()
        self._sums += counts.sum(-1)
        self._products += np.einsum("maf,mbf->mab", counts, counts)

    @property
    def errors(self) -> int:
        return int(self._sums[0, 0])

    def blocks(self) -> dict[str, list[float]]:
        """Each metric's errors in the blocks of `paired`, as integers if they are.

        The totals of a user's metric are there too, since they may depend on the detector.
        """
        blocks = {}
        for (name, metric), errors, totals in zip(
            self.metrics.items(), self._blocks[::2], self._blocks[1::2], strict=True
        ):
            blocks[name] = errors
            if not isinstance(metric, SharedMetric):
                blocks[paired.totals_of(name)] = totals
        if self.threshold is not None:
            blocks |= {name: self._threshold_blocks[side] for name, side in AT_THRESHOLD.items()}
        return {
            name: (sums.astype(int) if (sums % 1 == 0).all() else sums).tolist()
            for name, sums in blocks.items()
        }

    def over(self, reference: "Tally") -> paired.Ratio:
        """The errors over those of another detector on the same frames."""
        ours, theirs = self.blocks()["ser"], reference.blocks()["ser"]
        return paired.paired_ratio(0, ours, self.frames, theirs, reference.frames)

    def rate(self, metric: str) -> Rate:
        if metric == EER:
            return self.scores.equal_error_rate()
        if metric in AT_THRESHOLD:
            assert self.threshold is not None
            return self.scores.rate_at(AT_THRESHOLD[metric], self.threshold.position)
        place, interval = list(self.metrics).index(metric), self._interval(metric)
        errors, total = (
            int(sums) if interval != "ratio" and sums.is_integer() else sums
            for sums in self._sums[place].tolist()
        )
        return rate_of(Sums(self.frames, errors, total, self._products[place]), INTERVALS[interval])

    def _interval(self, metric: str) -> str:
        return self.metrics[metric].interval or ("share" if self._is_share[metric] else "ratio")

    def as_counts(self, metric: str) -> Rate:
        """The rate, with errors that a budget can go by. A ratio gets as many as would be as precise."""
        rate = self.rate(metric)
        if metric not in self.metrics or self._interval(metric) != "ratio":
            return rate
        if not rate.estimate or rate.high is None:
            return rate._replace(errors=0, total=0)
        errors = (special.ndtri(1 - ALPHA / 2) / max(math.log(rate.high / rate.estimate), 1e-9)) ** 2
        return rate._replace(errors=errors, total=errors / rate.estimate)

    def rates(self) -> dict[str, Rate]:
        of_scores = [EER, *(AT_THRESHOLD if self.threshold is not None else ())] if self.scores.frames else []
        return {metric: self.rate(metric) for metric in (*self.metrics, *of_scores)}
