"""Digests of code and data, by which a resumed run tells that it was given the same things."""

import hashlib
import io
import logging
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.common.modules import hooks_of, is_library_file, is_our_code, names_used, unwrapped
from unrolled.earlier import BY_SETTINGS, as_once_hashed
from unrolled.link.channels.pool import ChannelPool
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.channels.sionna import SionnaChannel
from unrolled.link.frame_set import FrameSet
from unrolled.link.simulation.simulated import Simulated
from unrolled.saving.channel_priors import pack_prior

MAX_DEPTH = 60
KNOWN_BY_IDENTITY = (Simulated, SionnaChannel, ChannelPool)
# What every module has, or what says nothing of its result.
BOOKKEEPING = {*vars(nn.Module()), "_compiled_call_impl", "training_record"}
OPAQUE = (logging.Logger, io.IOBase)


def _is_own(module_name: str | None) -> bool:
    """Whether a Python module is the user's, as opposed to an installed library's."""
    module = sys.modules.get(module_name or "")
    file = getattr(module, "__file__", None)
    return not is_library_file(file) if file else module is None or module_name == "__main__"


def _code_words(code: CodeType) -> Iterator[Any]:
    yield from (code.co_code, code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_words(constant)
        else:
            yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant


def _own_members(kind: type) -> dict[str, Any]:
    """The methods and constants that the user wrote into a class or its bases."""
    return {
        name: getattr(member, "__func__", getattr(member, "fget", member))
        for base in reversed(kind.__mro__)
        if _is_own(base.__module__)
        for name, member in vars(base).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }


def _function_members(function: FunctionType) -> list[Any]:
    cells = [cell.cell_contents for cell in function.__closure__ or () if not repr(cell).endswith(": empty>")]
    if is_library_file(function.__code__.co_filename):
        return [function.__wrapped__] if hasattr(function, "__wrapped__") else cells
    names = names_used(function.__code__)
    spaces = [function.__globals__]
    spaces += [
        vars(value)
        for value in (*cells, *map(function.__globals__.get, names))
        if isinstance(value, ModuleType) and _is_own(value.__name__)
    ]
    used = [space[name] for space in spaces for name in names if name in space]
    return [
        repr(list(_code_words(function.__code__))),
        function.__defaults__,
        function.__kwdefaults__,
        cells,
        used,
    ]


def _public_settings(value: Any) -> Any:
    """What one of our objects is known by. A later release's new setting leaves no trace while unset."""
    if isinstance(value, ChannelPrior):
        return pack_prior(value)
    if isinstance(value, FrameSet):
        return [value.record(), value.ingredients()]
    if is_dataclass(value):
        settings = ((one, getattr(value, one.name)) for one in fields(value) if one.init)
        return {one.name: setting for one, setting in settings if repr(setting) != repr(one.default)}
    public = {name: member for name, member in vars(value).items() if not name.startswith("_")}
    return {name: member for name, member in public.items() if member is not None and name not in BOOKKEEPING}


def _is_known_by_settings(value: Any) -> bool:
    """Whether it is one of our objects, or a user's subclass of one, and has no `_identity` of its own."""
    is_ours = any(map(is_our_code, type(value).__mro__)) and hasattr(value, "__dict__")
    return is_ours and not isinstance(value, KNOWN_BY_IDENTITY)


def _attributes(value: Any) -> Any:
    if isinstance(value, KNOWN_BY_IDENTITY):
        return value._identity()
    if _is_known_by_settings(value) and is_our_code(type(value)):
        return _public_settings(value)
    slots = [name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ())]
    attributes = {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})
    hidden = BOOKKEEPING if isinstance(value, nn.Module) else set()
    if isinstance(value, nn.Module):  # of a user's subclass, what our own constructors keep private
        starts = (
            vars(base)["__init__"] for base in type(value).__mro__ if is_our_code(vars(base).get("__init__"))
        )
        hidden = hidden | {
            name for start in starts for name in names_used(start.__code__) if name.startswith("_")
        }
    return as_once_hashed({name: member for name, member in attributes.items() if name not in hidden})


def _members(value: Any) -> tuple[str, Any]:
    """A word for the value itself, and the values that it depends on."""
    if isinstance(value, Tensor):
        dense = value.detach().to_dense().cpu().resolve_conj().resolve_neg().flatten().clone()
        return f"{value.dtype}{list(value.shape)}", [dense.contiguous().view(torch.uint8).numpy().tobytes()]
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}", [value.tolist() if value.dtype.hasobject else value.tobytes()]
    if isinstance(value, Mapping):
        return "mapping", [entry for pair in value.items() for entry in pair]
    if isinstance(value, list | tuple):
        return "sequence", value
    if isinstance(value, set | frozenset):
        return "set", sorted(map(digest, value))
    if isinstance(value, ModuleType):
        return value.__name__, []
    if isinstance(value, type):
        return value.__qualname__, [_own_members(value)]
    if isinstance(value, FunctionType):
        return value.__qualname__, _function_members(value)
    if isinstance(value, MethodType):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, partial):
        return "partial", [value.func, value.args, value.keywords]
    if isinstance(value, nn.Module):
        tables = value._parameters, value._buffers, value._modules
        return "module", [type(value), *tables, hooks_of(value), _attributes(value)]
    if isinstance(value, OPAQUE):
        return type(value).__qualname__, []
    if (attributes := _attributes(value)) or _is_known_by_settings(value):
        return "object", [type(value), attributes]
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)), [type(value)]


def digest(value: Any, by_place: Sequence[Any] = ()) -> str:
    """A digest of all that a value can reach: weights, attributes, closures, the user's code and globals.

    Installed libraries count by name only, and our own objects by their public settings and weights.
    It is the same in every process. An object in `by_place` counts only by its place in that list.
    """
    hashed = hashlib.sha256()
    seen: dict[int, tuple[int, Any]] = {id(item): (place, None) for place, item in enumerate(by_place)}

    def visit(item: Any, depth: int) -> None:
        item = unwrapped(item)
        if isinstance(item, bytes):
            hashed.update(item)
        elif item is None or isinstance(item, str | int | float | complex):
            hashed.update(f"{item!r};".encode(errors="replace"))
        elif depth < MAX_DEPTH and (isinstance(item, tuple) or id(item) not in seen):
            seen[id(item)] = len(seen), item  # holding the item keeps its id from being reused
            word, members = _members(item)
            hashed.update(f"{word}(".encode(errors="replace"))
            for member in members:
                visit(member, depth + 1)
            hashed.update(b")")
        else:
            hashed.update(f"#{seen.get(id(item), [-1])[0]};".encode())

    visit(value, 0)
    has_settings = any(_is_known_by_settings(item) for _, item in seen.values())
    return BY_SETTINGS + hashed.hexdigest()[:15] if has_settings else hashed.hexdigest()[:16]


def code_digest(module: nn.Module) -> str:
    """A digest of the methods that the user wrote for a module and for those inside it."""
    kinds = dict.fromkeys(map(type, module.modules()))
    members = (member for kind in kinds for member in _own_members(kind).values())
    return digest([repr(list(_code_words(m.__code__))) for m in members if isinstance(m, FunctionType)])
