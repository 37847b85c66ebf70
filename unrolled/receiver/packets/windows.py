"""Moving values between a frame's slots, and windows that the joint slab takes as frames of their own."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled.link.transmit.constellation import Constellation
from unrolled.receiver.grid import Grid


class Windows(NamedTuple):
    """The W windows of L slots that touch a frame. Window w of frame f is the slab's frame w·F + f.

    Attributes:
        slots: [L, W]: the frame's slot at each place of a window, or J where there is none.
        grid: Of one packet, for those W·F frames.
    """

    slots: Tensor
    grid: Grid

    @classmethod
    def of(cls, grid: Grid, slots: int, frames: int, constellation: Constellation) -> Self:
        """With PSK, a packet that lacks its pilot takes its first symbol as one.

        Any point will do, since the channel makes up for it. Without that, its slots would say nothing of
        each other, and each would take up a whole chip.
        """
        length, device = len(grid.order), grid.time.device
        starts, places = torch.arange(1 - length, slots, device=device), torch.arange(length, device=device)
        table, time = starts + places[:, None], grid.time.repeat(1, 1, 1, 1, len(starts))
        if len(constellation.rotations) == len(constellation.points):
            table = torch.where(starts < 0, places[:, None].where(table.flip(0) >= 0, -1), table)
            time[..., 0, : length - 1] *= constellation.points[0] / grid.symbols[0]
        chips = grid.chips if grid.chips.shape[-1] == 1 else grid.chips.tile(len(starts))
        return cls(
            table.where((table >= 0) & (table < slots), slots),
            grid._replace(time=time.repeat_interleave(frames, dim=-1), chips=chips),
        )

    @property
    def length(self) -> int:
        return len(self.slots)

    @property
    def frame_slots(self) -> int:
        return self.slots.shape[1] - self.length + 1

    @property
    def is_heard(self) -> Tensor:
        """Whether a place lies in the frame, [L, W]."""
        return self.slots < self.frame_slots

    def sums(self, by_slot: Tensor) -> Tensor:
        """Each window's sum: [..., J, F] to [..., W, F]."""
        return pad(by_slot, (0, 0, self.length - 1, self.length - 1)).unfold(-2, self.length, 1).sum(-1)

    def covering(self, by_window: Tensor) -> Tensor:
        """Each slot's sum over the windows that cover it: [..., W, F] to [..., J, F]."""
        return by_window.unfold(-2, self.length, 1).sum(-1)


class Chosen(NamedTuple):
    """The K' users that are looked at in each window. User K stands in where a window has fewer.

    Attributes:
        users: [K', W, F].
        places: [K'·L·W, F]: where each of their slots lies among (K + 1)·(J + 1).
        sizes: K and J.
    """

    users: Tensor
    places: Tensor
    sizes: tuple[int, int]

    @classmethod
    def of(cls, users: Tensor, windows: Windows, all_users: int) -> Self:
        places = users[:, None] * (windows.frame_slots + 1) + windows.slots[..., None]
        return cls(users, places.flatten(0, 2), (all_users, windows.frame_slots))

    def of_windows(self, values: Tensor, stand_in: float = 0) -> Tensor:
        """Pick from [..., K or 1, W or 1, F or 1], to [..., K', 1, W·F]."""
        values = values.expand(*values.shape[:-3], self.sizes[0], *self.users.shape[1:])
        padded = pad(values, (0, 0, 0, 0, 0, 1), value=stand_in)
        return padded.gather(-3, self.users.expand(*values.shape[:-3], -1, -1, -1)).flatten(-2)[..., None, :]

    def among_all(self, values: Tensor) -> Tensor:
        """Put [..., K', any, W·F] among all users, with zeros for the others: [..., K, any, W·F]."""
        whole = values.new_zeros(*values.shape[:-3], self.sizes[0] + 1, *values.shape[-2:])
        return whole.scatter(-3, self.users.flatten(1)[:, None].expand_as(values), values)[..., :-1, :, :]

    def from_all(self, values: Tensor) -> Tensor:
        """The way back from `among_all`."""
        users = self.users.flatten(1)[:, None].expand(*values.shape[:-3], -1, *values.shape[-2:])
        return pad(values, (0, 0, 0, 0, 0, 1)).gather(-3, users)

    def of_slots(self, values: Tensor, outside: float = 0, stand_in: float = 0) -> Tensor:
        """Cut [..., K, J, F] into windows, [..., K', L, W·F]."""
        padded = pad(pad(values, (0, 0, 0, 1), value=outside), (0, 0, 0, 0, 0, 1), value=stand_in)
        picked = padded.flatten(-3, -2).gather(-2, self.places.expand(*values.shape[:-3], -1, -1))
        return picked.view(*values.shape[:-3], len(self.users), -1, self.users[0].numel())

    def onto_slots(self, values: Tensor) -> Tensor:
        """Add the windows' values [..., K', L, W·F] up in each slot, [..., K, J, F]."""
        if values.is_complex():
            return torch.complex(self.onto_slots(values.real), self.onto_slots(values.imag))
        (users, slots), lead = self.sizes, values.shape[:-3]
        values = values.reshape(*lead, *self.places.shape)
        total = values.new_zeros(*lead, (users + 1) * (slots + 1), values.shape[-1])
        total.scatter_add_(-2, self.places.expand_as(values), values)
        return total.unflatten(-2, (users + 1, slots + 1))[..., :users, :slots, :]
