"""A user's received frames and channels, from one file or two."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from unrolled.checks import InputError
from unrolled.files.contents import DEFAULT_LIMIT_GB, UNNAMED, Contents, format_shape
from unrolled.files.layout import Layout, choose_layout, frames_first, frames_first_shape
from unrolled.files.reader import list_contents

Y_NAMES, H_NAMES = ("y",), ("h",)
NOISE_NAMES = ("sigma2", "n0", "noise_var", "noisevar", "noise_variance", "sigma_2", "nvar")
SYMBOL_NAMES = ("symbols", "b", "x")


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

    @property
    def paths(self) -> list[Path]:
        return list(dict.fromkeys(path for path in (self.file, self.y, self.h) if path is not None))


@dataclass
class Capture:
    y: np.ndarray  # [F, N, J]
    h: np.ndarray  # [F or 1, N, K]
    has_frame_axis: bool
    noise_var: np.ndarray | None = None  # [F]
    symbols: np.ndarray | None = None  # [F, K, J]
    notes: list[str] = field(default_factory=list)


def _find_optional(
    files: list[Contents], usual: tuple[str, ...], given: str | None, option: str
) -> tuple[Contents, str] | None:
    """The first file that has the variable."""
    for contents in files:
        if name := contents.find(
            usual if given is None else [given.lower()],
            given if given in contents.variables else None,
            option,
        ):
            return contents, name
    if given is not None:
        raise InputError(
            f"no array is called {given!r}; " + "; ".join(f"{c.path} holds {c.listing()}" for c in files)
        )
    return None


def _load_noise(contents: Contents, name: str, frames: int) -> np.ndarray:
    values = contents.load(name)
    if values.squeeze().shape not in ((), (frames,)):
        raise InputError(
            f"{contents.path}: {name} is {format_shape(values.shape)}, "
            f"but must be one number, or {frames}: one a frame"
        )
    if values.imag.any() or (values.real <= 0).any():
        raise InputError(f"{contents.path}: {name} must be positive. Give --noise-var X, or --estimate-noise")
    return np.broadcast_to(values.real.reshape(-1), (frames,))


def _add_symbols(capture: Capture, contents: Contents, name: str, axis: str, is_asked_for: bool) -> None:
    shape, wanted = contents.variables[name].shape, (len(capture.y), capture.h.shape[2], capture.y.shape[2])
    if frames_first_shape(shape, axis) == wanted:
        capture.symbols = frames_first(contents.load(name), axis)
        return
    mismatch = f"{contents.path}: {name} is {format_shape(shape)}, but F×K×J is {format_shape(wanted)}"
    if is_asked_for:
        raise InputError(mismatch)
    capture.notes.append(f"{mismatch}, so no SER is given")


def read_capture(request: Request, read_noise: bool = True) -> Capture:
    y_path, h_path = request.y or request.file, request.h or request.file
    if y_path is None or h_path is None:
        raise InputError("give a FILE that holds y and H, or both --y and --h")
    files = {path: list_contents(path, request.max_size) for path in request.paths}
    y_file, h_file, one_file = files[y_path], files[h_path], y_path == h_path
    if one_file and UNNAMED in y_file.variables:
        raise InputError(
            f"{y_path} holds one unnamed array: give y and H as separate files, with --y and --h"
        )
    y_name = y_file.require(Y_NAMES, request.y_name, "--y-name", or_only=not one_file)
    h_name = h_file.require(H_NAMES, request.h_name, "--h-name", or_only=not one_file)
    y_file.require_fits(y_name)
    h_file.require_fits(h_name)
    y_shape, h_shape = y_file.variables[y_name].shape, h_file.variables[h_name].shape
    usual = Layout(y_file.frames_axis, h_file.frames_axis)
    layout, note = choose_layout(y_shape, h_shape, usual, request.frames, one_file)

    y, h = frames_first(y_file.load(y_name), layout.y), frames_first(h_file.load(h_name), layout.h)
    notes = [line for contents in files.values() for line in contents.notes] + ([note] if note else [])
    capture = Capture(y, h, len(y_shape) == 3, notes=notes)
    if read_noise and (
        noise := _find_optional(list(files.values()), NOISE_NAMES, request.noise_name, "--noise-name")
    ):
        capture.noise_var = _load_noise(*noise, len(y))
    if not (np.iscomplexobj(y) or np.iscomplexobj(h)):
        notes.append("y and H are real and read as complex: --noise-var wants twice the real noise variance")
    taken = (y_file, y_name), (h_file, h_name)
    truth = _find_optional(list(files.values()), SYMBOL_NAMES, request.symbols_name, "--symbols-name")
    if truth and truth not in taken:
        axis = layout.y if truth[0] is y_file else request.frames or truth[0].frames_axis
        _add_symbols(capture, *truth, axis, request.symbols_name is not None)
    return capture
