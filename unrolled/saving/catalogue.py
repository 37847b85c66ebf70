"""Detectors by name, and the fingerprints by which a study's files know them."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unrolled.adapter import Adapter
from unrolled.common.checks import InputError
from unrolled.detector.base import Detector
from unrolled.detector.stack import UnrolledDetector
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.side_information import KNOWN
from unrolled.link.transmit.constellation import Constellation, ConstellationLike
from unrolled.saving import checkpoint
from unrolled.saving.names import AUTO, BASELINES, ENTRIES, POINTS, RECIPES_ONLY

RECOMMENDED = {points: f"ep-{points}" for points in POINTS} | {"64qam": "mimo-64qam"}
LOADABLE = {name: entry for name, entry in ENTRIES.items() if entry.loads}
NAMES = tuple(name for name, entry in LOADABLE.items() if entry.kind == KNOWN)
RECEIVERS = tuple(name for name in LOADABLE if name not in NAMES)


def unknown_name(name: str | os.PathLike[str], known: Iterable[str]) -> InputError:
    if name == AUTO:
        return InputError(f"{AUTO} depends on the link, so take load(unrolled.recommend(link).name)")
    if name in RECIPES_ONLY:
        return InputError(
            f"{name} has no shipped weights. Train it on your link: unrolled train experiment={name}"
        )
    names = ", ".join(candidate for candidate in known if not candidate.endswith("-analytic"))
    return InputError(f"{os.fspath(name)!r} is neither a file nor a detector's name ({names})")


def load(
    name: str | os.PathLike[str],
    constellation: ConstellationLike | None = None,
    *,
    code: Any = None,
    layers: int | None = None,
) -> UnrolledDetector | nn.Module | ChannelPrior:
    """Load a detector in eval mode, called as `detector(y [..., N, J], h [..., N, K], noise_var)`.

    Args:
        name: One that `unrolled list` shows, such as paper, ep-bpsk or ofdm-qpsk, or the path of a
            checkpoint, exported or from our Lightning training. A name wins over a file of that name. Those
            for unknown channels are `UnrolledReceiver`s. The file of a saved `ChannelPrior` gives that.
        constellation: A name or points [Q] to use in place of the detector's own.
        code: For a checkpoint with code of your own: your part, a list of your parts, or the whole module,
            built as when it was saved. Each may also be a class or function that builds it without
            arguments. The result is a copy with the saved weights.
        layers: A depth in place of its own, also beyond what it was trained for.

    Returns:
        An `UnrolledDetector` or an `UnrolledReceiver`, or the module that a baseline's name or your
        checkpoint stands for.

    Example:
        >>> import unrolled
        >>> detector = unrolled.load("ep-bpsk")
        >>> len(detector.layers), detector.training
        (16, False)
    """
    is_bare = constellation is None and code is None and layers is None
    if is_bare and name not in LOADABLE and (path := Path(os.path.expanduser(name))).is_file():
        return checkpoint.read_prior(path) or load_detector(path)
    return load_detector(name, constellation, code=code, layers=layers)


def load_detector(
    name: str | os.PathLike[str],
    constellation: ConstellationLike | None = None,
    *,
    code: Any = None,
    layers: int | None = None,
) -> Any:
    """`load`, where a channel prior will not do."""
    entry = LOADABLE.get(name) if isinstance(name, str) else None
    if entry and entry.analytic:
        if code is not None:
            raise InputError(f"{name} takes no code; give your parts to UnrolledDetector")
        detector = entry.analytic()
    elif entry and entry.trained:
        detector = entry.trained(code)
    elif (path := Path(os.path.expanduser(name))).is_file():
        detector = checkpoint.read(path, code)
    else:
        raise unknown_name(name, LOADABLE)
    if constellation is not None and Constellation.of(constellation) != Adapter(detector).constellation:
        if not isinstance(detector, Detector):
            raise InputError(f"{name} is a module of your own, so its constellation cannot be changed")
        detector = detector.altered(constellation=constellation)
    if layers is not None:
        if not isinstance(detector, UnrolledDetector):
            raise InputError(f"{name} is no stack of layers, so its depth cannot be changed")
        detector = detector.at_depth(layers)
    return detector.eval()


def holds_built_in_parts(name: str) -> bool:
    """Whether `load` needs no code for it."""
    path = Path(name).expanduser()
    return (
        name in LOADABLE
        or not path.is_file()
        or checkpoint.read_record(path)["format"] == checkpoint.BUILT_IN
    )


def load_for(name: str | os.PathLike[str], modulation: ConstellationLike, code: Any = None) -> Any:
    """`load` for a link with this modulation. Refuses a detector that was built on other points."""
    adapter, wanted = Adapter(load_detector(name, code=code)), Constellation.of(modulation)
    serves_any = name in BASELINES and BASELINES[str(name)].analytic
    if (built_on := adapter.fixed_points) is not None and built_on != wanted and not serves_any:
        raise InputError(f"{name} detects {built_on.spec}, but the modulation is {wanted.spec}")
    is_to_change = adapter.is_ours and adapter.constellation != wanted
    return load_detector(name, modulation, code=code) if is_to_change else adapter.module


def name_of(detector: Any) -> str:
    return getattr(detector, "__qualname__", type(detector).__qualname__)


def by_config_and_weights(detector: Any) -> str:
    """A fingerprint that tells all about one of our detectors.

    Version 1 of the results used it for users' too.
    """
    if isinstance(detector, str):
        return detector
    hashed = hashlib.sha256(repr(getattr(detector, "config", "")).encode())
    if isinstance(detector, nn.Module):
        for value in detector.state_dict().values():
            hashed.update(repr(value.tolist() if torch.is_tensor(value) else value).encode())
    return f"{name_of(detector)}-{hashed.hexdigest()[:12]}"


def is_fingerprint_of(name: str, fingerprint: str, modulation: Any) -> bool:
    """Whether what ran was our detector, bound or baseline of this name."""
    if name not in LOADABLE:
        entry = ENTRIES[name]
        built_by = "Cured" if entry.front_ends else entry.per_link and entry.per_link.__name__
        return fingerprint.startswith(f"{built_by}-") if built_by else fingerprint == name
    try:
        return fingerprint == by_config_and_weights(load_for(name, modulation))
    except InputError:  # the built-in one of that name does not suit the link
        return False
