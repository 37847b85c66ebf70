"""One table and one figure at the end of a Hydra sweep."""

import json
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback

from unrolled.common.console import printable
from unrolled.common.storage import in_each_run
from unrolled.evaluation.metrics import Rate
from unrolled.evaluation.tables import FEW_FRAMES_MARK, FEW_FRAMES_NOTE, format_rate, print_table, write_csv
from unrolled.training.comparison import FILE_NAME
from unrolled.training.sweep_board import show

VERSION = 1


def _test_cell(point: dict[str, Any]) -> str:
    is_marked = "trained" in point.get("few_frames", ())
    return format_rate(Rate(**point["trained"]), "count") + FEW_FRAMES_MARK * is_marked


def summarise(folder: Path) -> None:
    """Print the runs below `folder` and write their table and figure there."""
    paths = in_each_run(folder, FILE_NAME)
    runs = {path.parent.name: json.loads(path.read_text(encoding="utf-8")) for path in paths}
    if not runs:
        return
    shared = set.intersection(*(set(run["overrides"]) for run in runs.values()))
    snrs = sorted(
        {point["snr_db"] for run in runs.values() for point in run["points"]}, key=lambda snr: snr or 0
    )
    shown, tidy = [], []
    for name, run in runs.items():
        settings = run["settings"] = " ".join(given for given in run["overrides"] if given not in shared)
        tests = {point["snr_db"]: _test_cell(point) for point in run["points"]}
        shown.append(
            [
                name,
                settings,
                format_rate(Rate(**run["validation"]), "count"),
                *(tests.get(snr, "") for snr in snrs),
            ]
        )
        about = {
            "version": VERSION,
            "run": name,
            "settings": settings,
            "seed": run["seed"],
            "frames": run["frames"],
        }
        for point in run["points"]:
            where = {"snr_db": point["snr_db"], "noise_var": point["noise_var"]}
            for detector in (name for name in point["flagged"] if name != "untrained"):
                tidy.append(
                    {
                        **about,
                        **where,
                        "detector": detector,
                        **point[detector],
                        "validation_ser": run["validation"]["estimate"],
                    }
                )
    write_csv(folder / "summary.csv", tidy)
    header = [
        "run",
        "settings",
        "validation",
        *("test" if snr is None else f"test, {snr:g} dB" for snr in snrs),
    ]
    print_table("The trained detectors' SER (errors). Choose by the validation column.", header, shown)
    if any(cell.endswith(FEW_FRAMES_MARK) for row in shown for cell in row[3:]):
        print(printable(FEW_FRAMES_NOTE))
    show(runs, folder)
    print(f"Summary: {folder / 'summary.csv'}\nFigure:  {folder / 'ser.png'}")


class SweepSummary(Callback):
    def on_multirun_end(self, config: Any, **_: Any) -> None:
        summarise(Path(config.hydra.sweep.dir))
