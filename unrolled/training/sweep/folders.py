"""Finding a run's folder in a sweep. Hydra numbers the runs anew when the sweep gains a seed or a value."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from unrolled.common.overrides import values_of
from unrolled.training.checkpoints import saved_run
from unrolled.training.settings import with_defaults

STRIDE = 1000  # more than a sweep has runs, so that no two runs of one command take the same folder


class _Settings:
    """A run's values by key: as its command gave them, or else as its config had them."""

    def __init__(self, overrides: Sequence[str], config: Mapping[str, Any]) -> None:
        self.given, self._config = values_of(overrides), with_defaults(config)

    def __getitem__(self, key: str) -> Any:
        value = self.given.get(key, self._config[key])
        return None if value == str(None) else value  # as a flat config writes null


def place_in_sweep(
    numbered: Path, overrides: Sequence[str], config: Mapping[str, Any], swept: Mapping[str, Any]
) -> tuple[Path, dict[str, Any]]:
    """Choose the folder that holds this run already, or else a free one.

    Args:
        numbered: The folder that Hydra has given the run.
        overrides: The run's, as on the command line.
        config: All its settings.
        swept: Its values of the keys that this command sweeps.

    Returns:
        The folder, and its values of the keys in which any runs of the sweep differ.
    """
    this, stored = _Settings(overrides, config), {}
    for folder in sorted(
        numbered.parent.iterdir(), key=lambda path: (path != numbered, len(path.name), path)
    ):
        if folder.name.isdecimal() and (saved := saved_run(folder)):
            stored[folder] = _Settings(
                saved["training"].get("overrides", []), saved["training"].get("config", {})
            )
    given = dict.fromkeys(key for run in stored.values() for key in run.given)
    varied = [key for key in given if len({repr(run[key]) for run in stored.values()}) > 1]
    if any(run["seed"] != this["seed"] for run in stored.values()):
        varied.append("seed")
    values = dict(swept) | {key: this[key] for key in varied}

    same = (folder for folder, run in stored.items() if all(run[key] == this[key] for key in values))
    others = (numbered.with_name(str(number)) for number in count(int(numbered.name), STRIDE))
    folder = next(same, None) or next(other for other in others if other not in stored)
    if folder != numbered:
        with suppress(OSError):  # unless it holds another run
            numbered.rmdir()
    return folder, values
