"""From Hydra's config to plain values and to scenarios."""

import inspect
import os
import re
import shlex
import sys
from collections.abc import Collection, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from unrolled.cli.code import import_from_here, locate
from unrolled.common.checks import InputError, nearest_key, require_choice, require_count
from unrolled.common.console import printable
from unrolled.common.overrides import key_of, parse_overrides, values_of
from unrolled.common.seeding import seeded
from unrolled.kinds.registry import KINDS
from unrolled.link.base import Link
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.side_information import KNOWN
from unrolled.link.simulation.fading import FadingScenario
from unrolled.link.simulation.scenario import Scenario
from unrolled.saving.checkpoint import read_prior

FILE_KEYS = ("file", "variable", "frames", "parts")  # after channel_ or codes_
# A config leaves the keyword-only settings null if it does not use them.
OPTIONAL = {one.name for link in (Scenario, FadingScenario) for one in fields(link) if one.kw_only}

PLAIN = re.compile(r"[A-Za-z_./][A-Za-z0-9_./-]*")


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


def is_overridden(key: str) -> bool:
    return any(override.lstrip("+~").startswith(key) for override in overrides())


def swept() -> dict[str, Any]:
    """This run's values of the keys that its sweep varies."""
    if not HydraConfig.initialized() or HydraConfig.get().mode != RunMode.MULTIRUN:
        return {}
    in_config = (f"{key}={values}" for key, values in (HydraConfig.get().sweeper.get("params") or {}).items())
    typed = (word for word in sys.argv if "=" in word and not word.startswith("-"))
    varies = {key_of(one): one.is_sweep_override() for one in parse_overrides([*in_config, *typed])}
    return {key: value for key, value in values_of(overrides()).items() if varies.get(key)}


def warn_of_unread_keys(config: DictConfig, read: Collection[str], others: Collection[str] = ()) -> None:
    """`read` has whole groups and single keys. `others` are real too, but need not be in a config."""
    raw: Any = OmegaConf.to_container(config)
    groups = [(key, value) for key, value in raw.items() if isinstance(value, dict)]
    keys = [*raw, *(f"{group}.{key}" for group, members in groups for key in members)]
    real = [key for key in keys if key in read or key.partition(".")[0] in read]
    partly_read = {key.partition(".")[0] for key in read if "." in key}
    for key in keys:
        group = key.partition(".")[0]
        is_judged = (group in partly_read) == ("." in key)
        if is_judged and key not in real and not re.search(rf"\$\{{[^}}]*\b{re.escape(key)}\b", str(raw)):
            nearest = nearest_key(key, [*real, *others])
            guess = f" Did you mean {nearest}?" if nearest else ""
            print(f"warning: nothing reads the key {key}, so it has no effect.{guess}", file=sys.stderr)


def chosen(group: str) -> str | None:
    """The option taken from a config group."""
    return HydraConfig.get().runtime.choices.get(group) if HydraConfig.initialized() else None


def has_target(settings: Any) -> bool:
    if isinstance(settings, Mapping):
        return "_target_" in settings or has_target(list(settings.values()))
    return isinstance(settings, list) and any(map(has_target, settings))


def instantiated(settings: Any, seed: int) -> Any:
    """The settings with each `_target_` built. The seed decides random starting weights."""
    if not has_target(settings):
        return settings
    require_count("seed", seed, least=0)
    import_from_here()
    try:
        with seeded(seed):
            return instantiate(settings, _convert_="all")
    except InstantiationException as error:
        if isinstance(error.__cause__, InputError | MemoryError):  # ours, which Hydra would bury
            raise error.__cause__ from None
        cause = f" ({error.__cause__})" if isinstance(error.__cause__, ImportError) else ""
        raise InputError(f"{str(error).split(', set env var')[0]}{cause}") from None


def announce(folder: Path) -> None:
    """A sweep is resumed by its own folder, which holds those of its runs."""
    in_sweep = HydraConfig.get().mode == RunMode.MULTIRUN
    output = path_override("output", folder.parent if in_sweep else folder)
    print(printable(f"Writing to {folder}. To resume, repeat the command with {output}"))


