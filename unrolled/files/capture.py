"""A user's received frames and channels, from one file or two."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from unrolled.checks import InputError
from unrolled.files.contents import DEFAULT_LIMIT_GB, UNNAMED, Contents
from unrolled.files.matching import Stored, choose_reading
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

    @property
    def paths(self) -> list[Path]:
        return list(dict.fromkeys(path for path in (self.file, self.y, self.h) if path is not None))

    @property
    def inputs(self) -> list[Path]:
        """Every file that may be read."""
        return [*self.paths, *filter(None, map(imaginary_file, self.paths))]


@dataclass
class Capture:
    y: np.ndarray  # [F, N, J]
    h: np.ndarray  # [F or 1, N, K]
    has_frame_axis: bool
    noise_var: np.ndarray | None = None  # [F]
    symbols: np.ndarray | None = None  # [F, K, J]
    notes: list[str] = field(default_factory=list)
    sources: dict[str, str] = field(default_factory=dict)  # the variable or file behind each of them


def _source(contents: Contents, name: str) -> str:
    return contents.path.name if name == UNNAMED else name


def read_capture(request: Request, read_noise: bool = True) -> Capture:
    y_path, h_path = request.y or request.file, request.h or request.file
    if y_path is None or h_path is None:
        raise InputError("give a FILE that holds y and H, or both --y and --h")
    files = {path: list_contents(path, request.max_size) for path in request.paths}
    y_file, h_file, one_file = files[y_path], files[h_path], y_path == h_path
    if one_file and list(y_file.variables) == [UNNAMED] and not request.y_name:
        raise InputError(
            f"{y_path} holds one unnamed array: give y and H as separate files, with --y and --h"
        )
    y_name, y_notes = y_file.require("y", request.y_name, "--y-name", or_only=not one_file)
    h_name, h_notes = h_file.require("h", request.h_name, "--h-name", or_only=not one_file)
    y_file.require_fits(y_name)
    h_file.require_fits(h_name)
    flipped = request.transpose or []
    stored_y = Stored("y", y_file.variables[y_name], y_file.frames_axis, request.y_parts, "y" in flipped)
    stored_h = Stored("h", h_file.variables[h_name], h_file.frames_axis, request.h_parts, "h" in flipped)
    reading, layout_notes = choose_reading(stored_y, stored_h, request.frames, one_file)

    y, h = reading.y.layout.apply(y_file.load(y_name)), reading.h.layout.apply(h_file.load(h_name))
    notes = [*y_notes, *h_notes, *layout_notes]
    if not (np.iscomplexobj(y) or np.iscomplexobj(h)):
        notes.append("y and H are real and read as complex: --noise-var wants twice the real noise variance")
    sources = {"y": _source(y_file, y_name), "H": _source(h_file, h_name)}

    def optional(label: str, role: Role, given: str | None, load: Loader) -> np.ndarray | None:
        listed, taken = list(files.values()), [(y_file, y_name), (h_file, h_name)]
        found: Found | None = (
            load_named(listed, role, given, load) if given else load_usual(listed, role, taken, load, notes)
        )
        if found is None:
            return None
        sources[label] = found.name
        return found.values

    noise_var = (
        optional("σ²", NOISE, request.noise_name, partial(load_noise, frames=len(y))) if read_noise else None
    )
    truth = partial(load_symbols, wanted=(len(y), h.shape[2], y.shape[2]), like=reading.y.layout)
    symbols = optional("true symbols", SYMBOLS, request.symbols_name, truth)
    return Capture(y, h, reading.y.layout.frames is not None, noise_var, symbols, notes, sources)
