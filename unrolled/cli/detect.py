"""`unrolled detect`. It takes ordinary flags, because Hydra's grammar trips over ordinary file names."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.cli.chunks import gather
from unrolled.cli.code import locate
from unrolled.cli.receive import (
    Pilot,
    payload_of,
    print_reception,
    print_reception_warnings,
    receive_data,
    receive_pilots,
    refuse_other_flags,
)
from unrolled.cli.summary import faster_choice, print_lines, print_warnings, summary_lines
from unrolled.common.checks import InputError, require_number
from unrolled.common.memory import require_memory
from unrolled.detector.inputs import Inputs
from unrolled.detector.outputs import as_estimate
from unrolled.detector.readout.detection import Detection
from unrolled.diagnosis.shared_codes import first_on_each_code, mark_sharing
from unrolled.files.capture import Capture, Request, read_capture
from unrolled.files.contents import DEFAULT_LIMIT_GB, FIRST, LAST
from unrolled.files.fading_capture import LEGEND, read_fading_capture
from unrolled.files.layout import PARTS
from unrolled.files.table import number_in
from unrolled.files.writer import SUFFIXES, require_writable, write_detections
from unrolled.kernels.accelerate import FULL_LANES, fastest
from unrolled.link.constellation import Constellation
from unrolled.link.frames import DATA, PILOTS
from unrolled.link.prior import Prior
from unrolled.saving.catalogue import RECOMMENDED, Detector, constellation_of, load, load_for
from unrolled.studies.priors import FITTING_FRAMES, takes_prior

CHUNK_ENTRIES = 2**24  # N·K·J·frames
BYTES_PER_SYMBOL = 80  # of the result, in double precision


def shares(text: str) -> float | list[float]:
    return [float(part) for part in text.split(",")] if "," in text else float(text)


def number(text: str) -> complex:
    if (value := number_in(text, decimal_comma=False)) is None:
        raise ValueError(text)
    return value


def points(text: str) -> str | list[complex]:
    return text.lower() if text.lower() in RECOMMENDED else [number(part) for part in text.split(",")]


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unrolled detect",
        description="Detect the frames in a NumPy, MATLAB, Octave, HDF5, PyTorch, Excel or text file.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="holds y, H or the codes, and perhaps the noise variance",
    )
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="a .npz, .mat or .csv file")
    add("--detector", metavar="NAME", help="a name or a checkpoint (default: the EP one for the modulation)")
    add(
        "--code",
        action="append",
        metavar="MODULE.NAME",
        help="what builds your part or module in that checkpoint",
    )
    sent = parser.add_mutually_exclusive_group().add_argument
    sent("--modulation", choices=RECOMMENDED, type=str.lower, help="(default: the detector's, or bpsk)")
    sent(
        "--points",
        "--constellation",
        type=points,
        metavar="LIST",
        help="a constellation in place of the detector's own, as in --points=1,1j,-1,-1j",
    )
    add("--y", type=Path, metavar="FILE", help="take y from this file")
    add("--h", "--codes", type=Path, metavar="FILE", help="take H, or the codes, from this file")
    add("--y-name", metavar="NAME", help="the variable that holds y")
    add("--h-name", "--codes-name", metavar="NAME", help="the variable that holds H, or the codes")
    add("--symbols-name", metavar="NAME", help="the variable that holds the true symbols")
    noise = parser.add_mutually_exclusive_group().add_argument
    noise("--noise-name", metavar="NAME", help="the variable that holds the noise variance")
    noise("--noise-var", type=float, metavar="X", help="σ² per complex chip, in place of the file's")
    noise("--estimate-noise", action="store_true", help="estimate σ² even if the file has it")
    add("--p-active", type=shares, metavar="P", help="known P(active); with commas, one for each user")
    add(
        "--p-off", type=shares, metavar="P", help="known P(on→off), likewise; 0 if nobody switches in a frame"
    )
    add("--fit-prior", action="store_true", help="fit both on up to 1,000 of the frames")
    add("--frames", choices=(FIRST, LAST), help="the axis that counts frames (default: by format and fit)")
    parts = "the axis of a real {} that holds real and imaginary parts"
    add("--y-parts", choices=PARTS, help=parts.format("y"))
    add("--h-parts", "--codes-parts", choices=PARTS, help=parts.format("H"))
    add(
        "--transpose",
        action="append",
        choices=("y", "h"),
        type=lambda text: text.lower().replace("codes", "h"),
        help="this one is stored with the chips last; codes means h",
    )
    add("--plot", type=Path, metavar="PICTURE", help="draw the activity map into a .png, .pdf or .svg file")
    add(
        "--max-size",
        type=float,
        default=DEFAULT_LIMIT_GB,
        metavar="GB",
        help="size limit (default: %(default)g)",
    )
    unknown = parser.add_argument_group("unknown channels (pilot, joint-bpsk, joint-qpsk)")
    unknown.add_argument("--y-axes", type=str.upper, metavar="AXES", help=f"y's axes in order: {LEGEND}")
    gains = unknown.add_mutually_exclusive_group().add_argument
    gains("--gains-name", metavar="NAME", help="the variable that holds the users' mean powers")
    gains("--estimate-gains", action="store_true", help="estimate them even if the file has them")
    unknown.add_argument(
        "--pilot-slot", type=int, metavar="J", help="before data: the pilot's slot (default: 0)"
    )
    unknown.add_argument(
        "--pilot-symbol", type=number, metavar="X", help="and its symbol, such as 0.7071+0.7071j (default: 1)"
    )
    return parser


def _detect(detector: Callable[..., Any], inputs: Inputs, constellation: Constellation) -> dict[str, Tensor]:
    """A `Detection`'s tensors. A module of the user's may give an estimate and no more."""
    frames, _, users, slots = inputs.sizes
    try:
        output = detector(
            inputs.y, inputs.h, inputs.noise_var, **({"prior": inputs.prior} if inputs.prior else {})
        )
    except (TypeError, AttributeError) as error:
        if inputs.noise_var is not None:
            raise
        raise InputError(f"the detector failed without σ² ({error}): give --noise-var X") from None
    if isinstance(output, Detection):
        return output.tensors()
    symbols, mean, *_ = as_estimate(output, inputs.y.new_empty(frames, users, slots), constellation)
    if not mean.isfinite().all():
        raise FloatingPointError("the detector returned NaN or infinity")
    given = {} if inputs.noise_var is None else {"noise_var": inputs.noise_var}
    return {"symbols": symbols, "mean": mean.to(inputs.y.dtype), **given}


@torch.no_grad()
def detect_in_chunks(
    detector: nn.Module, capture: Capture, constellation: Constellation, prior: Prior
) -> dict[str, np.ndarray]:
    (frames, chips, slots), users = capture.y.shape, capture.h.shape[2]
    require_memory(frames * users * slots * BYTES_PER_SYMBOL, f"The result for {frames} frames")
    call = fastest(detector, frames * chips * users * slots)

    def run(chunk: slice) -> dict[str, Tensor]:
        y, h = capture.y[chunk], capture.h if len(capture.h) == 1 else capture.h[chunk]
        if not isinstance(detector, Detector):  # a user's module gets the precision that it was trained in
            y, h = y.astype(np.complex64), h.astype(np.complex64)
        noise_var = None if capture.noise_var is None else capture.noise_var[chunk]
        return _detect(call, Inputs.of(y, h, noise_var, prior), constellation)

    return gather(
        run, frames, max(FULL_LANES * torch.get_num_threads(), CHUNK_ENTRIES // (chips * users * slots))
    )


def _fitted_prior(detector: nn.Module, capture: Capture) -> Prior:
    """On frames from all through the file."""
    chosen = slice(None, None, -(-len(capture.y) // FITTING_FRAMES))
    print(f"Fitting the prior on {len(capture.y[chosen])} frames", file=sys.stderr)
    noise_var = None if capture.noise_var is None else capture.noise_var[chosen]
    return Prior.fit(detector, capture.y[chosen], capture.h[chosen], noise_var)


def _nearest_name(given: str | list[complex] | None) -> str:
    """The modulation whose detector suits these points best."""
    constellation = Constellation.of(given or "bpsk")
    return "16qam" if len(constellation.points) > 8 else "bpsk" if constellation.is_real else "qpsk"


def _print_notes(capture: Capture) -> None:
    while capture.notes:
        print(f"note: {capture.notes.pop(0)}", file=sys.stderr)


def main(command_line: list[str]) -> None:
    options = build_parser().parse_args(command_line)
    require_number("--max-size", options.max_size, 0, ends="()")
    if options.noise_var is not None:
        require_number("--noise-var", options.noise_var, 0, ends="()")
    request = Request(**{field.name: getattr(options, field.name) for field in fields(Request)})
    name = options.detector or RECOMMENDED[options.modulation or _nearest_name(options.points)]
    require_writable(options.output, SUFFIXES, [*request.inputs, Path(name)])
    if options.plot:
        require_writable(options.plot, (".png", ".pdf", ".svg"), [*request.inputs, Path(name)])
    code = options.code and [locate(piece) for piece in options.code]
    detector = (
        load_for(name, options.modulation, code)
        if options.modulation
        else load(name, options.points, code=code)
    )
    constellation = constellation_of(detector) or Constellation.of(options.modulation or "bpsk")
    payload = payload_of(detector)
    refuse_other_flags(options, name, payload)
    prior = Prior(options.p_active, options.p_off)
    if prior and options.fit_prior:
        raise InputError("--fit-prior fits both statistics, so it goes with neither --p-active nor --p-off")
    if (prior or options.fit_prior) and not takes_prior(detector):
        raise InputError(f"{name} has no chain, so it takes no prior")

    read_noise = options.noise_var is None and not options.estimate_noise
    if payload:
        capture = read_fading_capture(request, payload, read_noise, not options.estimate_gains)
    else:
        capture = read_capture(request, read_noise)
    if options.noise_var is not None:
        capture.noise_var = np.full(len(capture.y), options.noise_var)
    pilot = Pilot(options.pilot_slot, options.pilot_symbol, capture.y.shape[-1])
    capture.y = pilot.moved_to_front(capture.y)
    capture.symbols = None if capture.symbols is None else pilot.moved_to_front(capture.symbols)
    if not payload and (advice := faster_choice(detector, capture)):
        capture.notes.append(advice)
    _print_notes(capture)
    if options.fit_prior:
        prior = _fitted_prior(detector, capture)
    results = (
        {PILOTS: receive_pilots, DATA: receive_data}[payload](detector, capture, prior)
        if payload
        else detect_in_chunks(detector, capture, constellation, prior)
    )
    _print_notes(capture)
    mark_sharing(results, first_on_each_code(capture.h, up_to_a_factor=bool(payload)))
    written = pilot.moved_back(results) if payload == DATA else results
    if options.plot:
        from unrolled.plots.activity_map import save_activity_map

        save_activity_map(written.get("activity", written["symbols"] != 0), options.plot)
    write_detections(options.output, written, capture.has_frame_axis)
    told = f", with the fitted prior {prior}" if options.fit_prior else f", told {prior}" if prior else ""
    wrote = f"Wrote {options.output}" + (f" and {options.plot}" if options.plot else "")
    if payload:
        print_reception(name + told, payload, constellation, capture, results)
        print(wrote)
        print_reception_warnings(
            name, capture, results, (constellation, pilot.order) if payload == DATA else None
        )
    else:
        print_lines(summary_lines(name + told, constellation, capture, results, capture.symbols))
        print(wrote)
        print_warnings(name, constellation, capture, results)
