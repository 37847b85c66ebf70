"""Links whose receiver knows the users' codes S but not their fading: Y = SX + W at each antenna."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_choice, require_count, require_flag, require_number
from unrolled.link.base import Link
from unrolled.link.channels import models
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.channels.recorded import ChannelSet
from unrolled.link.frames import FadingFrames, as_response, received, with_details
from unrolled.link.seeds import uniform
from unrolled.link.side_information import DATA, PILOTS
from unrolled.link.simulation import pieces
from unrolled.link.simulation.pieces import Piece
from unrolled.link.simulation.simulated import Sent, Simulated
from unrolled.link.simulation.spans import Span
from unrolled.link.transmit.pilots import Pilots, as_pilots

WHOLE_FRAMES = "with data and no packet_slots, activity holds for a whole frame"
ONE_MATRIX = "it takes one matrix of codes for all slots"


@dataclass(frozen=True)
class FadingScenario(Simulated[FadingFrames]):
    """A simulated uplink whose receiver knows the users' codes S, but not their fading: Y = SX + W.

    `draw` gives y [F, M, N, J], codes [F or 1, N, K], gains [F, K] and symbols [F, K, J], and the true
    `channel`: [F, M, K, J] for pilots, and [F, M, K] for data. `activity`, `channel`, `codes` and `noise`
    also take pieces of your own, as for `Scenario`.

    Args:
        users: K, the users who may send.
        chips: N, the length of a code, and so the pilot length.
        slots: J, the symbols in a frame.
        modulation: With data: "bpsk", "qpsk", "16qam", "64qam", or points [Q].
        activity: "partial", "full", "fixed" or "burst", as for `Scenario`. With data, it must hold for the
            frame, unless there are `packet_slots`.
        p_active: p_a, the share of users who are active in a slot, or (low, high).
        p_off: P(on→off) from one slot to the next, for "partial".
        burst_length: The slots in a "burst".
        snr_db: The received power in one chip at one antenna over σ², in dB, or (low, high).
        payload: With "pilots", an active user sends the symbol 1, and the fading is new in every slot. With
            "data", the fading holds for a frame, and only the `pilot_slots` carry the symbol 1.
        antennas: M, at the base station.
        codes: A family of `Codes`, or your own in a `ChannelSet`.
        power_spread_db: The users' gains are uniform in dB over this width, with a mean of 1.
        cell_radius: In metres. Users are uniform over the cell, anew in each frame, and the SNR is as if all
            were at its edge. None leaves out path loss.
        min_distance: In metres, from a user to the base station.
        loss_at_1km_db: The path loss at 1 km.
        loss_per_decade_db: What ten times the distance adds to it.
        shadowing_db: The standard deviation of log-normal shadowing.
        noise: A piece such as `Adc` or `MixtureNoise`. None is Gaussian noise.
        likelihood: What detectors are told of it in training and in studies: "noise" for that piece itself,
            or another `Likelihood`, such as one to be learned. None tells them nothing.
        snr_of: Whose power `snr_db` refers to: "all" active users' in a chip, or one "user"'s for a symbol.
        fixed_noise_var: σ² per complex chip, in place of `snr_db`.
        packet: With data: the `Packet` that each active user sends. None sends uncoded symbols.
        channel: "rayleigh" is flat and independent between antennas. `OfdmChannel` has the 3GPP models.
        channel_prior: What the ofdm receivers are given, and yours if it names that argument. By default the
            physical numbers of the `OfdmChannel`, and never the model's own paths.
        pilot_slots: With data: the slots that carry a pilot, by default slot 0. For any others, a receiver of
            your own must take the argument `pilots`.
        codes_by_slot: Whether each slot has codes of its own, [F, J, N, K]. Your receiver must take that too.
        sites: The antennas are shared out over so many access points, which lie anywhere within
            `cell_radius`.
        packet_slots: With data: packets are so many slots long, their pilot first, and start in any slot.
            They are then the bursts of the activity, so users may send again, and the frame's edges cut some.

    Example:
        >>> import torch
        >>> import unrolled
        >>> frames = unrolled.FadingScenario(users=100, chips=20, antennas=8).draw(2)
        >>> frames.y.shape, frames.codes.shape
        (torch.Size([2, 8, 20, 6]), torch.Size([2, 20, 100]))
    """

    max_batch = 32
    holds_its_channel = False
    named_channels: ClassVar[Mapping[str, Piece]] = {"rayleigh": models.Rayleigh()}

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
    channel_prior: ChannelPrior | None = field(default=None, kw_only=True)
    pilot_slots: Sequence[int] | None = field(default=None, kw_only=True)
    codes_by_slot: bool = field(default=False, kw_only=True)
    sites: int = field(default=1, kw_only=True)
    packet_slots: int | None = field(default=None, kw_only=True)

    def _settle_packets(self) -> None:
        require_count("packet_slots", self.packet_slots, least=2)
        require_count("slots", self.slots)
        require_number("packet_slots", self.packet_slots, 2, self.slots)
        if self.payload != DATA or self.pilot_slots is not None:
            raise InputError(
                "packet_slots is for the payload data, with one pilot first: give no pilot_slots"
            )
        if self.packet_slots == self.slots:
            object.__setattr__(self, "packet_slots", None)
        elif self.activity in ("partial", "burst"):
            object.__setattr__(self, "activity", "burst")
            object.__setattr__(self, "burst_length", self.packet_slots)

    def __post_init__(self) -> None:
        if self.packet_slots is not None:
            self._settle_packets()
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
        if self.payload == DATA and self.pattern and self.pattern.p_off and not self.packet_slots:
            raise InputError(f"{WHOLE_FRAMES}: set activity to full or fixed")
        if self.payload == DATA and self.slots < 2:
            raise InputError("with data, slots must be at least 2: slot 0 is the pilot")
        require_flag("codes_by_slot", self.codes_by_slot)
        if not isinstance(self.channel_prior, ChannelPrior | None):
            raise InputError(
                f"channel_prior must be an unrolled.ChannelPrior, got {self.channel_prior!r:.60}"
            )
        if self.pilot_slots is not None:
            if self.payload != DATA or isinstance(self.pilot_slots, Mapping):
                raise InputError("pilot_slots is a list of slots, for the payload data")
            object.__setattr__(self, "pilot_slots", list(self.pilots))
        require_count("sites", self.sites)
        if self.sites > 1 and (
            self.payload == DATA or self.cell_radius is None or self.antennas % self.sites
        ):
            raise InputError(
                "several sites need the payload pilots, a cell_radius, and equally many antennas each"
            )

    @property
    def link_kind(self) -> str:  # type: ignore[override]
        return self.payload

    @property
    def bytes_per_frame(self) -> int:
        is_plain = self._has_flat_piece and not self.codes_by_slot
        by_chip = 1 if is_plain else self.antennas * self.slots
        return 32 * (
            by_chip * self.chips * self.users + self.antennas * (self.chips + self.users) * self.slots
        )

    def path_gain(self, metres: Tensor) -> Tensor:
        """The mean power at these distances, [...] to [...]."""
        return 10 ** (-(self.loss_at_1km_db + self.loss_per_decade_db * torch.log10(metres / 1000)) / 10)

    @property
    def _has_flat_piece(self) -> bool:
        """Whether the fading is known to be the same on all chips."""
        return pieces.is_ours(channel := self.piece("channel")) and not hasattr(channel, "prior")

    @property
    def pilots(self) -> Pilots:
        if self.payload == PILOTS:
            return dict.fromkeys(range(self.slots), 1)
        return as_pilots(self.pilot_slots, self.slots)

    @property
    def common_knowledge(self) -> dict[str, Any]:
        of_piece = ChannelPrior() if self._has_flat_piece else getattr(self.piece("channel"), "prior", None)
        statistics = self.channel_prior or of_piece
        known = super().common_knowledge | ({"codes_by_slot": True} if self.codes_by_slot else {})
        return known | ({"channel_prior": statistics} if isinstance(statistics, ChannelPrior) else {})

    @property
    def channel_grid(self) -> tuple[int, int, int, int]:
        return self.antennas, 1, self.users, self.slots if self.payload == PILOTS else 1

    @property
    def channel_power(self) -> float:
        return 1.0

    @property
    def departures(self) -> dict[str, str]:
        channel = self.piece("channel")
        reason = (
            f"it assumes flat, independent Rayleigh fading, but the channel is {pieces.describe(channel)}"
        )
        of_channel = {} if channel == models.Rayleigh() else {"channel": reason}
        if self.sites > 1:
            of_channel["channel"] = (
                "it assumes the same gains at all antennas, but the link has several sites"
            )
        if self.codes_by_slot:
            of_channel["codes"] = ONE_MATRIX
        return of_channel | super().departures

    @property
    def _symbol_energy(self) -> float:
        edge = torch.tensor(self.cell_radius or math.nan, dtype=torch.float64)
        gain = 1.0 if self.cell_radius is None else self.path_gain(edge).item()
        return gain * (self.constellation.energy if self.payload == DATA else 1)

    def as_channel(self, values: Tensor) -> Tensor:
        """The channel of a piece that serves any link: [F, M, N or 1, K, J or 1], without its spare axes."""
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
        switches = ((symbols != 0) != (symbols[..., :1] != 0)).any()
        if self.payload == DATA and switches and not self.packet_slots:
            name = pieces.name_of(self.piece("activity"))
            raise InputError(f"{WHOLE_FRAMES}, but the activity piece {name} switches")
        gains = self._draw_gains(frames, generator)
        response = as_response(self._matrices("channel", frames, generator, stream))
        response = response * gains.sqrt()[:, :, None, :, None]
        add_noise = self._noise(self._received_shape(frames), sent.noise_var, generator)
        codes = self._draw_codes(frames, generator, stream)
        y = add_noise(received(codes, response * symbols[:, None, None]))
        fading, gains = mean_fading(response, self), gains * self._levels["channel"].value
        means = FadingFrames(
            y, codes, sent.noise_var, gains.mean(1), symbols, sent.indices, fading, sent.p_active
        )
        return with_details(means, response, antenna_gains=gains if self.sites > 1 else None)

    def _draw_codes(self, frames: int, generator: torch.Generator, stream: str) -> Tensor:
        if not self.codes_by_slot:
            return self._matrices("codes", frames, generator, stream)
        return torch.stack(
            [self._matrices("codes", frames, generator, stream) for _ in range(self.slots)], dim=1
        )

    def _distances(self, frames: int, radius: float, generator: torch.Generator) -> Tensor:
        """The users' distances, [F, sites, K].

        One site stands in the middle of the cell, and several anywhere in it.
        """
        if self.sites == 1:
            areas = self.min_distance**2, radius**2
            return (areas[0] + (areas[1] - areas[0]) * uniform((frames, 1, self.users), generator)).sqrt()
        users, sites = (
            torch.polar(radius * uniform(shape, generator).sqrt(), 2 * math.pi * uniform(shape, generator))
            for shape in ((frames, 1, self.users), (frames, self.sites, 1))
        )
        return (users - sites).abs().clamp_min(self.min_distance)

    def _draw_gains(self, frames: int, generator: torch.Generator) -> Tensor:
        """The users' gains, [F, M, K], or [F, 1, K] at one site."""
        gains = torch.ones(frames, self.sites, self.users, dtype=torch.float32)
        if self.power_spread_db:
            amplitudes = models.user_gains(frames, self.users, self.power_spread_db, generator)
            gains *= amplitudes.square()[:, None]
        if self.cell_radius is not None:
            gains *= self.path_gain(self._distances(frames, self.cell_radius, generator))
        if self.shadowing_db:
            gains *= 10 ** (torch.empty_like(gains).normal_(0, self.shadowing_db, generator=generator) / 10)
        return gains if self.sites == 1 else gains.repeat_interleave(self.antennas // self.sites, dim=1)


def mean_fading(response: Tensor, link: Link) -> Tensor:
    """A receiver returns one value for all chips, and with data for all data slots: at best their mean."""
    fading = response.mean(2)
    if not link.data_slots:
        return fading.expand(-1, -1, -1, link.slots)
    is_aligned = fading.shape[3] > 1 and not link.packet_slots
    return (fading[..., link.data_slots] if is_aligned else fading).mean(3)
