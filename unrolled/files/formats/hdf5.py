"""HDF5: plain, MATLAB v7.3 and Octave's. The last two store arrays with their axes reversed."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from unrolled.common.tensors import COMPLEX_FIELDS
from unrolled.files.arrays.contents import FIRST, LAST, Contents
from unrolled.files.arrays.halves import complex_of
from unrolled.files.arrays.variables import MAX_NESTING, Node, Variable, dense, guarded
from unrolled.files.formats.matlab import object_advice

NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)
}


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_numeric(node: Any) -> bool:
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return False
    fields = tuple(name.lower() for name in node.dtype.names or ())
    return node.dtype.kind in "biufc" or fields in COMPLEX_FIELDS


def _values(dataset: h5py.Dataset, *where: slice) -> np.ndarray:
    values = np.asarray(dataset[where])
    if not values.dtype.names:
        return values
    return complex_of(*(values[name] for name in values.dtype.names))


def _read(path: Path, name: str, reverse: bool, where: tuple[slice, ...] = ()) -> np.ndarray:
    with h5py.File(path, "r") as file:
        values = _values(file[name], *(where[::-1] if reverse else where))
    return values.T if reverse else values


def _read_sparse(path: Path, name: str, keys: tuple[str, str, str], shape: tuple[int, int]) -> np.ndarray:
    with h5py.File(path, "r") as file:
        data, rows, starts = (file[name].get(key) for key in keys)
        starts = _values(starts, slice(shape[1] + 1)).ravel().astype(np.int64)
        count = min(int(starts[-1]), shape[0] * shape[1])
        if not count:
            return np.zeros(shape)
        return dense(
            sparse.csc_array(
                (_values(data, slice(count)).ravel(), _values(rows, slice(count)).ravel(), starts), shape
            )
        )


def _array(path: Path, dataset: h5py.Dataset, reverse: bool) -> Variable:
    is_complex = dataset.dtype.kind == "c" or bool(dataset.dtype.names)
    shape = dataset.shape[::-1] if reverse else dataset.shape
    read = partial(_read, path, dataset.name, reverse)
    return Variable(shape, read, is_complex, read_part=read)


def _missing_source(path: Path, dataset: h5py.Dataset) -> str | None:
    """HDF5 fills in zeros for a virtual dataset's missing source, without a word."""
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        places = (
            [path] if source.file_name == "." else [path.parent / source.file_name, Path(source.file_name)]
        )
        place = next((place for place in places if place.is_file()), None)
        if place is not None:
            with h5py.File(place, "r") as file:
                if source.dset_name in file:
                    continue
        return (
            f"its source {source.dset_name} in {source.file_name} is missing; put that file beside this one"
        )
    return None


def _member(path: Path, group: h5py.Group, name: str) -> Any:
    """The object behind a name, or text that says why there is none."""
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        return (
            f"a link to {link.path} in another file, {link.filename}; name that file and variable yourself, "
            "as with --h FILE --h-name NAME"
        )
    try:
        member = group[name]
    except (KeyError, RuntimeError):
        return f"a link to {link.path}, which is missing" if isinstance(link, h5py.SoftLink) else "damaged"
    if member.file != group.file:
        return f"a link into another file, {member.file.filename}; name that file yourself"
    return (isinstance(member, h5py.Dataset) and _missing_source(path, member)) or member


def _fields(path: Path, group: h5py.Group, read: Callable[[Any], Node]) -> dict[str, Node]:
    def field(name: str) -> Node:
        member = _member(path, group, name)
        return member if isinstance(member, str) else read(member)

    return {name: guarded(partial(field, name)) for name in group if not name.startswith("#")}


def _matlab_node(path: Path, node: Any, depth: int = 0) -> Node:
    kind, inner = (
        _text(node.attrs.get("MATLAB_class", "unknown")),
        partial(_matlab_node, path, depth=depth + 1),
    )
    if node.attrs.get("MATLAB_empty"):
        return "empty"
    if "MATLAB_object_decode" in node.attrs:
        return object_advice(kind)
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
        is_complex = "data" in node and bool(node["data"].dtype.names)
        return Variable(
            shape, partial(_read_sparse, path, node.name, ("data", "ir", "jc"), shape), is_complex
        )
    if kind == "struct" and depth < MAX_NESTING:
        return _fields(path, node, inner)
    # A cell array, and each field of a struct array, refers to its members.
    if isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) and depth < MAX_NESTING:
        return [guarded(partial(inner, node.file[reference])) for reference in node[()].ravel()]
    return _array(path, node, reverse=True) if kind in NUMERIC_CLASSES and _is_numeric(node) else kind


def _octave_node(path: Path, node: Any, depth: int = 0) -> Node:
    kind, value, inner = (
        _text(node["type"][()]),
        node.get("value"),
        partial(_octave_node, path, depth=depth + 1),
    )
    if "OCTAVE_EMPTY_MATRIX" in node.attrs or (value is not None and "OCTAVE_EMPTY_MATRIX" in value.attrs):
        return "empty"
    if kind.startswith("sparse"):
        shape = int(value["nr"][()]), int(value["nc"][()])
        return Variable(
            shape, partial(_read_sparse, path, value.name, ("data", "ridx", "cidx"), shape), "complex" in kind
        )
    if kind.endswith("struct") and depth < MAX_NESTING:
        return _fields(path, value, inner)
    if kind == "cell" and depth < MAX_NESTING:
        names = sorted((name for name in value if name != "dims"), key=lambda name: int(name.lstrip("_")))
        return [guarded(partial(inner, value[name])) for name in names]
    return _array(path, value, reverse=True) if "string" not in kind and _is_numeric(value) else kind


def _plain_tree(path: Path, file: h5py.File) -> dict[str, Node]:
    """Datasets by their paths. All names of one dataset get the same `Variable`."""
    found: dict[str, Node] = {}
    arrays: dict[Any, Variable] = {}

    def visit(group: h5py.Group, prefix: str, above: tuple[Any, ...]) -> None:
        for name in group:
            member = _member(path, group, name)
            if isinstance(member, str):
                found[prefix + name] = member
            elif isinstance(member, h5py.Group) and member.id not in above and len(above) < MAX_NESTING:
                visit(member, f"{prefix}{name}/", (*above, member.id))
            elif _is_numeric(member):
                found[prefix + name] = arrays.setdefault(member.id, _array(path, member, reverse=False))
            elif isinstance(member, h5py.Dataset):
                found[prefix + name] = str(member.dtype)

    visit(file, "", (file["/"].id,))
    return found


def list_hdf5(path: Path) -> Contents:
    with h5py.File(path, "r") as file:
        members = (_member(path, file, name) for name in file)
        marks = {mark for member in members if not isinstance(member, str) for mark in member.attrs}
        for mark, read in (("MATLAB_class", _matlab_node), ("OCTAVE_NEW_FORMAT", _octave_node)):
            if mark in marks:
                return Contents.of(path, LAST, _fields(path, file, partial(read, path)))
        return Contents.of(path, FIRST, _plain_tree(path, file))
