""".npy and .npz. Headers are read first, so that sizes are known and pickles are never opened."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from unrolled.files.contents import FIRST, UNNAMED, Contents, Variable, dense

SPARSE_MEMBERS = {"format", "shape", "data"}


def _add(contents: Contents, name: str, open_member: Callable[[], IO[bytes]]) -> None:
    def read() -> np.ndarray:
        with open_member() as member:
            return npy.read_array(member, allow_pickle=False)

    with open_member() as member:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        )
        shape, _, dtype = read_header(member)
    if dtype.kind in "biufc":
        contents.variables[name] = Variable(shape, read)
    else:
        contents.others[name] = "pickled objects, which are never loaded" if dtype.hasobject else str(dtype)


def list_npy(path: Path) -> Contents:
    contents = Contents(path, FIRST)
    _add(contents, UNNAMED, lambda: path.open("rb"))
    return contents


def _open_member(path: Path, name: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(name)  # an open member keeps the file open


def list_npz(path: Path, limit_gb: float) -> Contents:
    contents = Contents(path, FIRST, limit_gb=limit_gb)
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    for name in names:
        if name.endswith(".npy"):
            _add(contents, name.removesuffix(".npy"), partial(_open_member, path, name))
        else:
            contents.others[name] = "a file"
    if {*contents.variables, *contents.others} >= SPARSE_MEMBERS:  # written by scipy.sparse.save_npz
        for name in contents.variables:
            contents.require_fits(name)
        shape = tuple(int(size) for size in contents.load("shape"))
        return Contents(path, FIRST, {UNNAMED: Variable(shape, lambda: dense(sparse.load_npz(path)))})
    return contents
