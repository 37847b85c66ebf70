"""`unrolled detect` with a receiver for unknown channels."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from unrolled.cli.chunks import gather
from unrolled.cli.summary import doubt_warnings, print_lines, summary_lines
from unrolled.common.checks import InputError, require_choice
from unrolled.common.memory import require_memory
from unrolled.detector.outputs import field_of, takes
from unrolled.detector.readout.detection import Detection
from unrolled.detector.receiver import UnrolledReceiver
from unrolled.diagnosis.blind_run import fading_warnings
from unrolled.diagnosis.shared_codes import first_on_each_code, sharing_warning
from unrolled.evaluation.metrics import Tally
from unrolled.evaluation.tables import format_rate
from unrolled.files.capture import Capture
from unrolled.kernels.accelerate import fastest
from unrolled.link.constellation import Constellation
from unrolled.link.frames import DATA, PILOTS
from unrolled.link.prior import Prior

Arrays = dict[str, np.ndarray]

CHUNK_FRAMES = 16
BYTES_PER_ANTENNA = 32  # of the result for one symbol, in double precision
FLAGS = {
    "y_axes": (PILOTS, DATA),
    "gains_name": (PILOTS, DATA),
    "estimate_gains": (PILOTS, DATA),
    "pilot_slot": (DATA,),
    "pilot_symbol": (DATA,),
}


def payload_of(detector: Any) -> str | None:
    """What a receiver is for: as its slab or its own `payload` says, or as it was trained. Else None."""
    if isinstance(detector, UnrolledReceiver):
        return detector.slab.payload
    trained_on = getattr(detector, "training_record", {}).get("scenario", {})
    if (payload := getattr(detector, "payload", trained_on.get("payload"))) is not None:
        require_choice(f"{type(detector).__name__}.payload", payload, (PILOTS, DATA))
    return payload


def refuse_other_flags(options: Namespace, name: str, payload: str | None) -> None:
    for flag, payloads in FLAGS.items():
        value = getattr(options, flag)
        if value is not None and value is not False and payload not in payloads:
            whom = "pilot and the joint receivers" if PILOTS in payloads else "the joint receivers"
            raise InputError(f"--{flag.replace('_', '-')} is for {whom}, not for {name}")


def _own_fields(output: Any, payload: str, y: torch.Tensor, users: int) -> dict[str, torch.Tensor]:
    """The checked result of a receiver that was written from scratch, for y [F, M, N, J]."""
    frames, antennas, _, slots = y.shape
    by_symbol, by_antenna = y.new_empty(frames, users, slots), y.new_empty(frames, antennas, users, slots)
    fields = {
        "activity": field_of(output, "activity", by_symbol),
        "channel": field_of(output, "channel", by_antenna if payload == PILOTS else by_antenna[..., 0]),
    }
    symbols = fields["activity"] > 0.5 if payload == PILOTS else field_of(output, "symbols", by_symbol)
    fields = {"symbols": symbols.to(y.dtype), **fields}
    for name in ("diverged", "suspect", "expected_errors"):
        if getattr(output, name, None) is not None:
            fields[name] = field_of(output, name, by_symbol[:, 0, 0])
    if not all(values.isfinite().all() for values in fields.values()):
        raise FloatingPointError("the receiver returned NaN or infinity")
    return fields


@torch.no_grad()
def _receive_in_chunks(receiver: Any, payload: str, capture: Capture, prior: Prior) -> Arrays:
    (frames, antennas, _, slots), users = capture.y.shape, capture.h.shape[2]
    require_memory(
        frames * users * slots * (antennas + 2) * BYTES_PER_ANTENNA / 2, f"The result for {frames} frames"
    )
    call, is_ours = fastest(receiver, capture.y.size * users), isinstance(receiver, UnrolledReceiver)

    def as_tensor(values: np.ndarray | None) -> torch.Tensor | None:
        """A user's module gets the precision that it was trained in."""
        if values is None or is_ours:
            return None if values is None else torch.tensor(values)
        return torch.tensor(values.astype(np.float32 if values.ndim < 3 else np.complex64))

    def run(chunk: slice) -> dict[str, torch.Tensor]:
        y, noise_var, gains = (
            as_tensor(None if values is None else values[chunk])
            for values in (capture.y, capture.noise_var, capture.gains)
        )
        codes = as_tensor(capture.h if len(capture.h) == 1 else capture.h[chunk])
        told = ({"gains": gains} if takes(receiver, "gains") else {}) | ({"prior": prior} if prior else {})
        try:
            output = call(y, codes, noise_var, **told)
        except (TypeError, AttributeError) as error:
            if is_ours or (noise_var is not None and told.get("gains", 1) is not None):
                raise
            wanted = "σ²: give --noise-var X" if noise_var is None else "gains: give --gains-name NAME"
            raise InputError(f"the receiver failed ({error}). It may need the {wanted}") from None
        assert y is not None
        return output.tensors() if isinstance(output, Detection) else _own_fields(output, payload, y, users)

    return gather(run, frames, CHUNK_FRAMES)


