"""What a file holds, known before any of it is loaded."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from unrolled.checks import InputError

FIRST, LAST = "first", "last"  # where the axis of frames is
DEFAULT_LIMIT_GB = 4.0
BYTES_PER_ENTRY = 16  # whatever is stored ends up complex, at worst in double precision
UNNAMED = "the array"
MAX_LISTED = 20


def format_shape(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "scalar"


def require_size(what: str, size: float, limit_gb: float) -> None:
    if size > limit_gb * 1e9:
        raise InputError(f"{what} would take {size / 1e9:,.6g} GB, above the size limit of {limit_gb:g} GB")


def dense(matrix: Any) -> np.ndarray:
    if not sparse.issparse(matrix):
        return matrix
    columns = matrix.tocsc()
    columns.check_format(full_check=True)  # SciPy would write wherever a bad index points
    return columns.toarray()


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]  # as the program that wrote it shows it
    read: Callable[[], np.ndarray]


@dataclass
class Contents:
    path: Path
    frames_axis: str
    variables: dict[str, Variable] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)  # the kind of each variable that is no numeric array
    notes: list[str] = field(default_factory=list)  # choices made in reading, which the user must be told
    limit_gb: float = DEFAULT_LIMIT_GB

    def listing(self) -> str:
        entries = [f"{name} ({format_shape(variable.shape)})" for name, variable in self.variables.items()]
        entries += [f"{name} ({kind}, not a numeric array)" for name, kind in self.others.items()]
        more = f" and {len(entries) - MAX_LISTED} more" if len(entries) > MAX_LISTED else ""
        return (", ".join(entries[:MAX_LISTED]) or "nothing") + more

    def find(self, usual: Collection[str], given: str | None, option: str) -> str | None:
        """The variable called `given`, or else the one with a usual name, in any letter case and group."""
        if given in self.variables:
            return given
        wanted = usual if given is None else [given.lower()]
        matches = [
            name for name in self.variables if {name.lower(), name.lower().split("/")[-1]} & set(wanted)
        ]
        if len(matches) > 1:
            raise InputError(f"{self.path} has both {' and '.join(matches)}: choose one with {option}")
        if given is not None and not matches:
            raise InputError(f"{self.path} has no array {given!r}; it holds {self.listing()}")
        return matches[0] if matches else None

    def require(self, usual: Sequence[str], given: str | None, option: str, or_only: bool) -> str:
        """Like `find`. With `or_only`, a file's only array is taken whatever its name."""
        name = self.find(usual, given, option)
        if name is None and or_only and len(self.variables) == 1:
            return next(iter(self.variables))
        if name is None:
            raise InputError(
                f"{self.path} has no array named {usual[0]}; it holds {self.listing()}. "
                f"Choose one with {option}"
            )
        return name

    def require_fits(self, name: str) -> None:
        shape = self.variables[name].shape
        require_size(
            f"{self.path}: {name} ({format_shape(shape)})", math.prod(shape) * BYTES_PER_ENTRY, self.limit_gb
        )

    def load(self, name: str) -> np.ndarray:
        """A finite floating-point array in this machine's byte order."""
        where, variable = f"{self.path}: {name}", self.variables[name]
        self.require_fits(name)
        if 0 in variable.shape:
            raise InputError(f"{where} is empty")
        try:
            values = np.asarray(variable.read()).reshape(variable.shape)
        except Exception as error:  # each reader has exceptions of its own for a damaged file
            raise InputError(f"{where} is truncated or damaged ({error})") from None
        is_single = values.dtype.kind in "fc" and values.real.dtype.itemsize <= 4
        kinds = (np.float32, np.complex64) if is_single else (np.float64, np.complex128)
        values = values.astype(kinds[values.dtype.kind == "c"], copy=False)
        if not (finite := np.isfinite(values)).all():
            index = [int(position) for position in np.unravel_index(finite.argmin(), finite.shape)]
            place = f"({', '.join(str(i + 1) for i in index)})" if self.frames_axis == LAST else str(index)
            raise InputError(f"{where}{place if index else ''} is NaN or infinite")
        return values
