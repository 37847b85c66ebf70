"""`unrolled reproduce`: the paper's three figures, each for "Partial" and "Full"."""

from pathlib import Path
from typing import Any

from unrolled.cli.config import announce, as_list, build_scenario, section
from unrolled.cli.evaluate import report
from unrolled.cli.plot import PATTERNS, plot_patterns
from unrolled.common.checks import InputError, require_choice, require_count
from unrolled.common.devices import as_device
from unrolled.evaluation.axis import AXES
from unrolled.evaluation.results import Results
from unrolled.evaluation.study import evaluate
from unrolled.evaluation.tables import write_csv
from unrolled.link.base import Link

READ = ("output", "seed", "scenario", "axes", "groups", "target_errors", "sweeps", "device")


def _run_panel(
    settings: dict[str, Any], scenario: Link, axis: str, values: list[Any], folder: Path
) -> Results:
    def run_group(group: str, options: dict[str, Any]) -> Results:
        # Bounds have no depth: they are measured once and drawn flat.
        is_flat = axis == "layers" and options["bounds"]
        return evaluate(
            options["detectors"],
            scenario,
            axis,
            values[:1] if is_flat else values,
            target_errors=settings["target_errors"],
            max_frames=options["max_frames"],
            seed=settings["seed"],
            sweeps=settings["sweeps"],
            output=folder / group,
            device=settings.get("device"),
        )

    results = Results.joined([run_group(*group) for group in settings["groups"].items()])
    report(results, folder)
    return results


def run(settings: dict[str, Any], folder: Path) -> None:
    as_device(settings.get("device"))
    scenario, axes = (
        build_scenario(settings["scenario"], seed=settings["seed"]),
        section("axes", settings["axes"]),
    )
    for axis in axes:
        require_choice("each key of axes", axis, AXES)
    for group, options in section("groups", settings["groups"]).items():
        require_count(f"groups.{group}.max_frames", section(f"groups.{group}", options)["max_frames"])
    if (folder / "results.json").exists():
        raise InputError(f"{folder} holds the results of another study. Choose another output")
    announce(folder)
    rows = []
    for axis, values in axes.items():
        panels = {}
        for pattern in PATTERNS:
            print(f"SER against {axis}, {pattern.title()}")
            link = scenario.changed({"activity": pattern})
            panels[pattern] = _run_panel(settings, link, axis, as_list(values), folder / f"{axis}-{pattern}")
            rows += panels[pattern].rows()
        plot_patterns(panels, folder)
    write_csv(folder / "results.csv", rows)
    print(f"Wrote results.csv, figures and TensorBoard logs to {folder}")
