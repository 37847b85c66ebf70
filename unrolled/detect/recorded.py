"""A `FrameSet` from any file that `unrolled detect` reads."""

import os
import re
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

from unrolled.common.checks import InputError, require_choice
from unrolled.common.console import printable
from unrolled.detect.captures.capture import read_capture
from unrolled.detect.captures.request import Request
from unrolled.detect.file_kinds import file_kind_of
from unrolled.files.arrays.contents import NO_CHANNEL
from unrolled.files.arrays.streaming import mapped
from unrolled.kinds.registry import KINDS
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.frame_set import FrameSet
from unrolled.link.side_information import KNOWN
from unrolled.link.simulation.noise import Likelihood
from unrolled.link.transmit.constellation import ConstellationLike
from unrolled.link.transmit.packet import Packet

FILES = ("y", "h", "symbols")
ARGUMENTS = {
    *(one.name for one in fields(Request)),
    "noise_var",
    "estimate_gains",
    "gains_name",
    "antenna_gains_name",
}


def _for_python(message: str) -> str:
    """The reader advises `unrolled detect`'s flags, which are arguments here."""
    message = message.replace(
        NO_CHANNEL, '. With codes and no channel, give payload="pilots" or payload="data"'
    )

    def as_argument(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_").replace("codes", "h", flag[1] != "codes-by-slot")
        return name if name in ARGUMENTS else flag[0]

    return re.sub(r"(?<![\w-])--([a-z][a-z-]*)", as_argument, message)


def read_frames(
    file: str | os.PathLike[str] | None = None,
    *,
    payload: str | None = None,
    noise_var: float | None = None,
    modulation: ConstellationLike | None = None,
    channel_prior: ChannelPrior | None = None,
    held_out: float = 0.2,
    split: str | None = None,
    packet: Packet | None = None,
    estimate_gains: bool = False,
    likelihood: Likelihood | None = None,
    packet_slots: int | None = None,
    **options: Any,
) -> FrameSet:
    """A file's frames: y [F, N, J] and H, or y [F, M, N, J] and the codes, with the true symbols.

    Large arrays in .npy and HDF5 files stay there, and are read a batch at a time.

    Args:
        file: Any that `unrolled detect` reads.
        payload: "pilots" or "data" if the channel is unknown.
        noise_var: σ², in place of the file's.
        modulation: A name or points [Q]. By default the named one that the symbols fit.
        channel_prior: With codes: what the ofdm receivers are given.
        held_out: The share for validation, and again for tests.
        packet: The `Packet` that each active user's data slots carry.
        estimate_gains: Leave out the gains that the file holds.
        packet_slots: With data: the length of packets that start in any slot.
        likelihood: What detectors are given as `noise`, such as the `Adc` that recorded y.
        split: "train", "validation" or "test", for those frames alone.
        options: The flags of `unrolled detect` that say where and how arrays are stored: `y`, `h`
            and `symbols` for files of their own, `y_name`, `y_axes`, `frames`, `pilot_slot`, `codes_by_slot`
            and so on.

    Returns:
        A `FrameSet`, which stands in for a scenario in `evaluate` and `train`.

    Example:
        >>> import tempfile
        >>> import torch
        >>> import unrolled
        >>> frames = unrolled.Scenario().draw(10)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torch.save({"y": frames.y, "H": frames.h, "symbols": frames.symbols}, f"{folder}/capture.pt")
        ...     print(unrolled.read_frames(f"{folder}/capture.pt"))
        FrameSet(10 frames of capture.pt, N=30, K=20, J=6)
    """
    require_choice("payload", payload or KNOWN, KINDS)
    kind = KINDS[payload or KNOWN]
    file_kind = file_kind_of(kind)
    options = {key: value for key, value in options.items() if value is not None}
    paths = {
        key: Path(path).expanduser()
        for key, path in {**options, "file": file}.items()
        if key in (*FILES, "file") and path
    }
    if isinstance(options.get("transpose"), str):
        options["transpose"] = [options["transpose"]]
    request = Request.of("read_frames", {**options, **paths, "stream": True})
    if unread := [flag for flag in file_kind.foreign_flags() if options.get(flag)]:
        raise InputError(f"{unread[0]} is not for {kind.purpose}: check the payload")
    roles = file_kind.roles._replace(powers=()) if estimate_gains else file_kind.roles
    try:
        capture = read_capture(request, roles, noise_var is None)
    except InputError as error:
        raise InputError(_for_python(str(error))) from error.__cause__
    for note in capture.notes:
        print(printable(f"note: {note}"), file=sys.stderr)
    if capture.symbols is None:
        raise InputError(
            f"found no {file_kind.roles.truth.label} that fit y. Give symbols_name, or their file as symbols"
        )
    given: dict[str, Any] = {file_kind.roles.matrix.lower(): capture.h, **capture.side.arguments()}
    frames = FrameSet(
        y=capture.y,
        **given,
        symbols=mapped(capture.symbols, (lambda values: values) if kind.has_symbols else kind.scored),
        noise_var=capture.noise_var if noise_var is None else noise_var,
        packet=packet,
        likelihood=likelihood,
        packet_slots=packet_slots,
        channel_prior=channel_prior,
        modulation=modulation,
        held_out=held_out,
        source=request.paths[0].name,
    )
    if frames.link_kind != kind.name:
        raise InputError(f"the symbols are those of {frames.link_kind}, but the payload is {payload}")
    return frames if split is None else frames.split(split)
