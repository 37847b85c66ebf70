"""Excel workbooks, through openpyxl. Each sheet is one matrix, read as its text would be."""

import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

import openpyxl

from unrolled.common.checks import InputError
from unrolled.files.arrays.contents import FIRST, Contents
from unrolled.files.arrays.variables import Node
from unrolled.files.formats.table import LOOKALIKES, Row, read_table


def _cells(path: Path, computed: bool) -> dict[str, list[Any]]:
    # An open file, because openpyxl would go by the name's suffix.
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=computed)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers declare too few
            return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}


def _matrix(computed: list[Any], written: list[Any]) -> Node:
    rows, width = [], max(map(len, computed))
    for line, (values, formulas) in enumerate(zip(computed, written, strict=True), start=1):
        if any(
            value is None and formula is not None for value, formula in zip(values, formulas, strict=True)
        ):
            return f"row {line} has a formula that was never computed; open the workbook and save it"
        cells = ["" if value is None else str(value).translate(LOOKALIKES).strip() for value in values]
        if any(cells):
            rows.append(Row(line, cells + [""] * (width - len(cells))))
    try:
        return read_table(rows)
    except InputError as fault:
        return str(fault)


def list_workbook(path: Path) -> Contents:
    computed, written = _cells(path, True), _cells(path, False)
    used = [title for title, rows in written.items() if any(cell is not None for row in rows for cell in row)]
    sheets = {title: _matrix(computed[title], written[title]) for title in used}
    if len(sheets) == 1 and isinstance(fault := sheets[used[0]], str):
        raise InputError(f"{path}: {fault}")
    return Contents.of(path, FIRST, sheets)