def section(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a group of settings, got {value!r}")
    return dict(value)


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _with_functions_uncalled(settings: Any) -> Any:
    """A piece that is a function is called for each batch, and not once by Hydra."""
    if not isinstance(settings, Mapping):
        return settings
    target = locate(settings["_target_"]) if isinstance(settings.get("_target_"), str) else None
    is_piece = inspect.isfunction(target) and "generator" in inspect.signature(target).parameters
    return {key: _with_functions_uncalled(value) for key, value in settings.items()} | (
        {"_partial_": True} if is_piece else {}
    )


def _saved_prior(path: Path) -> ChannelPrior:
    if not path.is_file() or (prior := read_prior(path)) is None:
        raise InputError(f"scenario.channel_prior: {path} is no channel prior that unrolled.save wrote")
    return prior


def with_pieces(settings: Any, seed: int) -> dict[str, Any]:
    """A `scenario` config with its pieces built. Scenarios that are made from it share them."""
    values = section("scenario", settings)
    if isinstance(path := values.get("channel_prior"), str):
        values["channel_prior"] = _saved_prior(Path(path).expanduser())
    return {key: instantiated(_with_functions_uncalled(value), seed) for key, value in values.items()}


def build_scenario(settings: Any, changes: Any = None, seed: int = 0) -> Link:
    """The scenario that a `scenario` config describes, with some settings changed."""
    values = with_pieces(
        {**section("scenario", settings), **section("a scenario's changes", changes or {})}, seed
    )
    values = {key: value for key, value in values.items() if value is not None or key not in OPTIONAL}
    if "_target_" in values:
        factory = locate(values.pop("_target_"))
        if "snr_db" not in inspect.signature(factory).parameters and not is_overridden("scenario.snr_db"):
            values.pop("snr_db", None)  # conf/train.yaml gives every scenario one
        try:
            link = factory(**values)
        except TypeError as error:
            raise InputError(f"scenario: {error}") from None
        if not isinstance(link, Link):
            raise InputError(
                f"scenario._target_ must build a scenario or a FrameSet, not a {type(link).__name__}"
            )
        return link
    if "payload" in values:
        require_choice("payload", values["payload"], [name for name in KINDS if name != KNOWN])
    kind = KINDS[values.get("payload", KNOWN)]
    key = kind.matrix_key
    path, variable, frames, parts = (values.pop(f"{key}_{suffix}", None) for suffix in FILE_KEYS)
    held_out = values.pop("held_out", None)
    if path is not None:
        from unrolled.files.channels import read_channels  # the readers load only for a file

        values[key], notes = read_channels(
            Path(str(path)).expanduser(), variable, frames, held_out, parts, key
        )
        for note in notes:
            print(f"note: {note}", file=sys.stderr)
    return kind.link(**values)


def path_override(key: str, path: str | os.PathLike[str]) -> str:
    """`key=path` as one word of a command."""
    text = os.path.expanduser(path)
    if not PLAIN.fullmatch(text) or text.lower() in ("null", "true", "false", "inf", "nan"):
        # In Hydra's quotes, backslashes count only before a quote, an interpolation or the end.
        escaped = re.sub(
            r'(\\*)("|\$\{|$)', lambda found: 2 * found[1] + "\\" * bool(found[2]) + found[2], text
        )
        text = f'"{escaped}"'
    return shlex.quote(f"{key}={text}")


def quoting_hint(override: str) -> str:
    key, _, value = override.partition("=")
    if value.startswith("[") and value.endswith("]"):
        entries = (shlex.split(path_override("", entry))[0][1:] for entry in value[1:-1].split(","))
        quoted = shlex.quote(f"{key}=[{','.join(entries)}]")
        return f"Paths with such characters need two pairs of quotes: {quoted}"
    if not value or value.startswith(("[", "{", '"', "'")):
        return "Check its brackets and quotes."
    return f"A path with such characters needs two pairs of quotes: {path_override(key, value)}"
