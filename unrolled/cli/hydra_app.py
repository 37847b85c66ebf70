"""Running a command under Hydra."""

import argparse
import logging
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import hydra
from hydra.errors import HydraException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from unrolled.cli.config import path_override, plain, quoting_hint, warn_of_unread_keys
from unrolled.common.checks import InputError
from unrolled.common.storage import run_name, shipped

# For an output in a config file. It is registered on import, since a sweep's workers need it too.
OmegaConf.register_new_resolver("unrolled.home", lambda path: os.path.expanduser(str(path)), replace=True)


@contextmanager
def _help_as_text() -> Iterator[None]:
    """Hydra 1.3 gives argparse a lazy object as one option's help, which Python 3.14 refuses."""
    add_argument = argparse.ArgumentParser.add_argument

    def add_with_text(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help", ""), str | None):
            options["help"] = str(options["help"]).replace("%", "%%")
        return add_argument(parser, *names, **options)

    argparse.ArgumentParser.add_argument = add_with_text  # type: ignore[assignment,method-assign]
    try:
        yield
    finally:
        del argparse.ArgumentParser.add_argument  # the inherited one shows again


def _expand_home(argument: str) -> str:
    """Expand ~ in an override.

    Not every shell expands a ~ after `=`, none does inside quotes, and Hydra's grammar has no bare one.
    """
    key, _, value = argument.partition("=")
    quote = value[:1] if value[:1] in ("'", '"') else ""
    if key == "output" and value.removeprefix(quote).startswith("~"):
        return shlex.split(path_override(key, value.strip(quote)))[0]
    return argument


def _with_mapping(argument: str) -> list[str]:
    """Hydra cannot merge a mapping of detectors into the default list, so that list is removed first."""
    return ["~detectors", f"+{argument}"] if argument.startswith("detectors={") else [argument]


def _in_short(error: Exception) -> str:
    message = str(error).split("Config search path")[0].strip() or str(error.__cause__)
    if isinstance(error, OverrideParseException):
        reason = message.split("\nSee https")[0].splitlines()[0]
        message = f"cannot parse {error.override}: {reason}\n{quoting_hint(error.override)}"
    if "hydra/launcher" in message or "hydra/sweeper" in message:
        message += "\nLaunchers and sweepers are extras: install unrolled[joblib], [slurm] or [optuna]."
    return message


def _processes(devices: Any) -> int:
    """How many Lightning expects Slurm to start on a node, for its `devices`."""
    if isinstance(devices, int):
        return max(devices, 1)
    return 1 if isinstance(devices, str) else len(devices)


def run_with_hydra(command: str) -> None:
    OmegaConf.register_new_resolver("unrolled.processes", _processes, replace=True)
    for library in ("fontTools", "tensorboard"):  # after a sweep, Hydra would print all that they log
        logging.getLogger(library).setLevel(logging.WARNING)
    command_line = list(sys.argv)

    def task(config: Any) -> Any:
        sys.argv = command_line  # Lightning starts the other DDP ranks from it
        if command == "train" and "lightning" not in sys.modules:
            print("Loading Lightning", file=sys.stderr)
        module = import_module(f"unrolled.cli.{command}")
        if hasattr(module, "READ"):  # the others refuse a key that they do not know
            warn_of_unread_keys(config, module.READ, getattr(module, "OPTIONAL", ()))
        return module.run(*plain(config))

    given = map(_expand_home, command_line[2:])
    sys.argv = [command_line[0], *(part for argument in given for part in _with_mapping(argument))]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra raises rather than prints, and `main` decides what to show
    # In the environment, so that a sweep's workers agree on it, and so do the ranks that Lightning starts.
    if os.environ.get("LOCAL_RANK", "0") == "0" or "UNROLLED_RUN" not in os.environ:
        os.environ["UNROLLED_RUN"] = run_name()
    try:
        with _help_as_text():
            hydra.main(config_path=str(shipped("conf")), config_name=command, version_base="1.3")(task)()
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_in_short(error)) from None
