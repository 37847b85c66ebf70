"""Links whose packets are shorter than the frame, and start in any slot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled.adapter import field_of
from unrolled.detector.observation import squared
from unrolled.kinds.estimate import SAME_SYMBOL, Estimate, by_name
from unrolled.kinds.metric import Outcome, SharedMetric
from unrolled.kinds.unknown import NAME, RESPONSE_NMSE, Data, Unknown
from unrolled.link.base import Link
from unrolled.link.frames import FadingFrames
from unrolled.link.transmit.constellation import Constellation
from unrolled.link.transmit.starts import WholePackets, can_be_read, packet_places
from unrolled.saving.names import KNOWN_STARTS


def _overlapped(starts: Tensor, length: int) -> Tensor:
    """Whether a packet that started in a slot would overlap one of these, [F, K, J]."""
    return pad(starts, (length - 1, length - 1)).unfold(-1, 2 * length - 1, 1).any(-1)


def _wrong_bits(link: Link, frames: FadingFrames, estimate: Estimate, sent: WholePackets) -> Tensor:
    """Whether each bit of the sent packets is wrong, [F, P, K, bits]."""
    if link.packet:
        return sent.cut(link.decode(estimate).bits.cpu() != frames.bits)[:, :, :, 0]
    points = link.constellation
    true, found = (sent.cut(symbols.cpu())[..., 1:] for symbols in (frames.symbols, estimate.symbols))
    true, found = points.nearest(true), points.nearest(found.to(true.dtype))
    return (
        (points.bits_of_indices(true) != points.bits_of_indices(found)) | (found == 0)[..., None]
    ).flatten(3)


def _count_packets(outcome: Outcome) -> dict[str, np.ndarray]:
    """Only packets that lie inside the frame count, be they sent or found."""
    link, frames, estimate = outcome.link, outcome.frames, outcome.estimate
    length, starts = link.packet_slots, estimate.starts.cpu()
    true_starts = packet_places(frames.symbols != 0, length) == 0
    sent, found = WholePackets.of(true_starts, length), WholePackets.of(starts, length)

    def of_each(packets: WholePackets, values: Tensor) -> Tensor:
        return packets.cut(values)[..., 0]

    is_found = of_each(sent, starts)
    wrong_bits = (_wrong_bits(link, frames, estimate, sent) | ~is_found[..., None]) & sent.is_there[..., None]
    if link.packet:
        passed = link.decode(estimate).crc_passed.cpu()
        is_right = of_each(sent, passed) & ~wrong_bits.any(-1)
        false = of_each(found, passed).sum(dim=(1, 2)) - is_right.sum(dim=(1, 2))
    else:
        is_wrong = squared(estimate.symbols.cpu() - frames.symbols) > SAME_SYMBOL
        is_right = is_found & ~sent.cut(is_wrong).any(-1)
        false = of_each(found, ~_overlapped(true_starts, length)).sum(dim=(1, 2))
    is_shifted = of_each(sent, _overlapped(starts & ~true_starts, length)) & ~is_found
    count = sent.is_there.sum(dim=(1, 2))
    pairs = {
        "packet_loss": (count - is_right.sum(dim=(1, 2)), count),
        "false_packets": (false, torch.ones_like(count)),
        "ber": (wrong_bits.sum(dim=(1, 2, 3)), count * wrong_bits.shape[-1]),
        "wrong_starts": (is_shifted.sum(dim=(1, 2)), count),
    }
    return {name: torch.stack(pair).double().numpy() for name, pair in pairs.items()}


def _readable(frames: FadingFrames, length: int) -> FadingFrames:
    """The frames, with silence for each packet that lacks its pilot."""
    return frames._replace(symbols=frames.symbols * can_be_read(frames.symbols != 0, length))


def _count_response(outcome: Outcome) -> Mapping[str, np.ndarray]:
    frames = _readable(outcome.frames, outcome.link.packet_slots)
    counts: Mapping[str, np.ndarray] = RESPONSE_NMSE.function(Outcome(None, None, frames, outcome.estimate))
    return counts


class ShortPackets(Data):
    """Every slot counts, the pilots too, but not those of a packet whose pilot lies before the frame."""

    study_metrics = by_name(
        SharedMetric("packet_loss", _count_packets, "packet loss", "share"),
        SharedMetric("false_packets", _count_packets, "false packets a frame", "events"),
        SharedMetric("ber", _count_packets, "BER", "share"),
        SharedMetric("wrong_starts", _count_packets, "wrong starts", "share"),
        SharedMetric(NAME, _count_response, RESPONSE_NMSE.label, "ratio"),
    )
    side_information = Unknown.side_information

    def __init__(self, length: int) -> None:
        super().__init__()
        self.length = length

    def default_detectors(self, link: Link) -> list[str]:
        return ["auto", KNOWN_STARTS]

    def obstacle(self, name: str, link: Link) -> str | None:
        if name in self.references and name != KNOWN_STARTS:
            return "it assumes that packets fill the frame"
        return Unknown.obstacle(self, name, link)

    def estimate(self, output: Any, y: Any, matrix: Any, constellation: Constellation) -> Estimate:
        (frames, antennas, _, slots), users = y.shape, matrix.shape[-1]
        shape = frames, users, slots
        found = self._estimate(
            output, shape, (frames, antennas, users, slots), field_of(output, "symbols", shape)
        )
        return found._replace(starts=field_of(output, "starts", shape).bool())

    def scored(self, symbols: Any) -> Any:
        return symbols

    def count(self, frames: FadingFrames, estimate: Estimate) -> Mapping[str, np.ndarray]:
        is_counted, frames = can_be_read(frames.symbols != 0, self.length), _readable(frames, self.length)
        return super().count(frames, estimate._replace(symbols=estimate.symbols.cpu() * is_counted))

    def true_channel(self, frames: FadingFrames) -> Tensor:
        return frames.whole_fading.mean(2) * (frames.symbols != 0)[:, None]

    def roc_scores(self, frames: FadingFrames, estimate: Estimate) -> tuple[Tensor, Tensor]:
        assert estimate.activity is not None
        return frames.symbols != 0, estimate.activity
