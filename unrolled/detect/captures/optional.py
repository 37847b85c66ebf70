"""The noise variance, gains and true symbols. A fault in one is an error only if the user named it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from unrolled.common.checks import InputError
from unrolled.files.arrays.contents import FIRST, Contents, outermost, path_of
from unrolled.files.arrays.layout import Layout, Shape, layouts
from unrolled.files.arrays.streaming import frames_in
from unrolled.files.arrays.variables import format_shape
from unrolled.link.side_information import USES


class Role(NamedTuple):
    label: str
    names: tuple[str, ...]
    option: str
    otherwise: str


class Found(NamedTuple):
    name: str
    values: np.ndarray


NOISE = Role(
    "σ²",
    ("sigma2", "n0", "noise_var", "noisevar", "noise_variance", "sigma_2", "nvar"),
    "--noise-name",
    "σ² is estimated",
)
SYMBOLS = Role("true symbols", ("symbols", "b", "x"), "--symbols-name", "no SER is given")
ACTIVITY = Role("true activity", ("activity", "active", "support"), "--symbols-name", "no errors are counted")

Loader = Callable[[Contents, str], np.ndarray]


def load_noise(contents: Contents, name: str, frames: int) -> np.ndarray:
    shape = contents.variables[name].shape
    if [length for length in shape if length != 1] not in ([], [frames]):
        raise InputError(
            f"{contents.path}: {name} is {format_shape(shape)}, "
            f"but must be one number, or {frames}: one a frame"
        )
    values = contents.load(name)
    if values.imag.any() or (values.real <= 0).any():
        raise InputError(f"{contents.path}: {name} must be positive")
    return np.broadcast_to(values.real.reshape(-1), (frames,))


def _load_powers(contents: Contents, name: str) -> np.ndarray:
    values = contents.load(name)
    if values.imag.any() or (values.real < 0).any() or not values.any():
        raise InputError(f"{contents.path}: {name} must be mean powers, not dB: none negative, and not all 0")
    return values.real


def load_antenna_gains(contents: Contents, name: str, sizes: Mapping[str, int], order: str) -> np.ndarray:
    """The gains at each antenna, [F, M, K].

    A row may stand for a site, whose antennas follow each other in y.
    """
    values, (frames, antennas, users) = _load_powers(contents, name), (sizes[axis] for axis in "FMK")
    shape = values.shape
    if values.ndim == 2:
        values = values[None]
    elif values.ndim == 3 and order != FIRST:
        values = np.moveaxis(values, -1, 0)
    if (
        values.ndim != 3
        or len(values) not in (1, frames)
        or values.shape[2] != users
        or antennas % values.shape[1]
    ):
        wanted = f"{antennas}×{users}, or have a row for each site, once or for each of the {frames} frames"
        raise InputError(f"{contents.path}: {name} is {format_shape(shape)}, but must be {wanted}")
    return np.broadcast_to(values.repeat(antennas // values.shape[1], axis=1), (frames, antennas, users))


def load_gains(contents: Contents, name: str, sizes: Mapping[str, int], order: str) -> np.ndarray:
    frames, users = sizes["F"], sizes["K"]
    values, by_frame = _load_powers(contents, name), (frames, users) if order == FIRST else (users, frames)
    if values.squeeze().shape in ((), (users,)):
        return np.broadcast_to(values.reshape(-1), (frames, users))
    if values.shape not in (by_frame, by_frame[::-1]):
        wanted = f"one number, {users}, or {format_shape(by_frame)}"
        raise InputError(f"{contents.path}: {name} is {format_shape(values.shape)}, but must be {wanted}")
    return values if (values.shape == by_frame) == (order == FIRST) else values.T


class StoredPowers(NamedTuple):
    role: Role
    load: Callable[..., np.ndarray]
    help: str  # of the flag that names its variable


# The side information that a file may hold. The first that it has is taken.
STORED_POWERS = {
    "antenna_gains": StoredPowers(
        Role(
            "gains by antenna",
            ("antenna_gains", "gains_per_ap"),
            "--antenna-gains-name",
            "all antennas get the same gains",
        ),
        load_antenna_gains,
        "for pilots: the variable that holds the users' mean powers at each antenna or site",
    ),
    "gains": StoredPowers(
        Role("gains", ("gains", "beta", "lsfc"), "--gains-name", "the gains are estimated"),
        load_gains,
        "the variable that holds the users' mean powers",
    ),
}


def powers_for(payload: str) -> tuple[str, ...]:
    return tuple(name for name in STORED_POWERS if USES[name].payload in (None, payload))


def load_symbols(
    contents: Contents, name: str, wanted: Shape, like: Layout, stream: bool = False
) -> np.ndarray:
    """The true symbols, in whichever layout gives F×K×J; of several, the one most like y's."""
    variable = contents.variables[name]
    fitting = [
        layout
        for layout in layouts(variable, transposed=like.transposed)
        if layout.shape(variable.shape) == wanted
    ]
    fitting = fitting or [layout for layout in layouts(variable) if layout.shape(variable.shape) == wanted]
    if not fitting:
        raise InputError(
            f"{contents.path}: {name} is {format_shape(variable.shape)}, but F×K×J is {format_shape(wanted)}"
        )
    chosen = min(fitting, key=lambda layout: (layout.parts != like.parts, layout.frames != like.frames))
    return frames_in(contents, name, chosen.apply, stream)


def load_named(files: Sequence[Contents], role: Role, given: str, load: Loader) -> Found:
    for contents in files:
        if name := contents.find(given, role.option):
            return Found(name, load(contents, name))
    faults = [
        f"{c.path}: {c.unreadable([given])}" if c.unreadable([given]) else f"{c.path} holds {c.listing()}"
        for c in files
    ]
    raise InputError(f"no array is called {given!r}; {'; '.join(faults)}")


def load_usual(
    files: Sequence[Contents],
    role: Role,
    taken: Sequence[tuple[Contents, str]],
    load: Loader,
    notes: list[str],
) -> Found | None:
    """An array of a usual name, from the first file that has one, nearest to y. `taken` are y and H."""
    faults = []
    for contents in files:
        sound = {}
        for name in contents.matches(role.names):
            try:
                if not any(contents is file and name == used for file, used in taken):
                    sound[name] = load(contents, name)
            except InputError as fault:
                faults.append(str(fault))
        if fault_in_file := contents.unreadable(role.names):
            faults.append(f"{contents.path}: {fault_in_file}")
        beside_y = [name for name in sound if path_of(name)[:-1] == path_of(taken[0][1])[:-1]]
        names = beside_y or outermost(list(sound))
        if names and all(np.array_equal(sound[name][:], sound[names[0]][:]) for name in names[1:]):
            return Found(names[0], sound[names[0]])
        if names:
            faults = [f"{contents.path} has both {' and '.join(names)}, and {role.option} does not say which"]
            break
    if faults:
        notes.append(f"{'; '.join(faults[:3])}, so {role.otherwise}")
    return None
