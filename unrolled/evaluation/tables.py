"""Tables for the terminal, for spreadsheets and for Markdown. Users' text stays text in each."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from unrolled.common.console import printable
from unrolled.common.storage import write_text
from unrolled.evaluation.metrics import Rate

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
FEW_FRAMES_MARK = " †"
FEW_FRAMES_NOTE = (
    "† A few frames hold most of these errors. The true rate is then often outside the interval: "
    "run more frames."
)


def scientific(value: float, digits: int = 2) -> str:
    return re.sub(r"e\+?(-?)0*(\d)", r"e\1\2", f"{value:.{digits}e}")


def format_rate(rate: Rate, detail: str = "interval") -> str:
    """The estimate with its "interval" or its "count" of errors; an upper limit if there were none."""
    if rate.estimate is None:
        return "n/a"
    if rate.errors == 0 and rate.high is not None:
        return f"< {scientific(rate.high, 1)}"
    if rate.errors == 0:
        return "0 [no upper limit]"
    if detail == "count":
        return f"{scientific(rate.estimate)} ({rate.errors:.0f})"
    if rate.low is None or rate.high is None:
        return f"{scientific(rate.estimate)} [no interval from one frame]"
    return f"{scientific(rate.estimate)} [{scientific(rate.low, 1)}, {scientific(rate.high, 1)}]"


def format_count(rate: Rate, few_frames: bool) -> str:
    """A rate with its count of errors, marked if a few frames hold most of them."""
    return format_rate(rate, "count") + (FEW_FRAMES_MARK if few_frames else "")


def format_ratio(ratio: float | None, low: float | None, high: float | None) -> str:
    """A ratio, with a third decimal where two would not tell the interval's ends apart from it."""
    if ratio is None:
        return f"> {low:.2f}" if low else "n/a"
    if low is None or high is None:
        return f"{ratio:.2f}"
    if ratio >= 100:
        return f"{ratio:,.0f} [{low:,.0f}, {f'{high:,.0f}' if high < 1e6 else scientific(high, 0)}]"
    if ratio < 0.1:
        return f"{ratio:.2g} [{low:.2g}, {high:.2g}]"
    digits = 3 if high - low < 0.05 else 2
    ends = f"{low:.{digits}f}, {high:.{digits}f}" if high < 1e4 else f"{low:.2f}, {scientific(high, 0)}"
    return f"{ratio:.{digits}f} [{ends}]"


def format_noise(noise_var: float | None) -> str:
    return "unknown" if noise_var is None else f"{noise_var:.3g}"


def format_range(*rates: Rate) -> str:
    """The text of a rate that is only known to lie between others."""
    low, *_, high = sorted(rate.estimate or 0.0 for rate in rates)
    return f"{scientific(low) if low else 0} to {scientific(high)}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(title=Text(printable(title)), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for name in header:
        table.add_column(Text(printable(name)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    Console(width=None if sys.stdout.isatty() else 240).print(table)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def as_text(cell: Any) -> str:
        """TensorBoard's Markdown knows no backslash before < or &."""
        text = re.sub("<(?! )", "&lt;", " ".join(str(cell).split()).replace("&", "&amp;"))
        return re.sub(r"([\\|*_`\[])", r"\\\1", text)

    def line(cells: Sequence[Any]) -> str:
        return f"| {' | '.join(map(as_text, cells))} |\n"

    return line(header) + "|---" * len(header) + "|\n" + "".join(map(line, rows))


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell

    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: as_text(cell) for key, cell in row.items()} for row in rows)
    write_text(path, text.getvalue())
