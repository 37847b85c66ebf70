"""The `unrolled` command."""

import os
import sys
from importlib import import_module, metadata
from typing import Any

from unrolled.checks import InputError
from unrolled.storage import shipped

USAGE = """\
usage: unrolled train     [key=value ...]   train a detector and compare it with the paper's
       unrolled evaluate  [key=value ...]   error rates of any detectors along one axis
       unrolled reproduce [key=value ...]   the paper's three figures, with the bounds
       unrolled detect FILE -o OUT          detect the frames in your own file

Each command takes --help."""
HYDRA_COMMANDS = ("train", "evaluate", "reproduce")


def _run_with_hydra(command: str) -> None:
    import hydra
    from hydra.errors import HydraException, OverrideParseException
    from omegaconf.errors import OmegaConfBaseException
    from yaml import YAMLError

    from unrolled.cli.config import plain

    command_line = list(sys.argv)

    def task(config: Any) -> Any:
        sys.argv = command_line  # Lightning starts the other DDP ranks from it
        return import_module(f"unrolled.cli.{command}").run(*plain(config))

    sys.argv = [command_line[0], *command_line[2:]]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra raises rather than prints, and `main` decides what to show
    try:
        hydra.main(config_path=str(shipped("conf")), config_name=command, version_base="1.3")(task)()
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        message = str(error).split("Config search path")[0].strip() or str(error.__cause__)
        if isinstance(error, OverrideParseException):
            message = f"cannot parse {error.override}: {message}"
        if "hydra/launcher" in message or "hydra/sweeper" in message:
            message += "\nLaunchers and sweepers are extras: install unrolled[joblib], [slurm] or [optuna]."
        raise InputError(message) from None


def main() -> None:
    command = sys.argv[1] if len(sys.argv) > 1 else "--help"
    try:
        if command in ("-h", "--help"):
            print(USAGE)
        elif command == "--version":
            print(f"unrolled {metadata.version('unrolled')}")
        elif command in HYDRA_COMMANDS:
            _run_with_hydra(command)
        elif command == "detect":
            import_module("unrolled.cli.detect").main(sys.argv[2:])
        else:
            raise InputError(f"unknown command {command!r}\n{USAGE}")
    except (InputError, MemoryError, FloatingPointError, OSError) as error:
        sys.exit(f"unrolled: {error}")
    except KeyboardInterrupt:
        print("unrolled: interrupted", file=sys.stderr)
        sys.exit(130)
