"""Missed detections against false alarms, at every threshold on a user's activity."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from unrolled.evaluation.intervals import Rate, Sums, rate_of
from unrolled.kinds.estimate import compiled_counter

# In log odds: fine near even odds, and out to where float32 rounds a probability to 0 and to 1.
RANGES = (-103, -15, 0.5), (-15, -3, 0.25), (-3, 3, 0.05), (3, 16.6, 0.25)
THRESHOLDS = np.concatenate([np.arange(*steps) for steps in RANGES]).round(2)
TIED = 1.5  # times the wanted false alarms: so many between two thresholds are scores that tie
FEW_ALARMS = 20  # too few to tell
BOUNDS = 1 / (1 + np.exp(-THRESHOLDS))  # as probabilities
FALSE_ALARMS, MISSED = 0, 1
EER, AT_THRESHOLD = "eer", {"missed_at_threshold": MISSED, "false_alarm_at_threshold": FALSE_ALARMS}


class Roc(NamedTuple):
    """The errors if a user is called active above each threshold on its log odds."""

    thresholds: list[float]
    missed: list[int]
    false_alarms: list[int]
    active: int
    silent: int

    @property
    def fewest_errors(self) -> int:
        return min(map(sum, zip(self.missed, self.false_alarms, strict=True)))


class Threshold(NamedTuple):
    """What gives a false-alarm rate. It has no `log_odds` where only breaking ties at random gives it."""

    position: float  # as in `RocTally`
    log_odds: float | None


def moments_plainly(is_active: np.ndarray, activity: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Count two arrays [F, decisions] into moments [side, 3, T + 2]. The kernel does the same.

    The sides are the silent users' false alarms and the active users' misses. At each of the T `bounds`, and
    below and above them all, it gives the sums over the frames of these errors, of their squares, and of
    their products with the side's users.
    """
    frames, bins = len(activity), len(bounds) + 2
    places = (
        np.searchsorted(bounds, activity) + 1 + bins * ((is_active != 0) + 2 * np.arange(frames)[:, None])
    )
    below = np.bincount(places.ravel(), minlength=frames * 2 * bins).reshape(frames, 2, bins).cumsum(2, float)
    users = below[..., -1:]
    errors = np.stack([users[:, 0] - below[:, 0], below[:, 1]], axis=1)
    return np.stack([errors.sum(0), (errors * errors).sum(0), (errors * users).sum(0)], axis=1)


def errors_at(threshold: Threshold, is_active: Tensor, activity: Tensor) -> np.ndarray:
    """Each frame's false alarms and misses at a threshold, [side, F], as `RocTally.rate_at` sums them."""
    truth = is_active.detach().cpu().flatten(1).numpy() != 0
    scores = activity.detach().cpu().flatten(1).float().numpy().astype(float)
    place = min(int(threshold.position), len(THRESHOLDS))
    lower, upper = np.concatenate([[-np.inf], BOUNDS, [np.inf]])[place : place + 2]
    share = threshold.position - place  # of the time, the upper one counts
    silence = (1 - share) * (scores <= lower) + share * (scores <= upper)
    return np.stack([((1 - silence) * ~truth).sum(1), (silence * truth).sum(1)])


class RocTally:
    """Running sums for every threshold.

    A *position* counts the thresholds from 0, where every user is called active. A fraction stands for taking
    the thresholds on both sides of it in turn, at random. That reaches any false-alarm rate, even with ties.
    """

    def __init__(self) -> None:
        self.frames, self._moments = 0, np.zeros((2, 3, len(THRESHOLDS) + 2))

    def add(self, is_active: Tensor, activity: Tensor) -> None:
        truth, scores = (values.detach().cpu().flatten(1) for values in (is_active, activity))
        arrays = truth.long().contiguous().numpy(), scores.float().contiguous().numpy(), BOUNDS
        self.frames += len(truth)
        self._moments += (compiled_counter("roc_moments", truth.numel()) or moments_plainly)(*arrays)

    @property
    def _totals(self) -> np.ndarray:
        """The silent and the active users."""
        return self._moments[:, 0].max(1)

    def roc(self) -> Roc:
        (false_alarms, missed), (silent, active) = (
            self._moments[:, 0, 1:-1].astype(int).tolist(),
            self._totals,
        )
        return Roc(THRESHOLDS.tolist(), missed, false_alarms, int(active), int(silent))

    def _rate(self, side: int, place: int) -> Rate:
        (count, squares, mixed), (total, of_users) = (
            self._moments[side, :, place],
            self._moments[side, :2].max(1),
        )
        return rate_of(
            Sums(self.frames, float(count), float(total), np.array([[squares, mixed], [mixed, of_users]]))
        )

    def _intervals(self, side: int) -> np.ndarray:
        """The intervals at every position, [positions, 2]. Many have the same counts."""
        _, places, kinds = np.unique(self._moments[side], axis=1, return_index=True, return_inverse=True)
        return np.array([self._rate(side, place)[1:3] for place in places])[kinds.ravel()]

    def rate_at(self, side: int, position: float) -> Rate:
        place = min(int(position), len(THRESHOLDS))
        lower, upper, share = self._rate(side, place), self._rate(side, place + 1), position - place
        return Rate._make(
            None if first is None or second is None else first + share * (second - first)
            for first, second in zip(lower, upper, strict=True)
        )

    def position_of(self, false_alarm_rate: float) -> float:
        """Where the false alarms fall to this rate."""
        return _crossing(self._moments[FALSE_ALARMS, 0] - false_alarm_rate * self._totals[FALSE_ALARMS])

    def threshold_for(self, false_alarm_rate: float) -> "Threshold":
        position, alarms = self.position_of(false_alarm_rate), self._moments[FALSE_ALARMS, 0]
        place, wanted = min(int(position), len(THRESHOLDS)), false_alarm_rate * self._totals[FALSE_ALARMS]
        is_tied = alarms[place] - alarms[place + 1] > max(TIED * wanted, FEW_ALARMS)
        if is_tied or not 1 <= position <= len(THRESHOLDS):
            return Threshold(position, None)
        return Threshold(position, float(np.interp(position - 1, np.arange(len(THRESHOLDS)), THRESHOLDS)))

    def equal_error_rate(self) -> Rate:
        """The rate where the two rates cross, with the misses there as its errors.

        Its interval is where their intervals' lower ends cross, and their upper ends.
        """
        if not self._totals.all():
            return Rate(None, None, None, 0, 0)
        false_alarms, missed = self._moments[:, 0] / self._totals[:, None]
        rate = self.rate_at(MISSED, _crossing(false_alarms - missed))
        if self.frames == 1:
            return rate._replace(low=None, high=None)
        ends = np.array([self._intervals(side) for side in (FALSE_ALARMS, MISSED)])
        low, high = (_height_of_crossing(*ends[..., end]) for end in (0, 1))
        return rate._replace(low=min(low, rate.estimate or 0), high=max(high, rate.estimate or 0))


def _crossing(falling: np.ndarray) -> float:
    """The first position at which it is down to 0."""
    place = int(np.argmax(falling <= 0))
    return place and place - float(falling[place] / (falling[place] - falling[place - 1]))


def _height_of_crossing(falling: np.ndarray, rising: np.ndarray) -> float:
    return float(np.interp(_crossing(falling - rising), np.arange(len(rising)), rising))
