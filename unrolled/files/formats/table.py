"""One matrix from delimited text or rows of cells, with the titles, headers and row numbers around it."""

import cmath
import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unrolled.common.checks import InputError
from unrolled.files.arrays.contents import FIRST, Contents
from unrolled.files.arrays.halves import pair_up
from unrolled.files.arrays.variables import Variable

REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf)"
NUMBER = re.compile(rf"[+-]?{REAL}(?:[+-]{REAL}?j|j)?|[+-]?j", re.ASCII)
WORD = re.compile(r"[^\W\d_]{2}|^[^\W\d_]")
PART_NAME = re.compile(r"(?<![a-z])(im|imag|imaginary)(?![a-z])|^q[\d_]*$", re.IGNORECASE)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
LOOKALIKES = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})

SPACES = " "


class Row(NamedTuple):
    line: int
    cells: list[str]


def number_in(cell: str, decimal_comma: bool) -> complex | None:
    text = cell.lower().removeprefix("(").removesuffix(")").strip()
    text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")
    text = re.sub(r"\s*\*?[ij]$", "j", text.replace(",", ".") if decimal_comma else text)
    # NumPy brackets complex numbers. A real one in brackets may be a spreadsheet's negative.
    brackets = cell.count("("), cell.count(")")
    is_sound = brackets == (0, 0) or (brackets == (1, 1) and text.endswith("j"))
    return complex(text) if is_sound and NUMBER.fullmatch(text) else None


def is_heading(row: Row) -> bool:
    """Mostly words. A row of numbers with one typo is not, and so is reported rather than skipped."""
    cells = [cell for cell in row.cells if cell]
    words = sum(number_in(cell, True) is None and bool(WORD.search(cell)) for cell in cells)
    letters = sum(cell.lower() in ("i", "j") for cell in cells)  # names beside other words, else numbers
    numbers = sum(number_in(cell, True) is not None and not cell.isdigit() for cell in cells)
    return words > 0 and 2 * (words + letters) >= len(cells) and numbers == letters


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(start + step) for step in range(len(cells))] for start in (0, 1))


def _strip_labels(rows: list[Row], notes: list[str]) -> tuple[list[Row], list[str]]:
    """Drop titles, a header row, empty edge columns and a column of row numbers, and say so.

    Returns the rows that remain, and the names in the header.
    """
    heading = None
    while rows and is_heading(rows[0]):
        heading, rows = rows[0], rows[1:]
        notes.append(f"skipped line {heading.line} as a heading")
    if not rows:
        raise InputError("it holds no numbers")
    names = [cell.lstrip("#% ") for cell in heading.cells if cell] if heading else []
    numbering = rows[0].cells[1:] if not rows[0].cells[0] else rows[0].cells
    if len(rows) > 1 and (len(numbering) > 1 or not rows[0].cells[0]) and _counts_up(numbering):
        is_whole = all(cell.lstrip("+-").isdigit() for row in rows[1:] for cell in row.cells if cell)
        if rows[0].cells[0] and (is_whole or len(numbering) < 3):
            raise InputError(
                f"line {rows[0].line} may be column numbers or data: delete it, or write 1+0i for 1"
            )
        heading, rows = rows[0], rows[1:]
        notes.append(f"skipped line {heading.line} as column numbers")
    for side, edge, rest in (("left", 0, slice(1, None)), ("right", -1, slice(-1))):
        dropped = 0
        while all(not row.cells[edge] for row in rows):
            rows, dropped = [Row(row.line, row.cells[rest]) for row in rows], dropped + 1
        if dropped:
            notes.append(f"skipped {dropped} empty column{'s' * (dropped > 1)} on the {side}")
    if len(rows) > 2 and len(rows[0].cells) > 1 and _counts_up([row.cells[0] for row in rows]):
        if heading is None:
            raise InputError("column 1 may be row numbers or data: delete it, or write 1+0i for 1")
        notes.append("skipped column 1 as row numbers")
        rows, names = [Row(row.line, row.cells[1:]) for row in rows], names[-len(rows[0].cells) + 1 :]
    return rows, names


def _join_parts(
    values: np.ndarray, header: list[str], comment: Sequence[str], notes: list[str]
) -> np.ndarray:
    """Join the columns that a header, or a comment in its place, calls real and imaginary parts."""
    width = values.shape[1]
    for names in (header, comment):
        # Names may repeat, as in re,im,re,im; the number of the repeat keeps them apart.
        unique = [f"{names[:place].count(name)}.{name}" for place, name in enumerate(names)]
        columns = sorted([unique.index(name) for name in pair] for pair in pair_up(unique).values())
        if len(names) == width == 2 * len(columns) and not values.imag.any():
            listed = ", ".join(names[:4]) + (", ..." if width > 4 else "")
            notes.append(f"joined the columns {listed} as real and imaginary parts")
            real, imaginary = np.transpose(columns)
            return values[:, real] + 1j * values[:, imaginary]
    lacks_a_part = len(header) > width and 2 * len(pair_up(header)) == len(header)
    if lacks_a_part or (len(header) == width > 1 and (any(map(PART_NAME.search, header)) or pair_up(header))):
        raise InputError(
            f"the header {', '.join(header)[:80]} names imaginary parts, but its columns do not all pair up: "
            "fill them in, delete the others, or write each entry as a+bi"
        )
    return values


