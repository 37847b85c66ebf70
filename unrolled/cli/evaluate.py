"""`unrolled evaluate`."""

import sys
from pathlib import Path
from typing import Any

from unrolled.checks import build, require_choice
from unrolled.cli.config import announce, as_list, build_scenario, section
from unrolled.evaluation.board import write_board
from unrolled.evaluation.figures import save_figure
from unrolled.evaluation.metrics import METRICS
from unrolled.evaluation.results import Results
from unrolled.evaluation.study import evaluate


def report(results: Results, folder: Path) -> None:
    """The table, the warnings and TensorBoard."""
    results.print()
    for warning in results.warnings():
        print(warning, file=sys.stderr)
    write_board(results, folder / "tensorboard")


def run(settings: dict[str, Any], folder: Path) -> None:
    scenario = build_scenario(settings["scenario"])
    defaults = section("default_values", settings.pop("default_values"))
    require_choice("axis", settings["axis"], defaults)
    values = as_list(defaults[settings["axis"]] if settings["values"] is None else settings["values"])
    announce(folder)
    results = build(
        "evaluate", evaluate, {**settings, "scenario": scenario, "values": values, "output": folder}
    )
    report(results, folder)
    shown = {
        "users": "K = {}",
        "chips": "N = {}",
        "slots": "J = {}",
        "p_active": "activity {}",
        "snr_db": "{} dB",
    }
    fixed = results.settings["scenario"]
    title = ", ".join(text.format(fixed[key]) for key, text in shown.items() if key != results.axis)
    for metric in METRICS:
        save_figure({title: results.curves()}, results.axis, folder / metric, metric)
    print(f"Wrote results.csv, figures and TensorBoard logs to {folder}")
