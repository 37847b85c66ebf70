"""What the files of each kind of link hold, and how `unrolled detect` checks them."""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from unrolled.detect.captures.axes import arrange_by_axes
from unrolled.detect.captures.capture import Capture, Roles
from unrolled.detect.captures.optional import ACTIVITY, powers_for
from unrolled.detect.diagnosis.blind_run import fading_warnings
from unrolled.detect.diagnosis.non_gaussian import impulse_warning, quantisation_warning
from unrolled.detect.diagnosis.residual import (
    MAX_FRAMES,
    MAX_SAMPLES,
    misfit_warnings,
    offset_warning,
    tone_warning,
)
from unrolled.detect.diagnosis.shared_codes import first_on_each_code
from unrolled.detector.stack import UnrolledDetector
from unrolled.files.channels import usual_codes
from unrolled.kernels.accelerate import fits_kernels
from unrolled.kinds.base import Kind
from unrolled.kinds.choosing import CORRELATED, alignment
from unrolled.kinds.registry import KINDS
from unrolled.link.prior import Prior
from unrolled.link.side_information import DATA, KNOWN, PILOTS, POWERS
from unrolled.link.transmit.constellation import Constellation
from unrolled.link.transmit.pilots import USUAL

Arrays = dict[str, np.ndarray]
QUICK_CHECK = 10**5  # entries of H, up to which checking the model takes no more than seconds


class FileKind:
    """The files of one `Kind` of link. A kind of the user's may name their arrays in its own `roles`."""

    roles = Roles()
    flags: tuple[str, ...] = ()  # of `unrolled detect`, beyond those of every kind
    may_converge_later = False  # whether a frame that is suspect for any cause may just lack layers
    has_fading = False  # so that a multiple of a user's column is as good as the column

    def __init__(self, kind: Kind) -> None:
        self.kind = kind
        self.roles = getattr(kind, "roles", self.roles)

    @property
    def all_flags(self) -> set[str]:
        return {*self.flags, *(f"{name}_name" for name in self.roles.powers)}

    def foreign_flags(self) -> list[str]:
        """The flags of `unrolled detect` that only other kinds read."""
        of_any_kind = {flag for kind in KINDS.values() for flag in file_kind_of(kind).all_flags}
        return sorted(of_any_kind - self.all_flags)

    def detect(
        self, run: Callable[[Capture], Arrays], capture: Capture, prior: Prior, is_ours: bool
    ) -> Arrays:
        """A file's result. `run` calls the detector on a capture."""
        return run(capture)

    def describe(self, capture: Capture) -> dict[str, str]:
        """Lines of `unrolled detect`'s summary."""
        chips, users = capture.h.shape[-2:]
        return {"Frames": f"{len(capture.y)} with N={chips}, K={users}, J={capture.y.shape[-1]}"}

    def hints(self, detector: Any, capture: Capture) -> Iterator[str]:
        """Notes for the user before the detector runs."""
        yield from ()

    def signal(self, capture: Capture, results: Arrays) -> np.ndarray | None:
        """The noiseless y by a result, if that says it."""
        return None

    def noise_warning(self, capture: Capture, results: Arrays) -> str | None:
        """Say if the noise is not Gaussian."""
        chosen = slice(None, None, math.ceil(capture.y.size / max(MAX_SAMPLES, capture.y[0].size)))
        some = capture.of_frames(chosen)
        signal = self.signal(some, {name: values[chosen] for name, values in results.items()})
        residual = None if signal is None else some.y - signal
        return quantisation_warning(some.y, residual) or impulse_warning(some.y, residual)

    def diagnose(self, capture: Capture, results: Arrays, constellation: Constellation) -> Iterator[str]:
        """Warnings and notes on whether the model, with Gaussian noise, fits the file."""
        yield from ()


class KnownFiles(FileKind):
    def signal(self, capture: Capture, results: Arrays) -> np.ndarray | None:
        return capture.h @ results["symbols"]

    def hints(self, detector: Any, capture: Capture) -> Iterator[str]:
        chips, users = capture.h.shape[1:]
        is_vamp = isinstance(detector, UnrolledDetector) and detector.config.linear == "vamp"
        if is_vamp and alignment(torch.tensor(capture.h[0])) > CORRELATED:
            yield (
                "H is strongly correlated. There VAMP is too sure of itself, and its decisions can depend on "
                "rounding. The list detectors do best on such an H"
            )
        is_ep = isinstance(detector, UnrolledDetector) and detector.config.linear == "ep"
        if is_ep and not fits_kernels(detector, chips, users):
            spec = detector.constellation.spec
            choice = (
                f"--detector vamp-{spec}"
                if spec in ("bpsk", "qpsk")
                else "One from unrolled train detector=vamp"
            )
            yield f"EP is slow with N={chips}, K={users}. {choice} is many times faster, and nearly as good"

    def diagnose(self, capture: Capture, results: Arrays, constellation: Constellation) -> Iterator[str]:
        if capture.h[0].size > QUICK_CHECK:
            print("Checking that the model fits", file=sys.stderr)
        for fault in misfit_warnings(
            capture.y, capture.h, capture.noise_var, results["symbols"], constellation
        ):
            yield f"warning: {fault}"


