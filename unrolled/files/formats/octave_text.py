"""The text format that Octave's `save` writes by default. SciPy has no reader for it."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from unrolled.common.checks import InputError
from unrolled.files.arrays.contents import LAST, Contents
from unrolled.files.arrays.variables import MAX_NESTING, Node, Variable, guarded

KEYWORD = re.compile(r"[#%] (\w+): ?(.*)")
SIGNATURE = re.compile(r"[#%] name: [^\r\n]*[\r\n]+[#%] type: ")
NUMERIC_TYPE = re.compile(r"((sparse|float|complex|diagonal|bool|u?int\d+) )*(matrix|scalar|bool)")


@dataclass
class Block:
    """One variable: its keywords, and the lines of numbers below them."""

    line: int
    keywords: dict[str, str] = field(default_factory=dict)
    body: list[str] = field(default_factory=list)

    @property
    def kind(self) -> str:
        return self.keywords.get("type", "unknown").removeprefix("global ")

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keywords:
            return tuple(map(int, self.body[0].split()))
        return int(self.keywords.get("rows", 1)), int(self.keywords.get("columns", 1))

    @property
    def numbers(self) -> list[str]:
        return self.body[1:] if "ndims" in self.keywords else self.body

    @property
    def entries(self) -> int:
        """How many the file stores."""
        if "sparse" in self.kind:
            return int(self.keywords["nnz"])
        return min(self.shape) if "diagonal" in self.kind else math.prod(self.shape)

    @property
    def members(self) -> int:
        """How many of the blocks that follow lie inside this one."""
        if self.kind == "cell":
            return math.prod(self.shape)
        # A function handle is followed by the variables that it captured.
        return int(self.keywords.get("length", 0)) if self.kind.endswith(("struct", "class", "handle")) else 0


def _blocks(lines: list[str]) -> Iterator[Block]:
    block, text_left = None, 0
    for number, whole_line in enumerate(lines, start=1):
        if text_left > 0:  # a string's own lines may look like anything
            text_left -= len(whole_line.encode()) + 1
            continue
        line = whole_line.strip()
        keyword = KEYWORD.fullmatch(line)
        if keyword and keyword[1] == "name":
            if block:
                yield block
            block = Block(number)
        if block and keyword:
            block.keywords[keyword[1]] = keyword[2]
            text_left = int(keyword[2]) if keyword[1] == "length" and block.kind.endswith("string") else 0
        elif block and line and line[0] not in "#%":
            block.body.append(line)
    if block:
        yield block


def _read(block: Block) -> np.ndarray:
    shape, kind, count = block.shape, block.kind, block.entries
    width = 1 + ("complex" in kind) + 2 * ("sparse" in kind)
    text = " ".join(block.numbers).translate(str.maketrans("(),", "   ")).replace("NA", "nan")
    numbers = np.array(text.split(), dtype=np.float64)
    if len(numbers) != count * width:
        raise ValueError(f"line {block.line} declares {count * width} numbers, and {len(numbers)} follow")
    table = numbers.reshape(count, width)
    values: np.ndarray = (
        np.ascontiguousarray(table[:, -2:]).view(np.complex128)[:, 0] if "complex" in kind else table[:, -1]
    )
    if "float" in kind:
        values = values.astype(np.complex64 if "complex" in kind else np.float32)
    if "sparse" not in kind and "diagonal" not in kind:
        return values.reshape(shape, order="F" if "ndims" in block.keywords else "C")
    places = table[:, :2].T.astype(int) - 1 if "sparse" in kind else np.diag_indices(count)
    matrix = np.zeros(math.prod(shape), values.dtype)
    matrix[np.ravel_multi_index(tuple(places), shape)] = values
    return matrix.reshape(shape)


def _is_cut_short(block: Block) -> bool:
    if "type" not in block.keywords:
        return True
    if not NUMERIC_TYPE.fullmatch(block.kind):
        return False
    return block.entries > (
        len(block.numbers) if "sparse" in block.kind else len(" ".join(block.numbers).split())
    )


def _node(block: Block, following: Iterator[Block], depth: int = 0) -> Node:
    """A variable, taking the blocks that lie inside it from `following`."""
    inside = [
        (member.keywords["name"], _node(member, following, depth + 1))
        for member in islice(following, block.members)
    ]
    if len(inside) < block.members:
        raise ValueError(f"{block.keywords['name']} lacks members")
    if block.kind == "cell" and depth < MAX_NESTING:
        return [member for _, member in inside]
    if block.kind.endswith("struct") and depth < MAX_NESTING:  # a struct array's fields are cells
        return dict(inside)
    if NUMERIC_TYPE.fullmatch(block.kind):
        return guarded(lambda: Variable(block.shape, partial(_read, block), "complex" in block.kind))
    return block.kind


def list_octave_text(path: Path, text: str) -> Contents:
    lines = re.split(r"\r\n?|\n", text.rstrip("\r\n"))
    blocks = list(_blocks(lines))
    # Octave ends every variable with a line break. Without it, the last number may have lost digits.
    if not text.endswith(("\n", "\r")) or _is_cut_short(blocks[-1]):
        raise InputError(
            f"{path} is truncated: it ends at line {len(lines)}, inside {blocks[-1].keywords['name']}"
        )
    remaining = iter(blocks)
    return Contents.of(path, LAST, {block.keywords["name"]: _node(block, remaining) for block in remaining})
