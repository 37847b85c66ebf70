"""Detectors by name."""

import os
from collections.abc import Callable
from pathlib import Path

from unrolled.baselines.lmmse import Lmmse
from unrolled.baselines.sbl import pcsbl, sbl
from unrolled.checks import InputError
from unrolled.detector import checkpoint
from unrolled.detector.stack import UnrolledDetector
from unrolled.link.constellation import Constellation, ConstellationLike
from unrolled.storage import shipped

Detector = UnrolledDetector | Lmmse

ANALYTIC: dict[str, Callable[[], Detector]] = {
    "paper": UnrolledDetector,
    "sbl": sbl,
    "pcsbl": pcsbl,
    "lmmse": Lmmse,
}
TRAINED = ("paper-trained", "gamp-bpsk", "ep-bpsk", "ep-qpsk", "ep-16qam")
RECOMMENDED = {"bpsk": "ep-bpsk", "qpsk": "ep-qpsk", "16qam": "ep-16qam"}
NAMES = (*ANALYTIC, *TRAINED)


def load(name: str | os.PathLike[str], constellation: ConstellationLike | None = None) -> Detector:
    """A detector in eval mode, called as `detector(y [..., N, J], h [..., N, K], noise_var)`.

    Args:
        name: paper, paper-trained, sbl, pcsbl, lmmse, gamp-bpsk, ep-bpsk, ep-qpsk, ep-16qam, or the path of
            a checkpoint, exported or from our Lightning training. A name wins over a file of that name.
        constellation: A name or points [M] to use in place of the detector's own.
    """
    if isinstance(name, str) and name in ANALYTIC:
        detector = ANALYTIC[name]()
    elif isinstance(name, str) and name in TRAINED:
        detector = checkpoint.read(shipped("checkpoints") / f"{name}.pt")
    elif Path(name).is_file():
        detector = checkpoint.read(Path(name))
    else:
        raise InputError(f"{os.fspath(name)!r} is neither a file nor a detector's name ({', '.join(NAMES)})")
    if constellation is not None and Constellation.of(constellation) != detector.constellation:
        detector = (
            Lmmse(constellation)
            if isinstance(detector, Lmmse)
            else detector.altered(constellation=constellation)
        )
    return detector.eval()


def load_for(name: str | os.PathLike[str], modulation: ConstellationLike) -> Detector:
    """`load` for a link with this modulation. Refuses a detector that was built on other points."""
    detector, wanted = load(name), Constellation.of(modulation)
    relies_on_points = isinstance(detector, UnrolledDetector) and detector.layers[-1].slab.constellation
    if relies_on_points and detector.constellation != wanted:
        raise InputError(f"{name} detects {detector.constellation.spec}, but the modulation is {wanted.spec}")
    return load(name, modulation)
