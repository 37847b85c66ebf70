"""Digests of code and data, by which a resumed run tells that it was given the same things."""

import hashlib
import io
import logging
import re
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.common.edits import EDITED, edits_in
from unrolled.common.modules import hooks_of, is_library_file, names_used, unwrapped
from unrolled.link.channels.pool import ChannelPool
from unrolled.link.channels.sionna import SionnaChannel
from unrolled.link.simulation.simulated import Simulated

MAX_DEPTH = 60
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


def _attributes(value: Any) -> Any:
    if isinstance(value, Simulated | SionnaChannel | ChannelPool):
        return value._identity()
    slots = [name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ())]
    return {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})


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
        own = {name: member for name, member in vars(value).items() if name not in BOOKKEEPING}
        return "module", [
            type(value),
            value._parameters,
            value._buffers,
            value._modules,
            hooks_of(value),
            own,
        ]
    if isinstance(value, OPAQUE):
        return type(value).__qualname__, []
    if attributes := _attributes(value):
        return "object", [type(value), attributes]
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)), [type(value)]


def digest(value: Any) -> str:
    """Of a value and all that it can reach: weights, attributes, closures, and the user's code and globals.

    Installed libraries count by name only. It is the same in every process.
    """
    hashed = hashlib.sha256()
    seen: dict[int, tuple[int, Any]] = {}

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
    return hashed.hexdigest()[:16]


def code_digest(module: nn.Module) -> str:
    """Of the methods that the user wrote for a module and for those inside it."""
    kinds = dict.fromkeys(map(type, module.modules()))
    members = (member for kind in kinds for member in _own_members(kind).values())
    return digest([repr(list(_code_words(m.__code__))) for m in members if isinstance(m, FunctionType)])


def edit_mark(detector: Any) -> str:
    """What follows a detector's fingerprint if our own code in it was edited, and else nothing."""
    return f"{EDITED}{digest(edits)}" if (edits := edits_in(detector)) else ""
