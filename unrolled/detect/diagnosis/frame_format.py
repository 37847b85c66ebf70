"""Finding out from a blind estimate of X where the pilot is, and which points the data are."""

import cmath
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from unrolled.detector.observation import squared
from unrolled.link.transmit.constellation import NAMED, Constellation
from unrolled.link.transmit.pilots import data_slots

CLOSE = 0.04  # the mean squared distance to the nearest point, over that between neighbouring points
CLEARLY = 4.0  # the given model must be this many times further off
MIN_RATIOS = 12
EIGHTH_TURN = cmath.exp(1j * cmath.pi / 4)
ON_THE_AXES = (
    "QPSK on ±1 and ±j, relative to the pilot. Either that is the constellation (--points=1,1j,-1,-1j), or "
    "the pilot is a QPSK point such as (1+j)/√2 (--pilot-symbol 0.7071+0.7071j)"
)


def _candidates(own: Constellation) -> Iterator[tuple[str, tuple[complex, ...]]]:
    """The smaller first, as a larger one may hold their points."""
    yield "", own.points
    yield "bpsk (--detector joint-bpsk)", NAMED["bpsk"]
    yield "qpsk (--detector joint-qpsk)", NAMED["qpsk"]
    yield ON_THE_AXES, (1, 1j, -1, -1j)
    yield "8-PSK (give its points with --points)", tuple(EIGHTH_TURN**step for step in range(8))
    yield "16qam (--points 16qam)", NAMED["16qam"]


def _misfit(sent: Tensor, slot: int, points: tuple[complex, ...]) -> float:
    """How far the other slots, over this one, are from the points. `sent` is [users, M, J]."""
    pilot, alphabet = sent[..., slot, None], sent.new_tensor(points)
    ratios = (pilot.conj() * sent).sum(1) / squared(pilot).sum(1)
    ratios = torch.cat([ratios[:, :slot], ratios[:, slot + 1 :]], dim=1)
    spacing = squared(alphabet[:, None] - alphabet).fill_diagonal_(torch.inf).min().clamp_max(4)
    return (squared(ratios[..., None] - alphabet).amin(-1).mean() / spacing).item()


def other_format(sent: Tensor, own: Constellation, pilots: Mapping[int, complex]) -> str | None:
    """In words, what fits far better than these pilots and the `own` points.

    `sent` [users, M, J] holds the active users' rows of X in the frame's first slots.
    """
    first = min(pilots)
    if first >= sent.shape[2]:
        return None
    slots = [first, *data_slots(pilots, sent.shape[2])]
    sent = sent[..., slots] / sent.new_tensor([pilots[first], *[1] * len(slots[1:])])
    if len(sent) * (sent.shape[2] - 1) < MIN_RATIOS:
        return None
    given = _misfit(sent, 0, own.points)
    for name, points in _candidates(own):
        misfits = [_misfit(sent, slot, points) for slot in range(sent.shape[2])]
        fitting = [slot for slot, misfit in enumerate(misfits) if misfit < min(CLOSE, given / CLEARLY)]
        if fitting and given > CLOSE / CLEARLY:
            slot = slots[fitting[0]]
            where = f"the pilot seems to be in slot {slot}, counted from 0 (--pilot-slot {slot})" * (
                fitting[0] > 0
            )
            return " and ".join(filter(None, [where, name and f"the data seem to be {name}"]))
    return None
