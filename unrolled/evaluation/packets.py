"""Counting lost packets, false packets and wrong bits. Uncoded, a packet is an active user's frame."""

from typing import Any

import numpy as np
import torch

from unrolled.kinds.estimate import SAME_SYMBOL, Estimate, by_name
from unrolled.kinds.metric import Outcome, SharedMetric
from unrolled.link.base import Link
from unrolled.link.transmit.packet import is_detected


def _by_metric(sent: Any, lost: Any, false: Any, wrong_bits: Any, bits: Any) -> dict[str, np.ndarray]:
    pairs = (lost, sent), (false, np.ones(len(sent))), (wrong_bits, bits)
    return {metric: np.array(pair, float) for metric, pair in zip(PACKET_METRICS, pairs, strict=True)}


def _coded(link: Link, frames: Any, estimate: Estimate) -> dict[str, np.ndarray]:
    bits, passed = (values.cpu() for values in link.decode(estimate))
    is_sent, length = frames.indices[..., 0] > 0, bits.shape[-1]
    wrong_bits = (
        (bits != frames.bits).sum(-1).where(is_detected(estimate.symbols.cpu()[..., link.data_slots]), length)
    )
    is_right = is_sent & passed & (wrong_bits == 0)
    by_user = is_sent, is_sent & ~is_right, passed & ~is_right, is_sent * wrong_bits, is_sent * length
    return _by_metric(*(values.sum(1).numpy() for values in by_user))


def _uncoded(link: Link, frames: Any, estimate: Estimate) -> dict[str, np.ndarray]:
    """Wrong symbols are few, so only they are looked at closely."""
    constellation, slots = link.constellation, link.data_slots if link.pilots else slice(None)
    indices, truth, decided = (
        values.detach().resolve_conj().cpu().numpy()[..., slots]
        for values in (frames.indices, frames.symbols, estimate.symbols)
    )
    count, users, length = indices.shape
    places = np.flatnonzero(decided != truth)
    places = places[np.abs(decided.take(places) - truth.take(places)) ** 2 > SAME_SYMBOL]
    true, found = torch.from_numpy(indices.take(places)), torch.from_numpy(decided.take(places))
    found = constellation.nearest(found.to(torch.complex64))
    flipped = (constellation.bits_of_indices(true) != constellation.bits_of_indices(found)).sum(-1)
    wrong_bits = flipped.where(found > 0, constellation.bits) * (true > 0)

    symbols_sent = (indices > 0).astype(np.float32).reshape(-1, length) @ np.ones(length, np.float32)
    wrong_users = np.unique(places // length)
    lost, false = (
        np.bincount(wrong_users[side] // users, minlength=count)
        for side in (symbols_sent[wrong_users] > 0, symbols_sent[wrong_users] == 0)
    )
    by_frame = symbols_sent.reshape(count, users)
    return _by_metric(
        np.count_nonzero(by_frame, axis=1),
        lost,
        false,
        np.bincount(places // (users * length), wrong_bits.numpy(), count),
        constellation.bits * by_frame.sum(1),
    )


def count_packets(link: Link, frames: Any, estimate: Estimate) -> dict[str, np.ndarray]:
    """Each frame's numerator and denominator, [2, F]. All bits of a missed symbol or user count as wrong."""
    return (_coded if link.packet else _uncoded)(link, frames, estimate)


def _count(outcome: Outcome) -> dict[str, np.ndarray]:
    return count_packets(outcome.link, outcome.frames, outcome.estimate)


PACKET_METRICS = by_name(  # in the order of `_by_metric`
    SharedMetric("packet_loss", _count, "packet loss", "share"),
    SharedMetric("false_packets", _count, "false packets a frame", "events"),
    SharedMetric("ber", _count, "BER", "share"),
)
