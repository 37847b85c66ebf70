"""A piece with another value of a setting. All else that it holds stays as it is."""

from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError
from unrolled.common.modules import is_our_code, parameters_of
from unrolled.common.seeding import seeded
from unrolled.link.simulation.pieces import is_function, name_of, setting_of, settings_of

BOOKKEEPING = vars(nn.Module()).keys() - {"training"}


def _is_data(value: Any) -> bool:
    if isinstance(value, list | tuple | Mapping):
        return all(map(_is_data, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, Tensor | np.ndarray | np.generic | int | float | complex | str | None)


def _is_equal(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.shape == second.shape and bool((first == second).all())
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return _is_equal([*first.items()], [*second.items()])
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_is_equal, first, second))
    return type(first) is type(second) and np.array_equal(first, second)


def _state(piece: Any) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Each parameter, buffer and plain attribute: its path, the table that holds it, and its name there."""
    for path, member in piece.named_modules() if isinstance(piece, nn.Module) else [("", piece)]:
        tables = [getattr(member, name, {}) for name in ("__dict__", "_parameters", "_buffers")]
        for table in tables:
            for name, value in table.items():
                if name not in BOOKKEEPING and _is_data(value):
                    yield f"{path}.{name}".lstrip("."), table, name


def _built(piece: Any, changes: Mapping[str, Any]) -> Any:
    """Each build gets the same random numbers, so that two differ only by their settings."""
    with seeded(0):
        return type(piece)(**{**settings_of(piece), **changes})


def _with_state(piece: Any, changes: Mapping[str, Any], fills_gaps: bool) -> Any:
    """Built anew, and then given whatever the piece has gained since it was built.

    What its constructor leaves empty may be a cache of the old setting. That is taken only with `fills_gaps`.
    """
    other = _built(piece, changes)
    as_built = {path: table[name] for path, table, name in _state(_built(piece, {}))}
    places = {path: (table, name) for path, table, name in _state(other)}
    for path, table, name in _state(piece):
        own, start = table[name], as_built.get(path)
        is_gap = start is None or (isinstance(start, list | Mapping) and not start)
        if path not in places:
            if fills_gaps and "." not in path and hasattr(other, "__dict__"):
                vars(other)[name] = deepcopy(own)
            continue
        place = places[path][0]
        if path in changes or place is table or (is_gap and not fills_gaps):
            continue
        is_learned = isinstance(own, nn.Parameter) and getattr(place[name], "shape", None) == own.shape
        if _is_equal(start, place[name]) or (is_learned and not _is_equal(start, own)):
            place[name] = deepcopy(own)
        elif not _is_equal(start, own):
            raise InputError(
                f"{name_of(piece)} cannot be built anew: its {path} follows from {min(changes)}, "
                "but was changed after it was built"
            )
        elif isinstance(own, Tensor) and isinstance(place[name], Tensor):
            place[name].data = place[name].data.to(own)
    return other


def with_setting(piece: Any, path: str, value: Any, draw: Callable[[Any], Tensor] | None = None) -> Any:
    """A copy with another value of a setting, or with "a.b" of a setting's setting.

    An object is built anew, so that whatever its constructor derives from the setting follows. `draw` calls a
    piece on probe frames: built anew with its own settings, it must give what it gave before.
    """
    (name, _, rest), settings = path.partition("."), settings_of(piece)
    held = setting_of(piece, name)
    value = with_setting(held, rest, value) if rest else value
    if is_function(piece):
        return partial(piece, **{name: value})
    if lost := set(parameters_of(type(piece).__init__)) - {"self", *settings}:
        raise InputError(
            f"{name_of(piece)} cannot be built anew: keep its argument {min(lost)!r} as an attribute"
        )
    if is_our_code(type(piece)) and not isinstance(piece, nn.Module):
        return type(piece)(**settings | {name: value})
    for fills_gaps in (False, True):
        if draw is None or torch.equal(draw(piece), draw(_with_state(piece, {}, fills_gaps))):
            return _with_state(piece, {name: value}, fills_gaps)
    raise InputError(
        f"{name_of(piece)} cannot be built anew with another {name}: it would lose something that it got "
        "later, such as a hook. Make that an argument of its constructor"
    )
