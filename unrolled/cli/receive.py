"""`unrolled detect` with a receiver for unknown channels."""

import sys
from argparse import Namespace

import numpy as np
import torch

from unrolled.checks import InputError
from unrolled.cli.chunks import gather
from unrolled.cli.summary import print_lines, summary_lines
from unrolled.detector.receiver import UnrolledReceiver
from unrolled.evaluation.doubts import divergence_warning
from unrolled.evaluation.fading_misfit import fading_warnings
from unrolled.evaluation.metrics import Tally
from unrolled.evaluation.tables import format_rate
from unrolled.files.capture import Capture
from unrolled.kernels.accelerate import fastest
from unrolled.link.fading import PILOTS
from unrolled.link.prior import Prior
from unrolled.memory import require_memory

CHUNK_FRAMES = 16
BYTES_PER_ANTENNA = 32  # of the result for one symbol, in double precision


def refuse_receiver_flags(options: Namespace, name: str) -> None:
    for flag in ("y_axes", "gains_name", "estimate_gains"):
        if getattr(options, flag):
            raise InputError(
                f"--{flag.replace('_', '-')} is for pilot and the joint receivers, not for {name}"
            )


@torch.no_grad()
def receive_in_chunks(receiver: UnrolledReceiver, capture: Capture, prior: Prior) -> dict[str, np.ndarray]:
    (frames, antennas, _, slots), users = capture.y.shape, capture.h.shape[2]
    require_memory(
        frames * users * slots * (antennas + 2) * BYTES_PER_ANTENNA / 2, f"The result for {frames} frames"
    )
    call = fastest(receiver, capture.y.size * users)

    def run(chunk: slice) -> dict[str, torch.Tensor]:
        codes = capture.h if len(capture.h) == 1 else capture.h[chunk]
        noise_var, gains = (
            None if told is None else told[chunk] for told in (capture.noise_var, capture.gains)
        )
        return call(capture.y[chunk], codes, noise_var, gains=gains, prior=prior).tensors()

    return gather(run, frames, CHUNK_FRAMES)


def _activity_errors(truth: np.ndarray, results: dict[str, np.ndarray]) -> str:
    tally, decided = Tally(), torch.from_numpy(results["symbols"])
    tally.add(torch.from_numpy(truth != 0), decided, decided)
    rate = tally.rate("ser")
    return f"{rate.errors} errors in {rate.total} decisions" + (
        f", {format_rate(rate)}" if rate.errors else ""
    )


def print_reception(
    name: str, receiver: UnrolledReceiver, capture: Capture, results: dict[str, np.ndarray]
) -> None:
    frames, antennas, chips, slots = capture.y.shape
    is_pilots, truth = receiver.slab.payload == PILOTS, capture.symbols
    of_data = {key: results[key][..., 1:] for key in ("symbols", "mean")}
    scored = None if is_pilots or truth is None else truth[..., 1:]
    lines = summary_lines(
        name, receiver.constellation, capture, results if is_pilots else results | of_data, scored
    )
    lines["Frames"] = f"{frames} with M={antennas}, N={chips}, K={capture.h.shape[2]}, J={slots}"
    lines["Gains"] = "estimated" if capture.gains is None else "given"
    if is_pilots and truth is not None:
        lines["Activity"] = _activity_errors(truth, results)
    print_lines(lines)


def print_reception_warnings(name: str, capture: Capture, results: dict[str, np.ndarray]) -> None:
    lines = [
        f"warning: {fault}"
        for fault in fading_warnings(capture.y, capture.h, capture.noise_var, capture.gains)
    ]
    if not results["symbols"].any() and not lines:
        lines.append(
            "note: all of y was taken for noise. If users were active, the codes may not belong to it"
        )
    if flagged := int(results["diverged"].sum()):
        lines.append(divergence_warning(name, flagged, len(capture.y), knows_channel=False))
    for line in lines:
        print(line, file=sys.stderr)
