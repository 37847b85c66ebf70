"""How a study's files name the detectors that ran."""

import hashlib
from typing import Any

import torch
from torch import nn

from unrolled.baselines.kbest import KBest
from unrolled.common.checks import InputError
from unrolled.saving.catalogue import NAMES, RECEIVERS, load_for


def name_of(detector: Any) -> str:
    return getattr(detector, "__qualname__", type(detector).__qualname__)


def by_config_and_weights(detector: Any) -> str:
    """It tells all about one of our detectors. Version 1 of the results used it for users' too."""
    if isinstance(detector, str):
        return detector
    hashed = hashlib.sha256(repr(getattr(detector, "config", "")).encode())
    if isinstance(detector, nn.Module):
        for value in detector.state_dict().values():
            hashed.update(repr(value.tolist() if torch.is_tensor(value) else value).encode())
    return f"{name_of(detector)}-{hashed.hexdigest()[:12]}"


def is_fingerprint_of(name: str, fingerprint: str, modulation: Any) -> bool:
    """Whether what ran was our detector, bound or baseline of this name."""
    if name not in NAMES + RECEIVERS:
        return fingerprint.startswith(f"{KBest.__name__}-") if name == "kbest" else fingerprint == name
    try:
        return fingerprint == by_config_and_weights(load_for(name, modulation))
    except InputError:  # ours of that name does not suit the link
        return False
