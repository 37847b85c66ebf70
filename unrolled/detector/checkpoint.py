"""The checkpoint format: plain values and tensors, so that nothing is ever unpickled."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from unrolled.checks import InputError, build
from unrolled.detector.stack import UnrolledDetector
from unrolled.storage import atomic_path

FORMAT, VERSION = "unrolled-detector", 1
LIGHTNING_KEY = "unrolled"  # under which our Lightning checkpoints carry the same record


def pack(detector: UnrolledDetector, training: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "config": detector.config.record(),
        "weights": {name: value.detach().cpu().clone() for name, value in detector.named_parameters()},
        "training": dict(training),
    }


def save(detector: UnrolledDetector, path: str | os.PathLike[str]) -> None:
    """Write a detector, with its `training_record`, to a file that `unrolled.load` reads."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save(pack(detector, detector.training_record), file)


def _read_record(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            damaged = archive.testzip()  # torch.load skips the checksums
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError("it is truncated, or no PyTorch checkpoint") from None
    if damaged:
        raise InputError("it is damaged (a checksum is wrong)")
    try:
        record = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch raises half a dozen types here
        raise InputError(
            "it holds more than tensors and plain values, so unrolled did not write it"
        ) from None
    if isinstance(record, dict):
        record = record.get(LIGHTNING_KEY, record)
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError("it is a PyTorch file, but not a detector that unrolled wrote")
    if record.get("version") != VERSION:
        raise InputError(f"its format version is {record.get('version')!r}; upgrade unrolled to read it")
    if not all(isinstance(record.get(key), dict) for key in ("config", "weights", "training")):
        raise InputError("its config, weights or training record is missing")
    return record


def read(path: Path) -> UnrolledDetector:
    """The detector in an exported checkpoint or in one of our Lightning checkpoints."""
    try:
        record = _read_record(path)
        detector = build("its config", UnrolledDetector, record["config"])
        weights, parameters = record["weights"], dict(detector.named_parameters())
        shapes = {name: value.shape if torch.is_tensor(value) else None for name, value in weights.items()}
        if shapes != {name: value.shape for name, value in parameters.items()}:
            raise InputError("its weights do not fit its config")
        if not all(value.isfinite().all() for value in weights.values()):
            raise InputError("its weights hold NaN or infinity")
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None
    for name, parameter in parameters.items():
        parameter.data = weights[name]
    detector.training_record = record["training"]
    return detector
