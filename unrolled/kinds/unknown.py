"""Links whose receiver is given the users' codes and not their fading: with pilots alone, or with data."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.adapter import field_of
from unrolled.common.checks import InputError, build
from unrolled.detector.observation import squared
from unrolled.diagnosis.blind_run import fading_warnings
from unrolled.diagnosis.residual import offset_warning
from unrolled.diagnosis.shared_codes import first_on_each_code
from unrolled.diagnosis.tones import MAX_FRAMES, tone_warning
from unrolled.files.captures.axes import arrange_by_axes
from unrolled.files.captures.capture import Capture, Roles
from unrolled.files.captures.optional import ACTIVITY, powers_for
from unrolled.files.channels import usual_codes
from unrolled.kinds.base import Arrays, Kind
from unrolled.kinds.estimate import METRICS, Estimate, SelfReport, by_name, of_symbols
from unrolled.kinds.responses import RESPONSE_NMSE
from unrolled.link.base import Link
from unrolled.link.frames import FadingFrames
from unrolled.link.payloads import DATA, PILOTS
from unrolled.link.prior import Prior
from unrolled.link.side_information import POWERS
from unrolled.link.simulation.fading import FadingScenario
from unrolled.link.transmit.constellation import Constellation
from unrolled.link.transmit.pilots import USUAL, data_slots
from unrolled.receiver.base import relative_error
from unrolled.receiver.stack import UnrolledReceiver
from unrolled.saving.names import OFDM_SETTINGS

CHANNEL_NMSE = of_symbols("nmse", "channel NMSE", "ratio")


def _distinct(capture: Capture, first: np.ndarray) -> Capture:
    """With only the first user on each code."""
    kept = np.unique(first)
    side = capture.side.by_frame(lambda powers: powers[..., kept])
    return replace(capture, h=capture.h[..., kept], side=side)


def _varies(link: Link) -> bool:
    """Whether its fading is known not to be flat."""
    statistics = link.common_knowledge.get("channel_prior")
    return statistics is not None and not statistics.is_flat


class Unknown(Kind):
    slab: str
    has_roc = has_fading = True
    study_metrics = by_name(RESPONSE_NMSE)
    columns = (*Kind.columns, "payload", "antennas", "codes", "estimate_noise", "estimate_gains")
    title = {**Kind.title, "antennas": "M = {}"}
    side_information = (*Kind.side_information, "gains", "channel_prior")
    advice = "Check the codes, gains, modulation and noise, or the link may be overloaded."
    # A frame is a hundred times the work of one with known channels.
    sizes = {"batch_size": 4, "validation_frames": 64, "test_frames": 200}
    rival = "the analytic receiver"
    usual_activity = {"activity": "full", "p_active": 0.4}
    matrix_key = "codes"
    roles = Roles("codes", usual_codes, arrange_by_axes)
    flags: tuple[str, ...] = ("y_axes", "estimate_gains", "channel_prior", "components", "codes_by_slot")
    may_converge_later = True

    def _estimate(
        self, output: Any, shape: tuple[int, ...], channel: tuple[int, ...], symbols: Tensor | None
    ) -> Estimate:
        activity = field_of(output, "activity", shape)
        if not activity.isfinite().all():
            raise FloatingPointError("it returned NaN or infinity")
        if ((activity < 0) | (activity > 1)).any():
            raise InputError("its activity must be a probability, from 0 to 1")
        decided = (activity > 0.5).to(torch.complex64) if symbols is None else symbols
        return Estimate(decided, None, SelfReport.of(output), activity, field_of(output, "channel", channel))

    def count(self, frames: FadingFrames, estimate: Estimate) -> Mapping[str, np.ndarray]:
        assert estimate.channel is not None
        counts, truth = dict(super().count(frames, estimate)), frames.channel.cpu()
        energies = (
            squared(values.to(torch.complex128)).flatten(1).sum(1)
            for values in (estimate.channel.detach().cpu() - truth, truth)
        )
        return counts | {
            "nmse": np.array(list(energies)),
            "ser_sent": np.array([counts["ser"][0], counts["missed"][1]]),
        }

    def analytic(self, link: Link, **depth: Any) -> nn.Module:
        settings = OFDM_SETTINGS[self.slab] if _varies(link) else {"slab": self.slab}
        return UnrolledReceiver(**{**settings, **depth}, constellation=link.modulation)

    def loss(self, output: Any, frames: FadingFrames, constellation: Constellation) -> Tensor:
        """The relative squared errors of activity, channels and, with data, the symbols' means."""
        truths = {"activity": (frames.symbols != 0).float(), "channel": frames.channel}
        truths |= {"mean": frames.symbols} if self.has_symbols else {}
        errors = [
            relative_error(field_of(output, name, truth.shape), truth) for name, truth in truths.items()
        ]
        return torch.stack(errors).mean()

    def link(self, **settings: Any) -> Link:
        return build("scenario", FadingScenario, {**settings, "payload": self.name})

    def odd_sizes(self, link: Link) -> list[dict[str, int]]:
        return [{"antennas": 1}]

    def describe(self, capture: Capture) -> dict[str, str]:
        frames = super().describe(capture)["Frames"].replace("with ", f"with M={capture.y.shape[1]}, ")
        is_estimated = capture.side.arguments().keys().isdisjoint(POWERS)
        return {"Frames": frames, "Gains": "estimated" if is_estimated else "given"}

    def _offset_warning(self, y: np.ndarray) -> str | None:
        return offset_warning(y.mean(axis=(2, 3)).ravel(), y)

    def diagnose(self, capture: Capture, results: Arrays, constellation: Constellation) -> Iterator[str]:
        if offset := self._offset_warning(capture.y):  # the other checks would blame something else for it
            yield f"warning: {offset}"
        elif capture.is_flat and capture.side.antenna_gains is None and not capture.side.codes_by_slot:
            capture = _distinct(capture, first_on_each_code(capture.h, up_to_a_factor=True))
            data = (constellation, capture.side.pilots or USUAL) if self.has_symbols else None
            yield from fading_warnings(capture.y, capture.h, capture.noise_var, capture.side.gains, data)


