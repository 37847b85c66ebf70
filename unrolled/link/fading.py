"""Links whose receiver knows the users' codes S but not their fading: Y = SX + W at each antenna."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_choice, require_count, require_number
from unrolled.link import channels, codes
from unrolled.link.base import Link, Span
from unrolled.link.channels import ChannelSet
from unrolled.link.frames import DATA, PILOTS, FadingFrames
from unrolled.link.seeds import uniform


@dataclass(frozen=True)
class FadingScenario(Link):
    """A link with unknown Rayleigh fading at M antennas; docs/unknown-channels.md explains every field.

    With the `payload` "pilots", an active user sends the symbol 1, and the fading is new in every slot.
    With "data", activity and fading hold for a frame, and only slot 0 carries the symbol 1.
    """

    max_batch = 32

    users: int = 200
    p_active: Span = 0.1
    snr_db: Span = 10.0
    payload: str = PILOTS
    antennas: int = 4
    codes: str | ChannelSet = "random-phase"
    power_spread_db: float = 0.0
    cell_radius: float | None = None
    min_distance: float = 50.0
    loss_at_1km_db: float = 128.1
    loss_per_decade_db: float = 36.7
    shadowing_db: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("payload", self.payload, (PILOTS, DATA))
        require_count("antennas", self.antennas)
        if not isinstance(self.codes, ChannelSet):
            require_choice("codes", self.codes, codes.FAMILIES)
            codes.require_possible(self.codes, self.chips, self.users)
        require_number("power_spread_db", self.power_spread_db, 0, 100)
        require_number("shadowing_db", self.shadowing_db, 0, 20)
        require_number("min_distance", self.min_distance, 1)
        require_number("loss_at_1km_db", self.loss_at_1km_db, 0, 160)
        require_number("loss_per_decade_db", self.loss_per_decade_db, 0, 50)
        if self.cell_radius is not None:
            require_number("cell_radius", self.cell_radius, self.min_distance, 1e5)
        if self.payload == DATA and self.pattern.p_off:
            raise InputError("with data, activity holds for a whole frame: set activity to full or fixed")
        if self.payload == DATA and self.slots < 2:
            raise InputError("with data, slots must be at least 2: slot 0 is the pilot")

    @property
    def link_kind(self) -> str:
        return self.payload

    @property
    def bytes_per_frame(self) -> int:
        return 32 * (self.chips * self.users + self.antennas * (self.chips + self.users) * self.slots)

    def path_gain(self, metres: Tensor) -> Tensor:
        """The mean power at these distances, [...] to [...]."""
        return 10 ** (-(self.loss_at_1km_db + self.loss_per_decade_db * torch.log10(metres / 1000)) / 10)

    @property
    def _full_power(self) -> float:
        edge = torch.tensor(self.cell_radius or math.nan, dtype=torch.float64)
        gain = 1.0 if self.cell_radius is None else self.path_gain(edge).item()
        return (
            self.users * self._entry_power * gain * (self.constellation.energy if self.payload == DATA else 1)
        )

    def draw(self, frames: int, seed: int = 0, stream: str = "test", index: int = 0) -> FadingFrames:
        """Batch number `index` of a stream ("train", "validation" or "test"), in complex64.

        Returns y [frames, M, N, J], codes [frames or 1, N, K], noise_var [frames], gains [frames, K],
        symbols [frames, K, J], and channel: [frames, M, K, J] for pilots, [frames, M, K] for data.
        """
        generator, p_active, noise_var, indices = self._begin(frames, seed, stream, index)
        symbols = self.constellation.alphabet().take(indices)
        pilots = self.slots if self.payload == PILOTS else 1
        symbols[..., :pilots] = indices[..., :pilots] > 0
        gains = self._draw_gains(frames, generator)
        fading = channels.complex_normal((frames, self.antennas, self.users, pilots), 1, generator)
        fading *= gains.sqrt()[:, None, :, None]
        noise = channels.complex_normal((frames, self.antennas, self.chips, self.slots), 1, generator)
        if isinstance(self.codes, ChannelSet):
            matrices = self.codes.draw(frames, stream, generator)
        else:
            matrices = codes.draw(self.codes, frames, self.chips, self.users, generator)
        y = spread(matrices, fading * symbols[:, None]) + noise_var.sqrt().view(-1, 1, 1, 1) * noise
        fading = fading if self.payload == PILOTS else fading[..., 0]
        return FadingFrames(y, matrices, noise_var, gains, symbols, indices, fading, p_active)

    def _draw_gains(self, frames: int, generator: torch.Generator) -> Tensor:
        gains = torch.ones(frames, self.users, dtype=torch.float32)
        if self.power_spread_db:
            gains *= channels.user_gains(frames, self.users, self.power_spread_db, generator).square()
        if self.cell_radius is not None:
            areas = self.min_distance**2, self.cell_radius**2
            gains *= self.path_gain(
                (areas[0] + (areas[1] - areas[0]) * uniform(gains.shape, generator)).sqrt()
            )
        if self.shadowing_db:
            gains *= 10 ** (torch.empty_like(gains).normal_(0, self.shadowing_db, generator=generator) / 10)
        return gains


def spread(codes: Tensor, sent: Tensor) -> Tensor:
    """SX without a copy of S for each antenna: [F or 1, N, K] and [F, M, K, J] to [F, M, N, J]."""
    return torch.einsum("fnk,fmkj->fmnj", codes, sent).contiguous()
