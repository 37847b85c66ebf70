"""More layers for the frames that have not converged."""

from collections.abc import Callable
from typing import Any

import numpy as np

from unrolled.common.causes import Cause
from unrolled.detector.stack import UnrolledDetector
from unrolled.files.captures.capture import Capture
from unrolled.kinds.base import Arrays, Kind

DOUBLINGS = 3
PROGRESS = 0.9  # a frame goes on while twice the layers cut its expected errors to this share


def until_converged(
    capture: Capture, run: Callable[[Capture, Any], Arrays], detector: UnrolledDetector, kind: Kind
) -> Arrays:
    """A deeper result replaces a frame's only if it is not suspect, or clearly expects fewer errors."""
    results, layers = run(capture, detector), len(detector.layers)
    frames = np.flatnonzero(
        results["suspect"] if kind.may_converge_later else results["cause"] == Cause.UNSETTLED
    )
    for depth in (layers * 2**doubling for doubling in range(1, DOUBLINGS + 1)):
        if not len(frames):
            break
        deeper = run(capture.of_frames(frames), detector.at_depth(depth))
        is_better = ~deeper["suspect"]
        if "expected_errors" in results:
            is_better |= ~deeper["diverged"] & (
                deeper["expected_errors"] < PROGRESS * results["expected_errors"][frames]
            )
        for name, values in deeper.items():
            results[name][frames[is_better]] = values[is_better]
        if is_better.any():
            capture.notes.append(
                f"{is_better.sum()} of the frames went on to {depth} layers. --layers fixes the depth"
            )
        frames = frames[(is_better & deeper["suspect"]) | (deeper["cause"] == Cause.UNSETTLED)]
    return results