def _user_axis(name: str, values: np.ndarray) -> int | None:
    if values.ndim == 1:
        return None
    return 2 if name == "channel" or (name == "mean" and values.ndim == 4) else 1


def receive_pilots(receiver: Any, capture: Capture, prior: Prior) -> Arrays:
    """Users on one code would share its evidence, and none be found. So the first stands for them all."""
    first = first_on_each_code(capture.h, up_to_a_factor=True)
    kept = np.unique(first)
    differ = prior.lengths or (capture.gains is not None and (capture.gains != capture.gains[:, first]).any())
    if len(kept) == len(first) or differ or not isinstance(receiver, UnrolledReceiver):
        return _receive_in_chunks(receiver, PILOTS, capture, prior)
    capture.notes.append(
        "of the users on one code, the first stands for all in the result, and the others are 0"
    )
    distinct = replace(
        capture, h=capture.h[..., kept], gains=None if capture.gains is None else capture.gains[:, kept]
    )
    results = _receive_in_chunks(receiver, PILOTS, distinct, prior)
    for name, values in results.items():
        if (axis := _user_axis(name, values)) is not None:
            results[name] = np.zeros(
                (*values.shape[:axis], len(first), *values.shape[axis + 1 :]), values.dtype
            )
            results[name][(slice(None),) * axis + (kept,)] = values
    return results


class Pilot:
    """Where a file has its pilot. Receivers want the symbol 1 in slot 0."""

    def __init__(self, slot: int | None, symbol: complex | None, slots: int) -> None:
        self.slot, self.symbol = slot or 0, 1 if symbol is None else symbol
        if not 0 <= self.slot < slots:
            raise InputError(f"--pilot-slot counts from 0, so with {slots} slots it cannot be {slot}")
        if not self.symbol or not np.isfinite(self.symbol):
            raise InputError("--pilot-symbol must be finite and not 0")
        self.order = [self.slot, *(other for other in range(slots) if other != self.slot)]

    def moved_to_front(self, values: np.ndarray) -> np.ndarray:
        """y or the symbols, [..., J], as if the pilot were the receivers' own."""
        if (self.slot, self.symbol) == (0, 1):
            return values
        moved = values[..., self.order].astype(np.result_type(values, np.complex64))
        moved[..., 0] /= self.symbol
        return moved

    def moved_back(self, results: Arrays) -> Arrays:
        back = {
            name: values[:, :, np.argsort(self.order)] if name != "channel" and values.ndim > 2 else values
            for name, values in results.items()
        }
        for name, factor in (
            ("symbols", self.symbol),
            ("mean", self.symbol),
            ("variance", abs(self.symbol) ** 2),
        ):
            if name in back:
                back[name][:, :, self.slot] *= factor
        return back


def receive_data(receiver: Any, capture: Capture, prior: Prior) -> Arrays:
    return _receive_in_chunks(receiver, DATA, capture, prior)


def _activity_errors(truth: np.ndarray, results: Arrays) -> str:
    tally, decided = Tally(), torch.from_numpy(results["symbols"])
    tally.add(torch.from_numpy(truth != 0), decided, decided)
    rate = tally.rate("ser")
    return f"{rate.errors} errors in {rate.total} decisions" + (
        f", {format_rate(rate)}" if rate.errors else ""
    )


def print_reception(
    name: str, payload: str, constellation: Constellation, capture: Capture, results: Arrays
) -> None:
    frames, antennas, chips, slots = capture.y.shape
    is_pilots, truth = payload == PILOTS, capture.symbols
    of_data = dict.fromkeys(("symbols", "mean"), results["symbols"][..., 1:])
    scored = None if is_pilots or truth is None else truth[..., 1:]
    lines = summary_lines(name, constellation, capture, results if is_pilots else results | of_data, scored)
    lines["Frames"] = f"{frames} with M={antennas}, N={chips}, K={capture.h.shape[2]}, J={slots}"
    lines["Gains"] = "estimated" if capture.gains is None else "given"
    if is_pilots and truth is not None:
        lines["Activity"] = _activity_errors(truth, results)
    print_lines(lines)


def print_reception_warnings(
    name: str, capture: Capture, results: Arrays, data: tuple[Constellation, list[int]] | None
) -> None:
    first = first_on_each_code(capture.h, up_to_a_factor=True)
    kept = np.unique(first)
    gains = None if capture.gains is None else capture.gains[:, kept]
    lines = list(fading_warnings(capture.y, capture.h[..., kept], capture.noise_var, gains, data))
    if sharing := sharing_warning(first, results["symbols"]):
        lines.append(f"warning: {sharing}")
    if not results["symbols"].any() and not lines:
        lines.append(
            "note: all of y was taken for noise. If users were active, the codes may not belong to it"
        )
    for line in (*lines, *doubt_warnings(name, results, knows_channel=False)):
        print(line, file=sys.stderr)
