"""Every scenario against the baselines and bounds, a row on the same frames.

It prints the table of docs/results/known-channels.md and writes scenarios.csv beside that page.
It resumes from runs/scenarios.
Arguments pick rows by their first word; the CSV then goes into that folder instead.
"""

import sys
from pathlib import Path
from typing import NamedTuple

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import unrolled
from unrolled.cli.config import build_scenario
from unrolled.common.storage import shipped
from unrolled.evaluation.results import Results
from unrolled.evaluation.tables import markdown_table, write_csv
from unrolled.saving.catalogue import NAMES

FOLDER, DOCS = Path("runs/scenarios"), Path(__file__).parents[1] / "docs"
BASELINES = ["lmmse", "lmmse-real", "sbl", "pcsbl", "paper", "kbest"]
FAMILIES = ["gamp", "vamp", "ep", "list"]  # each for the row's modulation, where there is one
BOUNDS = ["optimal", "genie", "oracle-lmmse"]
SHOWN = ["paper", *FAMILIES]
SHOWN_ROWS = [("unequal-power", 9), ("dft", 6)]
COLUMNS = [
    "snr_db",
    "noise_var",
    "detector",
    "estimate",
    "low",
    "high",
    "errors",
    "total",
    "frames",
    "flagged",
]


class Row(NamedTuple):
    scenario: str
    snr_db: float
    frames: int
    sweeps: int = 50
    skip: tuple[str, ...] = ()


ROWS = [
    Row("paper", 3, 10_000, 100),
    Row("paper", 6, 30_000, 100),
    Row("overloaded", 9, 4_000, 400),
    Row("correlated", 9, 20_000, 100),
    Row("paper", 20, 4_000, 10),
    Row("paper", 40, 4_000, 10),
    Row("overloaded", 20, 2_000),
    Row("overloaded", 40, 2_000),
    Row("correlated", 20, 2_000),
    Row("correlated", 40, 2_000),
    Row("full", 3, 4_000),
    Row("qpsk", 9, 4_000),
    Row("16qam", 15, 2_000, skip=("list",)),
    Row("unequal-power", 9, 4_000),
    Row("multipath", 9, 4_000),
    Row("antennas", 9, 4_000),
    Row("imperfect-csi", 9, 4_000),
    Row("bursts", 6, 4_000),
    Row("massive", 6, 30, skip=("kbest", "list")),
    Row("dft", 6, 30, skip=("list",)),
]


def measure(row: Row) -> Results:
    with initialize_config_dir(str(shipped("conf")), version_base="1.3"):
        settings = OmegaConf.to_container(compose("evaluate", [f"scenario={row.scenario}"]).scenario)
    scenario = build_scenario(settings, {"snr_db": row.snr_db})
    ours = {family: name for family in FAMILIES if (name := f"{family}-{scenario.modulation}") in NAMES}
    skip = {*row.skip, *(() if scenario.modulation == "bpsk" else ("kbest", "lmmse-real"))}
    detectors = {label: ours.get(label, label) for label in (*BASELINES, *ours, *BOUNDS) if label not in skip}
    folder = FOLDER / f"{row.scenario}-{row.snr_db}"
    return unrolled.evaluate(
        detectors, scenario, target_errors=None, max_frames=row.frames, sweeps=row.sweeps, output=folder
    )


def cells(row: Row, results: Results) -> list[str]:
    points = {point.detector: point for point in results.points}
    best = points["optimal"].ser.errors
    ratios = {
        label: "Diverges" if point.flagged > point.frames / 10 else f"{point.ser.errors / best:#.3g}"
        for label, point in points.items()
    }
    optimum = f"{best} to {points['optimal-cold'].ser.errors}" if results.unsettled() else best
    name = f"{row.scenario}, {row.snr_db} dB"
    return [
        name,
        *(ratios.get(label, "") for label in SHOWN),
        f"{optimum} of {points['optimal'].ser.total:,}",
    ]


if __name__ == "__main__":
    measured = {row: measure(row) for row in ROWS if row.scenario in sys.argv[1:] or len(sys.argv) == 1}
    tidy = [
        {"scenario": row.scenario, **{key: line[key] for key in COLUMNS}}
        for row, results in measured.items()
        for line in results.rows()
        if line["metric"] == "ser"
    ]
    write_csv((DOCS / "results" if len(measured) == len(ROWS) else FOLDER) / "scenarios.csv", tidy)
    shown = (cells(row, results) for row, results in measured.items() if row[:2] in SHOWN_ROWS)
    print(markdown_table(["Scenario", *SHOWN, "The optimum's errors"], shown))
