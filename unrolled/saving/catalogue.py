"""Detectors by name, and the fingerprints by which a study's files know them."""

import hashlib
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unrolled.baselines.kbest import KBest
from unrolled.baselines.lmmse import Lmmse
from unrolled.baselines.sbl import pcsbl, sbl
from unrolled.common.checks import InputError
from unrolled.common.storage import shipped
from unrolled.detector.adapter import Adapter
from unrolled.detector.base import Detector
from unrolled.detector.receiver import UnrolledReceiver
from unrolled.detector.stack import UnrolledDetector
from unrolled.link.constellation import Constellation, ConstellationLike
from unrolled.saving import checkpoint

ANALYTIC: dict[str, Callable[[], Detector]] = {
    "paper": UnrolledDetector,
    "sbl": sbl,
    "pcsbl": pcsbl,
    "lmmse": Lmmse,
}
TRAINED = ("paper-trained", "gamp-bpsk", "ep-bpsk", "ep-qpsk", "ep-16qam", "vamp-bpsk", "vamp-qpsk")
SEARCHING = {"list-bpsk": "ep-bpsk", "list-qpsk": "ep-qpsk"}  # the search has nothing to learn
RECOMMENDED = {"bpsk": "ep-bpsk", "qpsk": "ep-qpsk", "16qam": "ep-16qam"}
NAMES = (*ANALYTIC, *TRAINED, *SEARCHING)  # for known channels
JOINT_LAYERS = 30
OFDM_SETTINGS: dict[str, dict[str, Any]] = {  # in place of each flat slab
    "pilot": {"layers": 24, "slab": "ofdm-pilot"},
    "joint": {"layers": JOINT_LAYERS, "linear": "pooled-ep", "slab": "ofdm", "damping": 0.7},
}
ANALYTIC_RECEIVERS: dict[str, Callable[[], Detector]] = {
    "pilot-analytic": UnrolledReceiver,
    "joint-bpsk-analytic": partial(UnrolledReceiver, JOINT_LAYERS, slab="joint", constellation="bpsk"),
    "joint-qpsk-analytic": partial(UnrolledReceiver, JOINT_LAYERS, slab="joint", constellation="qpsk"),
    "ofdm-pilot-analytic": partial(UnrolledReceiver, **OFDM_SETTINGS["pilot"]),
    "ofdm-bpsk-analytic": partial(UnrolledReceiver, **OFDM_SETTINGS["joint"], constellation="bpsk"),
    "ofdm-qpsk-analytic": partial(UnrolledReceiver, **OFDM_SETTINGS["joint"], constellation="qpsk"),
}
TRAINED_RECEIVERS = ("pilot", "joint-bpsk", "joint-qpsk", "ofdm-pilot", "ofdm-bpsk", "ofdm-qpsk")
RECEIVERS = (*TRAINED_RECEIVERS, *ANALYTIC_RECEIVERS)


def load(
    name: str | os.PathLike[str],
    constellation: ConstellationLike | None = None,
    *,
    code: Any = None,
    layers: int | None = None,
) -> Any:
    """A detector in eval mode, called as `detector(y [..., N, J], h [..., N, K], noise_var)`.

    Args:
        name: paper, paper-trained, sbl, pcsbl, lmmse, gamp-bpsk, ep-bpsk, ep-qpsk, ep-16qam, list-bpsk,
            list-qpsk, vamp-bpsk, vamp-qpsk, or the path of a checkpoint, exported or from our Lightning
            training. A name wins over a file of that name. pilot, joint-bpsk, joint-qpsk, ofdm-pilot,
            ofdm-bpsk and ofdm-qpsk, also with -analytic after them, are `UnrolledReceiver`s.
        constellation: A name or points [Q] to use in place of the detector's own.
        code: For a checkpoint with code of your own: your part, a list of your parts, or the whole module,
            built as when it was saved. Each may also be a class or function that builds it without
            arguments. The result is a copy with the saved weights.
        layers: A depth in place of its own, also beyond what it was trained for.
    """
    detector: Any
    analytic = ANALYTIC | ANALYTIC_RECEIVERS
    if isinstance(name, str) and name in analytic:
        if code is not None:
            raise InputError(f"{name} takes no code; give your parts to UnrolledDetector")
        detector = analytic[name]()
    elif isinstance(name, str) and name in (*TRAINED, *TRAINED_RECEIVERS):
        detector = checkpoint.read(shipped("checkpoints") / f"{name}.pt", code)
    elif isinstance(name, str) and name in SEARCHING:
        detector = load(SEARCHING[name], code=code).altered(last="list")
    elif (path := Path(os.path.expanduser(name))).is_file():
        detector = checkpoint.read(path, code)
    else:
        raise InputError(
            f"{os.fspath(name)!r} is neither a file nor a detector's name ({', '.join(NAMES + RECEIVERS)})"
        )
    if constellation is not None and Constellation.of(constellation) != Adapter(detector).constellation:
        if not isinstance(detector, Detector):
            raise InputError(f"{name} is a module of your own, so its constellation cannot be changed")
        detector = detector.altered(constellation=constellation)
    if layers is not None:
        if not isinstance(detector, UnrolledDetector):
            raise InputError(f"{name} is no stack of layers, so its depth cannot be changed")
        detector = detector.at_depth(layers)
    return detector.eval()


def holds_stock_parts(name: str) -> bool:
    """Whether `load` needs no code for it."""
    path = Path(name).expanduser()
    return (
        name in NAMES + RECEIVERS
        or not path.is_file()
        or checkpoint.read_record(path)["format"] == checkpoint.STOCK
    )


def load_for(name: str | os.PathLike[str], modulation: ConstellationLike, code: Any = None) -> Any:
    """`load` for a link with this modulation. Refuses a detector that was built on other points."""
    adapter, wanted = Adapter(load(name, code=code)), Constellation.of(modulation)
    if (built_on := adapter.fixed_points) is not None and built_on != wanted:
        raise InputError(f"{name} detects {built_on.spec}, but the modulation is {wanted.spec}")
    return load(name, modulation, code=code) if adapter.is_ours else adapter.module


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
