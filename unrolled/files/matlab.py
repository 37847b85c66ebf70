"""MATLAB's formats before v7.3, through SciPy."""

from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import io

from unrolled.checks import InputError
from unrolled.files.contents import LAST, Contents, Variable, dense

HEADER_BYTES, TAG_BYTES = 128, 8
NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)
}


def _require_whole(path: Path) -> None:
    """SciPy lists a truncated file's first variables without a word, which would hide a lost sigma2."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        if not header.startswith(b"MATLAB"):
            return  # v4 has no header
        order: Literal["little", "big"] = "little" if header.endswith(b"IM") else "big"
        end = HEADER_BYTES
        while end < size:
            file.seek(end)
            end += TAG_BYTES + int.from_bytes(file.read(TAG_BYTES)[4:], order)
    if end > size:
        raise InputError(
            f"{path} is truncated: it ends at byte {size:,}, but its last variable runs to byte {end:,}"
        )


def _read(path: Path, name: str) -> np.ndarray:
    return dense(io.loadmat(path, variable_names=[name], appendmat=False)[name])


def list_matlab(path: Path) -> Contents:
    _require_whole(path)
    contents = Contents(path, LAST)
    for name, shape, kind in io.whosmat(path, appendmat=False):
        if kind in NUMERIC_CLASSES:
            contents.variables[name] = Variable(tuple(map(int, shape)), partial(_read, path, name))
        else:
            contents.others[name] = kind
    return contents
