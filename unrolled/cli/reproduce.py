"""`unrolled reproduce`: the paper's three figures, each for "Partial" and "Full"."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from unrolled.checks import require_choice, require_count
from unrolled.cli.config import announce, as_list, build_scenario, section
from unrolled.cli.evaluate import report
from unrolled.evaluation.figures import save_figure
from unrolled.evaluation.results import AXES, Point
from unrolled.evaluation.study import evaluate
from unrolled.evaluation.tables import write_csv
from unrolled.link.base import Link

PANELS = {"Partial": "partial", "Full": "full"}


def _run_panel(
    settings: dict[str, Any], scenario: Link, axis: str, values: list[Any], folder: Path
) -> tuple[dict[str, list[Point]], list[dict[str, Any]]]:
    """A panel's curves and its tidy rows."""
    curves, rows = {}, []
    for group, options in settings["groups"].items():
        # Bounds have no depth: they are measured once and drawn flat.
        is_flat = axis == "layers" and options["bounds"]
        results = evaluate(
            options["detectors"],
            scenario,
            axis,
            values[:1] if is_flat else values,
            target_errors=settings["target_errors"],
            max_frames=options["max_frames"],
            seed=settings["seed"],
            sweeps=settings["sweeps"],
            output=folder / group,
        )
        report(results, folder / group)
        rows += results.rows()
        for label, points in results.curves().items():
            curves[label] = (
                [replace(points[0], value=v) for v in (min(values), max(values))] if is_flat else points
            )
    return curves, rows


def run(settings: dict[str, Any], folder: Path) -> None:
    scenario, axes = build_scenario(settings["scenario"]), section("axes", settings["axes"])
    for axis in axes:
        require_choice("each key of axes", axis, AXES)
    for group, options in section("groups", settings["groups"]).items():
        require_count(f"groups.{group}.max_frames", section(f"groups.{group}", options)["max_frames"])
    announce(folder)
    rows = []
    for axis, values in axes.items():
        panels = {}
        for title, activity in PANELS.items():
            print(f"SER against {axis}, {title}")
            link = replace(scenario, activity=activity)
            panels[title], measured = _run_panel(
                settings, link, axis, as_list(values), folder / f"{axis}-{activity}"
            )
            rows += measured
        save_figure(panels, axis, folder / f"ser-{axis}")
    write_csv(folder / "results.csv", rows)
    print(f"Wrote results.csv, figures and TensorBoard logs to {folder}")