def _uses_decimal_comma(rows: list[Row]) -> bool:
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    with_comma = [(line, cell) for line, cell in cells if "," in cell]
    if with_comma and (
        all(THOUSANDS.fullmatch(cell) for _, cell in with_comma) or any("." in cell for _, cell in cells)
    ):
        line, cell = with_comma[0]
        raise InputError(
            f"line {line}: the comma in {cell[:40]!r} may mark decimals or thousands; use a decimal point"
        )
    return bool(with_comma)


def read_table(rows: list[Row], may_be_cut: bool = False, comment: Sequence[str] = ()) -> Variable:
    """`comment` has the words of the last comment above the rows."""
    notes: list[str] = []
    rows, header = _strip_labels(rows, notes)
    decimal_comma = _uses_decimal_comma(rows)
    widths = [len(row.cells) for row in rows]
    width = max(dict.fromkeys(widths), key=widths.count)
    values = np.empty((len(rows), width), np.complex128)
    for position, (line, cells) in enumerate(rows):
        if len(cells) != width:
            raise InputError(f"line {line} has {len(cells)} values, but the other rows have {width}")
        for column, cell in enumerate(cells):
            number = number_in(cell, decimal_comma)
            if number is None or not cmath.isfinite(number):
                raise InputError(f"line {line}, column {column + 1}: {cell[:40]!r} is not a finite number")
            values[position, column] = number
    is_complex = [cell.rstrip(")").endswith(tuple("ijIJ")) for row in rows for cell in row.cells]
    if may_be_cut and len(is_complex) > 1 and all(is_complex[:-1]) and not is_complex[-1]:
        raise InputError(f"it looks truncated: the last number of line {rows[-1].line} has no imaginary part")
    if (
        width % 2 == 0
        and values.imag.any()
        and not values[:, ::2].imag.any()
        and not values[:, 1::2].real.any()
    ):
        raise InputError("real and imaginary parts stand in columns of their own; write each entry as a+bi")
    values = _join_parts(values, header, comment, notes)
    may_have_heading = len(rows) > 1 and rows[0].cells == ["0"]  # as pandas names a lone column
    return Variable.of(
        values if values.imag.any() else values.real, notes=tuple(notes), may_have_heading=may_have_heading
    )


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not line.lstrip().startswith(
        ("#N/A", "#NUM", "#VALUE", "#DIV", "#REF")
    )


def _comment_above(lines: list[str], rows: list[Row]) -> list[str]:
    """The words of the last comment before the numbers, where `numpy.savetxt` puts its header."""
    first = next((row.line for row in rows if not is_heading(row)), 0)
    comments = [line for line in lines[:first] if _is_comment(line)]
    return re.findall(r'[^\s,;|#%"]+', comments[-1]) if comments else []


def _split(lines: list[str], delimiter: str) -> list[Row]:
    rows = []
    for number, line in enumerate(lines, start=1):
        if _is_comment(line):
            continue
        if delimiter == SPACES:
            cells = [cell.strip('"') for cell in re.sub(r"\s+([+-])\s+", r"\1", line).split()]
        else:
            cells = [
                cell.strip()
                for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            ]
        if any(cell.strip(",;") for cell in cells):
            rows.append(Row(number, cells))
    return rows


def _numeric_share(rows: list[Row]) -> float:
    cells = [cell for row in rows[-20:] for cell in row.cells if cell]
    return sum(number_in(cell, True) is not None for cell in cells) / max(len(cells), 1)


def list_delimited(path: Path, text: str) -> Contents:
    lines = text.translate(LOOKALIKES).splitlines()
    try:
        splits = [
            _split(lines, mark) for mark in (";", "\t", "|", ",", SPACES) if mark in text or mark == SPACES
        ]
    except csv.Error as error:
        raise InputError(f"{path}: {error}") from None
    # Only the delimiters that yield the most numbers compete, so that a fault under the right one is
    # reported, not read around under a wrong one.
    best = max(map(_numeric_share, splits))
    readings, faults = [], []
    for rows in (rows for rows in splits if _numeric_share(rows) == best):
        try:
            readings.append(read_table(rows, not text.endswith(("\n", "\r")), _comment_above(lines, rows)))
        except InputError as fault:
            faults.append((rows, fault))
    # Splitting at spaces hides an empty cell between two tabs.
    has_gap = any("" in row.cells[1:-1] for rows, _ in faults for row in rows if not is_heading(row))
    if not readings or (has_gap and "\t" in text):
        raise InputError(f"{path}: {faults[0][1]}")
    if any(not np.array_equal(readings[0].values(), other.values()) for other in readings):
        raise InputError(f"{path}: its commas may separate columns or mark decimals; use a decimal point")
    return Contents.of(path, FIRST, readings[0])
