"""A user's channels for training and evaluation."""

from pathlib import Path

import numpy as np
import torch

from unrolled.checks import InputError, require_choice
from unrolled.files.capture import H_NAMES
from unrolled.files.contents import FIRST, LAST, UNNAMED, format_shape
from unrolled.files.layout import frames_first
from unrolled.files.reader import list_contents
from unrolled.link.channels import ChannelSet


def read_channels(
    path: Path, variable: str | None, frames: str | None, held_out: float
) -> tuple[ChannelSet, list[str]]:
    """The channels, and notes on how the file was read. `frames` says which axis counts a set's matrices."""
    if frames is not None:
        require_choice("scenario.channel_frames", frames, (FIRST, LAST))
    contents = list_contents(path)
    name = contents.require(H_NAMES, variable and str(variable), "scenario.channel_variable", or_only=True)
    shape, axis = contents.variables[name].shape, frames or contents.frames_axis
    if len(shape) not in (2, 3):
        raise InputError(
            f"{path}: {name} is {format_shape(shape)}, but must be an N×K matrix or a set of them"
        )
    matrices = torch.from_numpy(np.array(frames_first(contents.load(name), axis), np.complex64, order="C"))
    count, chips, users = matrices.shape
    how_many = (
        "one channel" if count == 1 else f"{count} channels along the {axis} axis (scenario.channel_frames)"
    )
    source = path.name if name == UNNAMED else f"{path.name}:{name}"
    return ChannelSet(matrices, held_out, source), [
        *contents.notes,
        f"{path}: {how_many}, N={chips}, K={users}",
    ]
