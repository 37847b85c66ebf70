"""Turning names, checkpoints, bounds and users' own callables into methods for a Monte Carlo point."""

import os
from collections.abc import Callable, Collection
from typing import Any

import torch

from unrolled.adapter import Adapter, on_the_cpu
from unrolled.common.checks import InputError
from unrolled.common.devices import device_for, moved
from unrolled.common.modules import Wrapper, unwrapped
from unrolled.common.precision import without_autocast
from unrolled.detector.built_in import is_built_in
from unrolled.evaluation.monte_carlo import OnDevice
from unrolled.evaluation.soft_outputs import with_soft_outputs
from unrolled.kernels.accelerate import accelerated, fastest
from unrolled.kinds.base import Method
from unrolled.kinds.estimate import Estimate, without_silence
from unrolled.kinds.registry import KINDS, kind_of, require_suited
from unrolled.link.base import Link
from unrolled.link.side_information import SideInformation
from unrolled.saving.catalogue import LOADABLE, load, load_for, unknown_name
from unrolled.saving.names import ENTRIES, names_for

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
    entry = ENTRIES.get(detector) if isinstance(detector, str) else None
    if entry and entry.per_link and entry.kind == kind.name:
        return entry.per_link.for_link(scenario)
    if entry and entry.loads:  # before its modulation could be blamed
        if entry.kind not in kind.takes:
            require_suited(str(detector), load(detector), scenario)
    elif not os.path.isfile(os.path.expanduser(detector)):
        names = dict.fromkeys([*names_for(kind.name), *kind.references])
        if entry:
            own = ", ".join(name for name in names if name not in LOADABLE)
            purpose = KINDS[entry.kind or next(iter(entry.references))].purpose
            raise InputError(f"{detector} is for {purpose}. This link's baselines and bounds are {own}")
        raise unknown_name(detector, names)
    loaded = load_for(detector, scenario.modulation)
    require_suited(os.fspath(detector), loaded, scenario)
    return loaded


def _cut_to_depth(detector: Any, adapter: Adapter, layers: int, link: Link) -> Callable[..., Any] | None:
    """The detector cut short or run deeper. None beyond the depth that it was trained for."""
    if (stack := adapter.stack) is None:
        return adapter.after(layers) if layers <= adapter.count_layers(link) else None
    if layers > len(stack.layers) and stack.learns_per_layer:
        return None
    if not is_built_in(stack):
        return adapter.after(layers)
    cut = stack.altered(layers=layers)
    return accelerated(cut, getattr(detector, "settle", True)) if isinstance(detector, Wrapper) else cut


def as_method(
    detector: Any,
    link: Link,
    frames: int,
    layers: int | None = None,
    withheld: Collection[str] = (),
    device: torch.device | None = None,
    **given: Any,
) -> Method | None:
    """Run `detector(y, h, noise_var)`, on the fast path if this many frames repay loading it.

    It gets the side information that it uses: the link's, less what is `withheld`, and what is `given`.
    They go to the `device`, by default its own, and its result is counted on the CPU.
    The result is None only for more `layers` than it has.
    """
    adapter, kind, device = Adapter(detector), kind_of(link), device_for(detector, device)
    if (
        layers is not None
        and adapter.has_depth
        and (detector := _cut_to_depth(detector, adapter, layers, link)) is None
    ):
        return None
    call = fastest(detector, frames * link.rows * link.users * link.slots)
    known = link.common_knowledge | {"all_active": link.activity_statistics[0] == 1} | given
    adapter.arguments(SideInformation.of(known))  # which refuses it before any frame is drawn

    def run(batch: Any) -> Estimate:
        side = adapter.arguments(SideInformation.of(known, batch).without(*withheld))
        arguments = *batch[:2], None if "noise_var" in withheld else batch.noise_var
        output = on_the_cpu(call(*moved(arguments, device), **moved(side, device)))
        estimate = kind.estimate(output, batch[0], batch[1], link.constellation)
        if known["all_active"] and (adapter.knows_no_silence or not hasattr(output, "symbols")):
            estimate = without_silence(estimate, link.constellation)
        return with_soft_outputs(estimate, output, adapter, link)

    return OnDevice(run, device)


def reference_method(name: str, scenario: Link, frames: int, sweeps: int) -> Method:
    def run(batch: Any) -> Estimate:
        with without_autocast(batch.y.device):
            return kind_of(scenario).references[name](batch, scenario, frames, sweeps)

    return run
