"""Calling any detector, a user's too: what it takes, and how to read what it returns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.devices import CPU, device_of, moved
from unrolled.common.modules import evaluating, hooks_of, parameters_of, unwrapped
from unrolled.detector.base import Detector, Slab
from unrolled.detector.built_in import is_plain_stack
from unrolled.detector.stack import UnrolledDetector
from unrolled.earlier import overrides_hook
from unrolled.link.base import Link
from unrolled.link.side_information import USES, SideInformation
from unrolled.link.transmit.constellation import Constellation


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


class Adapter:
    """One interface to a stack, a baseline, a user's module or function, or the name of a bound.

    Attributes:
        module: The detector, outside `accelerate` and PyTorch's wrappers.
        stack: The same, if it is an `UnrolledDetector`.
        is_ours: Whether it is a `Detector`, which checks its inputs and follows their precision.
    """

    def __init__(self, detector: Any) -> None:
        self.module: Any = unwrapped(detector)
        self.stack = self.module if isinstance(self.module, UnrolledDetector) else None
        self.is_ours = isinstance(self.module, Detector)
        self._parameters = parameters_of(self.module)

    # What it takes

    def takes(self, name: str) -> bool:
        """Whether a call may have this argument."""
        return name in self._parameters or any(
            one.kind is one.VAR_KEYWORD for one in self._parameters.values()
        )

    def uses(self, name: str) -> bool:
        """Whether it is given this side information wherever a link or a study has it."""
        first, is_named = self.stack and self.stack.layers[0], name in self._parameters
        match name:
            case "prior":
                return self.takes(name) and not (first and first.chain is None)
            case "decoder":
                return is_named and (not first or overrides_hook(first.slab, Slab, "with_llrs"))
            case "noise" if self.stack:
                return self.takes(name) and self.stack._assumes_gaussian_noise is None
            case "noise":  # a user's σ² may have that name too
                return name in list(self._parameters)[3:]
            case "all_active":  # for the baselines that take no prior
                return is_named
            case "channel_prior":  # pilot and joint-* stay flat
                return bool(getattr(self.module, "estimates_channel_prior", is_named))
            case "estimate_offsets":
                return self.takes(name) if self.uses("channel_prior") else is_named and not self.stack
        return self.takes(name)

    def arguments(self, side: SideInformation) -> dict[str, Any]:
        """The side information that the detector takes, as keyword arguments."""
        offered = side.arguments()
        used = {name: value for name, value in offered.items() if self.uses(name)}
        for name in (name for name in USES if name in offered):
            if name in used:
                used.pop(USES[name].refines or "", None)
            elif USES[name].is_essential:
                raise InputError(
                    f"on this link a receiver must take the argument {name}={offered[name]!r:.80}"
                )
        return used

    # What it gives

    @property
    def constellation(self) -> Constellation | None:
        """The points that it decides on, or else those that it was trained for."""
        if isinstance(points := getattr(self.module, "constellation", None), Constellation):
            return points
        modulation = getattr(self.module, "training_record", {}).get("scenario", {}).get("modulation")
        return modulation and Constellation.of(modulation)

    @property
    def fixed_points(self) -> Constellation | None:
        """The constellation that the detector cannot do without, if any."""
        if self.stack:
            return self.stack.layers[-1].slab.constellation
        return None if self.is_ours else self.constellation

    @property
    def ranks_activity(self) -> bool:
        """Whether an ROC can be drawn.

        Without a chain, our `activity` is only the decision, and an ROC of that would look too poor.
        """
        return self.stack.layers[0].chain is not None if self.stack else not self.is_ours

    @property
    def knows_no_silence(self) -> bool:
        """Whether it is a stack without a chain, which nothing can tell that all users are active."""
        return self.stack is not None and self.stack.layers[0].chain is None

    @property
    def has_depth(self) -> bool:
        return hasattr(self.module, "layer_outputs")

    @property
    def reports_own_layers(self) -> bool:
        """An inherited `layer_outputs` would skip a subclass's `forward`, and any would skip the hooks."""
        is_inherited = getattr(type(self.module), "layer_outputs", None) is UnrolledDetector.layer_outputs
        return self.has_depth and not is_inherited and not hooks_of(self.module)

    @contextmanager
    def resized(self, layers: int) -> Iterator[None]:
        """Give the stack this many layers for a while, in place: a user's may hold what cannot be copied."""
        before = self.module.layers, self.module.config
        self.module.resize(layers)
        try:
            yield
        finally:
            self.module.layers, self.module.config = before

    def after(self, layers: int) -> Callable[..., Any]:
        """A call that gives the result after so many layers, through a stack's own `forward`."""

        def call(*arguments: Any, **side: Any) -> Any:
            with evaluating(self.module):
                if not self.stack:
                    return list(self.module.layer_outputs(*arguments, **side))[layers - 1]
                with self.resized(layers):
                    return self.module(*arguments, **side)

        return call

    def by_layer(self, *arguments: Any, **side: Any) -> list[Any]:
        """What it would return after each layer; only its result if it cannot tell."""
        if self.stack and not is_plain_stack(self.stack):
            depths = range(1, len(self.stack.layers) + 1)
            return [call_on_copies(self.after(layers), *arguments, **side) for layers in depths]
        if self.has_depth:
            return list(call_on_copies(self.module.layer_outputs, *arguments, **side))
        return [call_on_copies(self.module, *arguments, **side)]

    @torch.no_grad()
    def count_layers(self, link: Link, seed: int = 0) -> int:
        """How many `layer_outputs` it has. Refuses a module whose last one is not its result."""
        arguments, side = (
            moved(link.draw(2, seed, "validation")[:3], device_of(self.module)),
            self.arguments(SideInformation.of(link.common_knowledge)),
        )
        with evaluating(self.module):
            with torch.random.fork_rng(devices=[]):
                outputs = self.by_layer(*arguments, **side)
            with torch.random.fork_rng(devices=[]):
                result = estimate_of(call_on_copies(self.module, *arguments, **side))
        last = estimate_of(outputs[-1]) if outputs else None
        if (
            last is None
            or last.shape != result.shape
            or not torch.allclose(last, result, atol=1e-3, equal_nan=True)
        ):
            raise InputError(
                f"the last of {type(self.module).__name__}'s layer_outputs is not what its forward returns"
            )
        return len(outputs)
