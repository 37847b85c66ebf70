"""The ways in which a stored array may stand for a set of complex matrices, [F, rows, columns]."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from unrolled.files.arrays.contents import FIRST, LAST
from unrolled.files.arrays.halves import complex_of
from unrolled.files.arrays.variables import Variable, format_shape

Shape = tuple[int, ...]

NONE, COLUMNS = "none", "columns"
PART_AXES = {FIRST: 0, "second": 1, "third": 2, LAST: -1}
ORDERS: dict[int, list[str | None]] = {1: [None], 2: [None, FIRST, LAST], 3: [FIRST, LAST]}  # by axes
PARTS = (*PART_AXES, COLUMNS, NONE)


class Layout(NamedTuple):
    """The steps from the stored array, in the order in which `apply` takes them."""

    skips_heading: bool = False
    parts: str = NONE  # where real and imaginary parts lie
    dropped: Shape = ()  # axes of length 1
    frames: str | None = None  # the axis that counts frames, if it has one
    transposed: bool = False

    def _arranged(self, values: np.ndarray) -> np.ndarray:
        values = values.squeeze(self.dropped)
        if self.frames is None:
            values = values[None]
        elif self.frames == LAST:
            values = np.moveaxis(values, -1, 0)
        values = values[(..., *[None] * (3 - values.ndim))]
        return values.mT if self.transposed else values

    def _halves(self, values: np.ndarray) -> list[np.ndarray]:
        values = values[1:] if self.skips_heading else values
        if self.parts == COLUMNS:
            return [values[..., ::2], values[..., 1::2]]
        return [values] if self.parts == NONE else list(np.moveaxis(values, PART_AXES[self.parts], 0))

    def apply(self, values: np.ndarray) -> np.ndarray:
        """The stored array as [F, rows, columns]."""
        halves = self._halves(values)
        return self._arranged(halves[0] if self.parts == NONE else complex_of(*halves))

    def shape(self, stored: Shape) -> Shape:
        return self._arranged(self._halves(np.broadcast_to(False, stored))[0]).shape

    def axes(self, stored: Shape) -> int:
        """How many remain for frames, rows and columns."""
        return len(stored) - len(self.dropped) - (self.parts in PART_AXES)

    def is_plain(self, stored: Shape) -> bool:
        """Whether the array is simply a vector, a matrix or a set of matrices."""
        lacks_an_axis = self.frames is not None and self.axes(stored) < 3
        return not (
            self.skips_heading or self.parts != NONE or self.dropped or self.transposed or lacks_an_axis
        )

    def describe(self, stored: Shape) -> str:
        count, *matrix = self.shape(stored)
        words = [
            f"{count} of {format_shape(matrix)} with frames {self.frames}"
            if self.frames
            else f"one {format_shape(matrix)}"
        ]
        if self.parts != NONE:
            place = "in alternate columns" if self.parts == COLUMNS else f"along the {self.parts} axis"
            words.append(f"real and imaginary parts {place}")
        if self.transposed:
            words.append("transposed")
        if self.skips_heading:
            words.append("its first line being the column's name")
        return ", ".join(words)


def _parts_options(variable: Variable, forced: str | None) -> list[str]:
    shape = variable.shape
    axes = [
        name
        for name, axis in PART_AXES.items()
        if len(shape) > 1 and axis < len(shape) - 1 and shape[axis] == 2
    ]
    if variable.is_complex:
        return [NONE] if forced in (None, NONE) else []
    if variable.cells and FIRST in axes:
        axes.remove(FIRST)
    if forced:
        return (
            [forced]
            if forced in (NONE, *axes) or (forced == COLUMNS and shape and shape[-1] % 2 == 0)
            else []
        )
    # Inside a matrix or a set of them, an inner axis of 2 is taken at its word.
    return [NONE, *(name for name in reversed(axes) if name in (FIRST, LAST) or len(shape) > 3)]


def _with_frames(layout: Layout, variable: Variable) -> Iterator[Layout]:
    axes = layout.axes(variable.shape)
    for order in [FIRST] if variable.cells else ORDERS.get(axes, []):
        framed = layout._replace(frames=order)
        yield framed
        is_matrix = axes - (order is not None) == 2
        if is_matrix and not layout.transposed and framed.shape(variable.shape)[1] == 1:  # a row vector
            yield framed._replace(transposed=True)


def layouts(variable: Variable, parts: str | None = None, transposed: bool = False) -> Iterator[Layout]:
    """Every layout that its shape allows. `parts` and `transposed` are what the user has said."""
    headings = [False, True] if variable.may_have_heading else [False]
    for skips_heading, place in product(headings, _parts_options(variable, parts)):
        layout = Layout(skips_heading, place, transposed=transposed)
        shape = layout._halves(np.broadcast_to(False, variable.shape))[0].shape
        ones = [axis for axis, length in enumerate(shape) if length == 1]
        for dropped in combinations(ones, max(0, len(shape) - 3)):
            yield from _with_frames(layout._replace(dropped=dropped), variable)
