"""What `unrolled detect` says of its result."""

import sys
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from unrolled.detector.outputs import Doubts
from unrolled.detector.stack import UnrolledDetector
from unrolled.diagnosis.residual import misfit_warnings
from unrolled.diagnosis.shared_codes import first_on_each_code, sharing_warning
from unrolled.evaluation.doubts import divergence_warning, suspicion_warnings
from unrolled.evaluation.metrics import Tally
from unrolled.evaluation.tables import format_rate
from unrolled.files.capture import Capture
from unrolled.kernels.accelerate import fits_kernels
from unrolled.link.constellation import Constellation

POINT_TOLERANCE = 1e-2  # true symbols saved with a few digits still count as points
QUICK_CHECK = 10**5  # entries of H, up to which checking the model takes no more than seconds
SAME_NOISE = 0.05
STRAY_SHARE = 0.1  # of the decisions

Arrays = Mapping[str, np.ndarray]


def _error_rate(truth: np.ndarray, results: Arrays, constellation: Constellation) -> str:
    given, decided = torch.from_numpy(np.array(truth, np.complex64)), results["symbols"]
    points = constellation.alphabet()[constellation.nearest(given)]
    # In BPSK, 0 and 1 are symbols too. Bits give themselves away by the −1 that they never hold.
    strays = ~np.isin(decided, (0, 1))
    if (
        np.isin(truth, (0, 1)).all()
        and truth.any()
        and strays.sum() > STRAY_SHARE * np.count_nonzero(decided)
    ):
        return (
            f"none: the file's values are all 0 or 1, so bits or activity and not {constellation.spec} "
            "symbols. Name the symbols with --symbols-name"
        )
    if (points - given).abs().max() > POINT_TOLERANCE:
        return f"none: the file's symbols are not unit-energy {constellation.spec}. Check --modulation"
    tally = Tally()
    tally.add(points, torch.from_numpy(decided), torch.from_numpy(results["mean"]))
    rate = tally.rate("ser")
    text = f"{rate.errors} errors in {rate.total} symbols" + (f", {format_rate(rate)}" if rate.errors else "")
    if truth.all() and (decided == 0).mean() > STRAY_SHARE:
        text += ". The file's symbols hold no 0: silent users must have it"
    return text


def faster_choice(detector: Any, capture: Capture) -> str | None:
    """Advice for a user whose H is beyond EP's fast path."""
    chips, users = capture.h.shape[1:]
    if (
        not isinstance(detector, UnrolledDetector)
        or detector.config.linear != "ep"
        or fits_kernels(detector, chips, users)
    ):
        return None
    spec = detector.constellation.spec
    choice = (
        f"--detector vamp-{spec}" if spec in ("bpsk", "qpsk") else "One from unrolled train detector=vamp"
    )
    return f"EP is slow with N={chips}, K={users}. {choice} is many times faster, and nearly as good"


def _count(results: Arrays, name: str) -> str:
    return str(int(results[name].sum())) if name in results else "not reported"


def _noise(given: np.ndarray | None, results: Arrays) -> str:
    used = results["noise_var"].mean() if "noise_var" in results else None
    if given is None:
        return "not reported" if used is None else f"{used:.4g} (estimated)"
    is_as_given = used is None or np.isclose(used, given.mean(), rtol=SAME_NOISE, atol=0)
    return f"{given.mean():.4g} (given)" + ("" if is_as_given else f", {used:.4g} (used)")


def doubt_warnings(name: str, results: Arrays, knows_channel: bool = True) -> Iterator[str]:
    doubts, frames = Doubts.of(SimpleNamespace(**results)), len(results["symbols"])
    if doubts.flagged:
        yield divergence_warning(name, doubts.flagged, frames, knows_channel)
    yield from suspicion_warnings({name: (doubts.suspects or {}, frames)})


def summary_lines(
    name: str, constellation: Constellation, capture: Capture, results: Arrays, truth: np.ndarray | None
) -> dict[str, str]:
    (frames, users, slots), active = results["symbols"].shape, results["symbols"] != 0
    lines = {
        "Detector": name,
        "Read": ", ".join(f"{role} from {source}" for role, source in capture.sources.items()),
        "Frames": f"{frames} with N={capture.y.shape[1]}, K={users}, J={slots}",
        "Noise variance": _noise(capture.noise_var, results),
        "Active users": f"{active.any(2).sum(1).mean():.1f} a frame, {active.sum(1).mean():.1f} a slot",
        "Flagged frames": _count(results, "diverged"),
        "Suspect frames": _count(results, "suspect"),
    }
    if "expected_errors" in results:
        lines["Errors"] = (
            f"{results['expected_errors'].sum():.1f} expected, by the detector's own probabilities"
        )
    if truth is not None:
        lines["SER"] = _error_rate(truth, results, constellation)
    return lines


def print_lines(lines: Mapping[str, str]) -> None:
    for label, text in lines.items():
        print(f"{label + ':':<16}{text}")


def print_warnings(name: str, constellation: Constellation, capture: Capture, results: Arrays) -> None:
    if capture.h[0].size > QUICK_CHECK:
        print("Checking that the model fits", file=sys.stderr)
    faults = misfit_warnings(capture.y, capture.h, capture.noise_var, results["symbols"], constellation)
    first = first_on_each_code(capture.h, up_to_a_factor=False)
    faults += filter(None, [sharing_warning(first, results["symbols"])])
    lines = [f"warning: {fault}" for fault in faults]
    if capture.noise_var is None and not results["symbols"].any() and not faults:
        lines.append("note: all of y was taken for noise. If users were active, H may not belong to it")
    for line in (*lines, *doubt_warnings(name, results)):
        print(line, file=sys.stderr)
