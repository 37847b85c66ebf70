"""One detector's errors over another's on the same frames, with a 95% interval for that ratio.

A frame that is hard for one detector is hard for the other, so the ratio is far more certain than either
rate. To pair the frames later, even across studies, a point keeps its errors in *blocks* of frames. The
first blocks are single frames, and later ones grow, so a million frames take under a thousand.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from unrolled.evaluation.intervals import ALPHA

BLOCKS_OF_A_SIZE = 64  # after so many, the size doubles


class Ratio(NamedTuple):
    """A ratio at one `value` of the axis: `errors` over `reference_errors`, both on the same `frames`.

    `low` and `high` are its 95% interval. If the reference made no errors, `ratio` and `high` are None.
    """

    value: float
    ratio: float | None
    low: float | None
    high: float | None
    errors: float
    reference_errors: float
    frames: int


def totals_of(metric: str) -> str:
    """The key of a metric's totals among a point's blocks. No metric can have that name."""
    return f"{metric}/total"


def block_of(frames: np.ndarray) -> np.ndarray:
    """The block that each frame belongs to, from the frames' numbers counted from 0."""
    doublings = np.maximum(np.frexp(frames // BLOCKS_OF_A_SIZE)[1] - 1, 0)
    return (frames >> doublings) + BLOCKS_OF_A_SIZE * doublings


def first_frame_of(block: int) -> int:
    doublings = max(block // BLOCKS_OF_A_SIZE - 1, 0)
    return (block - BLOCKS_OF_A_SIZE * doublings) << doublings


def added(blocks: np.ndarray, errors: np.ndarray, first_frame: int) -> np.ndarray:
    """The blocks [metrics, B] with the errors [metrics, F] of the next frames."""
    places = block_of(first_frame + np.arange(errors.shape[1]))
    grown = np.stack([np.bincount(places, counts) for counts in errors])
    grown[:, : blocks.shape[1]] += blocks
    return grown


def _effective_trials(ours: np.ndarray, theirs: np.ndarray, are_counts: bool) -> float:
    """How many coin tosses would tell our share of the errors of both as precisely as these blocks do."""
    both = ours + theirs
    share, weights = ours.sum() / both.sum(), both / both.sum()
    if share in (0, 1) or weights.max() == 1:  # nothing shows the scatter, so a block counts as one toss
        return float(1 / np.square(weights).sum())
    squares = np.square(ours - share * both)
    # Two detectors that have never differed still may, so one error each way is added to the scatter.
    one_error = 1.0 if are_counts or (both % 1 == 0).all() else 1e-6 * both.mean()
    scatter = squares.sum() / (1 - np.square(weights).sum()) + (share**2 + (1 - share) ** 2) * one_error**2
    # Where a few blocks hold most of the scatter, it is itself uncertain (Satterthwaite).
    unevenness = np.square(squares - squares.mean()).sum()
    freedom = min(np.count_nonzero(both) - 1, 2 * scatter**2 / unevenness if unevenness else np.inf)
    widening = special.ndtri(1 - ALPHA / 2) / special.stdtrit(freedom, 1 - ALPHA / 2)
    return max(1.0, float(widening**2 * share * (1 - share) * both.sum() ** 2 / scatter))


def _interval(ours: np.ndarray, theirs: np.ndarray, are_counts: bool) -> tuple[float, float | None]:
    """Clopper-Pearson for our share of the errors of both, as odds."""
    trials = _effective_trials(ours, theirs, are_counts)
    hits, misses = (trials * counts.sum() / (ours + theirs).sum() for counts in (ours, theirs))
    low = special.betaincinv(hits, misses + 1, ALPHA / 2) if hits else 0.0
    above_high = special.betaincinv(misses, hits + 1, ALPHA / 2) if misses else 0.0
    return float(low / (1 - low)), float((1 - above_high) / max(above_high, 1e-300)) if misses else None


def shared_blocks(frames: int, reference_frames: int) -> int | None:
    """How many whole blocks two points both have. None where they have the same frames, so all."""
    return None if frames == reference_frames else int(block_of(np.array(min(frames, reference_frames))))


def paired_ratio(
    value: float,
    blocks: Sequence[float],
    frames: int,
    reference: Sequence[float],
    reference_frames: int,
    are_counts: bool = False,
) -> Ratio:
    """The ratio of two detectors' errors, on the whole blocks of frames that both have run.

    With `are_counts`, the errors are events even where a block holds a fraction of one.
    """
    if (shared := shared_blocks(frames, reference_frames)) is not None:
        blocks, reference, frames = blocks[:shared], reference[:shared], first_frame_of(shared)
    errors, reference_errors = sum(blocks), sum(reference)
    low = high = None
    if frames > 1 and errors + reference_errors:
        low, high = _interval(np.array(blocks, float), np.array(reference, float), are_counts)
    ratio = errors / reference_errors if reference_errors else None
    return Ratio(value, ratio, low, high, errors, reference_errors, frames)
