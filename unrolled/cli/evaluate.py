"""`unrolled evaluate`."""

import sys
from pathlib import Path
from typing import Any

from unrolled.cli.config import announce, as_list, build_scenario, instantiated, is_overridden, section
from unrolled.cli.plot import plot_study
from unrolled.common.checks import build, require_choice
from unrolled.kinds.known import BOUNDS
from unrolled.kinds.registry import kind_of
from unrolled.plots.board import write_board
from unrolled.saving.catalogue import NAMES
from unrolled.studies.results import Results
from unrolled.studies.study import evaluate

# A user's copy of an earlier conf/ lacks the later keys, so each has its default here too.
LATER_VALUES = {"antennas": [1, 2, 4, 8], "active_users": [4, 8, 12, 16]}


def report(results: Results, folder: Path) -> None:
    """The table, the warnings and TensorBoard."""
    results.print()
    for warning in results.warnings():
        print(warning, file=sys.stderr)
    write_board(results, folder / "tensorboard" / "study")


def run(settings: dict[str, Any], folder: Path) -> None:
    scenario = build_scenario(settings["scenario"])
    defaults = LATER_VALUES | section("default_values", settings.pop("default_values"))
    require_choice("axis", settings["axis"], defaults)
    values = as_list(defaults[settings["axis"]] if settings["values"] is None else settings["values"])
    kind, receivers = kind_of(scenario), section("default_receivers", settings.pop("default_receivers", {}))
    is_default = not is_overridden("detectors") and all(
        name in (*NAMES, *BOUNDS) for name in as_list(settings["detectors"])
    )
    if is_default and (own := receivers.get(kind.name, kind.default_detectors(scenario))):
        settings["detectors"] = own
    settings["detectors"] = instantiated(settings["detectors"], settings["seed"])
    announce(folder)
    results = build(
        "evaluate", evaluate, {**settings, "scenario": scenario, "values": values, "output": folder}
    )
    report(results, folder)
    plot_study(results, folder)
    print(f"Wrote results.csv, figures and TensorBoard logs to {folder}")
