"""Running any detector on a user's file, in chunks and with a progress bar."""

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.adapter import Adapter, field_of, on_the_cpu
from unrolled.common.causes import Cause
from unrolled.common.checks import InputError
from unrolled.common.chunks import frames_that_fit, in_chunks
from unrolled.common.console import Progress
from unrolled.common.devices import CPU, is_limited
from unrolled.detect.captures.capture import Capture
from unrolled.detect.file_kinds import Arrays, file_kind_of
from unrolled.detect.writer import LAST_COLUMNS
from unrolled.detector.readout.detection import Detection
from unrolled.detector.stack import UnrolledDetector
from unrolled.kernels.accelerate import FULL_LANES, fastest
from unrolled.kinds.base import Kind
from unrolled.kinds.choosing import Recommendation, Sample
from unrolled.link.prior import Prior
from unrolled.link.transmit.constellation import Constellation
from unrolled.link.transmit.packet import Packet, decode_result
from unrolled.saving.catalogue import load_detector
from unrolled.stream import Stream

CHUNK_ENTRIES = 2**24  # y's samples times K
VALUES_PER_ENTRY = 16  # roughly what a detector holds for each
TRIED_FRAMES = 16  # from which auto chooses
SELF_REPORTED = ("diverged", "suspect", "expected_errors")
# In the order of the CSV's columns.
WRITTEN = ("symbols", "activity", "mean", "variance", "llr", "channel", "gains", "diverged", "noise_var")

DOUBLINGS = 3
PROGRESS = 0.9  # a frame goes on while twice the layers cut its expected errors to this share


def _fields(
    output: Any, kind: Kind, y: Tensor, matrix: Tensor, constellation: Constellation
) -> dict[str, Tensor]:
    """A `Detection`'s tensors. A module of the user's may give an estimate and no more."""
    if isinstance(output, Detection):
        return output.tensors()
    fields = {
        name: values
        for name, values in kind.estimate(output, y, matrix, constellation)._asdict().items()
        if torch.is_tensor(values)
    }
    fields |= {name: fields[name].to(y.dtype) for name in ("symbols", "mean") if name in fields}
    fields |= {
        name: field_of(output, name, [len(y)])
        for name in SELF_REPORTED
        if getattr(output, name, None) is not None
    }
    if not all(values.isfinite().all() for values in fields.values()):
        raise FloatingPointError("the detector returned NaN or infinity")
    return fields


def precision_for(detector: Any, capture: Capture, device: torch.device) -> torch.dtype:
    """The file's. A user's module gets the one that it was trained in, and a device the one that it has."""
    is_double = np.finfo(np.result_type(capture.y, capture.h)).bits > 32
    return (
        torch.complex128
        if is_double and Adapter(detector).is_ours and not is_limited(device)
        else torch.complex64
    )


def _as_tensor(values: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype).to(device)


def as_tensors(
    capture: Capture, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor | None]:
    """y, H and σ²."""
    noise_var = None if capture.noise_var is None else _as_tensor(capture.noise_var, dtype.to_real(), device)
    return _as_tensor(capture.y, dtype, device), _as_tensor(capture.h, dtype, device), noise_var


