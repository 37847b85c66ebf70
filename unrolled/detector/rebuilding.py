"""A stack at another depth, or with another part, that keeps what it has learned."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, require_count
from unrolled.common.copying import copied
from unrolled.common.devices import CPU, device_of
from unrolled.common.modules import built_alike
from unrolled.detector.assembly import ROLES, own_roles, settings_replaced_by
from unrolled.detector.base import Part
from unrolled.detector.built_in import is_built_in, is_stack_class

Stack = TypeVar("Stack", bound=Any)
BUILT = ("layers", "config", "constellation", "last", "_layer")  # what a stack's constructor makes


def _is_outgrown(detector: Any, layers: int) -> bool:
    return bool(layers > len(detector.layers) and detector.learns_per_layer)


def _require_trained_for(detector: Any, layers: int) -> None:
    if _is_outgrown(detector, layers):
        raise InputError(f"this detector was trained for {len(detector.layers)} layers and cannot run more")


def resize(detector: Any, layers: int) -> None:
    """Drop a stack's layers beyond this many, or repeat its last one, in place."""
    require_count("layers", layers)
    _require_trained_for(detector, layers)
    present = list(detector.layers)
    detector.layers = nn.ModuleList(present[:layers] + present[-1:] * (layers - len(present)))
    detector.config = replace(detector.config, layers=int(layers))


def _parts_of(detector: Any) -> nn.Module:
    return nn.ModuleList([*detector.layers, *([detector.last] if detector.last else [])])


def _part_in(stack: Any, role: str) -> Any:
    return getattr(stack if role == "last" else stack.layers[0], role)


def _in_any_layer(name: str) -> str:
    return re.sub(r"^layers\.\d+\.", "", name)


def _built(copy: Any, changes: Mapping[str, Any]) -> Any:
    """Anew from the copy's arguments and its parts of the user's own, with these changes."""
    stack_class = next(filter(is_stack_class, type(copy).__mro__))
    record = copy.config.record()
    own_parts = {role: _part_in(copy, role) for role in own_roles(record)}
    arguments = {**record, **own_parts, "layer": copy._layer}
    if not built_alike(_parts_of(stack_class(**arguments)), _parts_of(copy)):
        raise InputError("its layers were changed after it was built, so only their number can be altered")
    # A part that is handed in has its own settings, in place of the named one's.
    kept = {key: value for key, value in arguments.items() if key not in settings_replaced_by(changes)}
    return stack_class(**kept | dict(changes))


def _take_values(stack: nn.Module, source: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
    """Each keeps its precision and device, and stays frozen if it was. A new one follows its nearest kin."""

    def is_handed_in(name: str) -> bool:
        return any(isinstance(part, Part) and f".{role}." in f".{name}" for role, part in changes.items())

    learned = {name: values for name, values in source.items() if isinstance(values, nn.Parameter)}
    for name, values in stack.named_parameters():
        alike = [
            parameter for path, parameter in learned.items() if _in_any_layer(path) == _in_any_layer(name)
        ]
        kin = [learned[name]] if name in learned else alike or list(learned.values())
        if kin and not is_handed_in(name):
            values.data = values.data.to(kin[0])
            values.requires_grad_(any(relative.requires_grad for relative in kin))
    kept = [name for name in stack.state_dict() if name in source and not is_handed_in(name)]
    stack.load_state_dict({name: source[name] for name in kept}, strict=False)


def rebuilt(detector: Stack, changes: Mapping[str, Any], may_outgrow: bool = False) -> Stack:
    """A copy with other arguments. With `may_outgrow`, untrained layers may come before the last one."""
    copy, depth = copied(detector), len(detector.layers)
    require_count("layers", layers := changes.get("layers", depth))
    values = detector.state_dict(keep_vars=True)
    if may_outgrow and _is_outgrown(detector, layers):
        if not is_built_in(detector):
            raise InputError(f"this detector has parts of your own that were trained for {depth} layers")
        values = {
            name.replace(f"layers.{depth - 1}.", f"layers.{layers - 1}."): tensor
            for name, tensor in values.items()
        }
    elif set(changes) == {"layers"} and not is_built_in(detector):
        resize(copy, layers)
        return copy
    else:
        _require_trained_for(detector, layers)
    stack = _built(copy, changes)
    if (device := device_of(detector)) != CPU:
        stack.to(device)
    _take_values(stack, values, changes)
    for name in BUILT:
        setattr(copy, name, getattr(stack, name))
    copy.train(detector.training)
    return copy


def _replaced_roles(detector: Any, source: Any) -> list[str]:
    """The roles, but for the linear stage, in which a user's or a fitted part replaces another kind."""
    if not any(map(is_stack_class, type(source).__mro__)):
        return []
    roles = [role for role in own_roles(detector.config.record()) if role != "linear"]
    roles += ["chain"] if detector.config.chain in ("duration", "network") else []
    return [role for role in roles if not isinstance(_part_in(detector, role), type(_part_in(source, role)))]


def take_weights(detector: Any, source: nn.Module) -> None:
    """Copy each of the source's parameters into its place, but for those of a part that was replaced."""
    targets = {
        name.replace(".stage.", "."): values
        for name, values in detector.named_parameters(remove_duplicate=False)
    }
    replaced = _replaced_roles(detector, source)
    taken: dict[nn.Parameter, Tensor] = {}
    for name, values in source.named_parameters(remove_duplicate=False):
        role = _in_any_layer(name).partition(".")[0]
        if role in replaced:
            continue
        place = targets.get(name.replace(".stage.", "."))
        if (
            place is None
            or place.shape != values.shape
            or not torch.equal(taken.setdefault(place, values), values)
        ):
            part = "YourStage(source.layers[0].linear)" if role == "linear" else "YourPart()"
            raise InputError(
                f"this detector has no place for the source's {name}. Give it the source's layers and "
                f"settings, as with source.altered({role if role in ROLES else 'chain'}={part})"
            )
    with torch.no_grad():
        for place, value in taken.items():
            place.copy_(value)
    detector.training_record = dict(getattr(source, "training_record", {}))