def _distinct(capture: Capture, first: np.ndarray) -> Capture:
    """The capture with only the first user on each code."""
    kept = np.unique(first)
    side = capture.side.by_frame(lambda powers: powers[..., kept])
    return replace(capture, h=capture.h[..., kept], side=side)


class FadingFiles(FileKind):
    roles = Roles("codes", usual_codes, arrange_by_axes)
    flags: tuple[str, ...] = ("y_axes", "estimate_gains", "channel_prior", "components", "codes_by_slot")
    may_converge_later = has_fading = True

    def describe(self, capture: Capture) -> dict[str, str]:
        frames = super().describe(capture)["Frames"].replace("with ", f"with M={capture.y.shape[1]}, ")
        is_estimated = capture.side.arguments().keys().isdisjoint(POWERS)
        return {"Frames": frames, "Gains": "estimated" if is_estimated else "given"}

    def signal(self, capture: Capture, results: Arrays) -> np.ndarray | None:
        if not capture.is_flat or capture.side.codes_by_slot:
            return None
        channel = results["channel"].reshape(*results["channel"].shape[:3], -1)
        return capture.h[:, None] @ (channel * results["symbols"][:, None])

    def _offset_warning(self, y: np.ndarray) -> str | None:
        return offset_warning(y.mean(axis=(2, 3)).ravel(), y)

    def diagnose(self, capture: Capture, results: Arrays, constellation: Constellation) -> Iterator[str]:
        if offset := self._offset_warning(capture.y):  # the other checks would blame something else for it
            yield f"warning: {offset}"
        elif capture.is_flat and capture.side.antenna_gains is None and not capture.side.codes_by_slot:
            capture = _distinct(capture, first_on_each_code(capture.h, up_to_a_factor=True))
            data = (constellation, capture.side.pilots or USUAL) if self.kind.has_symbols else None
            yield from fading_warnings(capture.y, capture.h, capture.noise_var, capture.side.gains, data)


class PilotFiles(FadingFiles):
    # Papers write N×M for one slot as often as N×J for one antenna.
    roles = FadingFiles.roles._replace(
        arrange=partial(arrange_by_axes, asks_of_matrices=True), truth=ACTIVITY, powers=powers_for(PILOTS)
    )

    def detect(
        self, run: Callable[[Capture], Arrays], capture: Capture, prior: Prior, is_ours: bool
    ) -> Arrays:
        """Run one user for each code. Users on one code would share its evidence, and none be found."""
        first, gains = first_on_each_code(capture.h, up_to_a_factor=True), capture.side.gains
        kept = np.unique(first)
        can_be_told_apart = (
            prior.lengths
            or capture.side.antenna_gains is not None
            or (gains is not None and (gains != gains[:, first]).any())
        )
        if len(kept) == len(first) or can_be_told_apart or not is_ours:
            return run(capture)
        capture.notes.append(
            "of the users on one code, the first stands for all in the result, and the others are 0"
        )
        results = run(_distinct(capture, first))
        for name in (name for name, values in results.items() if values.ndim > 1):
            by_code = np.moveaxis(results[name], axis := 2 if results[name].ndim == 4 else 1, 0)
            by_user = np.zeros((len(first), *by_code.shape[1:]), by_code.dtype)
            by_user[kept] = by_code
            results[name] = np.moveaxis(by_user, 0, axis)
        return results


class DataFiles(FadingFiles):
    roles = FadingFiles.roles._replace(powers=powers_for(DATA))
    flags = (*FadingFiles.flags, "pilot_slot", "pilot_symbol", "estimate_offsets", "packet_slots")

    def _offset_warning(self, y: np.ndarray) -> str | None:
        some_frames = y[:: math.ceil(len(y) / MAX_FRAMES)]
        return super()._offset_warning(y) or tone_warning(self.kind.scored(some_frames))


FILE_KINDS = {KNOWN: KnownFiles, PILOTS: PilotFiles, DATA: DataFiles}


def file_kind_of(kind: Kind) -> FileKind:
    return FILE_KINDS.get(kind.name, FileKind)(kind)
