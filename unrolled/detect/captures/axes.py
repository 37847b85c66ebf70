"""Telling which of y's axes are its frames, antennas, chips and slots."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import permutations

import numpy as np

from unrolled.common.checks import InputError
from unrolled.detect.captures.request import Arrangement, Files, Request
from unrolled.files.arrays.contents import FIRST, LAST
from unrolled.files.arrays.halves import complex_of
from unrolled.files.arrays.layout import Layout, Shape, layouts
from unrolled.files.arrays.variables import Variable, format_shape
from unrolled.files.channels import choose_layout

AXES, PARTS, SPARE = "FMNJ", "P", "1"
LEGEND = "F frames, M antennas, N chips, J slots, P real and imaginary parts"
SIONNA = "F1MJN"  # batch, receivers, antennas, OFDM symbols, subcarriers
OTHER_CODES = "--codes-name takes another variable"


def _size(axis: str, axes: str, stored: Shape) -> int:
    """Axes with the same letter count as one."""
    return math.prod(length for letter, length in zip(axes, stored, strict=True) if letter == axis)


def _fits(axes: str, stored: Shape, codes: Shape) -> bool:
    frames, chips, parts, spare = (_size(axis, axes, stored) for axis in ("F", "N", PARTS, SPARE))
    return (
        "N" in axes
        and (chips, parts, spare) == (codes[1], 1 + (PARTS in axes), 1)
        and codes[0] in (1, frames)
    )


def _or_transposed(codes: Shape, fits: Callable[[Shape], bool]) -> str:
    return ". The codes seem to be stored K×N: add --transpose codes" * fits((codes[0], codes[2], codes[1]))


def _given_axes(given: str, y: Variable, codes: Shape, shapes: str) -> str:
    """A letter for every axis, or for every axis that is longer than 1."""
    axes = given
    if len(given) == sum(length > 1 for length in y.shape):
        letters = iter(given)
        axes = "".join(next(letters) if length > 1 else SPARE for length in y.shape)
    if len(axes) != len(y.shape) or not set(axes) <= {*AXES, PARTS, SPARE} or max(map(axes.count, "NJP")) > 1:
        raise InputError(
            f"{shapes}, so --y-axes needs {len(y.shape)} different letters ({LEGEND}), not {given}. "
            "Only F and M may repeat, and 1 marks an axis of length 1"
        )
    if PARTS in axes and y.is_complex:
        raise InputError(f"--y-axes {given} does not apply: y is complex already")
    if not _fits(axes, y.shape, codes):
        advice = _or_transposed(codes, partial(_fits, axes, y.shape))
        raise InputError(f"{shapes}, which does not fit --y-axes {given} ({LEGEND}){advice}. {OTHER_CODES}")
    return axes


def _usual_axes(
    y: Variable, order: str, codes: Shape, asks_of_matrices: bool, shapes: str, truths: Sequence[Variable]
) -> str:
    """The order of the Python call, with the frames where the format has them. All else must be said.

    Where the file's true symbols fit only another order, they have said it.
    """
    by_format = ["FMNJ", "MNJF"][:: 1 if order == FIRST else -1]
    usual = {1: ["N"], 2: ["NJ"], 3: ["MNJ"], 4: by_format, 5: [SIONNA]}.get(len(y.shape), [])
    if y.cells:
        usual = {3: ["FNJ"], 4: ["FMNJ"]}.get(len(y.shape), [])
    if asks_of_matrices and len(y.shape) - bool(y.cells) == 2 and 1 not in y.shape[-2:]:
        usual = []  # papers write N×M for one slot as often as N×J for one antenna
    may_hold_parts = not y.is_complex and 2 in y.shape
    letters = "MNJF" + PARTS * may_hold_parts + SPARE * y.shape.count(1) * (len(y.shape) > len(AXES))
    orders = dict.fromkeys(map("".join, permutations(letters, len(y.shape)))) if len(y.shape) < 8 else {}
    possible = [axes for axes in orders if _fits(axes, y.shape, codes)]

    def suits_truth(axes: str) -> bool:
        wanted = _size("F", axes, y.shape), codes[2], _size("J", axes, y.shape)
        return any(layout.shape(truth.shape) == wanted for truth in truths for layout in layouts(truth))

    fitting, shown = [axes for axes in usual if axes in possible], list(filter(suits_truth, possible))
    if fitting and not may_hold_parts:
        if not shown or fitting[0] in shown:
            return fitting[0]
        if len(shown) == 1:
            return shown[0]
        possible = shown
    examples = sorted(possible, key=lambda axes: (may_hold_parts and PARTS not in axes, axes.count("F")))[:3]
    if examples:
        raise InputError(f"{shapes}. Name y's axes, as in --y-axes {' or '.join(examples)} ({LEGEND})")
    if codes[1] in y.shape and len(y.shape) > len(AXES):
        raise InputError(f"{shapes}. Name y's axes with --y-axes ({LEGEND}); F and M may repeat")
    advice = _or_transposed(codes, lambda flipped: flipped[1] in y.shape)
    raise InputError(f"the shapes do not fit: {shapes}{advice}. {OTHER_CODES}")


def _arranged(values: np.ndarray, axes: str) -> np.ndarray:
    """The values as [F, M, N, J]."""
    if PARTS in axes:
        values, axes = complex_of(*np.moveaxis(values, axes.index(PARTS), 0)), axes.replace(PARTS, "")
    order = sorted(range(len(axes)), key=lambda position: (AXES + SPARE).index(axes[position]))
    return values.transpose(order).reshape([_size(axis, axes, values.shape) for axis in AXES])


def _by_slot(values: np.ndarray, order: str, is_flipped: bool) -> np.ndarray:
    """The codes as [F or 1, J, N, K]. With the frames last, the slots come just before them."""
    values = values if order == FIRST else values.transpose(*reversed(range(2, values.ndim)), 0, 1)
    values = values if values.ndim == 4 else values[None]
    return values.mT if is_flipped else values


def _arrange_codes(files: Files, request: Request) -> Callable[[np.ndarray], np.ndarray]:
    stored, where, is_flipped = (
        files.h_variable,
        f"{files.h_file.path}: {files.h_name}",
        bool(request.transpose),
    )
    axis = FIRST if stored.cells else request.frames or files.h_file.frames_axis
    if not request.codes_by_slot:
        layout, notes = choose_layout(stored, axis, request.h_parts, where, "--codes-parts ", is_flipped)
        files.notes += notes
        return layout.apply
    if len(stored.shape) not in (3, 4) or request.h_parts:
        wanted = "J×N×K or F×J×N×K" if axis == FIRST else "N×K×J or N×K×J×F"
        raise InputError(
            f"{where} is {format_shape(stored.shape)}, but codes by slot must be {wanted}, "
            "with no axis of parts"
        )
    return partial(_by_slot, order=axis, is_flipped=is_flipped)


def arrange_by_axes(
    files: Files, request: Request, truths: Sequence[Variable], asks_of_matrices: bool = False
) -> Arrangement:
    """Arrange y as [F, M, N, J], and the codes. With `asks_of_matrices`, a y of two axes needs --y-axes."""
    if request.y_parts or "y" in (request.transpose or []):
        raise InputError(f"with unknown channels, say how y is stored with --y-axes ({LEGEND})")
    y, stored = files.y_variable, files.h_variable
    arrange_codes, name = _arrange_codes(files, request), files.sources["codes"]
    sets, *slots, chips, users = arrange_codes(np.broadcast_to(np.float32(0), stored.shape)).shape
    codes = sets, chips, users
    shapes = f"y is {format_shape(y.shape)} and the codes, {name}, are {format_shape(stored.shape)}"
    if request.y_axes:
        axes = _given_axes(request.y_axes, y, codes, shapes)
    else:
        axes = _usual_axes(
            y, request.frames or files.y_file.frames_axis, codes, asks_of_matrices, shapes, truths
        )
        files.notes.append(
            f"took y, which is {format_shape(y.shape)}, as {'×'.join(axes)}. --y-axes names another order"
        )
    if slots and slots != [_size("J", axes, y.shape)]:
        raise InputError(f"{shapes}, so the codes are for {slots[0]} slots, and y has another number")
    order = LAST if axes.endswith("F") else FIRST if "F" in axes else None
    return Arrangement(partial(_arranged, axes=axes), arrange_codes, Layout(frames=order))
