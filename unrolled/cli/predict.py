"""`unrolled predict`: state evolution along one axis, or the fewest chips that reach a target."""

from functools import partial
from pathlib import Path
from typing import Any

from unrolled.cli.config import as_list, build_scenario, instantiated
from unrolled.common.checks import InputError
from unrolled.common.console import shown
from unrolled.evaluation.axis import links_along, setting_behind
from unrolled.evaluation.planning import by_label
from unrolled.evaluation.prediction.evolution import fewest_chips, state_evolution
from unrolled.evaluation.report import PREDICTED, PREDICTED_COLUMNS, predicted_cells
from unrolled.evaluation.tables import print_table, write_csv
from unrolled.link.base import Link
from unrolled.plots.drawing import as_text, axis_name
from unrolled.plots.figures import save_drawing

VERSION = 1
READ = ("output", "seed", "scenario", "detectors", "axis", "values", "target", "noise", "samples")


def _predicted(detector: Any, link: Link, target: float | None, options: dict[str, Any]) -> dict[str, Any]:
    if target is None:
        return state_evolution(detector, link, **options).last()
    chips = fewest_chips(detector, link, target, **options)
    return {"target": target, "chips": chips, "chips_per_user": chips and chips / link.users}


def _draw(rows: list[dict[str, Any]], axis: str, target: float | None, axes: Any) -> list[Any]:
    column, name = ("ser", "Predicted error rate") if target is None else ("chips_per_user", "Predicted N/K")
    axes.set(xlabel=axis_name(axis), ylabel=name, yscale="log" if target is None else "linear")
    lines = []
    for label in dict.fromkeys(row["detector"] for row in rows):
        own = [(row["value"], row[column] or float("nan")) for row in rows if row["detector"] == label]
        lines += axes.plot(*zip(*own, strict=True), marker=".", label=as_text(label))
    return lines


def run(settings: dict[str, Any], folder: Path) -> None:
    link, axis, target = (
        build_scenario(settings["scenario"], seed=settings["seed"]),
        settings["axis"],
        settings["target"],
    )
    if setting_behind(axis) is None or (axis == "chips" and target is not None):
        raise InputError(f"the axis cannot be {axis} here. unrolled evaluate predict=true takes any")
    links = links_along(link, axis, None if settings["values"] is None else as_list(settings["values"]))
    detectors = by_label(instantiated(settings["detectors"], settings["seed"]))
    options = {"noise": instantiated(settings["noise"], settings["seed"]), "samples": settings["samples"]}
    rows = [
        {"version": VERSION, "detector": label, "axis": axis, "value": value}
        | _predicted(detector, own_link, target, options)
        for value, own_link in links.items()
        for label, detector in detectors.items()
    ]
    write_csv(folder / "predictions.csv", rows)

    def cells(row: dict[str, Any]) -> list[str]:
        if target is None:
            return predicted_cells(row)
        return [str(row["chips"]), f"{row['chips_per_user']:.3g}"] if row["chips"] else ["not reached", ""]

    columns = PREDICTED_COLUMNS if target is None else (f"fewest chips for {target:g}", "N/K")
    table = ([shown(row["value"]), row["detector"], *cells(row)] for row in rows)
    print_table(PREDICTED, [axis, "detector", *columns], table)
    save_drawing(partial(_draw, rows, axis, target), folder / "predictions")
    print(f"Wrote predictions.csv and its figure to {folder}")
