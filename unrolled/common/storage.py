"""Where shipped data lives, and writing files so that a failure loses nothing."""

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # The suffix stays last because writers pick their format by it.
    scratch = target.with_name(f".partial-{secrets.token_hex(4)}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def in_each_run(sweep: Path, name: str) -> list[Path]:
    """The files of this name in a sweep's numbered folders, with 10 after 9."""
    return sorted(sweep.glob(f"*/{name}"), key=lambda path: (len(path.parent.name), path))
