"""Missed detections against false alarms, at every threshold on a user's activity."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

# In log odds: fine near even odds, and out to where float32 rounds a probability to 1.
THRESHOLDS = np.concatenate(
    [np.arange(-15, -3, 0.25), np.arange(-3, 3, 0.05), np.arange(3, 15.1, 0.25)]
).round(2)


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


def histogram(is_active: Tensor, activity: Tensor) -> np.ndarray:
    """How many silent and how many active users lie between each two thresholds, [2, thresholds + 1]."""
    places = np.searchsorted(1 / (1 + np.exp(-THRESHOLDS)), activity.detach().cpu().numpy())
    sides = (places[is_active.cpu().numpy() == side] for side in (False, True))
    return np.array([np.bincount(side, minlength=len(THRESHOLDS) + 1) for side in sides])


def roc_of(counts: np.ndarray) -> Roc:
    """From a sum of `histogram`s."""
    below, (silent, active) = counts.cumsum(1)[:, :-1], counts.sum(1).tolist()
    return Roc(THRESHOLDS.tolist(), below[1].tolist(), (silent - below[0]).tolist(), active, silent)
