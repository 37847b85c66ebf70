"""Turning names, checkpoints, bounds and users' own callables into methods for a Monte Carlo point."""

import os
import warnings
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from unrolled.adapter import Adapter, field_of, on_the_cpu
from unrolled.common.checks import InputError
from unrolled.common.devices import device_for, move_module, moved
from unrolled.common.modules import Wrapper, unwrapped
from unrolled.common.tensors import without_autocast
from unrolled.detector.built_in import is_built_in
from unrolled.evaluation.auto import recommend_with
from unrolled.evaluation.cured import Cured
from unrolled.evaluation.monte_carlo import OnDevice
from unrolled.kernels.accelerate import accelerated, fastest
from unrolled.kinds.base import Method
from unrolled.kinds.estimate import Estimate, without_silence
from unrolled.kinds.registry import KINDS, kind_of, require_suited
from unrolled.link.base import Link
from unrolled.link.side_information import SideInformation
from unrolled.link.transmit.constellation import Constellation
from unrolled.saving.catalogue import LOADABLE, load_detector, load_for, unknown_name
from unrolled.saving.names import AUTO, ENTRIES, names_for
from unrolled.stream import Stream

DetectorLike = str | os.PathLike[str] | Callable[..., Any]

SHARPNESS = 8.0  # the log odds that an estimate gets for lying right on the smallest point


def resolve(detector: DetectorLike, scenario: Link) -> Any:
    """A callable `detector(y, h, noise_var)`, or the name of a bound or reference as it stands."""
    kind = kind_of(scenario)
    if callable(detector):
        require_suited(type(unwrapped(detector)).__name__, detector, scenario)
        return detector
    if not isinstance(detector, str | os.PathLike):
        raise InputError(f"a detector must be a name, a path or a callable, got {detector!r}")
    if detector == AUTO:
        return load_detector(
            recommend_with(scenario, scenario.common_knowledge.get("noise")).name, scenario.modulation
        )
    if detector in kind.references:
        if reason := kind.obstacle(str(detector), scenario):
            raise InputError(f"{detector} does not hold on this link: {reason}")
        return detector
    entry = ENTRIES.get(detector) if isinstance(detector, str) else None
    if entry and entry.per_link and entry.kind == kind.name:
        return entry.per_link.for_link(scenario)
    if entry and entry.front_ends:
        return Cured(str(detector), entry.front_ends, scenario)
    if entry and entry.loads:  # before its modulation could be blamed
        if entry.kind not in kind.takes:
            require_suited(str(detector), load_detector(detector), scenario)
    elif not os.path.isfile(os.path.expanduser(detector)):
        names = dict.fromkeys([AUTO, *names_for(kind.name), *kind.references])
        if entry:
            others = ", ".join(name for name in names if name not in (AUTO, *LOADABLE))
            purpose = KINDS[entry.kind or next(iter(entry.references))].purpose
            raise InputError(f"{detector} is for {purpose}. This link's baselines and bounds are {others}")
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


def ranking_by_distance(mean: Tensor, constellation: Constellation) -> Tensor:
    """A score that sorts like P(active): how much nearer the estimate is to a point than to silence."""
    mean, smallest = mean.detach().to(torch.complex64), min(map(abs, constellation.points))
    margins = [2 * (mean * point.conjugate()).real - abs(point) ** 2 for point in constellation.points]
    return torch.sigmoid(SHARPNESS / smallest**2 * torch.stack(margins).amax(0))


def _has_activity(output: Any, estimate: Estimate) -> bool:
    activity = getattr(output, "activity", None)
    return (
        isinstance(activity, Tensor)
        and activity.shape == estimate.symbols.shape
        and not activity.is_complex()
    )


def with_soft_outputs(estimate: Estimate, output: Any, adapter: Adapter, link: Link) -> Estimate:
    """The estimate with what a study takes beyond decisions: scores for the ROC, and LLRs or packets."""
    estimate = estimate._replace(output=output)
    if estimate.activity is None and adapter.ranks_activity and _has_activity(output, estimate):
        estimate = estimate._replace(activity=output.activity)
    elif estimate.activity is None and estimate.mean is not None:
        estimate = estimate._replace(activity=ranking_by_distance(estimate.mean, link.constellation))
    if link.packet is None:
        return estimate
    users = estimate.symbols.shape[:2]
    packets = estimate.symbols.shape if link.packet_slots else users
    shapes = {
        "llr": (*users, link.slots, link.constellation.bits),
        "bits": (*packets, link.packet.bits),
        "crc_passed": packets,
        "cause": users[:1],
    }
    given: dict[str, Any] = {
        name: field_of(output, name, shape)
        for name, shape in shapes.items()
        if getattr(output, name, None) is not None
    }
    if "llr" not in given and "crc_passed" not in given:
        warnings.warn("a detector gives no llr, so its packets are decoded from hard decisions", stacklevel=1)
    return estimate._replace(**given)


def decisions_in(output: Any, frames: Any, adapter: Adapter, link: Link, all_active: bool) -> Estimate:
    """What counts of a detector's output. Where all are active, one that cannot know it is never silent."""
    estimate = kind_of(link).estimate(output, frames[0], frames[1], link.constellation)
    if all_active and (adapter.knows_no_silence or not hasattr(output, "symbols")):
        return without_silence(estimate, link.constellation)
    return estimate


def _streamed(
    given: Stream, link: Link, device: torch.device
) -> tuple[Callable[..., Any], Callable[[], None]]:
    """A call that receives a link's frames by a stream like this one, and a call that starts it anew."""
    if given.history is not None and not link.is_recorded:
        raise InputError("a Stream's history leads up to a recording, and not to simulated frames")
    move_module(given.detector, device)
    stream = Stream(given.detector, given.history, given.block or 1)

    def each_anew(*arguments: Any, **side: Any) -> Any:
        stream.reset()
        return stream(*arguments, **side)

    return stream.in_order if link.is_recorded else each_anew, stream.reset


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
    adapter, device = Adapter(detector), device_for(detector, device)
    if layers is not None and isinstance(detector, Stream):
        raise InputError("the axis cannot be layers for a Stream: build one for each depth")
    if layers is not None and adapter.has_depth:
        detector = _cut_to_depth(detector, adapter, layers, link)
        if detector is None:
            return None
    if isinstance(detector, Stream):
        call, restart = _streamed(detector, link, device)
    else:
        call, restart = fastest(detector, frames * link.rows * link.users * link.slots), None
    known = link.common_knowledge | {"all_active": link.activity_statistics[0] == 1} | given
    adapter.arguments(SideInformation.of(known))  # which refuses it before any frame is drawn

    def run(batch: Any) -> Estimate:
        side = adapter.arguments(SideInformation.of(known, batch).without(*withheld))
        arguments = *batch[:2], None if "noise_var" in withheld else batch.noise_var
        output = on_the_cpu(call(*moved(arguments, device), **moved(side, device)))
        estimate = decisions_in(output, batch, adapter, link, known["all_active"])
        return with_soft_outputs(estimate, output, adapter, link)

    return OnDevice(run, device, restart)


def reference_method(name: str, scenario: Link, frames: int, sweeps: int) -> Method:
    def run(batch: Any) -> Estimate:
        with without_autocast(batch.y.device):
            return kind_of(scenario).references[name](batch, scenario, frames, sweeps)

    return run
