"""Checks on settings, each with a message that names the setting."""

import difflib
import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """A fault in what the user gave. The commands print it without a traceback."""


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")


def require_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, ends: str = "[]"
) -> None:
    """Require a finite number in an interval. `ends` are its brackets, such as "(]"."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    number = float(value)
    above = number > low if ends[0] == "(" else number >= low
    below = number < high if ends[1] == ")" else number <= high
    if not (above and below):
        raise InputError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value!r}")


def require_length(name: str, values: Any, length: int) -> None:
    if isinstance(values, str) or not isinstance(values, Sequence) or len(values) != length:
        raise InputError(f"{name} must be a list of {length} numbers, got {values!r}")


def as_numbers(name: str, values: Any, length: int) -> list[float]:
    """Plain floats: NumPy's or OmegaConf's would not load from a checkpoint."""
    require_length(name, values, length)
    for value in values:
        require_number(f"each value of {name}", value)
    return [float(value) for value in values]


def as_prior(name: str, values: Any, floors: Sequence[float | None]) -> list[float]:
    """`as_numbers`, each above its floor. A floor of None allows 0 too."""
    numbers = as_numbers(name, values, len(floors))
    for value, floor in zip(numbers, floors, strict=True):
        require_number(f"each value of {name}", value, floor or 0, 1e6, ends="[]" if floor is None else "(]")
    return numbers


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def require_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, got {value!r}")


def as_flags(**flags: Any) -> dict[str, bool]:
    for name, value in flags.items():
        require_flag(name, value)
    return flags


def nearest_key(key: str, known: Collection[str]) -> str | None:
    """Among dotted keys. One with a like last part wins, since a key is often put into the wrong group."""
    by_end = {one.rpartition(".")[2]: one for one in reversed(list(known))}
    if ends := difflib.get_close_matches(key.rpartition(".")[2], by_end, 1):
        return by_end[ends[0]]
    return next(iter(difflib.get_close_matches(key, known, 1, cutoff=0.3)), None)


def require_known(name: str, factory: Callable[..., Any], settings: Mapping[str, Any]) -> None:
    known = inspect.signature(factory).parameters
    for key in settings:
        if key not in known:
            guess = "".join(f" Did you mean {near}?" for near in difflib.get_close_matches(key, known, 1))
            raise InputError(f"{name} has no setting {key!r}; it has {', '.join(known)}.{guess}")


def build(name: str, factory: Callable[..., T], settings: Mapping[str, Any]) -> T:
    """Call `factory` with settings from a file or the command line, refusing those it doesn't have."""
    require_known(name, factory, settings)
    return factory(**settings)


def same_setting(stored: Any, now: Any) -> bool:
    """Equal, but for the rounding in which two processors may differ."""
    if isinstance(stored, Mapping) and isinstance(now, Mapping):
        return stored.keys() == now.keys() and all(same_setting(stored[key], now[key]) for key in stored)
    if isinstance(stored, float) and isinstance(now, float):
        return math.isclose(stored, now, rel_tol=1e-12)
    return stored == now
