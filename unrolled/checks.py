"""Checks on settings, each with a message that names the setting."""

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


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def require_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, got {value!r}")


def build(name: str, factory: Callable[..., T], settings: Mapping[str, Any]) -> T:
    """Call `factory` with settings from a file or the command line, refusing those it doesn't have."""
    known = inspect.signature(factory).parameters
    for key in settings:
        if key not in known:
            raise InputError(f"{name} has no setting {key!r}; it has {', '.join(known)}")
    return factory(**settings)
