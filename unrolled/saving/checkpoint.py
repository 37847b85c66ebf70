"""The checkpoint formats: plain values and tensors, so that nothing is ever unpickled.

A built-in detector is rebuilt from its config. Any other module needs the user's code, which is held to the
outline in the file. No name in a file is ever imported or called.
"""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unrolled.baselines.fixed_codes import ForFixedCodes
from unrolled.baselines.lamp import Lamp
from unrolled.baselines.lista import Lista
from unrolled.common.checks import InputError
from unrolled.common.copying import copied
from unrolled.common.modules import (
    Outline,
    as_text,
    changed_constants,
    difference,
    outline,
    take_constants,
    unwrapped,
)
from unrolled.common.storage import atomic_path, torch_save
from unrolled.detector.assembly import ROLES, is_layer_class, own_roles
from unrolled.detector.built_in import is_built_in
from unrolled.detector.stack import UnrolledDetector
from unrolled.link.channels.prior import ChannelPrior
from unrolled.receiver.stack import build_stack
from unrolled.saving import channel_priors

BUILT_IN, OWN = "unrolled-detector", "unrolled-module"
VERSIONS = {BUILT_IN: 1, OWN: 1}
RIVALS = {rival.NAME: rival for rival in (Lista, Lamp)}
DOUBLE = (torch.float64, torch.complex128)
LIGHTNING_KEY = "unrolled"  # under which our Lightning checkpoints carry the same record


def weights_of(module: nn.Module) -> dict[str, Any]:
    weights = module.state_dict()
    return {name: value.cpu().clone() if torch.is_tensor(value) else value for name, value in weights.items()}


def pack(module: nn.Module, training: Mapping[str, Any], at_start: Outline | None = None) -> dict[str, Any]:
    """An attribute that has changed since the outline `at_start` is no setting, and is left out."""
    config = module.config.record() if isinstance(module, UnrolledDetector) else {}
    config = (
        module.record() if isinstance(module, ForFixedCodes) and type(module) in RIVALS.values() else config
    )
    record: dict[str, Any] = {"config": config, "training": dict(training)}
    constants = {path: str(as_text(value)) for path, value in changed_constants(module).items()}
    if is_built_in(module) and not constants:
        weights = {name: value.detach().cpu().clone() for name, value in module.named_parameters()}
        return {"format": BUILT_IN, "version": VERSIONS[BUILT_IN], **record, "weights": weights}
    now = outline(module)
    if at_start is not None:
        now["settings"] = {
            key: text for key, text in now["settings"].items() if at_start["settings"].get(key) == text
        }
    now["settings"] |= constants
    return {"format": OWN, "version": VERSIONS[OWN], **record, "outline": now, "weights": weights_of(module)}


