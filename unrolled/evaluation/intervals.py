"""95% confidence intervals that take the frame as the unit, since errors cluster within one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

ALPHA = 0.05
NEGLIGIBLE = 1e-6  # a lower end this far below the estimate says no more than 0


class Rate(NamedTuple):
    """`errors` over `total` with its 95% interval. None where `total` is 0, or the frames show no end."""

    estimate: float | None
    low: float | None
    high: float | None
    errors: float
    total: float


class Sums(NamedTuple):
    """Sums over the frames of a ratio's numerator and denominator."""

    frames: int
    errors: float
    total: float
    products: np.ndarray  # [2, 2]

    @property
    def estimate(self) -> float:
        return self.errors / self.total

    @property
    def variance(self) -> float:
        """The variance of a ratio of sums, from how the frames scatter around it."""
        direction = np.array([1, -self.estimate])
        scatter = max(float(direction @ self.products @ direction), 0.0)
        return scatter / self.total**2 * self.frames / max(self.frames - 1, 1)

    @property
    def even_frames(self) -> float:
        """How many frames of equal totals would weigh as these do (Kish). A frame without a total is none."""
        return float(min(self.frames, self.total**2 / self.products[1, 1] + 1e-9))

    @property
    def student(self) -> float:
        return float(special.stdtrit(max(self.frames - 1, 1), 1 - ALPHA / 2))

    @property
    def widening(self) -> float:
        """The variance is itself an estimate, so the trials count for this share only."""
        return (special.ndtri(1 - ALPHA / 2) / self.student) ** 2


def of_a_share(sums: Sums) -> tuple[float, float]:
    """Clopper-Pearson on the number of independent trials that would give this variance."""
    estimate, trials = sums.estimate, float(sums.frames)
    if estimate == 0:
        # Nothing shows how errors would cluster, so this bounds the share of frames with any.
        return 0.0, 1 - ALPHA ** (1 / min(sums.even_frames, sums.total))
    if sums.variance > 1e-12 * estimate**2:
        trials = min(sums.total, sums.widening * estimate * (1 - estimate) / sums.variance)
    hits = estimate * trials
    low = special.betaincinv(hits, trials - hits + 1, ALPHA / 2)
    high = special.betaincinv(hits + 1, trials - hits, 1 - ALPHA / 2) if estimate < 1 else 1.0
    return float(low) if low > NEGLIGIBLE * estimate else 0.0, float(high)


def of_events(sums: Sums) -> tuple[float, float]:
    """For so many events a frame: Poisson's, on the number of frames that would give this variance."""
    if sums.estimate == 0:
        return 0.0, -math.log(ALPHA) / min(sums.even_frames, sums.total)
    frames = min(sums.total, sums.widening * sums.estimate / sums.variance) if sums.variance else sums.total
    events = sums.estimate * frames
    low, high = special.gammaincinv([events, events + 1], [ALPHA / 2, 1 - ALPHA / 2]) / frames
    return float(low), float(high)


def of_a_ratio(sums: Sums) -> tuple[float, float | None]:
    """Student's on a log scale, for what is no share of a whole."""
    if not sums.estimate:  # nothing shows how large an error would be
        return 0.0, None
    factor = math.exp(sums.student * math.sqrt(sums.variance) / sums.estimate)
    return sums.estimate / factor, sums.estimate * factor


def rate_of(sums: Sums, interval: Callable[[Sums], tuple[float, float | None]] = of_a_share) -> Rate:
    if sums.total == 0:
        return Rate(None, None, None, sums.errors, sums.total)
    if sums.frames == 1 and sums.errors:  # it shows nothing of how frames scatter
        return Rate(sums.estimate, None, None, sums.errors, sums.total)
    return Rate(sums.estimate, *interval(sums), sums.errors, sums.total)


def _of_a_small_share(sums: Sums) -> tuple[float, float | None]:
    """The interval for errors that may exceed their total, once they come near it."""
    return (of_a_ratio if sums.errors > sums.total / 2 else of_a_share)(sums)


INTERVALS = {
    "share": of_a_share,
    "ratio": of_a_ratio,
    "events": of_events,
    "share-if-small": _of_a_small_share,
}
