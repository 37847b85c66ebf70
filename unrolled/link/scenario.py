"""A scenario describes a link and draws frames Y = HB + W from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.checks import InputError, require_choice, require_count, require_length, require_number
from unrolled.link import channels
from unrolled.link.activity import PATTERNS, Activity
from unrolled.link.channels import ChannelSet
from unrolled.link.constellation import Constellation, ConstellationLike
from unrolled.link.seeds import batch_generator, uniform
from unrolled.memory import require_memory

Span = float | Sequence[float]


class Frames(NamedTuple):
    """F frames. A detector is given the first three entries; the rest is the truth."""

    y: Tensor  # [F, N, J]
    h: Tensor  # [F, N, K] as the receiver knows it, or [1, N, K] if all frames share it
    noise_var: Tensor  # [F]
    symbols: Tensor  # [F, K, J], 0 for silence
    indices: Tensor  # [F, K, J] of the symbols in the alphabet, 0 for silence
    true_h: Tensor  # like h
    p_active: Tensor  # [F]


def ends(span: Span) -> tuple[float, float]:
    return (span[0], span[1]) if isinstance(span, Sequence) else (span, span)


def _require_span(name: str, span: Span, low: float, high: float) -> None:
    if isinstance(span, Sequence) and not isinstance(span, str):
        require_length(name, span, 2)
        require_number(name, span[0], low, high)
        require_number(f"the upper end of {name}", span[1], span[0], high)
    else:
        require_number(name, span, low, high)


def _draw_span(span: Span, frames: int, generator: torch.Generator) -> Tensor:
    low, high = ends(span)
    return low + (high - low) * uniform((frames,), generator)


@dataclass(frozen=True)
class Scenario:
    """A link. The defaults are the paper's at 6 dB; docs/scenarios.md explains every field.

    `p_active` and `snr_db` take a number, or a pair from which each frame draws uniformly.
    With a `ChannelSet` as the channel, `users` and `chips` are taken from it.
    """

    users: int = 20
    chips: int = 30
    slots: int = 6
    modulation: ConstellationLike = "bpsk"
    activity: str = "partial"
    p_active: Span = 0.3
    p_off: float = 0.2
    burst_length: int = 3
    snr_db: Span = 6.0
    channel: str | ChannelSet = "iid"
    correlation: float = 0.9
    paths: int = 4
    antennas: int = 1
    power_spread_db: float = 0.0
    estimate_error: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.channel, ChannelSet):
            object.__setattr__(self, "chips", self.channel.matrices.shape[1])
            object.__setattr__(self, "users", self.channel.matrices.shape[2])
            if self.antennas != 1:
                raise InputError("antennas must be 1 with your own channels: stack the antennas' rows in H")
        else:
            require_choice("channel", self.channel, channels.MODELS)
        for name in ("users", "chips", "slots", "burst_length", "paths", "antennas"):
            require_count(name, getattr(self, name))
        require_choice("activity", self.activity, PATTERNS)
        _require_span("p_active", self.p_active, 0, 1)
        _require_span("snr_db", self.snr_db, -100, 150)
        require_number("p_off", self.p_off, 0, 1)
        require_number("correlation", self.correlation, -1, 1)
        require_number("power_spread_db", self.power_spread_db, 0, 100)
        require_number("estimate_error", self.estimate_error, 0, 1, ends="[)")
        if ends(self.p_active)[1] == 0:
            raise InputError("p_active must be above 0: the SNR is defined on the active users' power")
        if self.channel == "multipath" and self.paths > self.chips:
            raise InputError(f"paths ({self.paths}) cannot exceed chips ({self.chips})")
        if self.channel == "dft" and self.chips > self.users:
            raise InputError(
                f"channel=dft takes rows of the K-point DFT, so chips ({self.chips}) cannot exceed users"
            )
        self.pattern.require_possible(ends(self.p_active)[1])
        object.__setattr__(self, "modulation", self.constellation.spec)

    @property
    def constellation(self) -> Constellation:
        return Constellation.of(self.modulation)

    @property
    def pattern(self) -> Activity:
        return Activity.of(self.activity, self.p_off, self.burst_length)

    @property
    def rows(self) -> int:
        """Rows of H and Y: every antenna's chips."""
        return self.antennas * self.chips

    @property
    def bytes_per_frame(self) -> int:
        """Roughly what drawing one frame takes, temporaries included."""
        shares_h = isinstance(self.channel, ChannelSet) and len(self.channel.matrices) == 1
        copies = not shares_h or self.power_spread_db or self.estimate_error
        return 24 * (bool(copies) * self.rows * self.users + 2 * (self.rows + self.users) * self.slots)

    @property
    def _entry_power(self) -> float:
        return self.channel.power if isinstance(self.channel, ChannelSet) else 1 / self.chips

    def active_share(self, p_active: Any) -> Any:
        """`p_active`, or with a fixed count the share of the nearest whole one. A number or a tensor."""
        if not self.pattern.is_counted:
            return p_active
        count = self.users * p_active
        return (
            count.round().clamp_min(1) if isinstance(count, Tensor) else max(1, round(count))
        ) / self.users

    def noise_var(self, p_active: Any, snr_db: Any) -> Any:
        """σ² such that the SNR is the mean received power per chip over σ². Takes numbers or tensors."""
        return self.users * self._entry_power * self.constellation.energy * p_active * 10 ** (-snr_db / 10)

    @property
    def mean_noise_var(self) -> float:
        """σ², averaged over the frames where `p_active` or `snr_db` is a range."""
        low, high = ends(self.snr_db)
        width = (high - low) * math.log(10) / 10
        return self.noise_var(self.active_share(sum(ends(self.p_active)) / 2), low) * (
            -math.expm1(-width) / width if width else 1
        )

    def record(self) -> dict[str, Any]:
        """The settings as plain values, for checkpoints and result files."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in ("p_active", "snr_db"):
            low, high = ends(values[name])
            values[name] = float(low) if low == high else [float(low), float(high)]
        values = {
            name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()
        }
        if isinstance(self.channel, ChannelSet):
            own = self.channel
            values["channel"] = {"source": own.source, "held_out": own.held_out, "power": own.power}
        return values

    def draw(self, frames: int, seed: int = 0, stream: str = "test", index: int = 0) -> Frames:
        """Batch number `index` of a stream ("train", "validation" or "test"), in complex64.

        Returns y [frames, N, J], h [frames, N, K], noise_var [frames], symbols [frames, K, J] and more.
        """
        require_count("frames", frames)
        require_memory(frames * self.bytes_per_frame, f"Drawing {frames} frames")
        generator = batch_generator(seed, stream, index)
        p_active = self.active_share(_draw_span(self.p_active, frames, generator).clamp_min(1e-9))
        noise_var = self.noise_var(p_active, _draw_span(self.snr_db, frames, generator))
        alphabet = self.constellation.alphabet()
        active = self.pattern.draw(p_active, self.users, self.slots, generator)
        indices = torch.randint(1, len(alphabet), active.shape, generator=generator).mul_(active)
        symbols = alphabet.take(indices)
        y = channels.complex_normal((frames, self.rows, self.slots), 1, generator)
        torch.view_as_real(y).mul_(noise_var.sqrt().view(-1, 1, 1, 1))
        h, true_h = self._draw_channel(frames, stream, generator)
        y += true_h[0] @ symbols if len(true_h) == 1 else true_h @ symbols
        return Frames(y, h, noise_var, symbols, indices, true_h, p_active)

    def _draw_channel(self, frames: int, stream: str, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The receiver's estimate of H, and H itself."""
        shape = (frames, self.antennas, self.chips, self.users)
        if isinstance(self.channel, ChannelSet):
            true_h = self.channel.draw(frames, stream, generator)
        elif self.channel == "correlated":
            true_h = channels.correlated(shape, self.correlation, generator).flatten(1, 2)
        elif self.channel == "multipath":
            true_h = channels.multipath(shape, self.paths, generator).flatten(1, 2)
        elif self.channel == "dft":
            true_h = channels.partial_dft(shape, generator).flatten(1, 2)
        else:
            true_h = channels.iid(shape, generator).flatten(1, 2)
        h = true_h
        if error := self.estimate_error:
            # An MMSE estimate: what it misses is uncorrelated with it and has `error` of the power.
            noise = channels.complex_normal((frames, self.rows, self.users), self._entry_power, generator)
            h = (1 - error) * true_h + math.sqrt(error * (1 - error)) * noise
        if self.power_spread_db:
            gains = channels.user_gains(frames, self.users, self.power_spread_db, generator)[:, None]
            h, true_h = h * gains, true_h * gains
        return h, true_h
