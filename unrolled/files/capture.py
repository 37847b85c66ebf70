"""A user's received frames, with their channels or codes, from one file or two."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from unrolled.files.contents import FIRST, Contents
from unrolled.files.matching import arrange_by_fit
from unrolled.files.offsets import unsigned_offset
from unrolled.files.optional import (
    ANTENNA_GAINS,
    GAINS,
    NOISE,
    SYMBOLS,
    Role,
    load_antenna_gains,
    load_gains,
    load_noise,
    load_symbols,
)
from unrolled.files.request import Arrangement, Files, Request
from unrolled.files.streaming import frames_in, mapped
from unrolled.files.variables import Variable
from unrolled.link.pilots import Pilots, as_pilots

OFFSET_FRAMES = 1000  # on which an ADC's offset is measured


class Roles(NamedTuple):
    """What a kind of link looks for in a file. The defaults are for known channels."""

    matrix: str = "H"
    usual_name: Callable[[Contents], tuple[str, list[str]]] = lambda _: ("h", [])
    arrange: Callable[[Files, Request, Sequence[Variable]], Arrangement] = arrange_by_fit
    truth: Role = SYMBOLS
    has_gains: bool = False
    has_antenna_gains: bool = False


@dataclass
class Capture:
    y: np.ndarray  # [F, N, J]; with unknown channels [F, M, N, J]
    h: np.ndarray  # [F or 1, N, K]: H, or the codes. By slot, [F or 1, J, N, K]
    has_frame_axis: bool
    pilots: Pilots | None  # before data, where the user says so
    notes: list[str]
    sources: dict[str, str]  # the variable or file behind each array
    noise_var: np.ndarray | None = None  # [F]
    symbols: np.ndarray | None = None  # [F, K, J]
    gains: np.ndarray | None = None  # [F, K]
    antenna_gains: np.ndarray | None = None  # [F, M, K]
    is_flat: bool = True  # whether the receiver takes its fading to be


def _pilots(request: Request, slots: int) -> Pilots | None:
    if request.pilot_slot is None and request.pilot_symbol is None:
        return None
    return as_pilots(
        dict.fromkeys(
            as_pilots(request.pilot_slot, slots), 1 if request.pilot_symbol is None else request.pilot_symbol
        ),
        slots,
    )


def read_capture(
    request: Request, roles: Roles | None = None, read_noise: bool = True, read_gains: bool = True
) -> Capture:
    roles = roles or Roles()
    files = Files(request, roles.matrix, roles.usual_name)
    arrangement = roles.arrange(files, request, files.candidates(roles.truth, request.symbols_name))
    y = frames_in(files.y_file, files.y_name, arrangement.y, request.stream)
    h = frames_in(files.h_file, files.h_name, arrangement.h, request.stream)
    if not (np.iscomplexobj(y[:1]) or np.iscomplexobj(h[:1])):
        files.notes.append(
            f"y and {roles.matrix} are real and read as complex: "
            "--noise-var wants twice the real noise variance"
        )
    if offset := unsigned_offset(y[:OFFSET_FRAMES]):
        files.notes.append(f"y holds unsigned IQ samples, so their offset of {offset:g} was taken off")
        y = mapped(y, lambda values: values - values.dtype.type(offset * (1 + 1j)))
    frames, users, slots, like = len(y), h.shape[-1], y.shape[-1], arrangement.like
    capture = Capture(y, h, like.frames is not None, _pilots(request, slots), files.notes, files.sources)
    if read_noise:
        capture.noise_var = files.optional(NOISE, request.noise_name, partial(load_noise, frames=frames))
    if read_gains and roles.has_antenna_gains and not request.gains_name:
        load = partial(
            load_antenna_gains, frames=frames, antennas=y.shape[1], users=users, order=like.frames or FIRST
        )
        capture.antenna_gains = files.optional(ANTENNA_GAINS, request.antenna_gains_name, load)
    if read_gains and roles.has_gains and capture.antenna_gains is None:
        load = partial(load_gains, frames=frames, users=users, order=like.frames or FIRST)
        capture.gains = files.optional(GAINS, request.gains_name, load)
    if capture.gains is not None and not capture.gains.all():
        files.notes.append("gains are not in dB, so a user whose gain is 0 is blocked, and silent")
    load_truth = partial(load_symbols, wanted=(frames, users, slots), like=like, stream=request.stream)
    if request.symbols is not None:
        own_file = files.listed[request.symbols]
        name, notes = own_file.require(
            roles.truth.names[0], request.symbols_name, "--symbols-name", or_only=True
        )
        truth, files.sources[roles.truth.label] = load_truth(own_file, name), request.symbols.name
        files.notes += notes
    elif (found := files.optional(roles.truth, request.symbols_name, load_truth)) is None:
        return capture
    else:
        truth = found
    capture.symbols = truth
    return capture
