"""Joining a study that a Hydra sweep has split by its values."""

from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback

from unrolled.common.storage import in_each_run


def merge(folder: Path) -> None:
    """Write the parts below `folder` as one study, unless the sweep changed more than the values."""
    from unrolled.cli.evaluate import conclude
    from unrolled.studies.results import Results
    from unrolled.studies.resuming import AFTER_RUNNING

    parts = [Results.read(path) for path in in_each_run(folder, "results.json")]
    settings = [part.settings | {AFTER_RUNNING: None} for part in parts]
    if parts and all(own == settings[0] for own in settings):
        print(f"The {len(parts)} parts together:")
        whole = Results.joined(parts)
        whole.save(folder)
        conclude(whole, folder)


class MergeParts(Callback):
    def on_multirun_end(self, config: Any, **_: Any) -> None:
        merge(Path(config.hydra.sweep.dir))
