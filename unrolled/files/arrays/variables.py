"""A file's variables as a tree, and how it is flattened into arrays with names."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

MAX_NESTING = 16


def format_shape(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "scalar"


def dense(matrix: Any) -> np.ndarray:
    if not sparse.issparse(matrix):
        return matrix
    columns = matrix.tocsc()
    columns.check_format(full_check=True)  # SciPy would write wherever a bad index points
    return columns.toarray()


@dataclass(frozen=True, eq=False)
class Variable:
    """A numeric array that has not been loaded yet."""

    shape: tuple[int, ...]  # as the program that wrote it shows it
    read: Callable[[], np.ndarray]
    is_complex: bool = False
    notes: tuple[str, ...] = ()  # choices made in reading, which whoever takes it must be given
    cells: tuple["Variable", ...] = ()  # if it was stacked from them, along a new first axis
    may_have_heading: bool = False  # its first row may be a column's name
    read_part: Callable[[tuple[slice, ...]], np.ndarray] | None = None  # where the rest can stay on disk

    @classmethod
    def of(cls, values: np.ndarray, **details: Any) -> "Variable":
        return cls(values.shape, lambda: values, np.iscomplexobj(values), **details)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self) -> np.ndarray:
        return np.asarray(self.read()).reshape(self.shape)


# A struct is a mapping and a cell array a list. Text says what a variable is that we do not read.
Node: TypeAlias = Variable | str | Mapping[str, "Node"] | list["Node"]


def guarded(read: Callable[[], Node]) -> Node:
    """A variable that cannot be made out must not hide the others."""
    try:
        return read()
    except MemoryError:
        raise
    except Exception as error:  # each reader has exceptions of its own
        return f"damaged: {error}"


def _stacked(cells: Sequence[Variable]) -> Variable:
    return Variable(
        (len(cells), *cells[0].shape),
        lambda: np.stack([cell.values() for cell in cells]),
        any(cell.is_complex for cell in cells),
        cells=tuple(cells),
    )


def _flatten_cells(name: str, cells: list[Any]) -> Iterator[tuple[str, Variable | str]]:
    if len(cells) == 1:
        yield from flatten(name, cells[0])
    elif not cells:
        yield name, "empty"
    elif all(isinstance(cell, Variable) and cell.shape == cells[0].shape for cell in cells):
        yield name, _stacked(cells)
    elif all(isinstance(cell, Mapping) and cell.keys() == cells[0].keys() for cell in cells):
        yield from flatten(name, {field: [cell[field] for cell in cells] for field in cells[0]})
    else:
        kinds = dict.fromkeys(
            format_shape(c.shape) if isinstance(c, Variable) else c if isinstance(c, str) else "a container"
            for c in cells
        )
        yield name, f"cells that are not arrays of one size: {', '.join(list(kinds)[:3])}"
        for number, cell in enumerate(cells, start=1):
            if not isinstance(cell, str):
                yield from flatten(f"{name}{{{number}}}", cell)


def flatten(name: str, node: Node) -> Iterator[tuple[str, Variable | str]]:
    """Fields become `name.field`. Cells of one size become one array of frames, others `name{1}`."""
    if isinstance(node, Mapping):
        for field, member in node.items():
            yield from flatten(f"{name}.{field}" if name else field, member)
    elif isinstance(node, list):
        yield from _flatten_cells(name, node)
    else:
        yield name, node
