"""What a user asks to be read, and the files that hold it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unrolled.common.checks import InputError, build
from unrolled.detect.captures.optional import STORED_POWERS, Found, Loader, Role, load_named, load_usual
from unrolled.files.arrays.contents import DEFAULT_LIMIT_GB, UNNAMED, Contents
from unrolled.files.arrays.layout import Layout
from unrolled.files.arrays.variables import Variable
from unrolled.files.reader import imaginary_file, list_contents


@dataclass(frozen=True)
class Request:
    """Where to look for the arrays. A name of None means any of the usual ones."""

    file: Path | None = None
    y: Path | None = None
    h: Path | None = None
    y_name: str | None = None
    h_name: str | None = None
    noise_name: str | None = None
    symbols_name: str | None = None
    frames: str | None = None
    max_size: float = DEFAULT_LIMIT_GB
    y_parts: str | None = None
    h_parts: str | None = None
    transpose: list[str] | None = None
    y_axes: str | None = None
    pilot_slot: int | list[int] | None = None
    pilot_symbol: complex | None = None
    symbols: Path | None = None
    power_names: Mapping[str, str] = field(default_factory=dict)  # by the keys of `STORED_POWERS`
    codes_by_slot: bool = False
    stream: bool = False  # leave large arrays in their files

    @classmethod
    def of(cls, who: str, options: Mapping[str, Any]) -> "Request":
        """A request from options that are named like `unrolled detect`'s flags."""
        options = dict(options)
        names = {power: name for power in STORED_POWERS if (name := options.pop(f"{power}_name", None))}
        return build(who, cls, {**options, "power_names": names})

    @property
    def paths(self) -> list[Path]:
        return list(
            dict.fromkeys(path for path in (self.file, self.y, self.h, self.symbols) if path is not None)
        )

    @property
    def inputs(self) -> list[Path]:
        """Every file that may be read."""
        return [*self.paths, *filter(None, map(imaginary_file, self.paths))]


class Arrangement(NamedTuple):
    """How the stored y and matrix become frames."""

    y: Callable[[np.ndarray], np.ndarray]
    h: Callable[[np.ndarray], np.ndarray]
    like: Layout  # how y is stored, which decides between the readings of the other variables


def _source(contents: Contents, name: str) -> str:
    return contents.path.name if name == UNNAMED else name


class Files:
    """The listed files, with y and the matrix found in them. It collects the notes and sources."""

    def __init__(
        self, request: Request, matrix: str, usual_name: Callable[[Contents], tuple[str, list[str]]]
    ) -> None:
        y_path, h_path = request.y or request.file, request.h or request.file
        self.matrix, flag = matrix, "--h" if matrix == "H" else "--codes"
        if y_path is None or h_path is None:
            raise InputError(f"give a FILE that holds y and {matrix}, or both --y and {flag}")
        self.listed = {path: list_contents(path, request.max_size) for path in request.paths}
        self.y_file, self.h_file, self.is_one = self.listed[y_path], self.listed[h_path], y_path == h_path
        if self.is_one and list(self.y_file.variables) == [UNNAMED] and not request.y_name:
            raise InputError(
                f"{y_path} holds one unnamed array: give y and {matrix} as separate files, "
                f"with --y and {flag}"
            )
        self.y_name, y_notes = self.y_file.require("y", request.y_name, "--y-name", not self.is_one)
        usual, choices = (request.h_name, []) if request.h_name else usual_name(self.h_file)
        self.h_name, h_notes = self.h_file.require(usual, request.h_name, f"{flag}-name", not self.is_one)
        if not request.stream:
            self.y_file.require_fits(self.y_name)
            self.h_file.require_fits(self.h_name)
        self.y_variable, self.h_variable = (
            self.y_file.variables[self.y_name],
            self.h_file.variables[self.h_name],
        )
        self.notes = [*y_notes, *(f"{note}. {flag}-name chooses another" for note in choices), *h_notes]
        self.sources = {"y": _source(self.y_file, self.y_name), matrix: _source(self.h_file, self.h_name)}

    def candidates(self, role: Role, given: str | None) -> list[Variable]:
        """The variables that may play an optional role, without loading them."""
        return [
            contents.variables[name]
            for contents in self.listed.values()
            for name in contents.matches([given] if given else role.names)
        ]

    def optional(self, role: Role, given: str | None, load: Loader) -> np.ndarray | None:
        listed, taken = list(self.listed.values()), [(self.y_file, self.y_name), (self.h_file, self.h_name)]
        found: Found | None = (
            load_named(listed, role, given, load)
            if given
            else load_usual(listed, role, taken, load, self.notes)
        )
        if found is None:
            return None
        self.sources[role.label] = found.name
        return found.values
