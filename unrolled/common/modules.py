"""Looking inside a module: whose code it runs, and how it is put together."""

import ast
import inspect
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from unrolled.common.checks import InputError

Outline = dict[str, dict[str, str]]

LIBRARY_FOLDERS = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"))
NO_SETTINGS = ("training", "training_record", "config")

_as_imported: dict[type, dict[str, Any]] = {}


class Wrapper:
    """Runs its `detector` in another way: faster, or slot by slot."""

    detector: nn.Module


def hooks_of(module: nn.Module) -> list[Any]:
    """The hooks that can change a module's result."""
    return [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]


def has_global_hooks() -> bool:
    return bool(torch_module._global_forward_pre_hooks or torch_module._global_forward_hooks)


def unwrapped(detector: Any) -> Any:
    """What is inside `accelerate`, `torch.compile` and the data-parallel wrappers."""
    if isinstance(detector, Wrapper):
        return unwrapped(detector.detector)
    if not isinstance(detector, nn.Module) or hooks_of(detector):
        return detector
    if type(detector) in (nn.DataParallel, nn.parallel.DistributedDataParallel):
        return unwrapped(detector.module)
    # By name, because importing the compiler takes seconds.
    return unwrapped(detector._orig_mod) if type(detector).__name__ == "OptimizedModule" else detector


def is_our_code(value: Any) -> bool:
    """Whether this class or function, or this object's class, is defined in this package."""
    return getattr(value, "__module__", "").startswith("unrolled.")


def is_library_file(name: str) -> bool:
    path = Path(name)
    is_installed = {"site-packages", "dist-packages"} & set(path.parts) or name.startswith("<frozen")
    return bool(is_installed) or any(map(path.is_relative_to, LIBRARY_FOLDERS))


