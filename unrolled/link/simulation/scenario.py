"""A link whose detector is given the channel: Y = HB + W."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_count, require_number
from unrolled.link.channels import models
from unrolled.link.channels.ofdm import OfdmChannel
from unrolled.link.channels.recorded import ChannelSet
from unrolled.link.frames import Frames
from unrolled.link.side_information import KNOWN
from unrolled.link.simulation.pieces import Piece
from unrolled.link.simulation.simulated import Sent, Simulated


@dataclass(frozen=True)
class Scenario(Simulated[Frames]):
    """A simulated uplink whose detector knows the channel: Y = HB + W. The defaults are the paper's link.

    K users spread their symbols B over N chips, for the J slots of a frame. `draw` gives y [F, M·N, J], h [F
    or 1, M·N, K] and symbols [F, K, J]. `activity`, `channel`, `codes` and `noise` also take a *piece*: a
    callable of your own, as docs/guides/links.md describes.

    Args:
        users: K, the users who may send. With a `ChannelSet`, it is taken from that, like `chips`.
        chips: N, the spreading length, such as the number of subcarriers.
        slots: J, the symbols that each user may send in a frame.
        modulation: "bpsk", "qpsk", "16qam", "64qam", or points [Q], which are used at the scale given.
        activity: How users switch on and off. "partial" is the paper's Markov chain. With "full" a user is
            active in all slots or in none, and "fixed" also holds the count at the whole number nearest to
            K·p_a. "burst" gives runs of `burst_length` slots.
        p_active: p_a, the share of users who are active in a slot, or (low, high), from which each frame
            draws uniformly. A value that would need P(off→on) above 1 is refused.
        p_off: P(on→off) from one slot to the next, for "partial".
        burst_length: The slots in a "burst". At least one silent slot follows, and the frame's edges may cut
            it.
        snr_db: The received power in one chip over σ², in dB, or (low, high).
        channel: "iid" Rayleigh entries, "correlated" chips, "multipath", or "dft": N random rows of the
            K-point DFT, new for each frame, with columns of norm 1.
        correlation: ρ, for "correlated": chips n and m have the covariance ρ^|n − m|.
        paths: The equally strong Rayleigh taps of "multipath". A column of H is a random ±1 code times their
            frequency response.
        antennas: M receive antennas, which fade independently and share the codes. Their chips are stacked as
            rows of H and Y, and the SNR is each antenna's.
        power_spread_db: The users' powers are uniform in dB over this width, with a mean of 1. H includes
            them.
        estimate_error: The share of H's power that an MMSE estimate misses. Detectors get the estimate and
            the thermal σ², and bounds get the true H.
        noise: A piece such as `Adc` or `MixtureNoise`. None is Gaussian noise.
        likelihood: What detectors are told of it in training and in studies: "noise" for that piece itself,
            or another `Likelihood`, such as one to be learned. None tells them nothing.
        snr_of: Whose power `snr_db` refers to: "all" active users' in a chip, or one "user"'s for a symbol.
        fixed_noise_var: σ² per complex chip, in place of `snr_db`.
        packet: The `Packet` that each active user sends in a frame. None sends uncoded symbols.
        codes: A family of `Codes` or a piece, which multiplies H chip by chip. By default H includes the
            codes.

    Example:
        >>> import torch
        >>> import unrolled
        >>> frames = unrolled.Scenario(users=40, chips=20, snr_db=9).draw(8)
        >>> frames.y.shape, frames.h.shape, frames.symbols.shape
        (torch.Size([8, 20, 6]), torch.Size([8, 20, 40]), torch.Size([8, 40, 6]))
    """

    link_kind = KNOWN
    holds_its_channel = True
    named_channels: ClassVar[Mapping[str, Piece]] = {
        "iid": models.Rayleigh(),
        "correlated": models.correlated,
        "multipath": models.multipath,
        "dft": models.dft,
    }

    channel: str | Piece = "iid"
    correlation: float = 0.9
    paths: int = 4
    antennas: int = 1
    power_spread_db: float = 0.0
    estimate_error: float = 0.0
    codes: str | Piece | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.channel, ChannelSet) and self.antennas != 1:
            raise InputError("antennas must be 1 with your own channels: stack the antennas' rows in H")
        super().__post_init__()
        require_count("paths", self.paths)
        require_number("correlation", self.correlation, -1, 1)
        require_number("power_spread_db", self.power_spread_db, 0, 100)
        require_number("estimate_error", self.estimate_error, 0, 1, ends="[)")
        for name in ("max_doppler", "max_frequency_offset") if isinstance(self.channel, OfdmChannel) else ():
            if getattr(self.channel, name):
                raise InputError(
                    f"{name} would have no effect, since a Scenario's channel holds for the frame. "
                    "Leave it out, or take a FadingScenario"
                )
        if self.channel == "multipath" and self.paths > self.chips:
            raise InputError(f"paths ({self.paths}) cannot exceed chips ({self.chips})")
        if self.channel == "dft" and self.chips > self.users:
            raise InputError(
                f"channel=dft takes rows of the K-point DFT, so chips ({self.chips}) cannot exceed users"
            )

    @property
    def bytes_per_frame(self) -> int:
        shares_h = isinstance(self.channel, ChannelSet) and len(self.channel.matrices) == 1
        copies = not shares_h or self.power_spread_db or self.estimate_error or self.codes
        return 24 * (bool(copies) * self.rows * self.users + 2 * (self.rows + self.users) * self.slots)

    @property
    def channel_grid(self) -> tuple[int, int, int, int]:
        return self.antennas, self.chips, self.users, 1

    @property
    def channel_power(self) -> float:
        return 1 / self.chips

    def as_channel(self, values: Tensor) -> Tensor:
        """The channel of a piece that serves any link: from [F, M, N, K, 1] to H [F, M·N, K]."""
        return values[..., 0].flatten(1, 2)

    def _channel_shapes(self, frames: int) -> list[tuple[int, ...]]:
        return [(count, self.rows, self.users) for count in (frames, 1)]

    def _received_shape(self, frames: int) -> tuple[int, ...]:
        return frames, self.rows, self.slots

    def _transmit(self, sent: Sent, generator: torch.Generator, stream: str) -> Frames:
        frames = len(sent.symbols)
        add_noise = self._noise(self._received_shape(frames), sent.noise_var, generator)
        true_h = self._matrices("channel", frames, generator, stream)
        if self.codes is not None:  # each chip of a code meets that chip's channel, at every antenna
            codes = math.sqrt(self.chips) * self._matrices("codes", frames, generator, stream)
            true_h = true_h * codes.repeat(1, self.antennas, 1)
        h = true_h
        if error := self.estimate_error:
            # An MMSE estimate: what it misses is uncorrelated with it and has `error` of the power.
            noise = models.complex_normal((frames, self.rows, self.users), self._entry_power, generator)
            h = (1 - error) * true_h + math.sqrt(error * (1 - error)) * noise
        if self.power_spread_db:
            gains = models.user_gains(frames, self.users, self.power_spread_db, generator)[:, None]
            h, true_h = h * gains, true_h * gains
        y = add_noise(true_h[0] @ sent.symbols if len(true_h) == 1 else true_h @ sent.symbols)
        return Frames(y, h, sent.noise_var, sent.symbols, sent.indices, true_h, sent.p_active)
