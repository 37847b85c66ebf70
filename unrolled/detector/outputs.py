"""Calling a user's detector, and reading whatever it returns."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.devices import CPU, moved


def call_on_copies(detector: Callable[..., Any], *arguments: Tensor | None, **side_information: Any) -> Any:
    """A detector may edit its arguments in place, and others need the same frames after it."""
    side_information = {
        name: value.clone() if isinstance(value, Tensor) else value
        for name, value in side_information.items()
    }
    return detector(*(None if value is None else value.clone() for value in arguments), **side_information)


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


def require_shape(values: Tensor, shape: Sequence[int]) -> None:
    if list(values.shape) != list(shape):
        raise InputError(f"it returned the shape {list(values.shape)}, not [F, K, J] = {list(shape)}")


def field_of(output: Any, name: str, shape: Sequence[int]) -> Tensor:
    """A field of a receiver's result, which must have this shape."""
    values = getattr(output, name, None)
    if not isinstance(values, Tensor | np.ndarray):
        raise InputError(
            f"it returned a {type(output).__name__} without `{name}`, which a receiver must give"
        )
    if list(values.shape) != list(shape):
        raise InputError(f"its {name} has the shape {list(values.shape)}, not {list(shape)}")
    return torch.as_tensor(values)


def on_the_cpu(output: Any) -> Any:
    """A result with its tensors there, be they nested in tuples and mappings, or its attributes."""
    output = moved(output, CPU)
    elsewhere = {
        name: value.cpu()
        for name, value in getattr(output, "__dict__", {}).items()
        if isinstance(value, Tensor) and not value.is_cpu
    }
    if elsewhere:
        output = copy(output)
        vars(output).update(elsewhere)
    return output
