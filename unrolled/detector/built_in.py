"""Whether a stack is just what its config builds from our own parts."""

from typing import Any

from unrolled.common.modules import (
    built_alike,
    difference,
    hooks_of,
    is_our_code,
    outlines_of,
    replaced_methods,
)
from unrolled.detector.assembly import own_roles
from unrolled.detector.base import Part


def is_stack_class(kind: type) -> bool:
    """`UnrolledDetector` or `UnrolledReceiver` itself, and no subclass of a user's."""
    return "_is_stack_class" in vars(kind)


def is_plain_stack(detector: Any) -> bool:
    """Whether calling it does nothing but run its layers and read the last one out."""
    return is_stack_class(type(detector)) and not (hooks_of(detector) or replaced_methods(detector))


def departure_from_built_in(detector: Any) -> str | None:
    """Say how a detector differs, but for its weights, from what its `config` builds from named parts."""
    if not is_stack_class(type(detector)):
        return f"{type(detector).__name__} is a class of your own"
    if roles := own_roles(detector.config.record()):
        return f"it has a part of your own: {', '.join(roles)}"
    for module in detector.modules():  # the comparison below would miss a patched class
        if replaced := replaced_methods(module):
            return f"{type(module).__name__}.{replaced[0]} was replaced"
        if isinstance(module, Part) and not is_our_code(type(module)):
            return f"it has a part of your own: {type(module).__name__}"
    built_in = type(detector)(**detector.config.record())
    if built_alike(built_in, detector):
        return None
    return difference(*outlines_of(built_in, detector)) or "its modules or parameters were changed"


def is_built_in(detector: Any) -> bool:
    return departure_from_built_in(detector) is None
