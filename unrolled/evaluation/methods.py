"""Turning names, checkpoints, bounds and users' own callables into methods for a Monte Carlo point."""

import inspect
import os
from collections.abc import Callable
from typing import Any

from unrolled.common.checks import InputError
from unrolled.common.modules import Wrapper, evaluating, parameters_of, unwrapped
from unrolled.common.precision import without_autocast
from unrolled.detector.base import Slab
from unrolled.detector.built_in import is_stock
from unrolled.detector.depth import at_depth, count_layers
from unrolled.detector.outputs import common_knowledge, side_information, takes_offsets, wants_channel_prior
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.soft_outputs import with_soft_outputs
from unrolled.kernels.accelerate import accelerated, fastest
from unrolled.kinds.base import Method
from unrolled.kinds.estimate import Estimate
from unrolled.kinds.registry import KINDS, kind_of, require_suited
from unrolled.link.base import Link
from unrolled.link.prior import Prior
from unrolled.saving.catalogue import NAMES, RECEIVERS, load, load_for

DetectorLike = str | os.PathLike[str] | Callable[..., Any]


def resolve(detector: DetectorLike, scenario: Link) -> Any:
    """A callable `detector(y, h, noise_var)`, or the name of a bound or reference as it stands."""
    kind = kind_of(scenario)
    if callable(detector):
        require_suited(type(unwrapped(detector)).__name__, detector, scenario)
        return detector
    if not isinstance(detector, str | os.PathLike):
        raise InputError(f"a detector must be a name, a path or a callable, got {detector!r}")
    if detector in kind.references:
        if reason := kind.obstacle(str(detector), scenario):
            raise InputError(f"{detector} does not hold on this link: {reason}")
        return detector
    if isinstance(detector, str) and detector in kind.baselines:
        return kind.baselines[detector](scenario)
    if detector in NAMES + RECEIVERS:  # before its modulation could be blamed
        require_suited(str(detector), load(detector), scenario)
    elif not os.path.isfile(os.path.expanduser(detector)):
        own = ", ".join([*kind.baselines, *kind.references])
        names = ", ".join([*kind.shipped, *kind.baselines, *kind.references])
        for other in KINDS.values():
            if detector in (*other.baselines, *other.references):
                raise InputError(
                    f"{detector} is for {other.purpose}. This link's baselines and bounds are {own}"
                )
        raise InputError(f"{os.fspath(detector)!r} is neither a file nor a detector's name ({names})")
    loaded = load_for(detector, scenario.modulation)
    require_suited(os.fspath(detector), loaded, scenario)
    return loaded


def as_method(
    detector: Callable[..., Any],
    scenario: Link,
    frames: int,
    estimate_noise: bool = False,
    prior: Prior | None = None,
    estimate_gains: bool = False,
    estimate_channel_prior: bool = False,
    estimate_offsets: bool = False,
    feedback: bool = False,
) -> Method:
    """Run `detector(y, h, noise_var)`, on the fast path if this many frames repay loading it."""
    call, kind = (
        fastest(detector, frames * scenario.rows * scenario.users * scenario.slots),
        kind_of(scenario),
    )
    told = common_knowledge(detector, scenario.common_knowledge) | ({"prior": prior} if prior else {})
    if estimate_channel_prior:
        told.pop("channel_prior", None)
    if estimate_offsets and takes_offsets(detector):
        told["estimate_offsets"] = True
    if feedback:
        told["decoder"] = scenario.packet

    def run(batch: Any) -> Estimate:
        gains = {} if estimate_gains else side_information(detector, batch)
        output = call(*batch[:2], None if estimate_noise else batch.noise_var, **told, **gains)
        estimate = kind.estimate(output, batch[0], batch[1], scenario.constellation)
        return with_soft_outputs(estimate, output, detector, scenario)

    return run


def cut_to_depth(detector: Any, layers: int, scenario: Link) -> Callable[..., Any] | None:
    """The detector cut short or run deeper. None beyond the depth that it was trained for."""
    module = unwrapped(detector)
    if isinstance(module, UnrolledDetector):
        if layers > len(module.layers) and module.learns_per_layer:
            return None
        if is_stock(module):
            cut = module.altered(layers=layers)
            return (
                accelerated(cut, getattr(detector, "settle", True)) if isinstance(detector, Wrapper) else cut
            )
    elif layers > count_layers(module, scenario):
        return None

    def call(*arguments: Any, **told: Any) -> Any:
        with evaluating(module):
            if not isinstance(module, UnrolledDetector):
                return list(module.layer_outputs(*arguments, **told))[layers - 1]
            with at_depth(module, layers):
                return module(*arguments, **told)

    # So that it is told what the module would be.
    vars(call).update(
        __signature__=inspect.signature(getattr(module, "forward", module)),
        estimates_channel_prior=wants_channel_prior(module),
    )
    return call


def takes_decoder(detector: Any) -> bool:
    module = unwrapped(detector)
    if isinstance(module, UnrolledDetector) and type(module.layers[0].slab).advised is Slab.advised:
        return False
    return not isinstance(module, str) and "decoder" in parameters_of(module)


def has_depth(detector: Any) -> bool:
    return hasattr(unwrapped(detector), "layer_outputs")


def reference_method(name: str, scenario: Link, frames: int, sweeps: int) -> Method:
    def run(batch: Any) -> Estimate:
        with without_autocast(batch.y.device):
            return kind_of(scenario).references[name](batch, scenario, frames, sweeps)

    return run
