"""What a file holds, known before any of it is loaded, and finding an array in it."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from unrolled.common.checks import InputError
from unrolled.files.arrays.halves import joined, pair_up
from unrolled.files.arrays.variables import Node, Variable, flatten, format_shape

FIRST, LAST = "first", "last"  # where the axis of frames is
NO_CHANNEL = ". With codes and no channel, take --detector pilot or joint-qpsk, or auto with --payload"
DEFAULT_LIMIT_GB = 4.0
BYTES_PER_ENTRY = 16  # whatever is stored ends up complex, at worst in double precision
UNNAMED = "the array"
MAX_LISTED = 20
CODE_NAMES = ("codes", "S", "pilots", "signatures", "A", "Phi")


def require_size(what: str, size: float, limit_gb: float) -> None:
    if size > limit_gb * 1e9:
        raise InputError(f"{what} would take {size / 1e9:,.6g} GB, above the size limit of {limit_gb:g} GB")


def path_of(name: str) -> list[str]:
    """The structs or groups that lead to a variable, and its own name."""
    return re.split(r"[./]", name.strip("/"))


def _named(names: Iterable[str], wanted: Collection[str]) -> list[str]:
    """The names that end in a wanted name or path, in any letter case."""
    ends = [path_of(end.lower()) for end in wanted]
    return [name for name in names if any(path_of(name.lower())[-len(end) :] == end for end in ends)]


def outermost(names: Sequence[str]) -> list[str]:
    depth = min((len(path_of(name)) for name in names), default=0)
    return [name for name in names if len(path_of(name)) == depth]


@dataclass
class Contents:
    path: Path
    frames_axis: str
    variables: dict[str, Variable] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)  # what the rest are; advice follows a semicolon
    halves: set[str] = field(default_factory=set)  # the variables that were joined into another
    limit_gb: float = DEFAULT_LIMIT_GB

    @classmethod
    def of(cls, path: Path, frames_axis: str, tree: Node) -> "Contents":
        contents = cls(path, frames_axis)
        for name, entry in flatten("", tree):
            if isinstance(entry, Variable):
                contents.variables[name or UNNAMED] = entry
            else:
                contents.others[name or UNNAMED] = entry
        for base, names in pair_up(contents.variables).items():
            whole = joined(contents.variables[names[0]], contents.variables[names[1]], names)
            if whole is not None and (base or UNNAMED) not in contents.variables:
                contents.variables[base or UNNAMED] = whole
                contents.halves.update(names)
        return contents

    def listing(self) -> str:
        entries = [f"{name} ({format_shape(variable.shape)})" for name, variable in self.variables.items()]
        entries += [f"{name} (not read: {kind.split('; ')[0]})" for name, kind in self.others.items()]
        more = f" and {len(entries) - MAX_LISTED} more" if len(entries) > MAX_LISTED else ""
        return (", ".join(entries[:MAX_LISTED]) or "nothing") + more

    def _distinct(self, names: Iterable[str]) -> list[str]:
        """Links give one array several names."""
        first_names: dict[Variable, str] = {}
        for name in sorted(names, key=lambda name: len(path_of(name))):
            first_names.setdefault(self.variables[name], name)
        return list(first_names.values())

    def matches(self, wanted: Collection[str]) -> list[str]:
        """The arrays with any of these names, in any struct or group."""
        return self._distinct(_named(self.variables, wanted))

    def unreadable(self, wanted: Collection[str]) -> str | None:
        """Why a variable with one of these names, or what would hold it, is no array."""
        holders = [
            ".".join(path_of(name)[:end]) for name in wanted for end in range(1, len(path_of(name)) + 1)
        ]
        return next(
            (f"{name} is not read: {self.others[name]}" for name in _named(self.others, holders)), None
        )

    def find(self, given: str, option: str) -> str | None:
        """The array that the user named."""
        cell = re.fullmatch(r"(.*)\{([1-9]\d*)\}", given)
        if cell and cell[1] in self.variables and int(cell[2]) <= len(cells := self.variables[cell[1]].cells):
            self.variables[given] = cells[int(cell[2]) - 1]
        return given if given in self.variables else self._one_of(self.matches([given]), option)

    def _one_of(self, names: Sequence[str], option: str) -> str | None:
        names = outermost(names)
        if len(names) > 1:
            raise InputError(
                f"{self.path} has both {' and '.join(names[:MAX_LISTED])}: choose one with {option}"
            )
        return names[0] if names else None

    def require(self, usual: str, given: str | None, option: str, or_only: bool) -> tuple[str, list[str]]:
        """The array called `given`, or else `usual`, and notes on it. With `or_only`, a lone one will do."""
        fault = self.unreadable([given or usual, UNNAMED])
        name, notes = (
            (self.find(given, option), []) if given else self._guess(usual, option, or_only and not fault)
        )
        if name is None:
            remedy = (
                f"Choose one with {option}" if self.variables else "Save the values as a plain numeric array"
            )
            absence = f" has no array named {given or usual}; it holds {self.listing()}. {remedy}"
            if usual == "h" and self.matches(CODE_NAMES):
                absence += NO_CHANNEL
            raise InputError(f"{self.path}: {fault}" if fault else f"{self.path}{absence}")
        if fault and not given:
            notes.append(f"took {name}, since {fault}")
        for half in self.matches([f"{name}_imag", f"{name}imag"]):
            if half not in self.halves:
                notes.append(f"{half} was left out. To join it, name the real part {name}_real")
        return name, [f"{self.path}: {note}" for note in (*self.variables[name].notes, *notes)]

    def _guess(self, usual: str, option: str, or_only: bool) -> tuple[str | None, list[str]]:
        """A matrix comes before a number of the same name, such as an antenna's height h."""
        wholes = self._distinct(name for name in self.variables if name not in self.halves)
        matrices = [name for name in wholes if self.variables[name].size > 1] or wholes
        named = self.matches([usual])
        named_matrices = [name for name in named if name in matrices]
        if or_only and not named_matrices and len(lone := outermost(matrices)) == 1:
            note = f"took {lone[0]}, as no matrix is named {usual}. {option} chooses another"
            return lone[0], [] if lone == [UNNAMED] else [note]
        name = self._one_of(named_matrices or named, option)
        others = " and ".join(other for other in named if other != name)
        return name, [f"took {name} rather than {others}. {option} chooses another"] if others else []

    def require_fits(self, name: str) -> None:
        variable = self.variables[name]
        what = f"{self.path}: {name} ({format_shape(variable.shape)})"
        require_size(what, variable.size * BYTES_PER_ENTRY, self.limit_gb)

    def load(self, name: str) -> np.ndarray:
        """A finite floating-point array in this machine's byte order."""
        where, variable = f"{self.path}: {name}", self.variables[name]
        self.require_fits(name)
        if 0 in variable.shape:
            raise InputError(f"{where} is empty")
        try:
            values = variable.values()
        except Exception as error:  # each reader has exceptions of its own for a damaged file
            raise InputError(f"{where} is truncated or damaged ({error})") from None
        is_single = values.dtype.kind in "fc" and values.real.dtype.itemsize <= 4
        kinds = (np.float32, np.complex64) if is_single else (np.float64, np.complex128)
        values = values.astype(kinds[values.dtype.kind == "c"], copy=False)
        if not (finite := np.isfinite(values)).all():
            index = [int(position) for position in np.unravel_index(finite.argmin(), finite.shape)]
            cell = f"{{{index.pop(0) + 1}}}" if variable.cells else ""
            place = f"({', '.join(str(i + 1) for i in index)})" if self.frames_axis == LAST else str(index)
            raise InputError(f"{where}{cell}{place if index else ''} is NaN or infinite")
        return values
