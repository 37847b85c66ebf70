"""A user's frames at several antennas, with the codes in place of H."""

from functools import partial
from itertools import permutations

import numpy as np

from unrolled.checks import InputError
from unrolled.files.capture import Capture, Files, Request
from unrolled.files.channels import choose_layout, usual_codes
from unrolled.files.contents import FIRST, LAST, Contents
from unrolled.files.halves import complex_of
from unrolled.files.layout import Layout, Shape
from unrolled.files.optional import ACTIVITY, GAINS, NOISE, SYMBOLS, load_noise, load_symbols
from unrolled.files.variables import Variable, format_shape
from unrolled.link.fading import PILOTS

AXES, PARTS = "FMNJ", "P"
LEGEND = "F frames, M antennas, N chips, J slots, P real and imaginary parts"


def _fits(axes: str, stored: Shape, codes: Shape) -> bool:
    size = dict(zip(axes, stored, strict=True))
    return size.get("N") == codes[1] and codes[0] in (1, size.get("F", 1)) and size.get(PARTS, 2) == 2


def _given_axes(axes: str, y: Variable, codes: Shape, shapes: str) -> str:
    if len(set(axes)) != len(y.shape) or len(axes) != len(y.shape) or not set(axes) <= {*AXES, PARTS}:
        raise InputError(
            f"{shapes}, so --y-axes needs {len(y.shape)} different letters ({LEGEND}), not {axes}"
        )
    if PARTS in axes and y.is_complex:
        raise InputError(f"--y-axes {axes} does not apply: y is complex already")
    if not _fits(axes, y.shape, codes):
        raise InputError(f"{shapes}, which does not fit --y-axes {axes} ({LEGEND})")
    return axes


def _usual_axes(y: Variable, order: str, codes: Shape, payload: str, shapes: str) -> str:
    """The order of the Python call, with the frames where the format has them. All else must be said."""
    usual = {1: ["N"], 2: ["NJ"], 3: ["MNJ"], 4: ["FMNJ", "MNJF"][:: 1 if order == FIRST else -1]}.get(
        len(y.shape), []
    )
    if y.cells:
        usual = {3: ["FNJ"], 4: ["FMNJ"]}.get(len(y.shape), [])
    if payload == PILOTS and len(y.shape) - bool(y.cells) == 2 and 1 not in y.shape[-2:]:
        usual = []  # papers write N×M for one slot as often as N×J for one antenna
    may_hold_parts = not y.is_complex and 2 in y.shape
    fitting = [axes for axes in usual if _fits(axes, y.shape, codes)]
    if fitting and not may_hold_parts:
        return fitting[0]
    letters = "MNJF" + PARTS * may_hold_parts
    possible = (
        axes for axes in map("".join, permutations(letters, len(y.shape))) if _fits(axes, y.shape, codes)
    )
    examples = sorted(possible, key=lambda axes: (may_hold_parts and PARTS not in axes, axes.count("F")))[:3]
    if not examples:
        raise InputError(
            f"the shapes do not fit: {shapes}. If the codes are stored K×N, add --transpose codes"
        )
    raise InputError(f"{shapes}. Name y's axes, as in --y-axes {' or '.join(examples)} ({LEGEND})")


def _arranged(values: np.ndarray, axes: str) -> np.ndarray:
    """As [F, M, N, J]."""
    if PARTS in axes:
        values, axes = complex_of(*np.moveaxis(values, axes.index(PARTS), 0)), axes.replace(PARTS, "")
    absent = "".join(axis for axis in AXES if axis not in axes)
    return values.reshape(*values.shape, *[1] * len(absent)).transpose(
        [(axes + absent).index(axis) for axis in AXES]
    )


def _load_gains(contents: Contents, name: str, frames: int, users: int, order: str) -> np.ndarray:
    values, by_frame = contents.load(name), (frames, users) if order == FIRST else (users, frames)
    if values.imag.any() or (values.real <= 0).any():
        raise InputError(f"{contents.path}: {name} must be positive: mean powers, not dB")
    if values.squeeze().shape in ((), (users,)):
        return np.broadcast_to(values.real.reshape(-1), (frames, users))
    if values.shape not in (by_frame, by_frame[::-1]):
        wanted = f"one number, {users}, or {format_shape(by_frame)}"
        raise InputError(f"{contents.path}: {name} is {format_shape(values.shape)}, but must be {wanted}")
    return values.real if (values.shape == by_frame) == (order == FIRST) else values.real.T


def read_fading_capture(request: Request, payload: str, read_noise: bool, read_gains: bool) -> Capture:
    """A `Capture` whose y is [F, M, N, J] and whose h is the codes."""
    if request.y_parts or "y" in (request.transpose or []):
        raise InputError(f"with unknown channels, say how y is stored with --y-axes ({LEGEND})")
    files = Files(request, "codes", usual_codes)
    y, stored = files.y_variable, files.h_variable
    where, is_flipped = f"{files.h_file.path}: {files.h_name}", bool(request.transpose)
    axis = FIRST if stored.cells else request.frames or files.h_file.frames_axis
    layout, notes = choose_layout(stored, axis, request.h_parts, where, "--codes-parts ", is_flipped)
    files.notes += notes
    codes = layout.shape(stored.shape)
    shapes = f"y is {format_shape(y.shape)} and the codes are {format_shape(stored.shape)}"
    if request.y_axes:
        axes = _given_axes(request.y_axes, y, codes, shapes)
    else:
        axes = _usual_axes(y, request.frames or files.y_file.frames_axis, codes, payload, shapes)
        files.notes.append(
            f"took y, which is {format_shape(y.shape)}, as {'×'.join(axes)}. --y-axes names another order"
        )

    capture = files.capture(_arranged(files.y_file.load(files.y_name), axes), layout, "F" in axes)
    (frames, _, _, slots), order = capture.y.shape, LAST if axes.endswith("F") else FIRST
    if read_noise:
        capture.noise_var = files.optional(
            "σ²", NOISE, request.noise_name, partial(load_noise, frames=frames)
        )
    if read_gains:
        load = partial(_load_gains, frames=frames, users=codes[2], order=order)
        capture.gains = files.optional("gains", GAINS, request.gains_name, load)
    truth = partial(
        load_symbols, wanted=(frames, codes[2], slots), like=Layout(frames=order if "F" in axes else None)
    )
    label, role = ("true activity", ACTIVITY) if payload == PILOTS else ("true symbols", SYMBOLS)
    capture.symbols = files.optional(label, role, request.symbols_name, truth)
    return capture
