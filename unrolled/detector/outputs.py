"""Calling a user's detector, and reading whatever it returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.modules import parameters_of, unwrapped


def call_on_copies(detector: Callable[..., Any], *arguments: Tensor | None, **told: Any) -> Any:
    """A detector may edit its arguments in place, and others need the same frames after it."""
    told = {name: value.clone() if isinstance(value, Tensor) else value for name, value in told.items()}
    return detector(*(None if value is None else value.clone() for value in arguments), **told)


def takes(detector: Any, argument: str) -> bool:
    parameters = parameters_of(unwrapped(detector))
    return argument in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())


def wants_channel_prior(detector: Any) -> bool:
    """The ofdm receivers do, and a user's that names the argument. pilot and joint-* stay flat."""
    return getattr(
        unwrapped(detector), "estimates_channel_prior", "channel_prior" in parameters_of(unwrapped(detector))
    )


def takes_offsets(detector: Any) -> bool:
    """Whether a study asks it to `estimate_offsets`."""
    return getattr(
        unwrapped(detector),
        "estimates_channel_prior",
        "estimate_offsets" in parameters_of(unwrapped(detector)),
    ) or (wants_channel_prior(detector) and takes(detector, "estimate_offsets"))


def side_information(detector: Any, frames: Any) -> dict[str, Tensor]:
    """What the frames offer beside the three arguments, such as the gains, if the detector takes it."""
    if getattr(frames, "antenna_gains", None) is not None and takes(detector, "antenna_gains"):
        return {"antenna_gains": frames.antenna_gains}
    return {name: values for name, values in frames.side_information.items() if takes(detector, name)}


def common_knowledge(detector: Any, known: Mapping[str, Any]) -> dict[str, Any]:
    """Its part of a link's `common_knowledge`. Only the channel prior can be done without."""
    told = {
        name: value
        for name, value in known.items()
        if name != "channel_prior" or wants_channel_prior(detector)
    }
    if missing := [name for name in told if not takes(detector, name)]:
        raise InputError(f"on this link a receiver must take the argument {missing[0]}={told[missing[0]]}")
    return told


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
