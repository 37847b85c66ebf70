"""Copying a module so that the copy computes with its own weights."""

from copy import deepcopy
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

from torch import Tensor, nn

from unrolled.common.modules import hooks_of, is_library_file, names_used

M = TypeVar("M", bound=nn.Module)


def _rebound_function(function: FunctionType, twins: dict[int, Any]) -> FunctionType:
    def cell_of(cell: CellType) -> CellType:
        try:
            twin = _rebound(cell.cell_contents, twins)
        except ValueError:  # not filled yet
            return cell
        return cell if twin is cell.cell_contents else CellType(twin)

    closure, space = function.__closure__ or (), function.__globals__
    cells, defaults = (
        tuple(map(cell_of, closure)),
        tuple(_rebound(v, twins) for v in function.__defaults__ or ()),
    )
    used = {name: space[name] for name in names_used(function.__code__) if name in space}
    changed = {name: twin for name, value in used.items() if (twin := _rebound(value, twins)) is not value}
    pairs = zip((*cells, *defaults), (*closure, *(function.__defaults__ or ())), strict=True)
    if not changed and all(new is old for new, old in pairs):
        return function
    twin = FunctionType(
        function.__code__, {**space, **changed} if changed else space, function.__name__, defaults, cells
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def _rebound(value: Any, twins: dict[int, Any]) -> Any:
    """The value, with each reference to the original module or its tensors turned to the copy."""
    if id(value) in twins:
        return twins[id(value)]
    if isinstance(value, MethodType):
        function, owner = _rebound(value.__func__, twins), _rebound(value.__self__, twins)
        return (
            value if function is value.__func__ and owner is value.__self__ else MethodType(function, owner)
        )
    if isinstance(value, partial):
        keywords = {key: _rebound(entry, twins) for key, entry in value.keywords.items()}
        return partial(
            _rebound(value.func, twins), *(_rebound(entry, twins) for entry in value.args), **keywords
        )
    if isinstance(value, FunctionType) and not is_library_function(value):
        twins[id(value)] = value  # a function may refer to itself
        twins[id(value)] = _rebound_function(value, twins)
        return twins[id(value)]
    return value


def is_library_function(function: FunctionType) -> bool:
    """A decorator's wrapper is not, because it may close over the user's function."""
    return is_library_file(function.__code__.co_filename) and not hasattr(function, "__wrapped__")


def copied(module: M) -> M:
    """A deep copy. Its hooks and patched methods work on the copy, and still report to their other owners."""
    members = list(module.modules())
    memo: dict[int, Any] = {}
    for member in members:
        memo |= {id(hook): hook for hook in hooks_of(member) if not isinstance(hook, nn.Module)}
        for value in vars(member).values():
            if isinstance(value, Tensor) and not value.is_leaf:  # which deepcopy refuses
                memo[id(value)] = value.detach().clone()
    copy = deepcopy(module, memo)
    twins = {id(item): memo[id(item)] for item in (*members, *module.parameters(), *module.buffers())}
    for member in copy.modules():
        tables: list[Any] = [vars(member), member._forward_pre_hooks, member._forward_hooks]
        for table in tables:
            table.update({key: _rebound(value, twins) for key, value in table.items() if callable(value)})
    return copy
