"""Frames that stay in their file until they are asked for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from unrolled.files.arrays.contents import Contents

Arrange = Callable[[np.ndarray], np.ndarray]  # from the stored array to one with the frames first

PROBE_FRAMES = 3  # which no layout takes for real and imaginary parts, or drops
WORTH_STREAMING = 2**20  # entries


class Streamed:
    """Slices like the arranged array, along its frames."""

    def __init__(self, contents: Contents, name: str, arrange: Arrange, axis: int) -> None:
        self.variable, self.arrange, self.axis = contents.variables[name], arrange, axis
        self.shape = (self.variable.shape[axis], *self[:1].shape[1:])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, frames: slice) -> np.ndarray:
        assert self.variable.read_part is not None
        where = [slice(None)] * len(self.variable.shape)
        where[self.axis] = frames
        stored = self.variable.read_part(tuple(where))
        return self.arrange(
            stored.astype(np.result_type(stored.dtype.newbyteorder("="), np.float32), copy=False)
        )


def frames_in(contents: Contents, name: str, arrange: Arrange, stream: bool) -> Any:
    """The arranged array. With `stream`, a `Streamed` in place of a large one, if its format allows."""
    variable = contents.variables[name]
    if stream and variable.read_part is not None and variable.size >= WORTH_STREAMING:
        # The frames are on the first or the last axis: that which the result's first one follows.
        ends = sorted({0, len(variable.shape) - 1}, key=lambda axis: -variable.shape[axis])
        for axis in (axis for axis in ends if variable.shape[axis] > PROBE_FRAMES):
            shape = [PROBE_FRAMES if place == axis else length for place, length in enumerate(variable.shape)]
            if len(arrange(np.zeros(shape, np.float32))) == PROBE_FRAMES:
                return Streamed(contents, name, arrange, axis)
    return arrange(contents.load(name))


def mapped(frames: Any, change: Arrange) -> Any:
    """The frames with a change to each frame, now or when it is read."""
    if not isinstance(frames, Streamed):
        return change(frames)
    arrange = frames.arrange
    frames.arrange = lambda stored: change(arrange(stored))
    return frames