def write_record(record: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as scratch:
        torch_save(record, scratch)
        if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(scratch):
            raise InputError(f"cannot save {path}: only tensors and plain values load again, not {unsafe[0]}")


def save(detector: nn.Module | ChannelPrior, path: str | os.PathLike[str]) -> None:
    """Write a detector, with its `training_record`, to a file that `unrolled.load` reads.

    Any module will do, also compiled or accelerated. Unless all parts are built in, `load` needs its `code`.
    It also writes a `ChannelPrior`.

    Args:
        detector: A module, or a `ChannelPrior`.
        path: Of the file, such as "detector.pt". It is replaced only once the new one is whole.

    Example:
        >>> import tempfile
        >>> import unrolled
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     unrolled.save(unrolled.UnrolledDetector(layers=5), f"{folder}/five.pt")
        ...     print(len(unrolled.load(f"{folder}/five.pt").layers))
        5
    """
    if isinstance(detector, ChannelPrior):
        return write_record(channel_priors.pack_prior(detector), path)
    module = unwrapped(detector)
    if not isinstance(module, nn.Module):
        raise InputError(f"save takes a detector that is an nn.Module, got {type(detector).__name__}")
    write_record(pack(module, getattr(module, "training_record", {})), path)


def _contents(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            damaged = archive.testzip()  # torch.load skips the checksums
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError("it is truncated, or no PyTorch checkpoint") from None
    if damaged:
        raise InputError("it is damaged (a checksum is wrong)")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch raises half a dozen types here
        raise InputError(
            "it holds more than tensors and plain values, so unrolled did not write it"
        ) from None


def _is_prior(record: Any) -> bool:
    return isinstance(record, dict) and record.get("format") == channel_priors.FORMAT


def read_prior(path: Path) -> ChannelPrior | None:
    """A saved channel prior, or None for a file that is none."""
    try:
        record = _contents(path)
    except InputError:
        return None
    try:
        return channel_priors.unpack_prior(record) if _is_prior(record) else None
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None


def _unpack(path: Path) -> dict[str, Any]:
    if _is_prior(record := _contents(path)):
        raise InputError("it is a channel prior, not a detector: give it to a receiver as its channel_prior")
    if isinstance(record, dict):
        record = record.get(LIGHTNING_KEY, record)
    if not isinstance(record, dict) or record.get("format") not in (BUILT_IN, OWN):
        raise InputError("it is a PyTorch file, but not a detector that unrolled wrote")
    if record.get("version") != VERSIONS[record["format"]]:
        raise InputError(f"its format version is {record.get('version')!r}; upgrade unrolled to read it")
    if not all(isinstance(record.get(key), dict) for key in ("config", "weights", "training")):
        raise InputError("its config, weights or training record is missing")
    if record["format"] == OWN and not _is_outline(record.get("outline")):
        raise InputError("its outline is missing")
    return record


def _is_outline(value: Any) -> bool:
    tables = [value.get(key) for key in ("modules", "settings")] if isinstance(value, dict) else [None]
    return all(
        isinstance(table, dict) and all(isinstance(text, str) for text in table.values()) for table in tables
    )


def read_record(path: Path) -> dict[str, Any]:
    try:
        return _unpack(path)
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None


def restore(module: nn.Module, record: Mapping[str, Any]) -> None:
    """Give a module the record's weights and training record."""
    weights, is_own = record["weights"], record["format"] == OWN
    wanted = module.state_dict() if is_own else dict(module.named_parameters())
    for name in {**wanted, **weights}:
        stored, own = (
            list(getattr(side[name], "shape", ())) if name in side else "missing"
            for side in (weights, wanted)
        )
        if stored != own or torch.is_tensor(weights[name]) != torch.is_tensor(wanted[name]):
            raise InputError(
                f"its weights do not fit: {name} is {stored} in the file and {own} in the detector"
            )
    if any(
        value.isnan().any() or (not is_own and value.isinf().any())
        for value in filter(torch.is_tensor, weights.values())
    ):
        raise InputError("its weights hold NaN or infinity")
    module.load_state_dict(weights, strict=is_own)
    module.training_record = record["training"]


def _instance(piece: Any) -> nn.Module:
    """A copy, so that two detectors loaded with the same code share no weights."""
    if isinstance(unwrapped(piece), nn.Module):
        return copied(unwrapped(piece))
    try:
        module = piece()
    except TypeError as error:
        raise InputError(f"code must be a module, or build one without arguments ({error})") from None
    if not isinstance(module, nn.Module):
        raise InputError(f"code must build an nn.Module, but it gave a {type(module).__name__}")
    return module


def _assemble(config: Mapping[str, Any], code: Any) -> nn.Module | None:
    """The module that `code` is, or the config with the parts that it holds. None if some are lacking."""
    parts: dict[str, Any] = {}
    pieces = [] if code is None else code if isinstance(code, list | tuple) else [code]
    for piece in pieces:
        if is_layer_class(piece):
            parts["layer"] = piece
            continue
        module = _instance(piece)
        role = next((role for role, base in ROLES.items() if isinstance(module, base)), None)
        if role is None:
            return module
        parts[role] = module
    if not config or "rival" in config or not set(own_roles(config)) <= set(parts):
        return None
    return build_stack("its config", {**config, **parts})


def _rival(record: Mapping[str, Any]) -> nn.Module | None:
    """A module of ours that is no stack, and so needs no code from the user."""
    config, codes = record["config"], record["weights"].get("codes")
    if str(config.get("rival")) not in RIVALS or not torch.is_tensor(codes) or codes.ndim != 2:
        return None
    return RIVALS[config["rival"]](codes, config.get("layers"), config.get("constellation"))


def _rebuild(record: Mapping[str, Any], code: Any) -> nn.Module:
    if record["format"] == BUILT_IN:
        detector = build_stack("its config", record["config"])
        if code is not None and not is_built_in(_assemble({"layers": 1}, code)):
            raise InputError("it holds only built-in parts, so it takes no code")
        return detector
    module = _assemble(record["config"], _rival(record) if code is None else code)
    if module is None:
        needed = [str(record["config"][role]).strip("<>") for role in own_roles(record["config"])]
        fault = f"it was built from {' and '.join(needed) or record['outline']['modules'].get('')}"
    elif (mismatch := difference(record["outline"], outline(module))) is None:
        take_constants(module, record["outline"])
        return module
    else:
        fault = mismatch
    raise InputError(
        f"it needs the code that it was saved with: {fault}. Give your parts, or the whole module as it was "
        "built, as unrolled.load(path, code=...) or with detect's --code"
    )


def read(path: Path, code: Any = None) -> Any:
    """The detector in an exported checkpoint or in one of our Lightning checkpoints."""
    try:
        record = _unpack(path)
        detector = _rebuild(record, code)
        for name, values in detector.state_dict(keep_vars=True).items():
            if getattr(stored := record["weights"].get(name), "dtype", None) in DOUBLE and torch.is_tensor(
                values
            ):
                values.data = values.data.to(stored.dtype)
        restore(detector, record)
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None
    return detector
