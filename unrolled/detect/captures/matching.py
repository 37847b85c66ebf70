"""Choosing layouts for y and H that fit together, and saying what was chosen."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from unrolled.common.checks import InputError
from unrolled.detect.captures.request import Arrangement, Files, Request
from unrolled.files.arrays.contents import FIRST, LAST
from unrolled.files.arrays.layout import NONE, Layout, Shape, layouts
from unrolled.files.arrays.variables import Variable, format_shape


class Stored(NamedTuple):
    """An array, and what its format and the user say of it."""

    role: str  # "y" or "h"
    variable: Variable
    usual_frames: str
    parts: str | None = None
    transposed: bool = False


class View(NamedTuple):
    """An array in one of its layouts."""

    stored: Stored
    layout: Layout

    @property
    def shape(self) -> Shape:
        return self.layout.shape(self.stored.variable.shape)

    @property
    def order(self) -> str | None:
        """Where its axis of frames is. Cells have no such choice."""
        return None if self.stored.variable.cells else self.layout.frames

    @property
    def is_complex(self) -> bool:
        return self.stored.variable.is_complex or self.layout.parts != NONE

    @property
    def is_plain(self) -> bool:
        return self.layout.is_plain(self.stored.variable.shape)

    @property
    def is_vectors(self) -> bool:
        """A matrix taken as frames of one column each."""
        return self.order is not None and self.layout.axes(self.stored.variable.shape) == 2

    @property
    def outcome(self) -> tuple[object, ...]:
        """Views that agree in this give the same values."""
        return self.shape, self.layout.parts, self.order if self.shape[0] > 1 else None

    def __str__(self) -> str:
        return self.layout.describe(self.stored.variable.shape)


class Oddity(NamedTuple):
    """What speaks against a reading, the weightiest first."""

    is_real_through_complex: bool
    is_rearranged: bool
    unusual_orders: int


class Reading(NamedTuple):
    y: View
    h: View

    @property
    def orders(self) -> set[str]:
        return {view.order for view in self if view.order}

    @property
    def oddity(self) -> Oddity:
        unusual = sum(view.order not in (None, view.stored.usual_frames) for view in self)
        return Oddity(
            self.h.is_complex and not self.y.is_complex, not (self.y.is_plain and self.h.is_plain), unusual
        )

    def part_flags(self, other: "Reading") -> list[str]:
        differing = (
            own for own, theirs in zip(self, other, strict=True) if own.layout.parts != theirs.layout.parts
        )
        return [f"--{view.stored.role}-parts {view.layout.parts}" for view in differing]

    def offered_beside(self, other: "Reading") -> str:
        """This reading in words, with the flags that give this reading rather than the other."""
        flags = self.part_flags(other)
        if len(self.orders) == 1 and self.orders != other.orders:
            flags.append(f"--frames {self.orders.pop()}")
        return f"{self} ({' '.join(flags)})" if flags else str(self)

    def __str__(self) -> str:
        return f"y as {self.y}, and H as {self.h}"


def _views(stored: Stored, frames: str | None) -> list[View]:
    views = [View(stored, layout) for layout in layouts(stored.variable, stored.parts, stored.transposed)]
    if stored.parts and not views:
        kind = "complex already" if stored.variable.is_complex else format_shape(stored.variable.shape)
        raise InputError(f"--{stored.role}-parts {stored.parts} does not apply: {stored.role} is {kind}")
    return [view for view in views if frames is None or view.order in (None, frames)]


def _fitting(y: Stored, h: Stored, frames: str | None, one_file: bool) -> Iterator[Reading]:
    for reading in map(Reading._make, product(_views(y, frames), _views(h, frames))):
        (count, chips, _), (channels, rows, users) = reading.y.shape, reading.h.shape
        if chips != rows or channels not in (1, count) or (one_file and len(reading.orders) > 1):
            continue
        if reading.y.is_vectors and channels == 1 and not frames:
            continue  # nothing says that they are frames rather than slots
        if users == 1 and not reading.h.is_plain and not h.parts:
            continue  # any array could be rearranged into a lone user's channels
        yield reading


def _remedies(y: Stored, h: Stored, frames: str | None, one_file: bool) -> list[str]:
    flipped_y, flipped_h = (stored._replace(transposed=not stored.transposed) for stored in (y, h))
    trials = {
        "If y's rows are slots, add --transpose y": (flipped_y, h, frames),
        "If y's rows are frames, add --frames first": (y, h, frames or FIRST),
        "If H is stored K×N, add --transpose h": (y, flipped_h, frames),
        "If both have the chips last, add --transpose y --transpose h": (flipped_y, flipped_h, frames),
    }
    return [remedy for remedy, trial in trials.items() if any(_fitting(*trial, one_file))]


def _is_rival(other: Reading, chosen: Reading) -> bool:
    """Beside a plain reading, a rearranged one is worth a word only if it joins real and imaginary parts."""
    if not other.oddity.is_rearranged:
        return True
    return not other.oddity.is_real_through_complex and (
        chosen.oddity.is_rearranged or bool(other.part_flags(chosen))
    )


def choose_reading(y: Stored, h: Stored, frames: str | None, one_file: bool) -> tuple[Reading, list[str]]:
    """The likeliest reading that fits, and notes on it and on the others that do."""
    shapes = f"y is {format_shape(y.variable.shape)} and H is {format_shape(h.variable.shape)}"
    distinct: dict[object, Reading] = {}
    for reading in sorted(_fitting(y, h, frames, one_file), key=lambda reading: reading.oddity):
        distinct.setdefault((reading.y.outcome, reading.h.outcome), reading)
    if not distinct:
        wanted = {FIRST: "F×N×J and F×N×K", LAST: "N×J×F and N×K×F"}
        expected = f"Expected {wanted[frames] if frames else ', or '.join(wanted.values())}"
        sentences = [
            shapes,
            f"{expected}; one N×K matrix may serve all frames",
            *_remedies(y, h, frames, one_file),
        ]
        raise InputError(f"the shapes do not fit: {'. '.join(sentences)}")

    chosen, *others = distinct.values()
    rivals = [other for other in others if _is_rival(other, chosen)]
    if rivals and chosen.oddity.is_rearranged and rivals[0].oddity == chosen.oddity:
        both = f"{chosen.offered_beside(rivals[0])}; or {rivals[0].offered_beside(chosen)}"
        raise InputError(f"{shapes}, which fits in two ways: {both}. Say which")
    notes = []
    if rivals:
        rest = "; or ".join(rival.offered_beside(chosen) for rival in rivals[:2])
        order = f"frames {chosen.y.order}, so " if chosen.y.order else ""
        notes.append(
            f"{shapes}, which fits in more than one way. It took {order}{chosen}. It may also be {rest}"
        )
    elif chosen.oddity.is_rearranged or (chosen.oddity.unusual_orders and not frames):
        order = f"with frames {chosen.y.order}" if chosen.y.order else "when rearranged"
        notes.append(f"{shapes}, which fits only {order}. It took {chosen}")
    if chosen.oddity.is_real_through_complex:
        notes.append(
            "y is real though H is complex. If y's columns are I and Q in turn, add --y-parts columns"
        )
    return chosen, notes


def arrange_by_fit(files: Files, request: Request, truths: Sequence[Variable]) -> Arrangement:
    """Arrange y as [F, N, J], and H, in the way in which they fit each other."""
    flipped = request.transpose or []
    y = Stored("y", files.y_variable, files.y_file.frames_axis, request.y_parts, "y" in flipped)
    h = Stored("h", files.h_variable, files.h_file.frames_axis, request.h_parts, "h" in flipped)
    reading, notes = choose_reading(y, h, request.frames, files.is_one)
    files.notes += notes
    return Arrangement(reading.y.layout.apply, reading.h.layout.apply, reading.y.layout)
