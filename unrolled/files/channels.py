"""A user's channels for training and evaluation."""

from pathlib import Path

import numpy as np
import torch

from unrolled.common.checks import InputError, require_choice
from unrolled.files.arrays.contents import CODE_NAMES, FIRST, LAST, UNNAMED, Contents
from unrolled.files.arrays.layout import PARTS, Layout, layouts
from unrolled.files.arrays.variables import Variable, format_shape
from unrolled.files.reader import list_contents
from unrolled.link.channels.recorded import ChannelSet


def choose_layout(
    variable: Variable, axis: str, parts: str | None, where: str, option: str, transposed: bool = False
) -> tuple[Layout, list[str]]:
    """Choose a variable's layout.

    With no y to fit, the format's order of axes decides, and a plain reading comes first.
    """

    def is_set_of_matrices(layout: Layout) -> bool:
        axes = layout.axes(variable.shape)
        return (
            layout.transposed == transposed
            and not layout.skips_heading
            and (axes, layout.frames)
            in (
                (2, None),
                (3, axis),
            )
        )

    def describe(layout: Layout) -> str:
        return f"{layout.describe(variable.shape)} ({option}{layout.parts})"

    candidates = filter(is_set_of_matrices, layouts(variable, parts, transposed))
    options = list({(layout.parts, layout.shape(variable.shape)): layout for layout in candidates}.values())
    stored = f"{where} is {format_shape(variable.shape)}"
    if not options:
        halves = f" with its parts along {option}{parts}" if parts else ""
        raise InputError(f"{stored}, but must be an N×K matrix or a set of them{halves}")
    chosen, *others = options
    if others and not chosen.is_plain(variable.shape):
        raise InputError(f"{stored}, which may be {describe(chosen)}, or {describe(others[0])}. Say which")
    if others:
        return chosen, [f"{stored} and real. It took {describe(chosen)}, but it may be {describe(others[0])}"]
    return chosen, [] if chosen.is_plain(variable.shape) else [
        f"{stored}: took {chosen.describe(variable.shape)}"
    ]


def is_covariance(contents: Contents, name: str) -> bool:
    """Papers call a sample covariance S too. Square codes may be Hermitian, but hardly positive as well."""
    shape = contents.variables[name].shape
    if len(shape) != 2 or shape[0] != shape[1]:
        return False
    matrix = contents.load(name)
    scaled = matrix / (np.abs(matrix).max() or 1)
    return np.allclose(scaled, scaled.conj().T, atol=1e-4) and np.linalg.eigvalsh(scaled).min() > -1e-3


def usual_codes(contents: Contents) -> tuple[str, list[str]]:
    """The first of the usual names that a likely matrix of codes has, and a note if others do too."""
    present = {
        name: match
        for name in CODE_NAMES
        for match in contents.matches([name])
        if contents.variables[match].size > 1
    }
    if len(present) < 2:
        return next(iter(present), CODE_NAMES[0]), []

    def is_unlikely(name: str) -> bool:
        variable = contents.variables[present[name]]
        return variable.size in variable.shape or is_covariance(contents, present[name])

    chosen = min(present, key=is_unlikely)
    others = " or ".join(match for name, match in present.items() if name != chosen)
    return chosen, [f"{contents.path}: took {present[chosen]} as the codes, rather than {others}"]


def read_channels(
    path: Path,
    variable: str | None,
    frames: str | None,
    held_out: float,
    parts: str | None = None,
    key: str = "channel",
) -> tuple[ChannelSet, list[str]]:
    """The channels or codes, and notes on how they were read. `frames` is the axis that counts a set."""
    if frames is not None:
        require_choice(f"scenario.{key}_frames", frames, (FIRST, LAST))
    if parts is not None:
        require_choice(f"scenario.{key}_parts", parts, PARTS)
    contents = list_contents(path)
    usual, choices = ("h", []) if key == "channel" or variable else usual_codes(contents)
    name, notes = contents.require(
        usual, variable and str(variable), f"scenario.{key}_variable", or_only=True
    )
    stored, where = contents.variables[name], str(path) if name == UNNAMED else f"{path}: {name}"
    axis = FIRST if stored.cells else frames or contents.frames_axis
    layout, layout_notes = choose_layout(stored, axis, parts, where, f"scenario.{key}_parts=")
    matrices = torch.from_numpy(np.array(layout.apply(contents.load(name)), np.complex64, order="C"))
    count, chips, users = matrices.shape
    order = "in its cells" if stored.cells else f"along the {axis} axis (scenario.{key}_frames)"
    one, many = ("channel", "channels") if key == "channel" else ("matrix of codes", "matrices of codes")
    how_many = f"one {one}" if count == 1 else f"{count} {many} {order}"
    source = path.name if name == UNNAMED else f"{path.name}:{name}"
    summary = f"{where} holds {how_many}, N={chips}, K={users}"
    return ChannelSet(matrices, held_out, source), [
        *(f"{note}. scenario.{key}_variable chooses another" for note in choices),
        *notes,
        *layout_notes,
        summary,
    ]
