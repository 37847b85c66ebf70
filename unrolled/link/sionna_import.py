"""Importing Sionna, which is an extra, and which reseeds PyTorch as it is imported."""

import sys
from importlib import import_module
from importlib.util import find_spec
from threading import Lock
from typing import Any

import torch

from unrolled.common.checks import InputError

_IMPORTING = Lock()


def require_sionna(user: str) -> None:
    if find_spec("sionna") is None:
        raise InputError(f"{user} needs Sionna: install the extra unrolled[sionna]")


def sionna(module: str) -> Any:
    """A module of `sionna.phy`, such as "fec.ldpc". The user's `torch.manual_seed` stays in force."""
    with _IMPORTING:
        if "sionna.phy" not in sys.modules:
            with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
                import_module("sionna.phy")
    return import_module(f"sionna.phy.{module}")
