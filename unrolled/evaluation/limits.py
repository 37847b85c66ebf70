"""How far along a study's axis a detector meets a target: the most users, or the least SNR."""

from collections.abc import Sequence
from typing import NamedTuple

from unrolled.evaluation.intervals import Rate

LEAST_ERRORS = 3  # if so many were to be expected at the target, none at all shows that it is met


def is_undecided(rate: Rate, target: float) -> bool:
    """Whether it has no errors only because it had too few chances."""
    return not rate.errors and 0 < rate.total * target < LEAST_ERRORS


class Limit(NamedTuple):
    """Where a detector's error rate crosses the target.

    Attributes:
        value: The last one measured that meets the target. None if none does, or if all from there on do.
            A value without errors counts only if it had enough frames to show the target.
        beyond: The next one, which misses it.
        low: With `high`, the measured values that enclose the crossing even by the ends of the rates' 95%
            intervals. None where no measured value is so sure.
    """

    detector: str
    value: float | None
    beyond: float | None
    low: float | None
    high: float | None


def limit_of(detector: str, curve: Sequence[tuple[float, Rate]], target: float) -> Limit:
    """Walk from a curve's better end to the first miss after a value that meets the target."""
    rates = sorted(
        ((value, rate) for value, rate in curve if rate.estimate is not None), key=lambda pair: pair[0]
    )
    rises = not rates or (rates[0][1].estimate or 0) <= (rates[-1][1].estimate or 0)
    rates = [pair for pair in (rates if rises else rates[::-1]) if not is_undecided(pair[1], target)]
    meets = [(rate.estimate or 0) <= target for _, rate in rates]
    miss = next((place for place in range(1, len(rates)) if meets[place - 1] and not meets[place]), None)
    if miss is None:
        return Limit(detector, None, None, None, None)
    ends = (
        next((value for value, rate in reversed(rates[:miss]) if (rate.high or 1) <= target), None),
        next((value for value, rate in rates[miss:] if (rate.low or 0) > target), None),
    )
    return Limit(detector, rates[miss - 1][0], rates[miss][0], *(ends if rises else ends[::-1]))


def halfway(limit: Limit, resolution: float) -> float | None:
    """The next value to measure, a multiple of the resolution. None once the limit is that sharp."""
    if limit.value is None or limit.beyond is None:
        return None
    middle = round(round((limit.value + limit.beyond) / 2 / resolution) * resolution, 12)
    if not min(limit.value, limit.beyond) < middle < max(limit.value, limit.beyond):
        return None
    return int(middle) if middle == int(middle) else middle
