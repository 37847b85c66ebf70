"""Links whose receiver knows the users' codes S but not their fading: Y = SX + W at each antenna."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_choice, require_number
from unrolled.link import channels, pieces
from unrolled.link.channel_set import ChannelSet
from unrolled.link.frames import DATA, PILOTS, FadingFrames
from unrolled.link.pieces import Piece
from unrolled.link.seeds import uniform
from unrolled.link.simulated import Sent, Simulated
from unrolled.link.spans import Span


@dataclass(frozen=True)
class FadingScenario(Simulated):
    """A link with unknown fading at M antennas; docs/unknown-channels.md explains every field.

    With the `payload` "pilots", an active user sends the symbol 1, and the fading is new in every slot.
    With "data", activity and fading hold for a frame, and only slot 0 carries the symbol 1.
    `draw` gives y [F, M, N, J], codes [F or 1, N, K], gains [F, K] and symbols [F, K, J], and `channel`:
    [F, M, K, J] for pilots, and [F, M, K] for data. The pieces are as for `Scenario`.
    """

    max_batch = 32
    holds_its_channel = False
    named_channels: ClassVar[Mapping[str, Piece]] = {"rayleigh": channels.Rayleigh()}

    users: int = 200
    p_active: Span = 0.1
    snr_db: Span = 10.0
    payload: str = PILOTS
    antennas: int = 4
    codes: str | Piece = "random-phase"
    power_spread_db: float = 0.0
    cell_radius: float | None = None
    min_distance: float = 50.0
    loss_at_1km_db: float = 128.1
    loss_per_decade_db: float = 36.7
    shadowing_db: float = 0.0
    channel: str | Piece = field(default="rayleigh", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("payload", self.payload, (PILOTS, DATA))
        if self.codes is None or isinstance(self.channel, ChannelSet):
            raise InputError(
                "with unknown channels there must be codes, and a ChannelSet can only be the codes"
            )
        require_number("power_spread_db", self.power_spread_db, 0, 100)
        require_number("shadowing_db", self.shadowing_db, 0, 20)
        require_number("min_distance", self.min_distance, 1)
        require_number("loss_at_1km_db", self.loss_at_1km_db, 0, 160)
        require_number("loss_per_decade_db", self.loss_per_decade_db, 0, 50)
        if self.cell_radius is not None:
            require_number("cell_radius", self.cell_radius, self.min_distance, 1e5)
        if self.payload == DATA and self.pattern and self.pattern.p_off:
            raise InputError("with data, activity holds for a whole frame: set activity to full or fixed")
        if self.payload == DATA and self.slots < 2:
            raise InputError("with data, slots must be at least 2: slot 0 is the pilot")

    @property
    def link_kind(self) -> str:  # type: ignore[override]
        return self.payload

    @property
    def bytes_per_frame(self) -> int:
        by_chip = 1 if pieces.is_ours(self.piece("channel")) else self.antennas * self.slots
        return 32 * (
            by_chip * self.chips * self.users + self.antennas * (self.chips + self.users) * self.slots
        )

    def path_gain(self, metres: Tensor) -> Tensor:
        """The mean power at these distances, [...] to [...]."""
        return 10 ** (-(self.loss_at_1km_db + self.loss_per_decade_db * torch.log10(metres / 1000)) / 10)

    @property
    def pilots(self) -> int:
        return self.slots if self.payload == PILOTS else 1

    @property
    def channel_grid(self) -> tuple[int, int, int, int]:
        return self.antennas, 1, self.users, self.pilots

    @property
    def channel_power(self) -> float:
        return 1.0

    @property
    def departures(self) -> dict[str, str]:
        channel = self.piece("channel")
        reason = (
            f"it assumes flat, independent Rayleigh fading, but the channel is {pieces.describe(channel)}"
        )
        own = {} if channel == channels.Rayleigh() else {"channel": reason}
        if own and self._probe("channel", 2, torch.Generator()).ndim > (4 if self.payload == PILOTS else 3):
            own["flat fading"] = (
                f"it takes one gain for each antenna, but {pieces.describe(channel)} has more"
            )
        return own | super().departures

    @property
    def _symbol_energy(self) -> float:
        edge = torch.tensor(self.cell_radius or math.nan, dtype=torch.float64)
        gain = 1.0 if self.cell_radius is None else self.path_gain(edge).item()
        return gain * (self.constellation.energy if self.payload == DATA else 1)

    def as_channel(self, values: Tensor) -> Tensor:
        """For a piece that serves any link: [F, M, N or 1, K, J or 1], without its spare axes."""
        if values.shape[2] > 1:
            return values
        return values[:, :, 0, :, 0] if values.shape[4] == 1 and self.payload == DATA else values[:, :, 0]

    def _channel_shapes(self, frames: int) -> list[tuple[int, ...]]:
        flat, by_chip = (frames, self.antennas, self.users), (frames, self.antennas, self.chips, self.users)
        return [flat, *((*shape, slots) for shape in (flat, by_chip) for slots in (self.slots, 1))]

    def _received_shape(self, frames: int) -> tuple[int, ...]:
        return frames, self.antennas, self.chips, self.slots

    def _transmit(self, sent: Sent, generator: torch.Generator, stream: str) -> FadingFrames:
        symbols, frames = sent.symbols, len(sent.symbols)
        if self.payload == DATA and ((symbols != 0) != (symbols[..., :1] != 0)).any():
            name = pieces.name_of(self.piece("activity"))
            raise InputError(
                f"with data, activity holds for a whole frame, but the activity piece {name} switches"
            )
        gains = self._draw_gains(frames, generator)
        fading = self._matrices("channel", frames, generator, stream)
        fading = fading[..., None] if fading.ndim == 3 else fading
        fading = (fading[:, :, None] if fading.ndim == 4 else fading) * gains.sqrt()[:, None, None, :, None]
        add_noise = self._noise(self._received_shape(frames), sent.noise_var, generator)
        codes = self._matrices("codes", frames, generator, stream)
        faded = fading * symbols[:, None, None]  # [F, M, N or 1, K, J]
        is_flat = fading.shape[2] == 1
        y = add_noise(
            spread(codes, faded[:, :, 0]) if is_flat else (codes[:, None, :, :, None] * faded).sum(3)
        )
        # A receiver estimates one gain for all chips, and with data for all slots: at best their mean.
        mean = (
            fading.mean(2).expand(-1, -1, -1, self.slots)
            if self.payload == PILOTS
            else fading.mean(dim=(2, 4))
        )
        gains = gains * self._levels["channel"]
        return FadingFrames(y, codes, sent.noise_var, gains, symbols, sent.indices, mean, sent.p_active)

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
