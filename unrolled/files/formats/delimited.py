"""One matrix as delimited text, the way people and spreadsheets save it.

Every plausible delimiter is tried. One reading must succeed, and all that succeed must agree.
"""

import csv
import re
from pathlib import Path

import numpy as np

from unrolled.common.checks import InputError
from unrolled.files.arrays.contents import FIRST, Contents
from unrolled.files.formats.table import LOOKALIKES, Row, is_heading, number_in, read_table

SPACES = " "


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
