"""A user's channels for training and evaluation."""

from pathlib import Path

import numpy as np
import torch

from unrolled.checks import InputError, require_choice
from unrolled.files.contents import FIRST, LAST, UNNAMED
from unrolled.files.layout import PARTS, Layout, layouts
from unrolled.files.reader import list_contents
from unrolled.files.variables import Variable, format_shape
from unrolled.link.channels import ChannelSet


def _choose_layout(variable: Variable, axis: str, parts: str | None, where: str) -> tuple[Layout, list[str]]:
    """With no y to fit, the format's order of axes decides, and a plain reading comes first."""

    def is_set_of_matrices(layout: Layout) -> bool:
        axes = layout.axes(variable.shape)
        return not (layout.transposed or layout.skips_heading) and (axes, layout.frames) in (
            (2, None),
            (3, axis),
        )

    def describe(layout: Layout) -> str:
        return f"{layout.describe(variable.shape)} (scenario.channel_parts={layout.parts})"

    candidates = filter(is_set_of_matrices, layouts(variable, parts))
    options = list({(layout.parts, layout.shape(variable.shape)): layout for layout in candidates}.values())
    stored = f"{where} is {format_shape(variable.shape)}"
    if not options:
        halves = f" with its parts along scenario.channel_parts={parts}" if parts else ""
        raise InputError(f"{stored}, but must be an N×K matrix or a set of them{halves}")
    chosen, *others = options
    if others and not chosen.is_plain(variable.shape):
        raise InputError(f"{stored}, which may be {describe(chosen)}, or {describe(others[0])}. Say which")
    if others:
        return chosen, [f"{stored} and real. It took {describe(chosen)}, but it may be {describe(others[0])}"]
    return chosen, [] if chosen.is_plain(variable.shape) else [
        f"{stored}: took {chosen.describe(variable.shape)}"
    ]


def read_channels(
    path: Path, variable: str | None, frames: str | None, held_out: float, parts: str | None = None
) -> tuple[ChannelSet, list[str]]:
    """The channels, and notes on how the file was read. `frames` says which axis counts a set's matrices."""
    if frames is not None:
        require_choice("scenario.channel_frames", frames, (FIRST, LAST))
    if parts is not None:
        require_choice("scenario.channel_parts", parts, PARTS)
    contents = list_contents(path)
    name, notes = contents.require("h", variable and str(variable), "scenario.channel_variable", or_only=True)
    stored, where = contents.variables[name], str(path) if name == UNNAMED else f"{path}: {name}"
    axis = FIRST if stored.cells else frames or contents.frames_axis
    layout, layout_notes = _choose_layout(stored, axis, parts, where)
    matrices = torch.from_numpy(np.array(layout.apply(contents.load(name)), np.complex64, order="C"))
    count, chips, users = matrices.shape
    order = "in its cells" if stored.cells else f"along the {axis} axis (scenario.channel_frames)"
    how_many = "one channel" if count == 1 else f"{count} channels {order}"
    source = path.name if name == UNNAMED else f"{path.name}:{name}"
    summary = f"{where} holds {how_many}, N={chips}, K={users}"
    return ChannelSet(matrices, held_out, source), [*notes, *layout_notes, summary]
