"""A metric: what a study counts in each frame."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from unrolled.common.checks import InputError, require_choice
from unrolled.common.tensors import as_dense_tensor
from unrolled.detector.readout.detection import Detection

INTERVALS = ("share", "ratio", "events", "share-if-small")
MAX_WHOLE_FLOAT = 2**16  # a larger float32 may be whole by its rounding alone


@dataclass
class Outcome:
    """One detector's result on one batch, as the `Estimate` that its `kind` of link made of it."""

    kind: Any
    link: Any
    frames: Any
    estimate: Any
    counted: dict[Callable[..., Any], Mapping[str, np.ndarray]] = field(default_factory=dict)


@dataclass(frozen=True)
class Metric:
    """A rate that a study measures: the sum of the frames' errors over the sum of their totals.

    Args:
        name: Its key in a point's `rates`, in results.csv and in TensorBoard, and its figure's file name.
        function: From a detector's result and the frames to two tensors [F], neither negative: each frame's
            errors, and its total. The result always has `symbols` [F, K, J]. The frames are a link's `draw`.
        label: For tables and figures. By default the name.
        interval: "share" where the errors are some of the total, "events" for a count with no upper limit,
            or "ratio" for anything else, such as energies. By default it is "share" for as long as the counts
            are whole and no frame has more errors than its total, and else "ratio".

    Example:
        >>> import torch
        >>> import unrolled
        >>> def frame_errors(out, frames):
        ...     wrong = (out.symbols != frames.symbols).flatten(1).any(1)
        ...     return wrong, torch.ones_like(wrong)
        >>> metric = unrolled.Metric("frame_error", frame_errors, label="frame error rate")
        >>> results = unrolled.evaluate(["paper"], metrics=[metric], max_frames=20, progress=False)
        >>> results.points[0].rates["frame_error"].total
        20
    """

    name: str
    function: Callable[..., Any]
    label: str = ""
    interval: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not re.fullmatch(r"\w[\w -]{0,79}", self.name):
            raise InputError(
                f"a metric's name also names files, so it takes letters, digits, spaces, _ and -; "
                f"got {self.name!r:.60}"
            )
        if not callable(self.function) or isinstance(self.function, type):
            raise InputError(
                f"the metric {self.name} needs a function of (out, frames), got {self.function!r:.60}"
            )
        if self.interval is not None:
            require_choice(f"the interval of the metric {self.name}", self.interval, INTERVALS)
        object.__setattr__(self, "label", str(self.label or self.name))

    def count(self, outcome: Outcome) -> np.ndarray:
        """Each frame's errors and total, [2, F], as integers if they are. The function gets copies."""
        out = outcome.estimate.output if hasattr(outcome.estimate.output, "symbols") else outcome.estimate
        out = out.map(Tensor.clone) if type(out) is Detection else tree_map_only(Tensor, Tensor.clone, out)
        try:
            pair = self.function(out, tree_map_only(Tensor, Tensor.clone, outcome.frames))
        except (AttributeError, TypeError, IndexError, RuntimeError) as error:
            raise InputError(f"the metric {self.name} failed: {type(error).__name__}: {error}") from error
        return self._checked(pair, len(outcome.frames[0]))

    def _checked(self, pair: Any, frames: int) -> np.ndarray:
        demand = f"the metric {self.name} must return two real tensors of the shape [F] = [{frames}]"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(
                f"{demand}: each frame's errors and its total. It returned a {type(pair).__name__}"
            )
        tensors = [as_dense_tensor(f"what the metric {self.name} returns", values) for values in pair]
        if any(values.shape != (frames,) or values.is_complex() for values in tensors):
            found = (f"{'complex ' * values.is_complex()}{list(values.shape)}" for values in tensors)
            raise InputError(f"{demand}, but it returned {' and '.join(found)}")
        counts = torch.stack([values.detach().cpu().double() for values in tensors]).numpy()
        if not np.isfinite(counts).all():
            raise InputError(f"the metric {self.name} returned NaN or infinity")
        if (counts < 0).any():
            raise InputError(f"the metric {self.name} returned a negative value, which no rate of errors has")
        if self.interval == "share" and (counts[0] > counts[1]).any():
            raise InputError(f"the metric {self.name} is a share, but a frame has more errors than its total")
        is_small = counts.max() < MAX_WHOLE_FLOAT or not any(values.is_floating_point() for values in tensors)
        return counts.astype(np.int64) if is_small and (counts == counts.round()).all() else counts


class SharedMetric(Metric):
    """A metric whose `function` counts several in one pass: from an `Outcome` to [2, F] by name."""

    def count(self, outcome: Outcome) -> np.ndarray:
        if self.function not in outcome.counted:
            outcome.counted[self.function] = self.function(outcome)
        counts = outcome.counted[self.function][self.name]
        if not np.isfinite(counts).all():
            raise FloatingPointError("it returned NaN or infinity")
        return counts
