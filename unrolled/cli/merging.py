"""Joining a study that a Hydra sweep has split by its values."""

import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback

from unrolled.common.checks import InputError
from unrolled.common.storage import in_each_run, locked


def merge(folder: Path, reference: str | None = None, latex: bool = False) -> None:
    """Write the parts below `folder` as one study, unless the sweep changed more than the values."""
    from unrolled.cli.evaluate import conclude
    from unrolled.evaluation.results import Results
    from unrolled.evaluation.resuming import OF_ONE_RUN

    parts = [Results.read(path) for path in in_each_run(folder, "results.json")]
    settings = [part.settings | dict.fromkeys(OF_ONE_RUN) for part in parts]
    if parts and all(of_part == settings[0] for of_part in settings):
        with locked(folder):
            # Each part has checked that the folder holds no other study.
            earlier = [Results.read(path) for path in folder.glob("results.json")]
            whole = Results.joined([*parts, *earlier])
            whole.save(folder)
        print(f"The {len(parts)} parts together:")
        conclude(whole, folder, reference, latex)


class MergeParts(Callback):
    def on_multirun_end(self, config: Any, **_: Any) -> None:
        try:
            reference = config.get("reference")
            merge(
                Path(config.hydra.sweep.dir),
                None if reference is None else str(reference),
                bool(config.get("latex")),
            )
        except (InputError, OSError) as error:  # of which Hydra would only warn
            sys.exit(f"unrolled: {error}")
