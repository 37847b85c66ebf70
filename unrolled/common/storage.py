"""Where shipped data lives, and writing files so that a failure loses nothing."""

import io
import os
import secrets
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from unrolled.common.checks import InputError

LOCK = ".lock"


def as_path(path: str | os.PathLike[str]) -> Path:
    """A path as the user gave it, with a leading ~ for the home folder."""
    return Path(os.path.expanduser(path))


def shipped(folder: str) -> Path:
    """The `conf` or `checkpoints` folder: beside the package in a clone, inside it in a wheel."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "_data" / folder
    return installed if installed.is_dir() else package.parent / folder


def run_name() -> str:
    """The time, so that runs sort, and a random end, so that two from one second differ."""
    return f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{secrets.token_hex(3)}"


def new_run_folder(command: str) -> Path:
    return Path("runs", command, run_name())


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has ended without an error."""
    target = as_path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # The suffix stays last because writers pick their format by it.
    scratch = target.with_name(f".partial-{secrets.token_hex(4)}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        if error.filename is not None or error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(target)) from None  # as from a full disk
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """A file that holds this text already is left alone, so a finished folder may be read-only."""
    if not (as_path(path).is_file() and as_path(path).read_bytes() == text.encode()):
        with atomic_path(path) as scratch:
            scratch.write_bytes(text.encode())


def torch_save(record: Any, path: Path) -> None:
    """PyTorch's own writer turns a full disk into a `RuntimeError` about its zip file."""
    torch.save(record, buffer := io.BytesIO())
    path.write_bytes(buffer.getvalue())


@contextmanager
def locked(folder: Path | None) -> Iterator[None]:
    """Keep other runs out of the folder. Where the file system can lock, a lock ends with its process."""
    with ExitStack() as stack:
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(FileLock(folder / LOCK, timeout=0))
                stack.callback(_remove_if_possible, folder / LOCK)
            except Timeout:
                raise InputError(
                    f"another run is writing to {folder}. Wait for it, or choose another output. If that run "
                    f"was killed, this file system has kept its lock: remove {folder / LOCK}"
                ) from None
            except (OSError, NotImplementedError) as error:
                if os.access(folder, os.W_OK):
                    warnings.warn(
                        f"{folder} cannot be locked ({error}): start no other run there", stacklevel=3
                    )
        yield


def _remove_if_possible(path: Path) -> None:
    with suppress(OSError):  # Windows removes no open file
        path.unlink()


def in_each_run(sweep: Path, name: str) -> list[Path]:
    """The files of this name in a sweep's numbered folders, with 10 after 9."""
    return sorted(sweep.glob(f"*/{name}"), key=lambda path: (len(path.parent.name), path))


def sweep_around(run: Path) -> Path | None:
    """The folder of Hydra's sweep, if this is one of its numbered ones."""
    return run.parent if run.name.isdecimal() and (run.parent / "multirun.yaml").exists() else None