def names_used(code: CodeType) -> list[str]:
    """The globals and attributes that it, or a function inside it, refers to."""
    inner = (names_used(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]


def replaced_on_class(kind: type) -> list[str]:
    """Methods that were overwritten on this class, or on one of its bases, where that is one of ours."""
    return [
        name
        for base in filter(is_our_code, kind.__mro__)
        for name, member in vars(base).items()
        if callable(member)
        and not (isinstance(member, FunctionType) and _is_ours(member.__code__.co_filename))
    ]


def replaced_methods(module: nn.Module) -> list[str]:
    """Methods that were overwritten on the instance, or on one of our classes."""
    on_instance = [
        name for name in vars(module) if isinstance(getattr(type(module), name, None), FunctionType)
    ]
    return sorted({*on_instance, *replaced_on_class(type(module))})


@cache
def _is_ours(file: str) -> bool:
    return Path(file).is_relative_to(LIBRARY_FOLDERS[0])


def as_text(value: Any) -> str | None:
    """A setting as text that is the same on every machine. None for what is no plain setting."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float | complex):
        return f"{value:.12g}"
    if value is None or isinstance(value, int | str):
        return repr(value)
    if isinstance(value, Tensor | np.ndarray):
        if isinstance(value, np.ndarray) and value.dtype.kind not in "biufc":
            return None
        tensor = value.detach().to_dense() if isinstance(value, Tensor) else torch.tensor(value.copy())
        return f"values of shape {list(value.shape)} and norm {(1.0 * tensor).norm().item():.4g}"
    if isinstance(value, Mapping) or (is_dataclass(value) and hasattr(value, "__dict__")):
        value = list((value if isinstance(value, Mapping) else vars(value)).items())
    if isinstance(value, list | tuple):
        entries = [as_text(entry) for entry in value]
        return None if None in entries else f"[{', '.join(map(str, entries))}]"
    return getattr(value, "__name__", None)


def outline(module: nn.Module) -> Outline:
    """All that decides a module's result but its code and its `state_dict`, as text, by path.

    "modules" has each one's class, hooks and replaced methods; "settings" their public attributes.
    """
    modules, settings = {}, {}
    first_path: dict[nn.Module, str] = {}
    for path, member in module.named_modules(remove_duplicate=False):
        if first_path.setdefault(member, path) != path:
            modules[path] = f"the same as {first_path[member]}"
            continue
        extras = ["a hook"] * len(hooks_of(member)) + [f"another {name}" for name in replaced_methods(member)]
        modules[path] = " with ".join([type(member).__name__, *extras])
        unsaved = {name: member._buffers[name] for name in member._non_persistent_buffers_set}
        for name, value in {**vars(member), **unsaved}.items():
            if not name.startswith("_") and name not in NO_SETTINGS and (text := as_text(value)):
                settings[f"{path}.{name}".lstrip(".")] = text
    return {"modules": modules, "settings": settings}


def difference(expected: Outline, actual: Outline) -> str | None:
    """The first one, in words. A setting that only one of them has is none."""
    shared = [path for path in expected["settings"] if path in actual["settings"]]
    for kind, paths in (("modules", {**expected["modules"], **actual["modules"]}), ("settings", shared)):
        for path in paths:
            wanted, found = (side[kind].get(path, "missing") for side in (expected, actual))
            if wanted != found:
                return f"{path or 'the module'} is {found[:200]}, not {wanted[:200]}"
    return None


def _class_constant(module: nn.Module, setting: str) -> str | None:
    """A setting as text, if the member at this path has it from its class."""
    path, _, name = setting.rpartition(".")
    value = getattr(type(dict(module.named_modules()).get(path)), name, len)
    return None if callable(value) or isinstance(value, property) else as_text(value)


def outlines_of(first: nn.Module, second: nn.Module) -> tuple[Outline, Outline]:
    """The outlines of two modules.

    Where only one has changed a constant of its class, the other's shows that constant.
    """
    outlines = outline(first), outline(second)
    for module, its_outline, other in zip((first, second), outlines, outlines[::-1], strict=True):
        for setting in other["settings"].keys() - its_outline["settings"].keys():
            if text := _class_constant(module, setting):
                its_outline["settings"][setting] = text
    return outlines


def take_constants(module: nn.Module, stored: Outline) -> None:
    """Change the constants of its members' classes as the module with this outline had them."""
    for setting in stored["settings"].keys() - outline(module)["settings"].keys():
        text, (path, _, name) = stored["settings"][setting], setting.rpartition(".")
        if not name.startswith("_") and _class_constant(module, setting) not in (None, text):
            try:
                setattr(module.get_submodule(path), name, ast.literal_eval(text))
            except (ValueError, SyntaxError):
                raise InputError(f"it needs the code that it was saved with: {setting} was changed") from None


def built_alike(first: nn.Module, second: nn.Module) -> bool:
    """Whether they compute the same, given the same weights."""

    def members(module: nn.Module) -> list[Any]:
        shapes = [(name, parameter.shape) for name, parameter in module.named_parameters()]
        return [*map(type, module.modules()), *shapes]

    return members(first) == members(second) and difference(*outlines_of(first, second)) is None


def with_members(module: nn.Module, **members: nn.Module | None) -> Any:
    """A copy with other submodules. It shares all else, weights and hooks included."""
    other = copy(module)
    other._modules = {**module._modules, **members}
    return other


@contextmanager
def evaluating(detector: Any) -> Iterator[None]:
    """Switch off dropout and the like for a while."""
    modes = (
        {member: member.training for member in detector.modules()} if isinstance(detector, nn.Module) else {}
    )
    if modes:
        detector.eval()
    try:
        yield
    finally:
        for member, mode in modes.items():
            member.training = mode


def parameters_of(function: Any) -> dict[str, inspect.Parameter]:
    """The parameters of a function, or of a module's `forward`. Empty where Python cannot tell."""
    try:
        return dict(inspect.signature(getattr(function, "forward", function)).parameters)
    except (TypeError, ValueError):
        return {}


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
    """The constants of our classes that have another value in this detector, by path.

    A checkpoint keeps them, like settings.
    """
    changed = {}
    for path, member in detector.named_modules():
        ours = next((kind for kind in type(member).__mro__ if kind in _as_imported), None)
        for name, original in _as_imported[ours].items() if ours else ():
            # An instance may set a lower-case one itself, and a user's subclass may set any.
            owner = member if name.isupper() and type(member) is ours else ours
            if (value := getattr(owner, name)) is not original and value != original:
                changed[f"{path}.{name}".lstrip(".")] = getattr(member, name)
    return changed
