""".npy and .npz. Headers are read first, so that sizes are known and pickles are never opened."""

import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from unrolled.files.arrays.contents import FIRST, Contents
from unrolled.files.arrays.variables import Node, Variable, dense, guarded

SPARSE_MEMBERS = {"format", "shape", "data"}


def _node(open_member: Callable[[], IO[bytes]]) -> Node:
    def read() -> np.ndarray:
        with open_member() as member:
            return npy.read_array(member, allow_pickle=False)

    with open_member() as member:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        )
        shape, _, dtype = read_header(member)
    if dtype.kind in "biufc":
        return Variable(shape, read, dtype.kind == "c")
    if dtype.hasobject:
        return "pickled objects, which are never loaded; save numpy.stack of a list, or each entry of a dict"
    fields = {name: dtype[name] for name in dtype.names or () if dtype[name].kind in "biufc"}
    return {
        name: Variable(shape, partial(lambda name: read()[name], name), kind.kind == "c")
        for name, kind in fields.items()
    } or str(dtype)


def list_npy(path: Path) -> Contents:
    node = _node(lambda: path.open("rb"))
    if isinstance(node, Variable):
        node = replace(node, read_part=lambda where: np.array(npy.open_memmap(path, mode="r")[where]))
    return Contents.of(path, FIRST, node)


def _open_member(path: Path, name: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(name)  # an open member keeps the file open


def list_npz(path: Path, names: list[str], limit_gb: float) -> Contents:
    tree = {
        name.removesuffix(".npy"): guarded(partial(_node, partial(_open_member, path, name)))
        if name.endswith(".npy")
        else "a file"
        for name in names
    }
    contents = Contents.of(path, FIRST, tree)
    contents.limit_gb = limit_gb
    if tree.keys() >= SPARSE_MEMBERS:  # written by scipy.sparse.save_npz
        for name in contents.variables:
            contents.require_fits(name)
        shape = tuple(int(size) for size in contents.load("shape"))
        matrix = Variable(shape, lambda: dense(sparse.load_npz(path)), contents.variables["data"].is_complex)
        return Contents.of(path, FIRST, matrix)
    return contents
