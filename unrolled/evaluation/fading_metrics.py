"""Counting a receiver's errors: in the data slots, in its channels, and at every threshold on activity."""

from typing import Any, NamedTuple

import numpy as np

from unrolled.detector.outputs import Estimate
from unrolled.evaluation.metrics import METRICS, SAME_SYMBOL, Tally, count_plainly
from unrolled.link.frames import DATA, PILOTS, FadingFrames

FADING_METRICS = {
    PILOTS: {**METRICS, "ser": "activity error rate", "nmse": "channel NMSE"},
    DATA: {**METRICS, "nmse": "channel NMSE", "ser_sent": "errors over symbols sent"},
}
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


class FadingTally(Tally):
    def __init__(self, payload: str) -> None:
        super().__init__(FADING_METRICS[payload])
        self._scores = np.zeros((2, len(THRESHOLDS) + 1), np.int64)  # of silent and of active users

    def count(self, frames: FadingFrames, estimate: Estimate) -> None:
        assert estimate.activity is not None
        truth, decisions, channel, mean, activity = (
            values.detach().cpu().resolve_conj().numpy()
            for values in (frames.symbols, estimate.symbols, frames.channel, estimate.mean, estimate.activity)
        )
        if not np.isfinite(activity).all():
            raise FloatingPointError("it returned NaN or infinity")
        is_active = truth != 0
        if frames.payload == DATA:  # one decision on activity for each frame
            truth, decisions = truth[..., 1:], decisions[..., 1:]
            is_active, activity = is_active[..., 0], activity.mean(2)
        rows = dict(zip(METRICS, count_plainly(truth, decisions, decisions, SAME_SYMBOL), strict=True))
        energies = (np.abs(values.astype(np.complex128)) ** 2 for values in (mean - channel, channel))
        rows["nmse"] = np.array([values.reshape(len(truth), -1).sum(1) for values in energies])
        rows["ser_sent"] = np.array([rows["ser"][0], rows["missed"][1]])
        self._accumulate(np.array([rows[metric] for metric in self.metrics]), estimate.doubts)
        places = np.searchsorted(1 / (1 + np.exp(-THRESHOLDS)), activity)
        for kind, scores in enumerate(self._scores):
            scores += np.bincount(places[is_active == kind], minlength=len(scores))

    def roc(self) -> Roc:
        below, (silent, active) = self._scores.cumsum(1)[:, :-1], self._scores.sum(1).tolist()
        return Roc(THRESHOLDS.tolist(), below[1].tolist(), (silent - below[0]).tolist(), active, silent)


def tally_for(source: Any) -> Tally:
    """An empty one for a link, or for its frames."""
    return FadingTally(source.payload) if hasattr(source, "payload") else Tally()
