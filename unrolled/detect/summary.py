"""What `unrolled detect` says of its result."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np
import torch

from unrolled.common.checks import InputError
from unrolled.detect.captures.capture import Capture
from unrolled.detect.file_kinds import Arrays, file_kind_of
from unrolled.evaluation.cautions import divergence_warning, suspicion_warnings
from unrolled.evaluation.metrics import Tally
from unrolled.evaluation.tables import format_rate
from unrolled.kinds.base import Kind
from unrolled.kinds.estimate import SelfReport
from unrolled.kinds.short_packets import ShortPackets
from unrolled.link.transmit.constellation import Constellation
from unrolled.link.transmit.packet import is_detected
from unrolled.link.transmit.pilots import pilots_in
from unrolled.link.transmit.starts import can_be_read

POINT_TOLERANCE = 1e-2  # true symbols saved with a few digits still count as points
SAME_NOISE = 0.05
STRAY_SHARE = 0.1  # of the decisions


def _errors(truth: torch.Tensor, decided: np.ndarray, unit: str) -> str:
    tally = Tally()
    tally.add(truth, torch.from_numpy(decided), torch.from_numpy(decided))
    rate = tally.rate("ser")
    return f"{rate.errors} errors in {rate.total} {unit}" + (f", {format_rate(rate)}" if rate.errors else "")


def _symbol_errors(symbols: np.ndarray, decided: np.ndarray, kind: Kind, constellation: Constellation) -> str:
    truth = kind.scored(symbols)
    given = torch.from_numpy(np.array(truth, np.complex64))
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
        pilots, scored = (
            pilots_in(torch.from_numpy(np.array(symbols))),
            kind.scored(np.arange(symbols.shape[-1])),
        )
        if file_kind_of(kind).has_fading and np.isin(list(pilots), scored).any():
            slots = ",".join(map(str, pilots))
            return (
                "none: by the file's symbols, the pilots are in other slots. Counted from 0: "
                f"--pilot-slot {slots}"
            )
        return f"none: the file's symbols are not unit-energy {constellation.spec}. Check --modulation"
    text = _errors(points, decided, "symbols")
    if truth.all() and (decided == 0).mean() > STRAY_SHARE:
        text += ". The file's symbols hold no 0: silent users must have it"
    return text


def _count(results: Arrays, name: str) -> str:
    return str(int(results[name].sum())) if name in results else "not reported"


def _detected(results: Arrays, kind: Kind) -> int:
    """How many packets it found."""
    if "starts" in results:
        return int(results["starts"].sum())
    return int(is_detected(torch.from_numpy(kind.scored(results["symbols"]))).sum())


def _errors_in_packets(symbols: np.ndarray, decided: np.ndarray, length: int) -> str:
    truth = torch.from_numpy(np.array(symbols, np.complex64))
    try:
        is_counted = can_be_read(truth != 0, length)
    except InputError as error:
        return f"none: by the file's symbols, {error}"
    is_close = (truth - torch.from_numpy(decided)).abs() <= POINT_TOLERANCE
    return _errors(
        truth * is_counted, (truth.where(is_close, torch.from_numpy(decided)) * is_counted).numpy(), "symbols"
    )


def _noise(given: np.ndarray | None, results: Arrays) -> str:
    used = results["noise_var"].mean() if "noise_var" in results else None
    if given is None:
        return "not reported" if used is None else f"{used:.4g} (estimated)"
    is_as_given = used is None or np.isclose(used, given.mean(), rtol=SAME_NOISE, atol=0)
    return f"{given.mean():.4g} (given)" + ("" if is_as_given else f", {used:.4g} (used)")


def summary_lines(
    name: str, kind: Kind, constellation: Constellation, capture: Capture, results: Arrays
) -> dict[str, str]:
    decided = kind.scored(results["symbols"])
    active = decided != 0
    lines = {
        "Detector": name,
        "Read": ", ".join(f"{role} from {source}" for role, source in capture.sources.items()),
        **file_kind_of(kind).describe(capture),
        "Noise variance": _noise(capture.noise_var, results),
        "Active users": f"{active.any(2).sum(1).mean():.1f} a frame, {active.sum(1).mean():.1f} a slot",
        "Flagged frames": _count(results, "diverged"),
        "Suspect frames": _count(results, "suspect"),
    }
    if "expected_errors" in results:
        lines["Errors"] = (
            f"{results['expected_errors'].sum():.1f} expected, by the detector's own probabilities"
        )
    if "crc_passed" in results:
        lines["Packets"] = (
            f"{results['crc_passed'].sum()} passed the CRC, of {_detected(results, kind)} users detected"
        )
    if "starts" in results:
        lines["Starts"] = f"{results['starts'].sum()} packets found"
    if capture.symbols is not None and isinstance(kind, ShortPackets):
        lines["SER"] = _errors_in_packets(capture.symbols, decided, kind.length)
    elif capture.symbols is not None and kind.has_symbols:
        lines["SER"] = _symbol_errors(capture.symbols, decided, kind, constellation)
    elif capture.symbols is not None:
        lines["Activity"] = _errors(torch.from_numpy(kind.scored(capture.symbols)), decided, "decisions")
    return lines


def warning_lines(
    name: str, kind: Kind, constellation: Constellation, capture: Capture, results: Arrays
) -> Iterator[str]:
    file_kind = file_kind_of(kind)
    faults = []
    if capture.side.noise is None:  # the checks of the model take the noise to be Gaussian
        faults = [f"warning: {text}" for text in [file_kind.noise_warning(capture, results)] if text]
        faults += file_kind.diagnose(capture, results, constellation)
    yield from faults
    if not faults and not results["symbols"].any() and (capture.noise_var is None or file_kind.has_fading):
        yield f"note: all of y was taken for noise. If users were active, check {file_kind.roles.matrix}"
    if "crc_passed" in results and (detected := _detected(results, kind)) > 10 * results["crc_passed"].sum():
        yield (
            f"warning: only {results['crc_passed'].sum()} of {detected} packets passed the CRC. "
            "Check --packet and the pilot slots. "
            "For 5G's transport blocks, add their interleave, n_id and n_rnti"
        )
    report, frames = SelfReport.of(SimpleNamespace(**results)), len(capture.y)
    if report.flagged:
        yield divergence_warning(name, report.flagged, frames, kind.advice_for(name))
    yield from suspicion_warnings({name: (report.suspects or {}, frames)})