@torch.no_grad()
def run_on(
    capture: Capture, detector: Any, kind: Kind, constellation: Constellation, device: torch.device = CPU
) -> Arrays:
    adapter = Adapter(detector)
    frames, entries = len(capture.y), capture.y[0].size * capture.h.shape[-1]
    if isinstance(detector, Stream):
        call, step = detector.in_order, 1
    else:
        call = fastest(detector, frames * entries, settle=False)  # each frame's own values are the result
        step = max(FULL_LANES * torch.get_num_threads(), CHUNK_ENTRIES // entries)
        step = step if device == CPU else max(step, frames_that_fit(VALUES_PER_ENTRY * entries, device))
    dtype = precision_for(detector, capture, device)
    as_real = partial(_as_tensor, dtype=dtype.to_real(), device=device)

    def run(chunk: slice) -> dict[str, Tensor]:
        some = capture.of_frames(chunk)
        y, h, noise_var = as_tensors(some, dtype, device)
        try:
            output = on_the_cpu(call(y, h, noise_var, **some.side.by_frame(as_real).arguments()))
        except (TypeError, AttributeError) as error:
            if noise_var is None:
                raise InputError(f"the detector failed without σ² ({error}): give --noise-var X") from None
            if some.side.gains is None and adapter.takes("gains"):
                raise InputError(f"the detector failed without gains ({error}): give --gains-name") from None
            raise
        bar.advance(len(y))
        fields = ({} if noise_var is None else {"noise_var": noise_var}) | _fields(
            output, kind, y, h, constellation
        )
        return {name: fields[name] for name in (*WRITTEN, *LAST_COLUMNS, "bits") if name in fields}

    with closing(Progress("Detecting" if frames > step else None, frames, "frame")) as bar:
        return {name: values.numpy() for name, values in in_chunks(run, frames, step).items()}


def until_converged(
    capture: Capture, run: Callable[[Capture, Any], Arrays], detector: UnrolledDetector, kind: Kind
) -> Arrays:
    """A deeper result replaces a frame's only if it is not suspect, or clearly expects fewer errors."""
    results, layers = run(capture, detector), len(detector.layers)
    frames = np.flatnonzero(
        results["suspect"] if file_kind_of(kind).may_converge_later else results["cause"] == Cause.UNSETTLED
    )
    for depth in (layers * 2**doubling for doubling in range(1, DOUBLINGS + 1)):
        if not len(frames):
            break
        deeper = run(capture.of_frames(frames), detector.at_depth(depth))
        is_better = ~deeper["suspect"]
        if "expected_errors" in results:
            is_better |= ~deeper["diverged"] & (
                deeper["expected_errors"] < PROGRESS * results["expected_errors"][frames]
            )
        for name, values in deeper.items():
            results[name][frames[is_better]] = values[is_better]
        if is_better.any():
            capture.notes.append(
                f"{is_better.sum()} of the frames went on to {depth} layers. --layers fixes the depth"
            )
        frames = frames[(is_better & deeper["suspect"]) | (deeper["cause"] == Cause.UNSETTLED)]
    return results


def recommend_for(capture: Capture, kind: Kind, constellation: Constellation, prior: Prior) -> Recommendation:
    """The shipped name for a file's frames.

    The file's true symbols play no part. What the `prior` leaves open of the users' activity is counted in
    the decisions of a first choice, on a few frames from all through the file.
    """
    some = capture.of_frames(slice(None, None, math.ceil(len(capture.y) / TRIED_FRAMES)))
    y, matrix, noise_var = as_tensors(some, torch.complex128, CPU)
    side = some.side.by_frame(partial(_as_tensor, dtype=torch.float64, device=CPU)).arguments()
    sample = Sample(y, matrix, noise_var, side, constellation)
    first = kind.recommend(sample)
    if file_kind_of(kind).has_fading:  # the choice of a receiver does not depend on the activity
        return first
    decided = run_on(some, load_detector(first.name, constellation.spec), kind, constellation)["symbols"]
    known = (None if share is None else float(np.mean(share)) for share in (prior.p_active, prior.p_off))
    return kind.recommend(sample.with_activity(torch.from_numpy(decided), *known))


def decoded_afterwards(
    packet: Packet, results: Arrays, slots: list[int], constellation: Constellation, capture: Capture
) -> Arrays:
    """`bits` and `crc_passed`, from the data in these slots."""
    if "llr" not in results:
        capture.notes.append("this detector gives no LLRs, so its packets were decoded from hard decisions")
    length = None if capture.side.packet_slots == capture.y.shape[-1] else capture.side.packet_slots
    decoded = decode_result(packet, SimpleNamespace(**results), slots, constellation, length)
    return {name: values.numpy() for name, values in decoded._asdict().items()}
