"""Packets that start in any slot: where they lie in a frame, and one way to draw them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_count
from unrolled.link.seeds import uniform


def packet_places(active: Tensor, length: int) -> Tensor:
    """Each slot's place in its packet, with 0 for the pilot and −1 for silence, from booleans [..., J].

    A user who is active from the first slot to the last is taken to start in the first.
    """
    slots = torch.arange(count := active.shape[-1], device=active.device)
    first = torch.where(active, 0, slots + 1).cummax(-1).values  # of this slot's stretch of activity
    end = torch.where(active, count, slots).flip(-1).cummin(-1).values.flip(-1)
    if (active & (first > 0) & (end < count) & ((end - first) % length != 0)).any():
        raise InputError(
            f"a user is active for a stretch that is no whole number of packets of {length} slots"
        )
    return torch.where(active, (slots - torch.where((first == 0) & (end < count), end, first)) % length, -1)


def can_be_read(active: Tensor, length: int) -> Tensor:
    """Whether a slot is silent, or in a packet whose pilot lies in the frame. Both are [..., J]."""
    return packet_places(active, length) <= torch.arange(active.shape[-1], device=active.device)


class WholePackets(NamedTuple):
    """The packets that lie inside a frame, P for each user. A user may have fewer that `is_there`."""

    slots: Tensor  # [F, P, K, L]
    is_there: Tensor  # [F, P, K]

    @classmethod
    def of(cls, starts: Tensor, length: int) -> Self:
        """From booleans [F, K, J]."""
        inside = starts[..., : starts.shape[-1] - length + 1]
        first = inside.argsort(dim=-1, descending=True, stable=True)[..., : max(1, int(inside.sum(-1).max()))]
        slots = first.mT[..., None] + torch.arange(length, device=starts.device)
        return cls(slots, inside.gather(-1, first).mT)

    def cut(self, values: Tensor) -> Tensor:
        """The packets' part of values [F, K, J, ...], as [F, P, K, L, ...]. It is 0 where there is none."""
        frames, users = (torch.arange(count, device=values.device) for count in values.shape[:2])
        picked = values[frames.view(-1, 1, 1, 1), users[:, None], self.slots]
        return picked * self.is_there.view(*self.is_there.shape, *[1] * (values.ndim - 2))

    def at_starts(self, values: Tensor, slots: int) -> Tensor:
        """One value for each packet, [F, P, K, ...], in the slot where it starts: [F, K, J, ...]."""
        frame, _, user = self.is_there.nonzero().T
        whole = values.new_zeros(len(values), values.shape[2], slots, *values.shape[3:])
        return whole.index_put((frame, user, self.slots[self.is_there][:, 0]), values[self.is_there])


@dataclass(frozen=True)
class PacketActivity:
    """So many users send one packet each, which starts in any slot that leaves it whole.

    It is for a link with `packet_slots`, where users otherwise send again, and the edges cut packets.

    Args:
        packets: In each frame.

    Example:
        >>> import unrolled
        >>> activity = unrolled.PacketActivity(packets=80)
        >>> link = unrolled.FadingScenario(slots=24, payload="data", packet_slots=6, activity=activity)
        >>> int((link.draw(1).symbols != 0).sum())
        480
    """

    packets: int = 80

    def __post_init__(self) -> None:
        require_count("packets", self.packets)

    def __call__(self, link: Any, frames: int, generator: torch.Generator) -> Tensor:
        """Who is active, [F, K, J]."""
        if not link.packet_slots or self.packets > link.users:
            raise InputError("PacketActivity needs a link with packet_slots, and a user for each packet")
        sends = uniform((frames, link.users, 1), generator).argsort(dim=1, stable=True) < self.packets
        starts = torch.randint(link.slots - link.packet_slots + 1, sends.shape, generator=generator)
        places = torch.arange(link.slots) - starts
        return sends & (places >= 0) & (places < link.packet_slots)
