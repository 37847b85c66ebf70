"""MATLAB's formats before v7.3.

SciPy decodes each array. We walk the tags around them, because SciPy cannot list a file that holds an
object, and would load a whole struct to show what is in it.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np
from scipy import io

from unrolled.common.checks import InputError
from unrolled.files.arrays.contents import LAST, Contents
from unrolled.files.arrays.variables import MAX_NESTING, Node, Variable, dense, guarded

HEADER_BYTES, TAG_BYTES, BLOCK_BYTES = 128, 8, 2**20
TEXT, MATRIX, COMPRESSED = 1, 14, 15  # types of element
CELL, STRUCT, OPAQUE = 1, 2, 17  # classes of matrix
NUMERIC = range(5, 16)  # sparse, double, single and the integers
OTHER_CLASSES = {3: "an object", 4: "text", 16: "a function handle"}
COMPLEX_FLAG = 0x800


def object_advice(kind: str) -> str:
    return f"a MATLAB {kind}; save its numbers as an array, as table2array or double gives them"


class Source:
    """One top-level variable's bytes. Inflating goes on where it stopped, so reading in order is linear."""

    def __init__(self, path: Path, header: bytes, start: int, size: int, is_compressed: bool) -> None:
        self.path, self.header, self.start, self.size, self.is_compressed = (
            path,
            header,
            start,
            size,
            is_compressed,
        )
        self.order = "<" if header.endswith(b"IM") else ">"
        self._rewind()

    def _rewind(self) -> None:
        self._inflater, self._consumed = zlib.decompressobj(), 0
        self._block, self._block_start = b"", 0

    def _stored(self, offset: int, count: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.start + offset)
            return file.read(max(0, min(count, self.size - offset)))

    def _inflate(self) -> bool:
        packed = self._inflater.unconsumed_tail
        if not packed:
            packed = self._stored(self._consumed, BLOCK_BYTES)
            self._consumed += len(packed)
        self._block_start += len(self._block)
        self._block = self._inflater.decompress(packed, BLOCK_BYTES)
        return bool(self._block or (packed and not self._inflater.eof))

    def read(self, offset: int, count: int) -> bytes:
        if not self.is_compressed:
            pieces = [self._stored(offset, count)]
        else:
            if offset < self._block_start:
                self._rewind()
            pieces, end = [], offset + count
            while True:
                pieces.append(self._block[max(0, offset - self._block_start) : end - self._block_start])
                if self._block_start + len(self._block) >= end or not self._inflate():
                    break
        if sum(map(len, pieces)) < count:
            raise ValueError("it ends early")
        return b"".join(pieces)

    def verify(self) -> None:
        """Inflate the rest once, since zlib's checksum comes last."""
        while self.is_compressed and self._inflate():
            pass
        self.verify = lambda: None  # type: ignore[method-assign]

    def elements(self, offset: int, end: int) -> Iterator[tuple[int, int]]:
        """Where each element's data starts, and its length."""
        while offset < end:
            kind, size = struct.unpack(f"{self.order}II", self.read(offset, TAG_BYTES))
            is_small = kind >> 16  # the length shares a word with the type, and the data takes the other
            yield (offset + 4, kind >> 16) if is_small else (offset + TAG_BYTES, size)
            offset += TAG_BYTES if is_small else TAG_BYTES + size + -size % 8

    def numbers(self, offset: int, size: int) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{size // 4}i", self.read(offset, size))

    def text(self, offset: int, size: int) -> str:
        return self.read(offset, size).decode(errors="replace")


def _decode(source: Source, before_name: tuple[int, int], after_name: tuple[int, int]) -> np.ndarray:
    """Hand SciPy a file that holds just this array, under the name x."""
    name = struct.pack(f"{source.order}I4s", 1 << 16 | TEXT, b"x")
    body = [source.read(*before_name), name, source.read(*after_name)]
    source.verify()
    tag = struct.pack(f"{source.order}II", MATRIX, sum(map(len, body)))
    return dense(io.loadmat(BytesIO(b"".join([source.header, tag, *body])))["x"])


def _matrix(source: Source, start: int, size: int, depth: int = 0) -> tuple[str, Node]:
    """The name and the content of the matrix element whose data starts here."""
    if not size:
        return "", "empty"
    elements = source.elements(start, start + size)
    flags = source.numbers(*next(elements))[0]
    kind = flags & 0xFF
    if kind == OPAQUE:  # a string, table, datetime, map or the like. It has no dimensions
        name, _, class_name = (source.text(*next(elements)) for _ in range(3))
        return name, object_advice(class_name)
    dimensions = next(elements)
    shape, name_element = source.numbers(*dimensions), next(elements)
    name = source.text(*name_element)

    def member() -> Node:
        place = next(elements)
        return guarded(lambda: _matrix(source, *place, depth + 1)[1])

    def content() -> Node:
        if kind in NUMERIC:
            head, rest = (offset + -offset % 8 for offset in (sum(dimensions), sum(name_element)))
            read = partial(_decode, source, (start, head - start), (rest, start + size - rest))
            return Variable(shape, read, bool(flags & COMPLEX_FLAG))
        if kind not in (CELL, STRUCT) or depth >= MAX_NESTING:
            return OTHER_CLASSES.get(kind, "of an unknown class, or nested too deeply")
        if kind == CELL:
            return [member() for _ in range(math.prod(shape))]
        (width,), names = source.numbers(*next(elements)), source.read(*next(elements))
        fields = [names[at : at + width].split(b"\0")[0].decode() for at in range(0, len(names), width or 1)]
        return [{field: member() for field in fields} for _ in range(math.prod(shape) if fields else 0)]

    return name, guarded(content)


def _sources(path: Path, header: bytes) -> Iterator[Source]:
    size, end = path.stat().st_size, HEADER_BYTES
    with path.open("rb") as file:
        while end < size:
            file.seek(end)
            kind, length = struct.unpack(
                "<II" if header.endswith(b"IM") else ">II", file.read(TAG_BYTES).ljust(TAG_BYTES, b"\0")
            )
            start, end = end + TAG_BYTES * (kind == COMPRESSED), end + TAG_BYTES + length
            yield Source(path, header, start, end - start, kind == COMPRESSED)
    if end > size:  # the first variables alone would hide a lost sigma2
        raise InputError(
            f"{path} is truncated: it ends at byte {size:,}, but its last variable runs to byte {end:,}"
        )


def _version_4(path: Path) -> dict[str, Node]:
    """Read a MAT-file of version 4, which has no header, structs or compression."""
    stored = io.loadmat(path, appendmat=False)
    return {
        name: "text"
        if values.dtype.kind == "U"
        else Variable(values.shape, partial(dense, values), values.dtype.kind == "c")
        for name, values in stored.items()
    }


def list_matlab(path: Path) -> Contents:
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    if not header.startswith(b"MATLAB") and not header.endswith((b"IM", b"MI")):
        return Contents.of(path, LAST, _version_4(path))
    tree: dict[str, Node] = {}
    for source in _sources(path, header):
        try:
            name, node = _matrix(source, *next(source.elements(0, TAG_BYTES)))
        except (ValueError, StopIteration, RuntimeError, IndexError, struct.error, zlib.error) as error:
            name, node = f"the variable at byte {source.start:,}", f"damaged: {error}"
        if name:  # the one without holds the objects' insides
            tree[name] = node
    return Contents.of(path, LAST, tree)
