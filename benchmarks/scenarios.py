"""The table of docs/detectors.md: every scenario against the baselines and bounds, a row on the same frames.

It resumes from runs/scenarios. Arguments pick rows by their first word.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import unrolled
from unrolled.catalogue import RECOMMENDED
from unrolled.cli.config import build_scenario
from unrolled.evaluation.tables import format_rate, markdown_table
from unrolled.storage import shipped

COLUMNS = [
    "lmmse",
    "sbl",
    "pcsbl",
    "paper",
    "kbest",
    "gamp-bpsk",
    "ep",
    "optimal",
    "optimal-cold",
    "genie",
    "oracle-lmmse",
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
    Row("16qam", 15, 2_000),
    Row("unequal-power", 9, 4_000),
    Row("multipath", 9, 4_000),
    Row("antennas", 9, 4_000),
    Row("imperfect-csi", 9, 4_000),
    Row("bursts", 6, 4_000),
    Row("massive", 6, 30, skip=("kbest",)),
]


def measure(row: Row) -> list[str]:
    with initialize_config_dir(str(shipped("conf")), version_base="1.3"):
        settings = OmegaConf.to_container(compose("evaluate", [f"scenario={row.scenario}"]).scenario)
    scenario = build_scenario(settings, {"snr_db": row.snr_db})
    skip = {"optimal-cold", *row.skip, *(() if scenario.modulation == "bpsk" else ("kbest", "gamp-bpsk"))}
    detectors: dict[str, Any] = {name: name for name in COLUMNS if name not in skip}
    detectors["ep"] = RECOMMENDED[str(scenario.modulation)]
    folder = Path("runs/scenarios") / f"{row.scenario}-{row.snr_db}"
    results = unrolled.evaluate(
        detectors, scenario, target_errors=None, max_frames=row.frames, sweeps=row.sweeps, output=folder
    )
    cells = {
        point.detector: format_rate(point.ser, "count") + ("†" if point.flagged > point.frames / 10 else "")
        for point in results.points
    }
    if any("mixes poorly" in warning for warning in results.warnings()):
        cells["optimal-cold"] += "‡"
    return [f"{row.scenario}, {row.snr_db} dB", f"{row.frames:,}", *(cells.get(name, "") for name in COLUMNS)]


if __name__ == "__main__":
    rows = [measure(row) for row in ROWS if row.scenario in sys.argv[1:] or len(sys.argv) == 1]
    print(markdown_table(["scenario", "frames", *COLUMNS], rows))
