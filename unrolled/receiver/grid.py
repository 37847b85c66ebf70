"""How a receiver's layers see a frame's chips and slots: as modes of the channel, with the pilots first.

Mode l of user k is column l·K + k, with the code s_k times that mode. So the linear stages need no change.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.common.tensors import constant
from unrolled.link.channels.modes import Mixture, Modes
from unrolled.link.transmit.pilots import data_slots

ROUNDING = 1e-13
QUIET = 0.2  # of the measured chips' power


class Grid(NamedTuple):
    """A frame's modes and pilots.

    Attributes:
        chips: [N, L, K or 1, F or 1]: the modes over the chips.
        time: [R, 1, K or 1, J, F or 1]: T, the modes over the slots, in `order`, times any pilot.
        order: The slots as the layers have them: the pilots, and then the data by their distance from one.
        symbols: Of the pilots.
        left_out: [F or 1]: the share of the channels' power that the modes miss.
        access_points: M, where the layers' frame m·F + f is antenna m of frame f, with gains of its own.
        offsets: [K, F]: each user's estimated angle from chip to chip, and from slot to slot.
        is_flat: Whether each axis has one mode of ones, whose coefficient is then the channel itself.
        joins_slots: Whether pilots alone are to use `time`. Otherwise each slot's channel is new.
        maps: The prior's `Mixture`, if it has components. The layers then see its beams as their antennas.
            Like every tensor here, each of its own ends in an axis of frames, of 1.
        code_energy: [F], with `maps`: the mean energy of the layers' columns.
        suits_denoiser: False where a slab's own `denoise` is to give way to the mixture's.
    """

    chips: Tensor
    time: Tensor
    order: tuple[int, ...]
    symbols: tuple[complex, ...]
    left_out: Tensor
    access_points: int = 1
    offsets: tuple[Tensor, Tensor] | None = None
    is_flat: bool = False
    joins_slots: bool = False
    maps: Mixture | None = None
    code_energy: Tensor | None = None
    suits_denoiser: bool = True

    @classmethod
    def of(
        cls, modes: Modes, pilots: Mapping[int, complex], like: Tensor, mixture: Mixture | None = None
    ) -> "Grid":
        """A grid with the precision and device of the complex tensor `like`."""
        slots = modes.slots.shape[1]
        data = sorted(
            data_slots(pilots, slots),
            key=lambda slot: min((abs(slot - pilot) for pilot in pilots), default=0),
        )
        order, factors = (*pilots, *data), like.new_tensor([*pilots.values(), *[1] * len(data)])
        time = (
            torch.einsum("fjr->rjf", modes.slots.to(like.dtype).to(like.device)[:, list(order)])
            * factors[:, None]
        )
        # Real modes come with imaginary parts of rounding. Their products are subnormal, which is slow.
        time = torch.view_as_complex(torch.view_as_real(time).hardshrink(ROUNDING))
        chips = torch.einsum("fnl->nlf", modes.chips.to(like.dtype).to(like.device))[:, :, None]
        maps = None
        if mixture is not None:
            dtypes = like.dtype, *[like.real.dtype] * 3
            pairs = zip(mixture, dtypes, strict=True)
            maps = Mixture._make(values.to(dtype).to(like.device)[..., None] for values, dtype in pairs)
        return cls(
            chips,
            time[:, None, None].contiguous(),
            order,
            tuple(pilots.values()),
            modes.left_out.to(like.real.dtype).to(like.device),
            is_flat=maps is None
            and all(basis.shape[-1] == 1 and bool((basis == 1).all()) for basis in modes[:2]),
            maps=maps,
        )

    def without_guards(self, is_empty: Tensor, y: Tensor, noise_var: Tensor | None) -> "Grid":
        """A prior fills in the unmeasured chips, [N]. Where y [F, N, ...] is quiet on one, it is 0 again.

        So a sounder's pilot tones carry data, and guard tones do not.
        """
        is_empty, power = is_empty.to(y.device), y.detach().abs().square().mean(2)
        signal = power if noise_var is None else power - noise_var[:, None]
        typical = (signal * ~is_empty).sum(1, keepdim=True) / (~is_empty).sum()
        is_guard = is_empty & (signal < QUIET * typical)
        return self._replace(chips=self.chips * ~is_guard.T[:, None, None], is_flat=False)

    @property
    def pilots(self) -> int:
        return len(self.symbols)

    @property
    def modes(self) -> int:
        """L."""
        return self.chips.shape[1]

    @property
    def mixture(self) -> Mixture | None:
        return self.maps and Mixture._make(values[..., 0] for values in self.maps)

    @property
    def over_slots(self) -> Tensor:
        """The modes in the frame's order, without the pilots' symbols: [K or 1, F or 1, J, R]."""
        factors = constant((*self.symbols, *[1] * (len(self.order) - self.pilots)), self.time)[:, None]
        return torch.einsum("rkjf->kfjr", self.in_frame_order(self.time[:, 0] / factors))

    def in_beams(self, values: Tensor) -> Tensor:
        """Turn complex values [M, ...] at the antennas into those in the beams."""
        return values if self.mixture is None else torch.tensordot(self.mixture.beams, values, 1)

    def at_antennas(self, values: Tensor) -> Tensor:
        """Turn complex values [M, ...] in the beams into those at the antennas."""
        if self.mixture is None:
            return values
        beams = self.mixture.beams
        return torch.tensordot(beams.mH / beams.abs().square().sum(0)[:, None], values, 1)

    @property
    def noise_gain(self) -> Tensor | float:
        """The beams' mean noise over the antennas'. It is above 1 where they make up for weak radios."""
        return 1.0 if self.mixture is None else self.mixture.beams.abs().square().sum(0).mean()

    def of_pilots(self, values: Tensor) -> Tensor:
        """The pilots' slots of [..., J, F]."""
        return values[..., : self.pilots, :]

    def of_data(self, values: Tensor) -> Tensor:
        return values[..., self.pilots :, :]

    def in_frame_order(self, values: Tensor) -> Tensor:
        """Reorder [..., J, F], so that the slots are as the frame has them."""
        return values[..., sorted(range(len(self.order)), key=self.order.__getitem__), :]

    def by_mode(self, values: Tensor) -> Tensor:
        """Give the modes an axis: [..., L·K, J, F] to [..., L, K, J, F]."""
        return values.unflatten(-3, (self.modes, -1))

    def over_modes(self, values: Tensor) -> Tensor:
        """The sum, from [..., L·K, J, F] to [..., K, J, F]."""
        return values if self.modes == 1 else self.by_mode(values).sum(-4)

    def for_each_mode(self, values: Tensor, users: int = -1) -> Tensor:
        """Repeat for each mode: [..., K or 1, J, F] to [..., L·K, J, F]."""
        values = values.expand(*values.shape[:-3], users, -1, -1)
        return values if self.modes == 1 else values.tile(self.modes, 1, 1)

    def mean_over_chips(self, z: Tensor) -> Tensor:
        """The channel's at the antennas, from its modes: [M, L, K, J, F] to [M, K, J, F]."""
        return self.at_antennas((z * self.chips.mean(0)[:, :, None]).sum(1))

    @property
    def powers(self) -> tuple[Tensor, Tensor]:
        """The modes' mean powers over the slots and over the chips, [R, K or 1, F or 1] and [L, ...]."""
        return self.time[:, 0].abs().square().mean(2), self.chips.abs().square().mean(0)

    def columns(self, codes: Tensor) -> Tensor:
        """Each code times each mode: [G, ..., N, K] to [G or F, ..., N, L·K]."""
        chips = torch.einsum("nlkf->fnlk", self.chips)
        if len(chips) > 1:
            codes = codes.repeat(len(chips) // len(codes), *[1] * (codes.ndim - 1))
        return (codes[..., None, :] * chips[(slice(None), *[None] * (codes.ndim - 3))]).flatten(-2)
