"""Comparing a stored point with the same point measured again, and saying how far it has moved."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.evaluation.intervals import Rate
from unrolled.evaluation.paired import shared_blocks
from unrolled.evaluation.points import Point
from unrolled.evaluation.witness import OF_THE_LINK, have_same_frames

TOLERANCE = 1e-3  # of the typical size of a stored number
NEGLIGIBLE = 1e-6  # as a rate
THRESHOLD = "threshold"
NO_THRESHOLD = 1e3  # stands for None, far from any log odds


class Move(NamedTuple):
    """How today's result differs from a stored point, in `words`, and whether the link's frames do."""

    words: str
    is_of_the_link: bool


def comparable(point: Point, stored: Point, frames: int) -> dict[str, Tensor]:
    """By name: what a point says of its first frames, as far as the `stored` point says the same.

    That is each metric's errors in blocks of frames, and the sums in the witness. A point from before the
    blocks has only the totals of all its frames.
    """
    found: dict[str, Any] = {}
    if stored.blocks is not None and point.blocks is not None:
        blocks = shared_blocks(frames, stored.frames)
        found = {name: point.blocks[name][:blocks] for name in point.blocks if name in stored.rates}
    elif frames == stored.frames:
        found = {name: [point.rates[name].errors] for name in ("ser", "nmse") if name in stored.rates}
    if stored.witness is not None and point.witness is not None:
        found |= {
            f"its {name}": sums[:frames] for name, sums in point.witness.items() if name not in OF_THE_LINK
        }
    found[THRESHOLD] = [NO_THRESHOLD if point.threshold is None else point.threshold]
    return {name: torch.tensor(values, dtype=torch.float64) for name, values in found.items()}


def tolerance(stored: Point, name: str, values: Tensor) -> Tensor:
    """The difference in one of the `comparable` values that never counts."""
    floor = NEGLIGIBLE * stored.rates[name].total / stored.frames if name in stored.rates else TOLERANCE
    return floor + TOLERANCE * values.square().mean().sqrt()


def _widened(rate: Rate) -> tuple[float, float]:
    if rate.estimate is None or rate.low is None or rate.high is None:
        return 0, math.inf
    if not rate.estimate:
        return 0, 2 * rate.high
    return rate.low**2 / rate.estimate, rate.high**2 / rate.estimate


def are_apart(first: Rate, second: Rate) -> bool:
    """Whether two rates differ beyond any chance: their intervals stay apart at twice the width."""
    (low, high), (other_low, other_high) = _widened(first), _widened(second)
    return low > other_high or other_low > high


def has_other_frames(first: Point, second: Point) -> bool:
    """Whether two points at one value of an axis show that their links differ."""
    if first.witness is not None and second.witness is not None:
        return not have_same_frames(first.witness, second.witness)
    # The total of the missed detections counts the symbols that were sent.
    sent = {point.rates["missed"].total for point in (first, second) if "missed" in point.rates}
    return first.frames == second.frames and len(sent) > 1


def has_other_noise(first: Point, second: Point) -> bool:
    """Whether two points at one value of an axis state different σ²."""
    if first.noise_var is None or second.noise_var is None:
        return False
    return not math.isclose(first.noise_var, second.noise_var, rel_tol=TOLERANCE)


def _sizes_in_words(stored: Point, now: Point, different: Sequence[str]) -> list[str]:
    before, after = (comparable(point, stored, now.frames) for point in (stored, now))
    if "ser" not in before:
        return [f"its error rate was {stored.ser.estimate:.3g} and is now {now.ser.estimate:.3g}"]
    errors = f"{before['ser'].sum():.0f} errors and now makes {after['ser'].sum():.0f}"
    words = [f"on the first {now.frames:,} frames it made {errors}"]
    if "nmse" in before and before["nmse"].sum() and after["nmse"].sum():
        decibels = 10 * math.log10(after["nmse"].sum() / before["nmse"].sum())
        words.append(f"its NMSE differs by {decibels:+.2g} dB")
    if THRESHOLD in different:
        thresholds = [
            "none" if point.threshold is None else f"{point.threshold:.3g}" for point in (stored, now)
        ]
        words.append("its threshold was {} and is now {}".format(*thresholds))
    elif different and not {"ser", "nmse"} & set(different):
        old, new = before[different[0]], after[different[0]]
        words.append(f"{different[0]} differs by {(new - old).norm() / max(new.norm(), old.norm()):.1%}")
    return words


def move_of(axis: str, stored: Point, now: Point, different: Sequence[str], is_of_the_link: bool) -> Move:
    """The move from a stored point to today's. `different` names the `comparable` values that differ."""
    words = _sizes_in_words(stored, now, different)
    if is_of_the_link:
        noise = (
            f", with σ² = {now.noise_var:.3g} for {stored.noise_var:.3g}"
            if has_other_noise(stored, now)
            else ""
        )
        words.insert(0, f"the link draws other frames{noise}")
    return Move(f"{now.detector} has moved at {axis}={now.value:g} ({'; '.join(words)})", is_of_the_link)
