"""Constants of our modules' classes that a user has changed. A checkpoint keeps them, like settings."""

from typing import Any

from torch import nn

from unrolled.common.modules import is_our_code

_as_imported: dict[type, dict[str, Any]] = {}


def _constants_of(kind: type) -> dict[str, Any]:
    names = {
        name for base in filter(is_our_code, kind.__mro__) for name in vars(base) if not name.startswith("_")
    }
    values = {name: getattr(kind, name) for name in sorted(names)}
    return {
        name: value for name, value in values.items() if not (callable(value) or isinstance(value, property))
    }


def remember_constants(base: type = nn.Module) -> None:
    """Record the constants of our classes. It is called once, before a user's code could change any."""
    kind: type
    for kind in base.__subclasses__():
        if is_our_code(kind):
            _as_imported[kind] = _constants_of(kind)
            remember_constants(kind)


def changed_constants(detector: nn.Module) -> dict[str, Any]:
    """By path: the constants of our classes that have another value here, on the instance or on its class."""
    changed = {}
    for path, member in detector.named_modules():
        ours = next((kind for kind in type(member).__mro__ if kind in _as_imported), None)
        for name, original in _as_imported[ours].items() if ours else ():
            # An instance may set a lower-case one itself, and a user's subclass may set any.
            owner = member if name.isupper() and type(member) is ours else ours
            if (value := getattr(owner, name)) is not original and value != original:
                changed[f"{path}.{name}".lstrip(".")] = getattr(member, name)
    return changed
