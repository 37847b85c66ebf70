"""The tables and figures at the end of a Hydra sweep."""

import os
import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback

from unrolled.training.sweep.board import show
from unrolled.training.sweep.runs import Sweep
from unrolled.training.sweep.tables import print_sweep, write_tables

LAUNCHER_HINT = (
    "note: these runs go one after the other. launcher=joblib runs them side by side, with the extra "
    "unrolled[joblib]"
)


def summarise(folder: Path) -> None:
    """Print the runs below `folder` and write their tables and figures there."""
    if sweep := Sweep.read(folder):
        write_tables(sweep, folder)
        print_sweep(sweep)
        show(sweep, folder)
        print(f"Summary: {folder / 'summary.csv'} and by_setting.csv\nFigure:  {folder / 'ser.png'}")


class SweepSummary(Callback):
    def on_multirun_start(self, config: Any, **_: Any) -> None:
        is_plain = config.hydra.launcher._target_.endswith(".BasicLauncher")
        if is_plain and os.environ.get("LOCAL_RANK", "0") == "0":
            print(LAUNCHER_HINT, file=sys.stderr)

    def on_multirun_end(self, config: Any, **_: Any) -> None:
        if os.environ.get("LOCAL_RANK", "0") == "0":  # DDP's other ranks run the whole command too
            summarise(Path(config.hydra.sweep.dir))
