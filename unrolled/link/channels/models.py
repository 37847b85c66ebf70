"""Channels as pieces. Each gives its entries the link's `channel_power`: 1/N in H, and 1 as fading."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import require_number
from unrolled.link.seeds import uniform


def complex_normal(shape: tuple[int, ...], variance: float, generator: torch.Generator) -> Tensor:
    """Independent CN(0, variance) values of the given shape."""
    parts = torch.empty(*shape, 2, dtype=torch.float32)
    return torch.view_as_complex(parts.normal_(0, math.sqrt(variance / 2), generator=generator))


def _correlate(values: Tensor, axis: int, correlation: float) -> Tensor:
    """Independent values get the covariance `correlation`^|n − m| along an axis, in place."""
    line = values.movedim(axis, 0)
    for place in range(1, len(line) if correlation else 0):
        line[place] = correlation * line[place - 1] + math.sqrt(1 - correlation**2) * line[place]
    return values


@dataclass(frozen=True, kw_only=True)
class Rayleigh:
    """Rayleigh fading, which every link has unless it is given another channel.

    Args:
        antenna_correlation: ρ: antennas m and n have the covariance ρ^|m − n|.

    Example:
        >>> import torch
        >>> import unrolled
        >>> fading = unrolled.Rayleigh(antenna_correlation=0.7)
        >>> unrolled.FadingScenario(users=10, antennas=8, channel=fading).draw(1).fading.shape
        torch.Size([1, 8, 10, 6])
    """

    antenna_correlation: float = 0.0

    def __post_init__(self) -> None:
        require_number("antenna_correlation", self.antenna_correlation, -1, 1)

    def __call__(self, link: Any, frames: int, generator: torch.Generator) -> Tensor:
        """H [F, M·N, K] for a `Scenario`. For a `FadingScenario`, [F, M, K, J] or with data [F, M, K]."""
        return link.as_channel(self._draw(link, frames, generator))

    def _draw(self, link: Any, frames: int, generator: torch.Generator) -> Tensor:
        scattered = complex_normal((frames, *link.channel_grid), link.channel_power, generator)
        return _correlate(scattered, 1, self.antenna_correlation)


@dataclass(frozen=True)
class Rician(Rayleigh):
    """Rayleigh fading plus a line of sight, which holds for the frame.

    Each user's comes from a random direction to a line of antennas half a wavelength apart. Its phase is
    random, and where H includes the users' codes, it is so on each chip.

    Args:
        k_factor: The power of the line of sight over that of the rest, not in dB. 0 is Rayleigh fading.
        antenna_correlation: ρ of the rest, as for `Rayleigh`.

    Example:
        >>> import torch
        >>> import unrolled
        >>> unrolled.Scenario(channel=unrolled.Rician(k_factor=10)).draw(2).h.shape
        torch.Size([2, 30, 20])
    """

    k_factor: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("k_factor", self.k_factor, 0)

    def _draw(self, link: Any, frames: int, generator: torch.Generator) -> Tensor:
        scattered, (antennas, chips, users, _) = super()._draw(link, frames, generator), link.channel_grid
        phases = 2 * math.pi * uniform((frames, 1, chips, users, 1), generator)
        directions = math.pi * (uniform((frames, 1, 1, users, 1), generator) - 0.5)
        phases = phases + math.pi * directions.sin() * torch.arange(antennas).view(-1, 1, 1, 1)
        direct = torch.polar(torch.full_like(phases, math.sqrt(self.k_factor * link.channel_power)), phases)
        return (direct + scattered) / math.sqrt(1 + self.k_factor)


def correlated(link: Any, frames: int, generator: torch.Generator) -> Tensor:
    """Rayleigh fading with the covariance `link.correlation`^|n − m| between chips."""
    return link.as_channel(_correlate(Rayleigh()._draw(link, frames, generator), 2, link.correlation))


def multipath(link: Any, frames: int, generator: torch.Generator) -> Tensor:
    """MC-CDMA: a random ±1 code times the response of `link.paths` equal Rayleigh taps."""
    antennas, chips, users, _ = link.channel_grid
    taps = complex_normal((frames, antennas, link.paths, users), 1 / (link.paths * chips), generator)
    codes = 2 * torch.randint(2, (frames, 1, chips, users), generator=generator) - 1
    return (codes * torch.fft.fft(taps, n=chips, dim=2)).flatten(1, 2)


def dft(link: Any, frames: int, generator: torch.Generator) -> Tensor:
    return partial_dft((frames, link.antennas, link.chips, link.users), generator).flatten(1, 2)


def partial_dft(shape: tuple[int, int, int, int], generator: torch.Generator) -> Tensor:
    """N distinct random rows of the K-point DFT, with columns of norm 1, [F, antennas, N, K]."""
    frames, antennas, chips, users = shape
    rows = uniform((frames, antennas, users), generator).argsort(stable=True)[..., :chips]
    steps = torch.arange(users)
    roots = torch.polar(
        torch.full((users,), chips**-0.5, dtype=torch.float64), steps.double() * (-2 * math.pi / users)
    )
    return roots.to(torch.complex64)[rows[..., None] * steps % users]


def user_gains(frames: int, users: int, spread_db: float, generator: torch.Generator) -> Tensor:
    """Amplitudes [F, K] of powers that are uniform in dB over `spread_db` and have a mean of 1."""
    spread = spread_db * math.log(10) / 10
    powers = torch.exp(spread * uniform((frames, users), generator))
    return (powers * spread / math.expm1(spread)).sqrt()
