"""A user's received frames, with their channels or codes, from one file or two."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unrolled.detect.captures.matching import arrange_by_fit
from unrolled.detect.captures.optional import (
    NOISE,
    STORED_POWERS,
    SYMBOLS,
    Role,
    load_noise,
    load_symbols,
)
from unrolled.detect.captures.request import Arrangement, Files, Request
from unrolled.files.arrays.contents import FIRST, Contents
from unrolled.files.arrays.streaming import frames_in, mapped
from unrolled.files.arrays.variables import Variable
from unrolled.link.side_information import SideInformation
from unrolled.link.transmit.pilots import Pilots, as_pilots

OFFSET_FRAMES = 1000  # on which an ADC's offset is measured

MIN_SAMPLES = 32  # fewer may all be positive by chance


class Roles(NamedTuple):
    """What a kind of link looks for in a file. The defaults are for known channels."""

    matrix: str = "H"
    usual_name: Callable[[Contents], tuple[str, list[str]]] = lambda _: ("h", [])
    arrange: Callable[[Files, Request, Sequence[Variable]], Arrangement] = arrange_by_fit
    truth: Role = SYMBOLS
    powers: tuple[str, ...] = ()  # of `STORED_POWERS`


@dataclass
class Capture:
    y: np.ndarray  # [F, N, J]; with unknown channels [F, M, N, J]
    h: np.ndarray  # [F or 1, N, K]: H, or the codes. By slot, [F or 1, J, N, K]
    has_frame_axis: bool
    side: SideInformation  # its arrays have F frames
    notes: list[str]
    sources: dict[str, str]  # the variable or file behind each array
    noise_var: np.ndarray | None = None  # [F]
    symbols: np.ndarray | None = None  # [F, K, J]
    is_flat: bool = True  # whether the receiver takes its fading to be

    def of_frames(self, chosen: slice | np.ndarray) -> "Capture":
        """Some of the frames, without the true symbols."""
        return replace(
            self,
            y=self.y[chosen],
            h=self.h[chosen] if len(self.h) > 1 else self.h,
            side=self.side.by_frame(lambda values: values[chosen]),
            noise_var=None if self.noise_var is None else self.noise_var[chosen],
            symbols=None,
        )


def _pilots(request: Request, slots: int) -> Pilots | None:
    if request.pilot_slot is None and request.pilot_symbol is None:
        return None
    return as_pilots(
        dict.fromkeys(
            as_pilots(request.pilot_slot, slots), 1 if request.pilot_symbol is None else request.pilot_symbol
        ),
        slots,
    )


def _powers(
    files: Files, request: Request, roles: Roles, sizes: Mapping[str, int], order: str
) -> dict[str, Any]:
    for name in request.power_names or roles.powers:
        role, load, _ = STORED_POWERS[name]
        values = files.optional(role, request.power_names.get(name), partial(load, sizes=sizes, order=order))
        if values is not None:
            if name == "gains" and not values.all():
                files.notes.append("gains are not in dB, so a user whose gain is 0 is blocked, and silent")
            return {name: values}
    return {}


def unsigned_offset(y: np.ndarray) -> float:
    """What stands for 0 in both parts of y, if they are whole numbers that scatter around it. Else 0."""
    if not np.iscomplexobj(y) or y.size < MIN_SAMPLES or y.real.min() < 0 or y.imag.min() < 0:
        return 0.0
    parts = np.stack([y.real, y.imag]).astype(float)
    mean, deviation = parts.mean(), parts.std()
    if (parts % 1).any() or min(parts[0].mean(), parts[1].mean()) < 2 * deviation or not deviation:
        return 0.0
    middle = 2.0 ** round(np.log2(mean + 0.5)) - 0.5  # of the ADC's range
    return middle if abs(mean - middle) < 1 + 4 * deviation / parts.size**0.5 else float(mean)


def read_capture(request: Request, roles: Roles | None = None, read_noise: bool = True) -> Capture:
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
    side = SideInformation(pilots=_pilots(request, slots), codes_by_slot=request.codes_by_slot)
    capture = Capture(y, h, like.frames is not None, side, files.notes, files.sources)
    if read_noise:
        capture.noise_var = files.optional(NOISE, request.noise_name, partial(load_noise, frames=frames))
    sizes = {"F": frames, "M": y.shape[1], "K": users, "J": slots}
    capture.side = replace(side, **_powers(files, request, roles, sizes, like.frames or FIRST))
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
