"""From Hydra's config to plain values and to scenarios."""

import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from unrolled.checks import InputError, build
from unrolled.link.scenario import Scenario

FILE_KEYS = ("channel_file", "channel_variable", "channel_frames", "held_out")


def plain(config: DictConfig) -> tuple[dict[str, Any], Path]:
    """The settings as plain values, and the folder that Hydra made for this run."""
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    del settings["output"]
    folder = Path(HydraConfig.get().runtime.output_dir)
    return settings, folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


def overrides() -> list[str]:
    """What the command line, or the sweep, set for this run."""
    given = HydraConfig.get().overrides.task if HydraConfig.initialized() else []
    return [override for override in given if not override.startswith("output=")]


def announce(folder: Path) -> None:
    print(f"Writing to {folder}. To resume, repeat the command with {shlex.quote(f'output={folder}')}")


def section(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a group of settings, got {value!r}")
    return dict(value)


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def build_scenario(settings: Any, changes: Any = None) -> Scenario:
    """The scenario that a `scenario` config describes, with some settings changed."""
    values = {**section("scenario", settings), **section("a scenario's changes", changes or {})}
    path, variable, frames, held_out = (values.pop(key, None) for key in FILE_KEYS)
    if path is not None:
        from unrolled.files.channels import read_channels

        values["channel"], notes = read_channels(Path(str(path)), variable, frames, held_out)
        for note in notes:
            print(f"note: {note}", file=sys.stderr)
    return build("scenario", Scenario, values)
