"""What a stack is and what it has learned, for `print` and for TensorBoard."""

import inspect
import textwrap
from typing import Any

from torch import nn

from unrolled.detector.base import small_parameters
from unrolled.detector.built_in import is_stack_class

SHARED = "priors/"  # before the name of a value that all layers share
WIDTH = 100


def reported_values(module: nn.Module) -> dict[str, float]:
    """What a module says that it has learned, or else its small parameters."""
    report = getattr(module, "learned_values", None)
    return dict(report()) if report else small_parameters(module)


def learned_values(stack: Any) -> dict[str, float]:
    """The values of each layer's linear stage, and then those of the parts that all layers share."""
    values = {
        f"{name}/layer_{number:02d}": value
        for number, layer in enumerate(stack.layers, start=1)
        for name, value in reported_values(layer.linear).items()
    }
    for part in filter(None, (stack.layers[0].chain, stack.layers[0].slab, stack.last)):
        values |= {SHARED + name: value for name, value in reported_values(part).items()}
    return values


def _settings(stack: Any) -> list[str]:
    """Its parts and depth, and the other arguments that are not at their defaults."""
    always = ("layers", "linear", "slab", "chain", "constellation")
    defaults: dict[str, Any] = {}
    for kind in reversed(type(stack).__mro__):
        if is_stack_class(kind):
            defaults |= {name: one.default for name, one in inspect.signature(kind).parameters.items()}
    return [
        f"{name}={value!r}"
        for name, value in stack.config.record().items()
        if name in always or (tuple(value) if isinstance(value, list) else value) != defaults.get(name)
    ]


def described(stack: Any) -> str:
    """The settings, the number of parameters, and a line for each kind of learned value."""
    parameters = list(stack.parameters())
    lines = [", ".join(_settings(stack)), f"parameters: {sum(values.numel() for values in parameters)}"]
    if parameters and not parameters[0].is_meta:
        rows: dict[str, list[str]] = {}
        for tag, value in learned_values(stack).items():
            if tag.startswith(SHARED):
                rows.setdefault("shared", []).append(f"{tag.removeprefix(SHARED)}={value:.3g}")
            else:
                rows.setdefault(f"{tag.rpartition('/')[0]} by layer", []).append(f"{value:.2f}")
        lines += [f"{name}: {', '.join(entries)}" for name, entries in rows.items()]
    return "\n".join(textwrap.fill(line, WIDTH, subsequent_indent="    ") for line in lines)
