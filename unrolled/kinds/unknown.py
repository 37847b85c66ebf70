"""Links whose receiver is given the users' codes and not their fading: with pilots alone, or with data."""

from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.adapter import field_of
from unrolled.common.checks import InputError, build
from unrolled.detector.observation import squared
from unrolled.detector.readout.detection import Detection
from unrolled.kinds.base import Kind
from unrolled.kinds.choosing import Recommendation, Sample, for_data, for_pilots
from unrolled.kinds.estimate import METRICS, Estimate, SelfReport, by_name, of_symbols
from unrolled.kinds.metric import Outcome, SharedMetric
from unrolled.link.base import Link
from unrolled.link.frames import FadingFrames, as_response
from unrolled.link.side_information import DATA, PILOTS
from unrolled.link.simulation.fading import FadingScenario
from unrolled.link.transmit.constellation import Constellation
from unrolled.link.transmit.pilots import USUAL, data_slots
from unrolled.receiver.base import relative_error
from unrolled.receiver.stack import UnrolledReceiver
from unrolled.saving.names import KNOWN_STARTS, OFDM_SETTINGS

CHANNEL_NMSE = of_symbols("nmse", "channel NMSE", "ratio")

NAME = "response_nmse"


def _estimated(estimate: Estimate, shape: list[int]) -> Iterator[Tensor]:
    """Each frame's, [M, N or 1, K, J or 1]. A receiver without a `response` takes its `channel` as flat."""
    output = estimate.output
    if isinstance(output, Detection) and output._coefficients is not None:
        return (output.map(itemgetter(frame))._response() for frame in range(shape[0]))
    is_inherited = getattr(type(output), "response", None) is Detection.response
    if not is_inherited and callable(getattr(output, "response", None)):
        if list((whole := torch.as_tensor(output.response())).shape) != shape:
            raise InputError(f"its response has the shape {list(whole.shape)}, not [F, M, N, K, J] = {shape}")
        return iter(whole)
    assert estimate.channel is not None
    return iter(as_response(estimate.channel) if estimate.whole_channel is None else estimate.whole_channel)


def _energy(values: Tensor) -> float:
    """The energy of [M, N or 1, K, J or 1], as a mean over chips and slots.

    Path loss may underflow float32.
    """
    norm = torch.linalg.vector_norm(torch.view_as_real(values.resolve_conj()), dtype=torch.float64)
    return float(norm) ** 2 / (values.shape[1] * values.shape[3])


def _count(outcome: Outcome) -> dict[str, np.ndarray]:
    """Frame by frame, since a batch's responses can take gigabytes."""
    frames, energies = outcome.frames, []
    fading, is_active = frames.whole_fading, frames.symbols != 0
    shape = [*frames.y.shape[:3], *frames.symbols.shape[1:]]
    for own, true, active in zip(_estimated(outcome.estimate, shape), fading, is_active, strict=True):
        truth = true * active
        energies.append([_energy(own.detach().cpu() - truth), _energy(truth)])
    return {NAME: np.array(energies, float).T}


RESPONSE_NMSE = SharedMetric(NAME, _count, "whole-channel NMSE", "ratio")


def _varies(link: Link) -> bool:
    """Whether its fading is known not to be flat."""
    statistics = link.common_knowledge.get("channel_prior")
    return statistics is not None and not statistics.is_flat


class Unknown(Kind):
    slab: str
    has_roc = True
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

    def true_channel(self, frames: FadingFrames) -> Tensor:
        """What a receiver's `channel` is held to."""
        return frames.channel

    def count(self, frames: FadingFrames, estimate: Estimate) -> Mapping[str, np.ndarray]:
        assert estimate.channel is not None
        counts, truth = dict(super().count(frames, estimate)), self.true_channel(frames).cpu()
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


class Pilots(Unknown):
    name, purpose = PILOTS, "pilots over unknown channels (a FadingScenario, such as scenario=pilot)"
    slab, has_symbols = "pilot", False
    metrics = METRICS | by_name(of_symbols("ser", "activity error rate"), CHANNEL_NMSE)

    def default_detectors(self, link: Link) -> list[str]:
        ours = ["pilot", "ofdm-pilot"] if _varies(link) else ["pilot"]
        return ["mmv-amp", "covariance-ml", *ours, "oracle-lmmse"]

    def estimate(self, output: Any, y: Any, matrix: Any, constellation: Constellation) -> Estimate:
        """Decisions follow the `activity`."""
        (frames, antennas, _, slots), users = y.shape, matrix.shape[-1]
        return self._estimate(output, (frames, users, slots), (frames, antennas, users, slots), None)

    def recommend(self, sample: Sample) -> Recommendation:
        return for_pilots(sample)

    def scored(self, symbols: Any) -> Any:
        return symbols != 0

    def roc_scores(self, frames: FadingFrames, estimate: Estimate) -> tuple[Tensor, Tensor]:
        assert estimate.activity is not None
        return frames.symbols != 0, estimate.activity


class Data(Unknown):
    name, purpose = DATA, "data over unknown channels (a FadingScenario, such as scenario=joint)"
    slab, has_packets = "joint", True
    metrics = METRICS | by_name(
        CHANNEL_NMSE, of_symbols("ser_sent", "errors over symbols sent", "share-if-small")
    )
    side_information = (*Unknown.side_information, "estimate_offsets")

    def __init__(self, pilots: Iterable[int] = USUAL) -> None:
        self.pilots = tuple(pilots)

    def with_pilots(self, pilots: Mapping[int, complex]) -> Kind:
        return self if tuple(pilots) == self.pilots else Data(pilots)

    def obstacle(self, name: str, link: Link) -> str | None:
        return "it is for a link with packet_slots" if name == KNOWN_STARTS else super().obstacle(name, link)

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

    def recommend(self, sample: Sample) -> Recommendation:
        return for_data(sample)

    def scored(self, symbols: Any) -> Any:
        return symbols[..., data_slots(self.pilots, symbols.shape[-1])]

    def roc_scores(self, frames: FadingFrames, estimate: Estimate) -> tuple[Tensor, Tensor]:
        """One decision on activity for each frame."""
        assert estimate.activity is not None
        return frames.active, estimate.activity.mean(2)
