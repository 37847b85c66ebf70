"""`unrolled plot`: the figures of `evaluate` and `reproduce`, from their results alone."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from unrolled.common.checks import InputError, require_choice
from unrolled.common.storage import write_text
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.axis import AXES
from unrolled.evaluation.curves import curves_of
from unrolled.evaluation.report import compared_metric
from unrolled.evaluation.results import Results
from unrolled.evaluation.tables import print_table
from unrolled.plots.figures import rate_figure, save_figure
from unrolled.plots.learned import learned_values, save_learned
from unrolled.saving.catalogue import LOADABLE, load_detector

PATTERNS = ("partial", "full")  # the panels of `reproduce`


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unrolled plot",
        description="Draw the figures of an evaluate or reproduce run again, or what a detector has learned.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "folder",
        type=Path,
        metavar="FOLDER",
        help="the run's folder, a results.json, or a detector's name or checkpoint",
    )
    add("-o", "--output", type=Path, metavar="FOLDER", help="where the figures go (default: the same folder)")
    add("--metric", nargs="+", help="such as ser, nmse or roc (default: those that the run drew)")
    add("--only", nargs="+", metavar="LABEL", help="these detectors, in this order")
    add("--name", nargs=2, action="append", metavar=("LABEL", "TEXT"), help="a detector's name in the legend")
    add("--reference", metavar="LABEL", help="also draw each detector's errors over this one's")
    add("--title", metavar="TEXT", help="in place of the link's sizes; '' for none")
    add("--latex", action="store_true", help="also write a booktabs table for each metric, such as ser.tex")
    return parser


def plot_study(
    results: Results,
    folder: Path,
    metrics: Sequence[str] | None = None,
    reference: str | None = None,
    **options: Any,
) -> None:
    for metric in metrics or results.figures:
        results.plot(folder / metric, metric, **options)
    if reference is not None:
        for metric in metrics or [compared_metric(results)]:
            results.plot(folder / f"{metric}-ratio", metric, reference=reference, **options)


def write_latex(
    results: Results, folder: Path, metrics: Sequence[str] | None, reference: str | None, **options: Any
) -> None:
    """Write METRIC.tex for these metrics, by default for the one that ended the study's points."""
    for metric in metrics or [results.settings.get("metric", "ser")]:
        if metric != "roc":  # a curve for each point makes no table
            paired = reference if metric in results.paired_metrics else None
            write_text(folder / f"{metric}.tex", results.latex(metric, reference=paired, **options))
            print(f"Wrote {folder / metric}.tex")


def plot_patterns(
    panels: Mapping[str, Results], folder: Path, metric: str = "ser", title: str | None = None, **options: Any
) -> None:
    """One axis of `reproduce`: each pattern in a column's width, and all side by side in the page's."""
    first = next(iter(panels.values()))
    require_choice("metric", metric, first.metrics)
    curves = {pattern.title(): curves_of(results, **options) for pattern, results in panels.items()}
    stem = f"{metric}-{first.axis}"
    save_figure(rate_figure(curves, first.axis, metric, first.metrics[metric]), folder / stem)
    for pattern, results in panels.items():
        results.plot(folder / f"{stem}-{pattern}", metric, title=title, **options)


def _panels_in(folder: Path) -> list[dict[str, Results]]:
    """The studies that `reproduce` has begun, for each axis."""
    by_axis = (
        {
            pattern: Results.read(panel)
            for pattern in PATTERNS
            if any((panel := folder / f"{axis}-{pattern}").glob("*/results.json"))
        }
        for axis in AXES
    )
    return [panels for panels in by_axis if panels]


def _plot_learned(name: str, folder: Path, title: str) -> None:
    detector = load_detector(name)
    if not list(detector.parameters()):
        raise InputError(f"{name} has learned nothing")
    layers = detector.layers if isinstance(detector.layers, int) else len(detector.layers)
    is_stack = isinstance(detector, UnrolledDetector)
    untrained = type(detector)(**detector.config.record()) if is_stack else detector
    save_learned(untrained, detector, layers, folder / "learned", title)
    rows = [
        (tag.removeprefix("priors/"), f"{value:.3g}")
        for tag, value in learned_values(detector)
        if tag.startswith("priors/")
    ]
    print_table("Shared by all layers", ["prior", "value"], rows)
    print(f"Wrote learned.png and learned.pdf to {folder}")


def main(arguments: list[str]) -> None:
    given = build_parser().parse_args(arguments)
    source = given.folder.expanduser()
    folder = given.output.expanduser() if given.output else source if source.is_dir() else source.parent
    if folder.is_file():
        raise InputError(f"the output must be a folder, but {folder} is a file")
    if source.suffix in (".pt", ".ckpt") or (str(source) in LOADABLE and not source.exists()):
        return _plot_learned(str(source), folder, given.title or "")
    options = {"only": given.only, "names": dict(given.name or []), "title": given.title}
    reproduction = _panels_in(source)
    if reproduction and (given.reference is not None or given.latex):
        flag = "--latex" if given.latex else "--reference"
        raise InputError(f"{flag} is for one study: name one of the folders in {source}")
    studies = [results for panels in reproduction for results in panels.values()] or [Results.read(source)]
    for panels in reproduction:
        for metric in given.metric or ["ser"]:
            plot_patterns(panels, folder, metric, **options)
    if not reproduction:
        plot_study(studies[0], folder, given.metric, given.reference, **options)
    if given.latex:
        write_latex(
            studies[0], folder, given.metric, given.reference, only=given.only, names=options["names"]
        )
    if given.reference is not None:
        studies[0].print(given.reference)
    for warning in dict.fromkeys(warning for results in studies for warning in results.warnings()):
        print(warning, file=sys.stderr)
    print(f"Wrote the figures to {folder}")
