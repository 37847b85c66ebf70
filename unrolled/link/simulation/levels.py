"""Measuring a piece's mean power, so that the SNR is the one that was asked for whatever the piece draws."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

CHANCE, SURE = 4.0, 3.0  # standard errors: of a gap that may be chance, and of the stated range
AIM, TOLERANCE = 10**0.02 - 1, 10**0.05 - 1  # 0.2 dB ends the measuring, and 0.5 dB must be reached
MIN_SAMPLES = 8
MIN_ROUNDS, MAX_ROUNDS, MAX_ENTRIES = 4, 256, 2**26


class Level(NamedTuple):
    """A piece's mean power over the nominal one.

    Attributes:
        margin: The true value lies within a factor of 1 + this.
    """

    value: float = 1.0
    margin: float = 0.0

    @property
    def is_known(self) -> bool:
        return self.margin <= TOLERANCE

    def range_in_db(self) -> str:
        middle, half = (10 * math.log10(factor) for factor in (self.value, 1 + self.margin))
        return f"{middle - half:+.1f} to {middle + half:+.1f} dB"


def _mean_and_error(powers: Tensor) -> tuple[float, float]:
    return powers.mean().item(), powers.std().item() / len(powers) ** 0.5 if len(powers) > 1 else 0.0


def _figure(mean: float, allowance: float, nominal: float) -> float:
    """Rounded, so that every processor finds the same."""
    return nominal if abs(mean - nominal) <= allowance + 1e-5 * nominal else float(f"{mean:.4g}")


def _powers(values: Tensor) -> Tensor:
    return torch.view_as_real(values.to(torch.complex128)).square().flatten(1).mean(1) * 2


@torch.no_grad()
def measure_level(draw: Callable[[int], Tensor], nominal: float, is_slow: bool = False) -> Level:
    """`draw` gives the piece's frames [F or 1, ...] for a round's number. Heavy tails take many rounds."""
    values = draw(0)
    powers = _powers(values)
    mean, error = _mean_and_error(powers)
    first = _figure(mean, CHANCE * error, nominal) if mean else 0.0
    rounds = MIN_ROUNDS if is_slow else min(MAX_ROUNDS, max(MIN_ROUNDS, MAX_ENTRIES // values.numel()))
    for number in range(1, rounds):
        if len(powers) >= MIN_SAMPLES and CHANCE * error < AIM * mean:
            break
        powers = torch.cat([powers, _powers(draw(number))])
        mean, error = _mean_and_error(powers)
    if not mean:
        return Level(0.0)
    allowance = max(AIM * mean, 2 * error) if SURE * error <= TOLERANCE * mean else 0.0
    value = (
        first if abs(first - mean) <= allowance else _figure(mean, min(allowance, CHANCE * error), nominal)
    )
    return Level(value / nominal, SURE * error / mean)
