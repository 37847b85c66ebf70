"""A study as a booktabs table for a paper. Users' labels stay text in it."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from unrolled.common.checks import require_choice
from unrolled.common.console import shown
from unrolled.evaluation.curves import curves_of
from unrolled.evaluation.intervals import Rate
from unrolled.evaluation.points import Measurements, Point, ratio_of
from unrolled.evaluation.report import caveats_of, title_of
from unrolled.evaluation.tables import FEW_FRAMES_NOTE, format_ratio, scientific
from unrolled.plots.drawing import AXIS_NAMES, Curve

# Brackets and a star would be read as an argument of the line break before them.
ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
}
GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)$")
CAPITALS = ("GAMMA", "DELTA", "THETA", "LAMDA", "XI", "PI", "SIGMA", "UPSILON", "PHI", "PSI", "OMEGA")
DAGGER = r"$^\dagger$"


def _escaped(character: str) -> str:
    """One character as pdfLaTeX can set it, which knows Greek letters only as mathematics."""
    greek = GREEK.match(unicodedata.name(character, ""))
    if greek is None or greek[2] == "OMICRON" or (greek[1] == "CAPITAL" and greek[2] not in CAPITALS):
        return ESCAPES.get(character, character)
    letter = greek[2].lower().replace("lamda", "lambda")
    return f"$\\{letter.title() if greek[1] == 'CAPITAL' else letter}$"


def as_text(text: str) -> str:
    """Escape a text, so that LaTeX prints it as it is."""
    escaped = "".join(map(_escaped, " ".join(text.split())))
    return re.sub("-(?=-)", "-{}", escaped)  # or two hyphens would become a dash


def _power_of_ten(number: str) -> str:
    """From 1.2e-3 to mathematics, wherever such a number stands."""
    return re.sub(r"e(-?\d+)", r"\\cdot10^{\1}", number).replace(r"\cdot10^{0}", "")


def _number(value: float, digits: int) -> str:
    return _power_of_ten(scientific(value, digits)) if value else "0"


def _rate_cells(rate: Rate, few_frames: bool) -> list[str]:
    """The rate, its interval and its errors. Without errors, the interval is all that is known."""
    if rate.estimate is None:
        return ["n/a", "", ""]
    interval = ""
    if rate.low is not None and rate.high is not None:
        interval = f"$[{_number(rate.low, 1)},\\ {_number(rate.high, 1)}]$"
    errors = f"{rate.errors:,.0f}" if rate.errors >= 100 else f"{rate.errors:.3g}"
    return [f"${_number(rate.estimate, 2)}$", interval + (DAGGER if few_frames else ""), errors]


def _ratio_cell(point: Point, references: Iterable[Point], metric: str) -> str:
    other = next((other for other in references if other.value == point.value), point)
    if other is point:
        return ""
    found = ratio_of(point, other, metric)
    ratio = format_ratio(found.ratio, found.low, found.high)
    if found.ratio is None and not found.low:
        return ratio
    return "$" + _power_of_ten(re.sub(r",(?=\d)", "{,}", ratio)).replace(" ", "\\ ") + "$"


def _rows_of(curve: Curve) -> list[tuple[str, Point]]:
    """A curve's points with their names. Where the sampler's two starts disagree, both have rows."""
    points: list[tuple[str, Any]] = [(curve.name, point) for point in curve.points]
    return points + [(f"{curve.name}, cold start", point) for point in curve.cold or ()]


def _line(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def table_of(
    results: Measurements,
    metric: str,
    only: Iterable[str] | None,
    names: Mapping[str, str] | None,
    reference: str | None,
) -> str:
    """The `tabular`, with a row for each value and detector. Comments above it say what was measured."""
    require_choice("metric", metric, results.metrics if reference is None else results.paired_metrics)
    rows = [row for curve in curves_of(results, only, names) for row in _rows_of(curve)]
    name = results.metrics[metric]
    axis = AXIS_NAMES.get(results.axis) or as_text(results.axis)
    header = [axis, "Detector", as_text(name[0].upper() + name[1:]), r"95\% interval", "Errors"]
    if reference is not None:
        (of_reference,) = curves_of(results, [reference], names)
        references = results.curves()[results.full_label(reference)]
        header.append(f"Over {as_text(of_reference.name)}")

    body = []
    for value in sorted({point.value for _, point in rows}, key=results.place_of):
        body.append(r"\midrule")
        first_cell = as_text(value) if isinstance(value, str) else f"${shown(value)}$"
        for label, point in (row for row in rows if row[1].value == value):
            cells = [first_cell, as_text(label), *_rate_cells(point.rates[metric], point.few_frames)]
            if reference is not None:
                cells.append(_ratio_cell(point, references, metric))
            body.append(_line(cells))
            first_cell = ""
    body.append(r"\bottomrule")
    if any(point.few_frames for _, point in rows):
        note = as_text(FEW_FRAMES_NOTE.removeprefix("† ").partition(". ")[0])
        body.append(_line([rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {DAGGER}{note}.}}"]))

    comments = [r"Needs \usepackage{booktabs}.", title_of(results), *caveats_of(results)]
    lines = [f"% {' '.join(comment.split())}" for comment in comments]
    lines += [rf"\begin{{tabular}}{{{'llccrc'[: len(header)]}}}", r"\toprule", _line(header), *body]
    return "\n".join([*lines, r"\end{tabular}", ""])
