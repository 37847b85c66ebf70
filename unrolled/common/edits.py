"""Whether the detectors' code is still that which the kernels and the stored results were tested with.

The kernels are a second copy of the maths, and a fingerprint names a detector by its settings and weights.
Neither would notice an edited equation. Running both on probe frames would miss an edit that acts on other
frames only. So the code itself is compared: each file with `tested.json`, and what is in memory with what was
imported. Comments, docstrings and layout do not count.
"""

import ast
import hashlib
import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from torch import nn

from unrolled.common.modules import is_our_code, unwrapped

PACKAGE = Path(__file__).parents[1]
TESTED = Path(__file__).with_name("tested.json")
FOLDERS = ("detector", "baselines", "kernels")
LISTS_ALL_PARTS = "detector/assembly.py"  # so what it imports says nothing of what one detector runs
ABSENT = object()
EDITED = "+edited-"  # in a fingerprint

_sources: dict[str, str] = {}  # by file, as imported
_members: list[tuple[str, str, Mapping[str, Any], str, Any]] = []  # file, owner, its namespace, name, value
_functions: list[tuple[str, FunctionType, Any]] = []  # with their code, which an automatic reload replaces


def _read(file: str) -> str:
    return (PACKAGE / file).read_text(encoding="utf-8", errors="replace")


def _files() -> list[str]:
    paths = (path for folder in FOLDERS for path in (PACKAGE / folder).rglob("*.py"))
    return sorted(path.relative_to(PACKAGE).as_posix() for path in paths if path.is_file())


def _file_of(module_name: str) -> str:
    return module_name.removeprefix("unrolled.").replace(".", "/") + ".py"


def _remember(file: str, owner: str, namespace: Mapping[str, Any], names: Iterable[str]) -> None:
    for name in names:
        value = namespace.get(name, ABSENT)
        if isinstance(value, FunctionType):
            _functions.append((file, value, value.__code__))
        if not name.startswith("__"):
            _members.append((file, owner, namespace, name, value))


def remember_imported_code() -> None:
    """Called once, before any user's code could change it."""
    _sources.update({file: _read(file) for file in _files()})
    for name, module in list(sys.modules.items()):
        if name.startswith("unrolled.") and (file := _file_of(name)) in _sources:
            _remember(file, Path(file).stem, vars(module), vars(module))
            for kind in vars(module).values():
                if isinstance(kind, type) and kind.__module__ == name:
                    inherited = {key for base in filter(is_our_code, kind.__mro__) for key in vars(base)}
                    _remember(file, kind.__name__, vars(kind), sorted(inherited))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _words(node: Any) -> Iterator[str]:
    """Of a syntax tree, without its docstrings and the empty fields in which Python's versions differ."""
    if isinstance(node, list):
        for entry in node:
            yield from _words(entry)
    elif not isinstance(node, ast.AST):
        yield ascii(node)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        yield f"{type(node).__name__}("
        for name, value in ast.iter_fields(node):
            if value is not None and value != []:
                yield name
                yield from _words(value)
        yield ")"


@cache
def _hash_of_code(source: str) -> str:
    try:
        return _hash(" ".join(_words(ast.parse(source))))
    except SyntaxError:
        return _hash(source)


def pin() -> None:
    """Declare the files as they are now to be tested. scripts/pin runs the tests first."""
    lines = (f' "{file}": "{_hash(_read(file))} {_hash_of_code(_read(file))}"' for file in _files())
    TESTED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


@cache
def edited_files() -> dict[str, str]:
    """Each with the hash of its code. The hash of its text spares parsing a file that is untouched."""
    tested, edited = json.loads(TESTED.read_text()), {}
    for file, source in _sources.items():
        of_text, _, of_code = tested.get(file, "").partition(" ")
        if _hash(source) != of_text and (now := _hash_of_code(source)) != of_code:
            edited[file] = now
    return edited


def _differs(now: Any, then: Any) -> bool:
    is_plain = type(now) is type(then) and isinstance(now, int | float | str)
    return now != then if is_plain else now is not then


def _patches() -> Iterator[tuple[str, str, Any]]:
    """The file, name and new value of all that was replaced in memory."""
    for file, owner, namespace, name, value in _members:
        if (now := namespace.get(name, ABSENT)) is not value and _differs(now, value):
            yield file, f"{owner}.{name}", now
    for file, function, code in _functions:
        if function.__code__ is not code and function.__code__ != code:  # comparing their contents is slow
            yield file, function.__qualname__, (function.__code__.co_code, function.__code__.co_consts)


@cache
def _imports(source: str) -> list[str]:
    """The names of all that may be a module: `from a import b` gives a and a.b."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}", *(f"{node.module}.{alias.name}" for alias in node.names)]
    return names


def _files_run_by(detector: Any) -> set[str]:
    """Those of its classes, and all that they import. Of any other code than ours, nobody can tell."""
    members = detector.modules() if isinstance(detector, nn.Module) else [detector]
    kinds = {type(member) for member in members} - {nn.ModuleList}
    if not all(map(is_our_code, kinds)):
        return set(_sources)
    found = {file for file in _sources if file.startswith("kernels/")}
    waiting = [_file_of(kind.__module__) for kind in kinds]
    while waiting:
        if (file := waiting.pop()) in _sources and file not in found:
            found.add(file)
            waiting += [] if file == LISTS_ALL_PARTS else map(_file_of, _imports(_sources[file]))
    return found


def edits_in(detector: Any) -> dict[str, Any]:
    """The edits of our code that can change its result: each file or name, with what it now holds."""
    edits: list[tuple[str, str, Any]] = [
        (file, f"unrolled/{file}", code) for file, code in edited_files().items()
    ]
    # A reloaded function is known by its file, since a digest takes our own functions by name alone.
    edits += [(file, name, (value, _hash_of_code(_read(file)))) for file, name, value in _patches()]
    files = _files_run_by(unwrapped(detector)) if edits else set()
    return {name: value for file, name, value in edits if file in files}


def changed_constants(detector: nn.Module) -> dict[str, Any]:
    """By path: the constants of our classes that have another value here, on the instance or on its class."""
    patched, changed = {name for _, name, _ in _patches()}, {}
    for path, member in detector.named_modules():
        bases = list(filter(is_our_code, type(member).__mro__))
        for name in sorted({name for base in bases for name in vars(base) if not name.startswith("_")}):
            value = getattr(type(member), name)
            if callable(value) or isinstance(value, property):
                continue
            is_shadowed = (
                name.isupper() and is_our_code(type(member)) and _differs(getattr(member, name), value)
            )
            if is_shadowed or any(f"{base.__name__}.{name}" in patched for base in bases):
                changed[f"{path}.{name}".lstrip(".")] = getattr(member, name)
    return changed
