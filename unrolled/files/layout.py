"""Finding which axis of y and H counts the frames."""

from typing import NamedTuple

import numpy as np

from unrolled.checks import InputError
from unrolled.files.contents import FIRST, LAST, format_shape

Shape = tuple[int, ...]


class Layout(NamedTuple):
    y: str
    h: str


def frames_first_shape(shape: Shape, axis: str) -> Shape:
    """Any one matrix or set of them as [F, rows, columns]. A vector is one column."""
    if len(shape) < 3:
        return (1, *shape, 1, 1)[:3]
    return shape if axis == FIRST else (shape[-1], *shape[:-1])


def frames_first(values: np.ndarray, axis: str) -> np.ndarray:
    if values.ndim == 3 and axis == LAST:
        return np.moveaxis(values, -1, 0)
    return values.reshape(frames_first_shape(values.shape, axis))


def _other(axis: str) -> str:
    return LAST if axis == FIRST else FIRST


def choose_layout(
    y: Shape, h: Shape, usual: Layout, forced: str | None, one_file: bool
) -> tuple[Layout, str | None]:
    """The files' usual layout if the shapes fit it, or else one they fit, and a note on the choice."""
    shapes = f"y is {format_shape(y)} and H is {format_shape(h)}"
    if not (1 <= len(y) <= 3 and 1 <= len(h) <= 3):
        raise InputError(f"{shapes}, but each must be a matrix, or one matrix for each frame")
    options = [usual, Layout(_other(usual.y), _other(usual.h))]
    if not one_file:
        options += [Layout(_other(usual.y), usual.h), Layout(usual.y, _other(usual.h))]
    # Layouts that differ only where an array has no axis of frames are one reading.
    readings: dict[tuple[str | None, str | None], Layout] = {}
    for layout in [Layout(forced, forced)] if forced else options:
        (frames, chips, _), (channels, rows, _) = (
            frames_first_shape(y, layout.y),
            frames_first_shape(h, layout.h),
        )
        if chips == rows and channels in (1, frames):
            readings.setdefault(
                (layout.y if len(y) == 3 else None, layout.h if len(h) == 3 else None), layout
            )
    if not readings:
        wanted = {FIRST: "F×N×J and F×N×K", LAST: "N×J×F and N×K×F"}
        expected = wanted[forced] if forced else ", or ".join(wanted.values())
        raise InputError(
            f"the shapes do not fit: {shapes}. Expected {expected}; one N×K matrix may serve all frames"
        )
    chosen = next(iter(readings.values()))
    taken = (
        f"frames {chosen.y}"
        if chosen.y == chosen.h or len(h) < 3
        else f"frames {chosen.y} in y and {chosen.h} in H"
    )
    if len(readings) > 1:
        return (
            chosen,
            f"{shapes}, which fits with frames first or last: took {taken}. --frames overrides this",
        )
    if not forced and chosen != usual:
        return chosen, f"{shapes}, which fits only with {taken}: took that"
    return chosen, None
