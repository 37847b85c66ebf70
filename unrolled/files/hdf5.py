"""HDF5: plain, MATLAB v7.3 and Octave's. The last two store arrays with their axes reversed."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from unrolled.files.contents import FIRST, LAST, Contents, Variable, dense
from unrolled.files.matlab import NUMERIC_CLASSES

COMPLEX_FIELDS = {("real", "imag"), ("r", "i"), ("re", "im")}


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_numeric(node: Any) -> bool:
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return False
    fields = tuple(name.lower() for name in node.dtype.names or ())
    return node.dtype.kind in "biufc" or fields in COMPLEX_FIELDS


def _values(dataset: h5py.Dataset, count: int | None = None) -> np.ndarray:
    values = np.asarray(dataset[()] if count is None else dataset[:count])
    if not values.dtype.names:
        return values
    real, imag = (values[name] for name in values.dtype.names)
    joined = real.astype(
        np.complex64 if real.dtype.kind == "f" and real.dtype.itemsize <= 4 else np.complex128
    )
    joined.imag = imag
    return joined


def _read(path: Path, name: str, reverse: bool) -> np.ndarray:
    with h5py.File(path, "r") as file:
        values = _values(file[name])
    return values.T if reverse else values


def _read_sparse(path: Path, name: str, keys: tuple[str, str, str], shape: tuple[int, int]) -> np.ndarray:
    with h5py.File(path, "r") as file:
        data, rows, starts = (file[name].get(key) for key in keys)
        starts = _values(starts, shape[1] + 1).ravel().astype(np.int64)
        count = min(int(starts[-1]), shape[0] * shape[1])
        if not count:
            return np.zeros(shape)
        return dense(
            sparse.csc_array((_values(data, count).ravel(), _values(rows, count).ravel(), starts), shape)
        )


def _array(path: Path, dataset: h5py.Dataset, reverse: bool) -> Variable:
    return Variable(
        dataset.shape[::-1] if reverse else dataset.shape, partial(_read, path, dataset.name, reverse)
    )


def _matlab_variable(path: Path, node: Any) -> Variable | str:
    kind = _text(node.attrs.get("MATLAB_class", "unknown"))
    if node.attrs.get("MATLAB_empty"):
        return "empty"
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
        return Variable(shape, partial(_read_sparse, path, node.name, ("data", "ir", "jc"), shape))
    return _array(path, node, reverse=True) if kind in NUMERIC_CLASSES and _is_numeric(node) else kind


def _octave_variable(path: Path, node: Any) -> Variable | str:
    kind, value = _text(node["type"][()]), node.get("value")
    if "OCTAVE_EMPTY_MATRIX" in node.attrs:
        return "empty"
    if kind.startswith("sparse"):
        shape = int(value["nr"][()]), int(value["nc"][()])
        return Variable(shape, partial(_read_sparse, path, value.name, ("data", "ridx", "cidx"), shape))
    return _array(path, value, reverse=True) if "string" not in kind and _is_numeric(value) else kind


def list_hdf5(path: Path) -> Contents:
    found: dict[str, Variable | str] = {}

    def add_plain(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            found[name] = _array(path, node, reverse=False) if _is_numeric(node) else str(node.dtype)

    with h5py.File(path, "r") as file:
        for name, node in file.items():
            if node is not None and "MATLAB_class" in node.attrs:
                found[name] = _matlab_variable(path, node)
            elif node is not None and "OCTAVE_NEW_FORMAT" in node.attrs:
                found[name] = _octave_variable(path, node)
        contents = Contents(path, LAST if found else FIRST)
        if not found:
            file.visititems(add_plain)
    for name, entry in found.items():
        if isinstance(entry, Variable):
            contents.variables[name] = entry
        else:
            contents.others[name] = entry
    return contents
