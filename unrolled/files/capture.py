"""A user's received frames and channels, from one file or two."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from unrolled.common.checks import InputError
from unrolled.files.contents import DEFAULT_LIMIT_GB, UNNAMED, Contents
from unrolled.files.layout import Layout
from unrolled.files.matching import Stored, choose_reading
from unrolled.files.offsets import unsigned_offset
from unrolled.files.optional import (
    NOISE,
    SYMBOLS,
    Found,
    Loader,
    Role,
    load_named,
    load_noise,
    load_symbols,
    load_usual,
)
from unrolled.files.reader import imaginary_file, list_contents
from unrolled.files.variables import Variable


@dataclass(frozen=True)
class Request:
    """Where to look. A name of None means any of the usual ones."""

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
    gains_name: str | None = None

    @property
    def paths(self) -> list[Path]:
        return list(dict.fromkeys(path for path in (self.file, self.y, self.h) if path is not None))

    @property
    def inputs(self) -> list[Path]:
        """Every file that may be read."""
        return [*self.paths, *filter(None, map(imaginary_file, self.paths))]


@dataclass
class Capture:
    y: np.ndarray  # [F, N, J]; with unknown channels [F, M, N, J]
    h: np.ndarray  # [F or 1, N, K]: H, or the codes
    has_frame_axis: bool
    noise_var: np.ndarray | None = None  # [F]
    symbols: np.ndarray | None = None  # [F, K, J]
    notes: list[str] = field(default_factory=list)
    sources: dict[str, str] = field(default_factory=dict)  # the variable or file behind each of them
    gains: np.ndarray | None = None  # [F, K]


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
        self.y_file.require_fits(self.y_name)
        self.h_file.require_fits(self.h_name)
        self.y_variable, self.h_variable = (
            self.y_file.variables[self.y_name],
            self.h_file.variables[self.h_name],
        )
        self.notes = [*y_notes, *(f"{note}. {flag}-name chooses another" for note in choices), *h_notes]
        self.sources = {"y": _source(self.y_file, self.y_name), matrix: _source(self.h_file, self.h_name)}

    def capture(self, y: np.ndarray, h_layout: Layout, has_frame_axis: bool) -> Capture:
        """It shares the notes and sources, so it gets those of the optional variables too."""
        h = h_layout.apply(self.h_file.load(self.h_name))
        if not (np.iscomplexobj(y) or np.iscomplexobj(h)):
            self.notes.append(
                f"y and {self.matrix} are real and read as complex: "
                "--noise-var wants twice the real noise variance"
            )
        if offset := unsigned_offset(y):
            self.notes.append(f"y holds unsigned IQ samples, so their offset of {offset:g} was taken off")
            y = y - y.dtype.type(offset * (1 + 1j))
        return Capture(y, h, has_frame_axis, notes=self.notes, sources=self.sources)

    def candidates(self, role: Role, given: str | None) -> list[Variable]:
        """The variables that may play an optional role, without loading them."""
        return [
            contents.variables[name]
            for contents in self.listed.values()
            for name in contents.matches([given] if given else role.names)
        ]

    def optional(self, label: str, role: Role, given: str | None, load: Loader) -> np.ndarray | None:
        listed, taken = list(self.listed.values()), [(self.y_file, self.y_name), (self.h_file, self.h_name)]
        found: Found | None = (
            load_named(listed, role, given, load)
            if given
            else load_usual(listed, role, taken, load, self.notes)
        )
        if found is None:
            return None
        self.sources[label] = found.name
        return found.values


def read_capture(request: Request, read_noise: bool = True) -> Capture:
    files, flipped = Files(request, "H", lambda _: ("h", [])), request.transpose or []
    stored_y = Stored("y", files.y_variable, files.y_file.frames_axis, request.y_parts, "y" in flipped)
    stored_h = Stored("h", files.h_variable, files.h_file.frames_axis, request.h_parts, "h" in flipped)
    reading, notes = choose_reading(stored_y, stored_h, request.frames, files.is_one)
    files.notes += notes

    y = reading.y.layout.apply(files.y_file.load(files.y_name))
    capture = files.capture(y, reading.h.layout, reading.y.layout.frames is not None)
    if read_noise:
        capture.noise_var = files.optional(
            "σ²", NOISE, request.noise_name, partial(load_noise, frames=len(y))
        )
    truth = partial(load_symbols, wanted=(len(y), capture.h.shape[2], y.shape[2]), like=reading.y.layout)
    capture.symbols = files.optional("true symbols", SYMBOLS, request.symbols_name, truth)
    return capture
