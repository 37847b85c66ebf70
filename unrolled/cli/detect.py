"""`unrolled detect`. It takes ordinary flags, because Hydra's grammar trips over ordinary file names."""

import argparse
import sys
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from unrolled.adapter import Adapter
from unrolled.cli.code import locate
from unrolled.common.checks import InputError, build, require_count, require_number
from unrolled.common.devices import CPU, as_device, move_module
from unrolled.common.storage import as_path
from unrolled.detect.captures.axes import LEGEND
from unrolled.detect.captures.capture import Capture, read_capture
from unrolled.detect.captures.optional import STORED_POWERS
from unrolled.detect.captures.request import Request
from unrolled.detect.channel_priors import read_channel_prior
from unrolled.detect.diagnosis.shared_codes import first_on_each_code, mark_sharing, sharing_warning
from unrolled.detect.file_kinds import file_kind_of
from unrolled.detect.noise import tell_adc, tell_fitted_mixture
from unrolled.detect.running import (
    as_tensors,
    decoded_afterwards,
    precision_for,
    recommend_for,
    run_on,
    until_converged,
)
from unrolled.detect.summary import summary_lines, warning_lines
from unrolled.detect.writer import SUFFIXES, packets_path, require_writable, write_detections
from unrolled.detector.built_in import is_built_in
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.priors import FITTING_FRAMES
from unrolled.files.arrays.contents import DEFAULT_LIMIT_GB, FIRST, LAST
from unrolled.files.arrays.layout import PARTS
from unrolled.files.formats.table import number_in
from unrolled.kinds.base import Kind
from unrolled.kinds.registry import KINDS, kind_of
from unrolled.kinds.short_packets import ShortPackets
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.prior import Prior
from unrolled.link.side_information import DATA, KNOWN, PILOTS, POWERS, USES, SideInformation
from unrolled.link.simulation.adc import Adc
from unrolled.link.simulation.impulses import MixtureNoise
from unrolled.link.simulation.pieces import describe
from unrolled.link.transmit.constellation import Constellation
from unrolled.link.transmit.packet import Packet
from unrolled.link.transmit.pilots import USUAL
from unrolled.saving.catalogue import RECOMMENDED, load_detector, load_for
from unrolled.saving.names import AUTO
from unrolled.saving.paper import edit_mark
from unrolled.stream import Stream


def shares(text: str) -> float | list[float]:
    return [float(part) for part in text.split(",")] if "," in text else float(text)


def number(text: str) -> complex:
    if (value := number_in(text, decimal_comma=False)) is None:
        raise ValueError(text)
    return value


def points(text: str) -> str | list[complex]:
    return text.lower() if text.lower() in RECOMMENDED else [number(part) for part in text.split(",")]


