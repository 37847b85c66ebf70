"""Counting errors, and confidence intervals that take the frame as the unit."""

import math
from typing import NamedTuple

import numba
import numpy as np
import torch
from scipy import special
from torch import Tensor

METRICS = {
    "ser": "SER",
    "uer": "user error rate",
    "missed": "missed detections",
    "false_alarm": "false alarms",
    "nmse": "NMSE",
}
ALPHA = 0.05
SAME_SYMBOL = 1e-8  # squared distance: decisions may come in another precision than the truth


class Rate(NamedTuple):
    """`errors` over `total` with its 95% interval. The estimate is None where `total` is 0."""

    estimate: float | None
    low: float | None
    high: float | None
    errors: float
    total: float


@numba.njit(cache=True, nogil=True)
def _count(truth: np.ndarray, decisions: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each frame's numerator and denominator for each metric, [metrics, 2, F]."""
    frames, users, slots = truth.shape
    counts = np.empty((5, 2, frames))
    for frame in range(frames):
        wrong = wrong_users = missed = false_alarms = active = 0
        error = energy = 0.0
        for user in range(users):
            wrong_before = wrong
            for slot in range(slots):
                sent, decided = truth[frame, user, slot], decisions[frame, user, slot]
                gap, miss = decided - sent, mean[frame, user, slot] - sent
                power = sent.real**2 + sent.imag**2
                is_active, decided_active = power > 0, decided.real**2 + decided.imag**2 > 0
                wrong += gap.real**2 + gap.imag**2 > SAME_SYMBOL
                active += is_active
                missed += is_active > decided_active
                false_alarms += decided_active > is_active
                error += miss.real**2 + miss.imag**2 + 0 * gap.real  # NaN in either must show
                energy += power
            wrong_users += wrong > wrong_before
        for metric, count in enumerate((wrong, wrong_users, missed, false_alarms)):
            counts[metric, 0, frame] = count
        for metric, total in enumerate((users * slots, users, active, users * slots - active)):
            counts[metric, 1, frame] = total
        counts[4, 0, frame], counts[4, 1, frame] = error, energy
    return counts


class Tally:
    """Running sums over frames, in constant memory."""

    def __init__(self) -> None:
        self.frames = self.flagged = 0
        self._sums = np.zeros((len(METRICS), 2))
        self._products = np.zeros((len(METRICS), 2, 2))

    def add(self, truth: Tensor, decisions: Tensor, mean: Tensor, flagged: int = 0) -> None:
        """Count a batch. The three tensors are [F, K, J]."""
        arrays = (
            t.detach().to("cpu", torch.complex64).resolve_conj().contiguous().numpy()
            for t in (truth, decisions, mean)
        )
        counts = _count(*arrays)
        if not np.isfinite(counts).all():
            raise FloatingPointError("it returned NaN or infinity")
        self.frames += len(truth)
        self.flagged += flagged
        self._sums += counts.sum(-1)
        self._products += np.einsum("maf,mbf->mab", counts, counts)

    @property
    def errors(self) -> int:
        return int(self._sums[0, 0])

    def rate(self, metric: str) -> Rate:
        position = list(METRICS).index(metric)
        count, total = map(float, self._sums[position])
        if total == 0:
            return Rate(None, None, None, count, total)
        estimate = count / total
        # The variance of a ratio of sums, from how the frames scatter around it.
        direction = np.array([1, -estimate])
        scatter = max(float(direction @ self._products[position] @ direction), 0.0)
        variance = scatter / total**2 * self.frames / max(self.frames - 1, 1)
        student = float(special.stdtrit(max(self.frames - 1, 1), 1 - ALPHA / 2))
        if metric == "nmse":
            factor = math.exp(student * math.sqrt(variance) / estimate) if estimate else 1.0
            return Rate(estimate, estimate / factor, estimate * factor, count, total)
        return Rate(estimate, *self._interval(estimate, variance, total, student), int(count), int(total))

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
        return float(low), float(high)
