"""Counting errors, in constant memory."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from unrolled.common.threads import map_in_threads
from unrolled.evaluation.intervals import Rate, Sums, of_a_ratio, of_a_share, of_events, rate_of
from unrolled.evaluation.packets import PACKET_METRICS, count_packets
from unrolled.evaluation.roc import AT_THRESHOLD, EER, Roc, RocTally, Threshold
from unrolled.kinds.base import Kind
from unrolled.kinds.estimate import METRICS, Doubts, Estimate, count_errors
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link

FEW_FRAMES, BURST = 5, 5  # frames, and errors in the worst one


def metric_names(kind: Kind, false_alarm_rate: float | None = None) -> dict[str, str]:
    """All that a study on this kind of link measures, with its name in tables and figures."""
    names = {**kind.metrics, **(PACKET_METRICS if kind.has_packets else {})}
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

    def __init__(self, metrics: Iterable[str] = METRICS, threshold: Threshold | None = None) -> None:
        self.metrics, self.threshold, self.scores = list(metrics), threshold, RocTally()
        self.frames = self.flagged = 0
        self.suspects: Counter[str] | None = None  # by cause
        self.expected_errors: float | None = None
        self.worst_frames: list[int] = []  # their errors, the most first
        self._sums = np.zeros((len(self.metrics), 2))
        self._products = np.zeros((len(self.metrics), 2, 2))

    @classmethod
    def for_study(cls, link: Link, threshold: Threshold | None = None) -> "Tally":
        kind = kind_of(link)
        return cls([*kind.metrics, *(PACKET_METRICS if kind.has_packets else ())], threshold)

    def add(self, truth: Tensor, decisions: Tensor, mean: Tensor) -> None:
        """Count a batch. The three tensors are [F, K, J]."""
        self._accumulate(count_errors(truth, decisions, mean), Doubts())

    def count(self, kind: Kind, frames: Any, estimate: Estimate) -> None:
        self._accumulate(kind.count(frames, estimate), estimate.doubts)

    def count_all(self, link: Link, frames: Any, estimate: Estimate) -> None:
        """Also the packets and the ROC, for a tally that is `for_study`."""
        kind = kind_of(link)

        def count_errors() -> None:
            counts = kind.count(frames, estimate)
            packets = count_packets(link, frames, estimate) if kind.has_packets else {}
            self._accumulate({**counts, **packets}, estimate.doubts)

        def count_scores() -> None:
            self.scores.add(*kind.roc_scores(frames, estimate))

        map_in_threads(
            lambda count: count(), [count_errors, count_scores] if kind.has_roc else [count_errors]
        )

    def roc(self) -> Roc | None:
        return self.scores.roc() if self.scores.frames else None

    def _accumulate(self, by_metric: Mapping[str, np.ndarray], doubts: Doubts) -> None:
        counts = np.array([by_metric[metric] for metric in self.metrics])
        if not np.isfinite(counts).all():
            raise FloatingPointError("it returned NaN or infinity")
        self.frames += counts.shape[2]
        self.flagged += doubts.flagged
        if doubts.suspects is not None:
            self.suspects = Counter(self.suspects) + Counter(doubts.suspects)
        if doubts.expected_errors is not None:
            self.expected_errors = (self.expected_errors or 0.0) + doubts.expected_errors
        by_frame = np.sort(np.concatenate([self.worst_frames, counts[0, 0]]))
        self.worst_frames = by_frame[::-1][:FEW_FRAMES].astype(int).tolist()
        self._sums += counts.sum(-1)
        self._products += np.einsum("maf,mbf->mab", counts, counts)

    @property
    def errors(self) -> int:
        return int(self._sums[0, 0])

    def rate(self, metric: str) -> Rate:
        if metric == EER:
            return self.scores.equal_error_rate()
        if metric in AT_THRESHOLD:
            assert self.threshold is not None
            return self.scores.rate_at(AT_THRESHOLD[metric], self.threshold.position)
        place = self.metrics.index(metric)
        count, total = map(float if metric == "nmse" else int, self._sums[place])
        is_ratio = metric == "nmse" or (metric == "ser_sent" and count > total / 2)
        interval = of_events if metric == "false_packets" else of_a_ratio if is_ratio else of_a_share
        return rate_of(Sums(self.frames, count, total, self._products[place]), interval)

    def rates(self) -> dict[str, Rate]:
        of_scores = [EER, *(AT_THRESHOLD if self.threshold is not None else ())] if self.scores.frames else []
        return {metric: self.rate(metric) for metric in (*self.metrics, *of_scores)}