def slots(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def numbers_or_file(text: str) -> dict[str, float] | Path:
    if text != "flat" and ("=" not in text or as_path(text).is_file()):
        return as_path(text)
    pairs = [] if text == "flat" else (part.split("=") for part in text.split(","))
    return {name.strip(): float(value) for name, value in pairs}


def packet_settings(text: str) -> dict[str, Any]:
    def value_of(word: str) -> Any:
        return (
            list(map(value_of, word.split(":"))) if ":" in word else int(word) if word.isdecimal() else word
        )

    pairs = (part.split("=") if "=" in part else ("bits", part) for part in text.lower().split(","))
    return {name.strip(): value_of(value.strip()) for name, value in pairs}


def mixture(text: str) -> MixtureNoise:
    shares, powers = zip(*(map(float, part.split(":")) for part in text.split(",")), strict=True)
    try:
        return MixtureNoise(shares, powers)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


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
        type=as_path,
        metavar="FILE",
        help="holds y, H or the codes, and perhaps the noise variance",
    )
    add("-o", "--output", type=as_path, required=True, metavar="OUT", help="a .npz, .mat or .csv file")
    add(
        "--detector",
        metavar="NAME",
        help="a name, a checkpoint, or auto to choose by the file (default: the EP one for the modulation)",
    )
    add(
        "--code",
        action="append",
        metavar="MODULE.NAME",
        help="what builds your part or module in that checkpoint",
    )
    add(
        "--layers",
        type=int,
        metavar="L",
        help="run just so many (default: more where a frame has not converged)",
    )
    add(
        "--stream",
        nargs="?",
        const=1,
        type=int,
        metavar="SLOTS",
        help="take the frames as one recording, and receive so many slots at a time (default: 1)",
    )
    add("--device", metavar="NAME", help="where the detector runs, such as cuda (default: cpu)")
    sent = parser.add_mutually_exclusive_group().add_argument
    sent("--modulation", choices=RECOMMENDED, type=str.lower, help="(default: the detector's, or bpsk)")
    sent(
        "--points",
        "--constellation",
        type=points,
        metavar="LIST",
        help="a constellation in place of the detector's own, as in --points=1,1j,-1,-1j",
    )
    add("--y", type=as_path, metavar="FILE", help="take y from this file")
    add("--h", "--codes", type=as_path, metavar="FILE", help="take H, or the codes, from this file")
    add("--symbols", type=as_path, metavar="FILE", help="take the true symbols from this file")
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
    add(
        "--packet",
        type=packet_settings,
        metavar="LIST",
        help="decode packets, as in bits=40,code=ldpc,crc=16; for 5G add interleave=2,n_id=1,n_rnti=7:8:9",
    )
    add("--no-feedback", action="store_true", help="decode them after the layers, and not between them")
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
    add(
        "--plot", type=as_path, metavar="PICTURE", help="draw the activity map into a .png, .pdf or .svg file"
    )
    add(
        "--max-size",
        type=float,
        default=DEFAULT_LIMIT_GB,
        metavar="GB",
        help="size limit (default: %(default)g)",
    )
    other_noise = parser.add_argument_group(
        "noise that is not Gaussian (ep-*, mimo-*, gamp-* and the receivers)"
    )
    told = other_noise.add_mutually_exclusive_group().add_argument
    told("--adc-bits", type=int, metavar="B", help="y comes from an ADC with so many bits for I, and for Q")
    told(
        "--noise-mixture",
        type=mixture,
        metavar="LIST",
        help="impulses, as shares and powers over σ²: 0.95:1,0.05:100",
    )
    told("--noise-samples", type=as_path, metavar="FILE", help="fit that mixture and σ² to noise alone")
    other_noise.add_argument(
        "--adc-step",
        type=float,
        metavar="X",
        help="from one level to the next (default: found in each frame)",
    )
    unknown = parser.add_argument_group("unknown channels (pilot, joint-* and ofdm-*)")
    unknown.add_argument(
        "--payload",
        choices=(PILOTS, DATA),
        help="for --detector auto: what the users send, if the file has codes and no H",
    )
    unknown.add_argument("--y-axes", type=str.upper, metavar="AXES", help=f"y's axes in order: {LEGEND}")
    unknown.add_argument(
        "--codes-by-slot", action="store_true", help="each slot has codes of its own, as J×N×K or F×J×N×K"
    )
    gains = unknown.add_mutually_exclusive_group().add_argument
    for stored in reversed(STORED_POWERS.values()):
        gains(stored.role.option, metavar="NAME", help=stored.help)
    gains("--estimate-gains", action="store_true", help="estimate them even if the file has them")
    unknown.add_argument(
        "--pilot-slot",
        type=slots,
        metavar="J",
        help="with data: the pilot's slot, or several with commas (default: 0)",
    )
    unknown.add_argument(
        "--pilot-symbol", type=number, metavar="X", help="and its symbol, such as 0.7071+0.7071j (default: 1)"
    )
    unknown.add_argument(
        "--packet-slots", type=int, metavar="L", help="with data: packets of L slots start in any slot"
    )
    unknown.add_argument(
        "--channel-prior",
        type=numbers_or_file,
        metavar="PRIOR",
        help="flat, numbers as in delay_spread=300e-9,max_doppler=11, a saved prior, or a file of "
        "channels or covariances (default: ofdm-* estimate it)",
    )
    unknown.add_argument(
        "--components",
        type=int,
        metavar="C",
        help="learn so many kinds of user from the channels in that file, which must have all antennas",
    )
    unknown.add_argument(
        "--estimate-offsets",
        action="store_true",
        help="with data and that prior: each user's delay and frequency offset",
    )
    return parser


