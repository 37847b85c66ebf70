"""What every scenario has: its sizes, its users' activity, and its SNR."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_choice, require_count, require_length, require_number
from unrolled.common.memory import require_memory
from unrolled.link.activity import PATTERNS, Activity
from unrolled.link.channels import ChannelSet
from unrolled.link.constellation import Constellation, ConstellationLike
from unrolled.link.seeds import batch_generator, uniform

Span = float | Sequence[float]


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
class Link:
    """The base of `Scenario` and `FadingScenario`."""

    max_batch: ClassVar[int] = 2048  # the frames that a study draws and detects at once

    users: int = 20
    chips: int = 30
    slots: int = 6
    modulation: ConstellationLike = "bpsk"
    activity: str = "partial"
    p_active: Span = 0.3
    p_off: float = 0.2
    burst_length: int = 3
    snr_db: Span = 6.0

    def __post_init__(self) -> None:
        if self.own_matrices is not None:
            object.__setattr__(self, "chips", self.own_matrices.matrices.shape[1])
            object.__setattr__(self, "users", self.own_matrices.matrices.shape[2])
        for name in ("users", "chips", "slots", "burst_length"):
            require_count(name, getattr(self, name))
        require_choice("activity", self.activity, PATTERNS)
        _require_span("p_active", self.p_active, 0, 1)
        _require_span("snr_db", self.snr_db, -100, 150)
        require_number("p_off", self.p_off, 0, 1)
        if ends(self.p_active)[1] == 0:
            raise InputError("p_active must be above 0: the SNR is defined on the active users' power")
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
        """Every antenna's chips."""
        return getattr(self, "antennas", 1) * self.chips

    @property
    def own_matrices(self) -> ChannelSet | None:
        """The user's channels or codes, which fix K and N."""
        given = (getattr(self, field.name) for field in fields(self))
        return next((value for value in given if isinstance(value, ChannelSet)), None)

    @property
    def bytes_per_frame(self) -> int:
        """Roughly what drawing one frame takes, temporaries included."""
        raise NotImplementedError

    @property
    def _entry_power(self) -> float:
        return 1 / self.chips if self.own_matrices is None else self.own_matrices.power

    @property
    def _full_power(self) -> float:
        """The power in a chip if all users were active."""
        return self.users * self._entry_power * self.constellation.energy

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
        return self._full_power * p_active * 10 ** (-snr_db / 10)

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
        for name, own in values.items():
            if isinstance(own, ChannelSet):
                values[name] = {"source": own.source, "held_out": own.held_out, "power": own.power}
        return values

    def draw(self, frames: int, seed: int = 0, stream: str = "test", index: int = 0) -> Any:
        """Batch number `index` of a stream. Its first three entries are a detector's arguments."""
        raise NotImplementedError

    def _begin(
        self, frames: int, seed: int, stream: str, index: int
    ) -> tuple[torch.Generator, Tensor, Tensor, Tensor]:
        """A batch's generator, and its first draws: p_a [F], σ² [F], and the symbols' indices [F, K, J]."""
        require_count("frames", frames)
        require_memory(frames * self.bytes_per_frame, f"Drawing {frames} frames")
        generator = batch_generator(seed, stream, index)
        p_active = self.active_share(_draw_span(self.p_active, frames, generator).clamp_min(1e-9))
        noise_var = self.noise_var(p_active, _draw_span(self.snr_db, frames, generator))
        active = self.pattern.draw(p_active, self.users, self.slots, generator)
        indices = torch.randint(1, len(self.constellation.points) + 1, active.shape, generator=generator)
        return generator, p_active, noise_var, indices.mul_(active)
