"""Counting errors, and confidence intervals that take the frame as the unit."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from unrolled.evaluation.roc import Roc, histogram, roc_of
from unrolled.kinds.base import Kind
from unrolled.kinds.estimate import METRICS, Doubts, Estimate, count_errors

ALPHA = 0.05
NEGLIGIBLE = 1e-6  # a lower end this far below the estimate says no more than 0
FEW_FRAMES, BURST = 5, 5  # frames, and errors in the worst one


class Rate(NamedTuple):
    """`errors` over `total` with its 95% interval. None where `total` is 0, or one frame is all."""

    estimate: float | None
    low: float | None
    high: float | None
    errors: float
    total: float


def rests_on_few_frames(worst_frames: Sequence[int], errors: float, frames: int) -> bool:
    """Whether bursts in a few frames make up most errors. Rarer, larger ones may then not have come up."""
    few = worst_frames[: max(1, frames // 10)]
    return frames > 1 and bool(few) and few[0] >= BURST and 2 * sum(few) > errors


class Tally:
    """Running sums over frames, in constant memory."""

    def __init__(self, metrics: Iterable[str] = METRICS) -> None:
        self.metrics = list(metrics)
        self.frames = self.flagged = 0
        self.suspects: Counter[str] | None = None  # by cause
        self.expected_errors: float | None = None
        self.worst_frames: list[int] = []  # their errors, the most first
        self._scores: np.ndarray | None = None
        self._sums = np.zeros((len(self.metrics), 2))
        self._products = np.zeros((len(self.metrics), 2, 2))

    def add(self, truth: Tensor, decisions: Tensor, mean: Tensor) -> None:
        """Count a batch. The three tensors are [F, K, J]."""
        self._accumulate(count_errors(truth, decisions, mean), Doubts())

    def count(self, kind: Kind, frames: Any, estimate: Estimate) -> None:
        self._accumulate(kind.count(frames, estimate), estimate.doubts)
        if kind.has_roc:
            self._scores = histogram(*kind.roc_scores(frames, estimate)) + (
                0 if self._scores is None else self._scores
            )

    def roc(self) -> Roc | None:
        return None if self._scores is None else roc_of(self._scores)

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
        position = self.metrics.index(metric)
        count, total = map(float, self._sums[position])
        if total == 0:
            return Rate(None, None, None, count, total)
        estimate = count / total
        counts = (count, total) if metric == "nmse" else (int(count), int(total))
        if self.frames == 1 and estimate:  # it shows nothing of how frames scatter
            return Rate(estimate, None, None, *counts)
        # The variance of a ratio of sums, from how the frames scatter around it.
        direction = np.array([1, -estimate])
        scatter = max(float(direction @ self._products[position] @ direction), 0.0)
        variance = scatter / total**2 * self.frames / max(self.frames - 1, 1)
        student = float(special.stdtrit(max(self.frames - 1, 1), 1 - ALPHA / 2))
        if metric == "nmse" or (metric == "ser_sent" and estimate > 0.5):  # these are no shares of a whole
            factor = math.exp(student * math.sqrt(variance) / estimate) if estimate else 1.0
            return Rate(estimate, estimate / factor, estimate * factor, *counts)
        return Rate(estimate, *self._interval(estimate, variance, total, student), *counts)

    def _interval(
        self, estimate: float, variance: float, total: float, student: float
    ) -> tuple[float, float]:
        """Clopper-Pearson on the number of independent trials that would give this variance."""
        if estimate == 0:
            # Nothing shows how errors would cluster, so this bounds the share of frames with any.
            return 0.0, 1 - ALPHA ** (1 / self.frames)
        trials = float(self.frames)
        if variance > 1e-12 * estimate**2:
            widening = (special.ndtri(1 - ALPHA / 2) / student) ** 2
            trials = min(total, widening * estimate * (1 - estimate) / variance)
        hits = estimate * trials
        low = special.betaincinv(hits, trials - hits + 1, ALPHA / 2)
        high = special.betaincinv(hits + 1, trials - hits, 1 - ALPHA / 2) if estimate < 1 else 1.0
        return float(low) if low > NEGLIGIBLE * estimate else 0.0, float(high)