class Pilots(Unknown):
    name, purpose = PILOTS, "pilots over unknown channels (a FadingScenario, such as scenario=pilot)"
    slab, has_symbols = "pilot", False
    metrics = METRICS | by_name(of_symbols("ser", "activity error rate"), CHANNEL_NMSE)
    # Papers write N×M for one slot as often as N×J for one antenna.
    roles = Unknown.roles._replace(
        arrange=partial(arrange_by_axes, asks_of_matrices=True), truth=ACTIVITY, powers=powers_for(PILOTS)
    )

    def default_detectors(self, link: Link) -> list[str]:
        return ["mmv-amp", "covariance-ml", "pilot", *["ofdm-pilot"] * _varies(link), "oracle-lmmse"]

    def estimate(self, output: Any, y: Any, matrix: Any, constellation: Constellation) -> Estimate:
        """Decisions follow the `activity`."""
        (frames, antennas, _, slots), users = y.shape, matrix.shape[-1]
        return self._estimate(output, (frames, users, slots), (frames, antennas, users, slots), None)

    def scored(self, symbols: Any) -> Any:
        return symbols != 0

    def roc_scores(self, frames: FadingFrames, estimate: Estimate) -> tuple[Tensor, Tensor]:
        assert estimate.activity is not None
        return frames.symbols != 0, estimate.activity

    def detect(
        self, run: Callable[[Capture], Arrays], capture: Capture, prior: Prior, is_ours: bool
    ) -> Arrays:
        """Users on one code would share its evidence, and none be found. So the first stands for them all."""
        first, gains = first_on_each_code(capture.h, up_to_a_factor=True), capture.side.gains
        kept, differ = (
            np.unique(first),
            prior.lengths
            or capture.side.antenna_gains is not None
            or (gains is not None and (gains != gains[:, first]).any()),
        )
        if len(kept) == len(first) or differ or not is_ours:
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


class Data(Unknown):
    name, purpose = DATA, "data over unknown channels (a FadingScenario, such as scenario=joint)"
    slab, has_packets = "joint", True
    metrics = METRICS | by_name(
        CHANNEL_NMSE, of_symbols("ser_sent", "errors over symbols sent", "share-if-small")
    )
    roles = Unknown.roles._replace(powers=powers_for(DATA))
    flags = (*Unknown.flags, "pilot_slot", "pilot_symbol", "estimate_offsets")

    side_information = (*Unknown.side_information, "estimate_offsets")

    def __init__(self, pilots: Iterable[int] = USUAL) -> None:
        self.pilots = tuple(pilots)

    def with_pilots(self, pilots: Mapping[int, complex]) -> Kind:
        return self if tuple(pilots) == self.pilots else Data(pilots)

    def default_detectors(self, link: Link) -> list[str]:
        if link.packet:
            return [
                "interpolated" if _varies(link) else "separate",
                f"ofdm-{link.modulation}",
                "true-channel",
            ]
        if _varies(link):
            return ["interpolated", f"joint-{link.modulation}", f"ofdm-{link.modulation}", "true-channel"]
        return ["separate", f"joint-{link.modulation}", "true-channel"]

    def estimate(self, output: Any, y: Any, matrix: Any, constellation: Constellation) -> Estimate:
        (frames, antennas, _, slots), users = y.shape, matrix.shape[-1]
        shape = frames, users, slots
        return self._estimate(output, shape, (frames, antennas, users), field_of(output, "symbols", shape))

    def scored(self, symbols: Any) -> Any:
        return symbols[..., data_slots(self.pilots, symbols.shape[-1])]

    def roc_scores(self, frames: FadingFrames, estimate: Estimate) -> tuple[Tensor, Tensor]:
        """One decision on activity for each frame."""
        assert estimate.activity is not None
        return frames.active, estimate.activity.mean(2)

    def _offset_warning(self, y: np.ndarray) -> str | None:
        return super()._offset_warning(y) or tone_warning(self.scored(y[:: -(-len(y) // MAX_FRAMES)]))
