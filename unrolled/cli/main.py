"""The `unrolled` command."""

import sys
import warnings
from importlib import import_module, metadata
from typing import Any

from unrolled.common.checks import InputError
from unrolled.common.console import spell_out_on_standard_streams
from unrolled.common.memory import explaining_memory
from unrolled.kernels.audit import shared_audits

USAGE = """\
usage: unrolled train      [key=value ...]   train a detector and compare it with its start and the paper's
       unrolled evaluate   [key=value ...]   error rates of any detectors along one axis
       unrolled reproduce  [key=value ...]   the paper's three figures, with the bounds
       unrolled predict    [key=value ...]   state evolution, or the fewest chips that reach a target
       unrolled complexity [key=value ...]   parameters, FLOPs and time for a frame
       unrolled plot FOLDER                  draw a study's figures again, or what a detector has learned
       unrolled detect FILE -o OUT           detect the frames in your own file
       unrolled list                         the detectors, scenarios and recipes

Each command takes --help."""
HYDRA_COMMANDS = ("train", "evaluate", "reproduce", "predict", "complexity")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _run(command: str) -> None:
    if command in ("-h", "--help"):
        print(USAGE)
    elif command == "--version":
        print(f"unrolled {metadata.version('unrolled')}")
    elif command in HYDRA_COMMANDS:
        import_module("unrolled.cli.hydra_app").run_with_hydra(command)
    elif command in ("detect", "list", "plot"):
        import_module(f"unrolled.cli.{command}").main(sys.argv[2:])
    else:
        raise InputError(f"unknown command {command!r}\n{USAGE}")


def main() -> None:
    spell_out_on_standard_streams()
    try:
        with warnings.catch_warnings(), explaining_memory("This command"), shared_audits():
            warnings.showwarning = _show_warning
            _run(sys.argv[1] if len(sys.argv) > 1 else "--help")
    except (InputError, MemoryError, FloatingPointError, OSError) as error:
        sys.exit(f"unrolled: {error}")
    except KeyboardInterrupt:
        print("unrolled: interrupted", file=sys.stderr)
        sys.exit(130)