def _fitted_prior(detector: nn.Module, capture: Capture, device: torch.device) -> Prior:
    """Fit the prior on frames from all through the file."""
    some = capture.of_frames(slice(None, None, -(-len(capture.y) // FITTING_FRAMES)))
    print(f"Fitting the prior on {len(some.y)} frames", file=sys.stderr)
    y, h, noise_var = as_tensors(some, precision_for(detector, some, device), device)
    return Prior.fit(detector, y, h, noise_var, **some.side.without(*POWERS).arguments())


def _nearest_name(given: str | list[complex] | None) -> str:
    """The modulation whose detector suits these points best."""
    constellation = Constellation.of(given or "bpsk")
    return "16qam" if len(constellation.points) > 8 else "bpsk" if constellation.is_real else "qpsk"


def _refuse_other_flags(options: argparse.Namespace, name: str, kind: Kind) -> None:
    for flag in file_kind_of(kind).foreign_flags():
        if (value := getattr(options, flag)) is not None and value is not False:
            owners = " and ".join(
                other.name for other in KINDS.values() if flag in file_kind_of(other).all_flags
            )
            raise InputError(
                f"--{flag.replace('_', '-')} is for {owners} over unknown channels, not for {name}"
            )


def _channel_prior(capture: Capture, options: argparse.Namespace) -> ChannelPrior | None:
    if not isinstance(given := options.channel_prior, Path):
        if options.components is not None:
            raise InputError("--components are learned from a file of channels: name it with --channel-prior")
        if given is None:
            return None
        return build("--channel-prior", ChannelPrior.ofdm, given) if given else ChannelPrior()
    antennas, chips, slots = capture.y.shape[-3:]
    components = 1 if options.components is None else options.components
    require_count("--components", components)
    prior, notes = read_channel_prior(given, chips, slots, options.max_size, antennas, components)
    capture.notes += notes
    return prior


def _read(request: Request, options: argparse.Namespace, kind: Kind, refines: bool) -> Capture:
    """The file's frames, with the noise and the channel prior of the flags.

    Finer powers than one gain for each user are read only if the detector `refines` its gains by them.
    """
    roles = file_kind_of(kind).roles
    powers = [power for power in roles.powers if refines or not USES[power].refines]
    roles = roles._replace(powers=() if options.estimate_gains else tuple(powers))
    capture = read_capture(request, roles, options.noise_var is None and not options.estimate_noise)
    if options.noise_var is not None:
        capture.noise_var = np.full(len(capture.y), options.noise_var)
    capture.side = replace(capture.side, channel_prior=_channel_prior(capture, options))
    capture.side = replace(capture.side, noise=options.noise_mixture, packet_slots=options.packet_slots)
    if options.adc_bits is not None:
        tell_adc(capture, Adc(options.adc_bits, options.adc_step))
    if options.noise_samples:
        needs_noise_var = options.noise_var is None and not options.estimate_noise
        tell_fitted_mixture(capture, options.noise_samples, options.max_size, needs_noise_var)
    return capture


def _chosen(capture: Capture, options: argparse.Namespace, kind: Kind) -> str:
    """The name that auto stands for. A note gives the reason."""
    constellation = Constellation.of(options.modulation or options.points or "bpsk")
    name, reason = recommend_for(capture, kind, constellation, Prior(options.p_active, options.p_off))
    capture.notes.append(f"{AUTO} took {name}. {reason.partition(';')[0].removesuffix('.')}")
    return name


def _with_flags(
    capture: Capture, options: argparse.Namespace, name: str, adapter: Adapter
) -> SideInformation:
    """The file's side information, and what the flags add. A receiver may do without the gains alone."""
    side = capture.side
    side = replace(
        side if adapter.takes("gains") else replace(side, gains=None),
        pilots=None if side.pilots == USUAL else side.pilots,
        estimate_offsets=options.estimate_offsets,
    )
    if missing := [argument for argument in side.arguments() if not adapter.takes(argument)]:
        raise InputError(f"with these flags, {name} must take the argument {missing[0]}")
    return side


def _print_notes(capture: Capture) -> None:
    while capture.notes:
        print(f"note: {capture.notes.pop(0)}", file=sys.stderr)


def main(command_line: list[str]) -> None:
    options = build_parser().parse_args(command_line)
    device = as_device(options.device) or CPU
    require_number("--max-size", options.max_size, 0, ends="()")
    if options.noise_var is not None:
        require_number("--noise-var", options.noise_var, 0, ends="()")
    flags = {*(field.name for field in fields(Request)), *(f"{name}_name" for name in STORED_POWERS)}
    request = Request.of("detect", {name: value for name, value in vars(options).items() if name in flags})
    name = options.detector or RECOMMENDED[options.modulation or _nearest_name(options.points)]
    if options.payload and name != AUTO:
        raise InputError(
            f"--payload is for --detector {AUTO}. Any other detector says itself what it receives"
        )
    inputs = [*request.inputs, as_path(name)]
    inputs += [path for path in (options.channel_prior, options.noise_samples) if isinstance(path, Path)]
    if options.packet_slots is not None:
        require_count("--packet-slots", options.packet_slots, least=2)
    if options.adc_step is not None and options.adc_bits is None:
        raise InputError("--adc-step needs --adc-bits")
    require_writable(options.output, SUFFIXES, inputs)
    if options.plot:
        require_writable(options.plot, (".png", ".pdf", ".svg"), inputs)
    packet = None if options.packet is None else build("--packet", Packet, options.packet)
    if packet and options.output.suffix.lower() == ".csv":
        require_writable(packets_path(options.output), SUFFIXES, inputs)
    if options.no_feedback and not packet:
        raise InputError("--no-feedback needs --packet")
    code = options.code and [locate(piece) for piece in options.code]
    points, label, capture = options.modulation or options.points, name, None
    if name == AUTO:
        kind = KINDS[options.payload or KNOWN]
        _refuse_other_flags(options, f"{AUTO} without --payload" if kind.name == KNOWN else AUTO, kind)
        capture = _read(request, options, kind, refines=True)
        name, points = _chosen(capture, options, kind), points or "bpsk"
        label, detector = f"{AUTO} ({name})", load_detector(name, points, code=code)
    elif options.modulation:
        detector = load_for(name, options.modulation, code)
    else:
        detector = load_detector(name, points, code=code)
    if options.layers is not None:
        if not isinstance(detector, UnrolledDetector):
            raise InputError(f"{name} is no stack of layers, so it takes no --layers")
        detector = detector.at_depth(options.layers)
    move_module(detector, device)
    adapter = Adapter(detector)
    constellation = adapter.constellation or Constellation.of(options.modulation or "bpsk")
    kind = kind_of(detector)
    _refuse_other_flags(options, name, kind)
    if packet and not kind.has_packets:
        raise InputError(f"{name} is for {kind.purpose}, which carry no packets")
    prior = Prior(options.p_active, options.p_off)
    if prior and options.fit_prior:
        raise InputError("--fit-prior fits both statistics, so it goes with neither --p-active nor --p-off")
    if (prior or options.fit_prior) and not adapter.uses("prior"):
        raise InputError(f"{name} has no chain, so it takes no prior")

    capture = capture or _read(request, options, kind, refines=is_built_in(detector))
    kind = kind.with_pilots(capture.side.pilots or USUAL)
    length = capture.y.shape[-1] if options.packet_slots is None else options.packet_slots
    slots = kind.scored(np.arange(length)).tolist()  # of a packet, with data
    kind = ShortPackets(length) if length < capture.y.shape[-1] else kind
    file_kind = file_kind_of(kind)
    capture.side = _with_flags(capture, options, name, adapter)
    statistics = capture.side.channel_prior
    capture.is_flat = statistics.is_flat if statistics else not adapter.uses("channel_prior")
    capture.notes += file_kind.hints(detector, capture)
    _print_notes(capture)
    if options.fit_prior:
        prior = _fitted_prior(detector, capture, device)
    if packet:
        packet.require_fits(len(slots), constellation.bits)
    is_fed_back = adapter.uses("decoder") and not options.no_feedback
    capture.side = replace(capture.side, prior=prior or None, decoder=packet if is_fed_back else None)
    run = partial(run_on, kind=kind, constellation=constellation, device=device)
    may_deepen = options.layers is None and options.stream is None and is_built_in(detector)
    whole_run = partial(until_converged, run=run, kind=kind) if may_deepen else run
    runner = detector if options.stream is None else Stream(detector, block=options.stream)
    results = file_kind.detect(partial(whole_run, detector=runner), capture, prior, adapter.is_ours)
    if packet and "crc_passed" not in results:
        results |= decoded_afterwards(packet, results, slots, constellation, capture)
    _print_notes(capture)
    first = first_on_each_code(capture.h, up_to_a_factor=file_kind.has_fading)
    mark_sharing(results, first)

    if options.plot:
        from unrolled.plots.figures import save_activity_map

        save_activity_map(results.get("activity", results["symbols"] != 0), options.plot)
    written = write_detections(options.output, results, capture.has_frame_axis)
    of_prior = f", with the fitted prior {prior}" if options.fit_prior else f", told {prior}" if prior else ""
    of_prior += "" if capture.side.noise is None else f", told {describe(capture.side.noise)}"
    of_prior += "" if options.stream is None else f", streamed in blocks of {options.stream}"
    summary = summary_lines(label + edit_mark(detector) + of_prior, kind, constellation, capture, results)
    for subject, text in summary.items():
        print(f"{subject + ':':<16}{text}")
    print(f"Wrote {' and '.join(map(str, [*written, *filter(None, [options.plot])]))}")
    if sharing := sharing_warning(first, results["symbols"]):
        print(f"warning: {sharing}", file=sys.stderr)
    for line in warning_lines(name, kind, constellation, capture, results):
        print(line, file=sys.stderr)
