"""Calling a user's detector, and reading whatever it returns."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.modules import unwrapped
from unrolled.detector.readout.suspicion import Cause
from unrolled.link.constellation import Constellation
from unrolled.link.frames import PILOTS, FadingFrames

CAUSE_NAMES = {int(cause): cause.name.lower() for cause in Cause if cause}
OTHER = "other"  # a user's detector may call a frame suspect and give no cause


class Doubts(NamedTuple):
    """What a detector says of its own result on a batch. None where it says nothing."""

    flagged: int = 0  # frames that diverged
    suspects: Mapping[str, int] | None = None  # frames, by their cause's name
    expected_errors: float | None = None

    @classmethod
    def of(cls, output: Any) -> "Doubts":
        diverged, suspect, cause, expected = (
            None
            if (values := getattr(output, name, None)) is None
            else torch.as_tensor(values).detach().cpu()
            for name in ("diverged", "suspect", "cause", "expected_errors")
        )
        if expected is not None and not expected.isfinite().all():
            raise FloatingPointError("its expected_errors hold NaN or infinity")
        suspects = None
        if suspect is not None:
            codes = torch.zeros(suspect.shape) if cause is None else cause
            suspects = Counter(CAUSE_NAMES.get(code, OTHER) for code in codes[suspect.bool()].tolist())
        return cls(
            0 if diverged is None else int(diverged.sum()),
            suspects,
            None if expected is None else expected.double().sum().item(),
        )


class Estimate(NamedTuple):
    symbols: Tensor  # [F, K, J]
    mean: Tensor  # [F, K, J]; from a receiver, its channels
    doubts: Doubts = Doubts()
    activity: Tensor | None = None  # [F, K, J], from a receiver


def call_on_copies(detector: Callable[..., Any], *arguments: Tensor | None, **told: Any) -> Any:
    """A detector may edit its arguments in place, and others need the same frames after it."""
    told = {name: value.clone() if isinstance(value, Tensor) else value for name, value in told.items()}
    return detector(*(None if value is None else value.clone() for value in arguments), **told)


def takes(detector: Any, argument: str) -> bool:
    module = unwrapped(detector)
    try:
        parameters = inspect.signature(getattr(module, "forward", module)).parameters
    except (TypeError, ValueError):
        return False
    return argument in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())


def gains_for(detector: Any, frames: Any) -> dict[str, Tensor]:
    """The frames' gains as a keyword argument, if they have any and the detector takes them."""
    return {"gains": frames.gains} if isinstance(frames, FadingFrames) and takes(detector, "gains") else {}


def estimate_of(output: Any) -> Tensor:
    """The estimate of B in a `Detection`, in anything else with a `mean` or `symbols`, or as it stands."""
    for values in (
        output,
        getattr(output, "mean", None),
        getattr(output, "symbols", None),
        getattr(output, "channel", None),
    ):
        if isinstance(values, Tensor | np.ndarray):
            return torch.as_tensor(values)
    try:
        return torch.as_tensor(getattr(output, "symbols", output))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"it returned a {type(output).__name__}, not a Detection or an estimate of B"
        ) from None


def require_shape(values: Tensor, truth: Tensor) -> None:
    if values.shape != truth.shape:
        raise InputError(f"it returned the shape {list(values.shape)}, not [F, K, J] = {list(truth.shape)}")


def as_estimate(output: Any, truth: Tensor, constellation: Constellation) -> Estimate:
    """An output without `symbols` is rounded to the nearest ones. `truth` [F, K, J] gives the shape."""
    mean = estimate_of(output)
    require_shape(mean, truth)
    if hasattr(output, "symbols"):
        symbols = torch.as_tensor(output.symbols)
        require_shape(symbols, truth)
    else:
        symbols = constellation.alphabet()[constellation.nearest(mean.to("cpu", torch.complex64))]
    return Estimate(symbols, mean, Doubts.of(output))


def field_of(output: Any, name: str, truth: Tensor) -> Tensor:
    """A field of a receiver's result, which must be shaped like `truth`."""
    values = getattr(output, name, None)
    if not isinstance(values, Tensor | np.ndarray):
        raise InputError(
            f"it returned a {type(output).__name__} without `{name}`, which a receiver must give"
        )
    if values.shape != truth.shape:
        raise InputError(f"its {name} has the shape {list(values.shape)}, not {list(truth.shape)}")
    return torch.as_tensor(values)


def estimate_on(frames: Any, output: Any, constellation: Constellation) -> Estimate:
    """A detector's or a receiver's output on these frames. From pilots, decisions follow the `activity`."""
    if not isinstance(frames, FadingFrames):
        return as_estimate(output, frames.symbols, constellation)
    activity, channel = (
        field_of(output, "activity", frames.symbols),
        field_of(output, "channel", frames.channel),
    )
    if ((activity < 0) | (activity > 1)).any():
        raise InputError("its activity must be a probability, from 0 to 1")
    is_pilots = frames.payload == PILOTS
    symbols = (
        (activity > 0.5).to(frames.symbols) if is_pilots else field_of(output, "symbols", frames.symbols)
    )
    return Estimate(symbols, channel, Doubts.of(output), activity)
