"""Calling a user's detector, and reading whatever it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.checks import InputError
from unrolled.link.constellation import Constellation


class Estimate(NamedTuple):
    symbols: Tensor  # [F, K, J]
    mean: Tensor  # [F, K, J]
    flagged: int = 0


def call_on_copies(detector: Callable[..., Any], *arguments: Tensor | None, **told: Any) -> Any:
    """A detector may edit its arguments in place, and others need the same frames after it."""
    return detector(*(None if value is None else value.clone() for value in arguments), **told)


def estimate_of(output: Any) -> Tensor:
    """The estimate of B in a `Detection`, in anything else with a `mean` or `symbols`, or as it stands."""
    for values in (output, getattr(output, "mean", None), getattr(output, "symbols", None)):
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
    return Estimate(symbols, mean, int(output.diverged.sum()) if hasattr(output, "diverged") else 0)
