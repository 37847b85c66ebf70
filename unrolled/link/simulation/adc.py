"""An analogue-to-digital converter: its simulation, and its likelihood."""

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_count, require_number
from unrolled.link.simulation.noise import GaussianNoise

MAX_BITS = 16
OPEN_END = 1e6  # steps
# In standard deviations. Within these bounds float32 holds the tails, and their differences.
DEEP_INSIDE, FAR_OUTSIDE, FAR_EDGE, NARROWEST = -6.0, 10.0, 12.5, 0.05


@cache
def best_step(bits: int) -> float:
    """The step of the uniform quantiser with the least squared error on N(0, 1)."""
    steps = torch.logspace(-0.05, 1.05, 2000, dtype=torch.float64)[:, None] * 2 / 2**bits
    steps = steps[:: 1 + 2**bits // 512]
    edges = torch.arange(2 ** (bits - 1), dtype=torch.float64) * steps
    levels, above, density = edges + steps / 2, torch.special.ndtr(-edges), torch.exp(-edges.square() / 2)
    shares, means = (-tail.diff(append=0 * steps) for tail in (above, density / math.sqrt(2 * math.pi)))
    return steps[(levels * (levels * shares - 2 * means)).sum(1).argmin()].item()


def truncated_moments(near: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of N(0, 1) within [near, near + width], and 1 minus its variance. The cell's middle is ≥ 0."""
    widening = (NARROWEST - width).relu()
    near, width = near - widening / 2, width + widening
    beyond = (near - FAR_OUTSIDE).relu()  # so far out, the moments only move along with the cell
    near = near.clamp(DEEP_INSIDE, FAR_OUTSIDE)
    edges = torch.stack([near, (near + width).clamp_max(FAR_EDGE)])
    above_near, above_far = torch.erfc(edges / math.sqrt(2))
    at_near, at_far = torch.exp(-edges.square() / 2) * (math.sqrt(2 / math.pi) / (above_near - above_far))
    mean = at_near - at_far
    return mean + beyond, (mean * (mean - near) + (edges[1] - near) * at_far).clamp(0, 1)


@dataclass(frozen=True)
class Adc(GaussianNoise):
    """Gaussian noise, and then a uniform quantiser on the real and on the imaginary part.

    As a link's `noise` it simulates that. As a detector's, each value of y stands for the middle of its cell,
    and the outermost cells are open. The levels are ±1/2, ±3/2, ... steps, or whole steps as in two's
    complement. σ² is the thermal noise alone, in the units of y.

    Args:
        bits: The resolution of the real part, and again of the imaginary part.
        step: From one level to the next. By default a link takes the best for each frame's power, and a
            detector finds it in each frame.

    Example:
        >>> import unrolled
        >>> adc = unrolled.Adc(bits=2)
        >>> y, h, noise_var, sent = unrolled.Scenario(snr_db=20, noise=adc).draw(1)[:4]
        >>> out = unrolled.load("ep-bpsk")(y, h, noise_var, noise=adc)
        >>> len(y.real.unique()), bool((out.symbols == sent).all())
        (4, True)
    """

    bits: int = 4
    step: float | None = None

    def __post_init__(self) -> None:
        require_count("bits", self.bits)
        require_number("bits", self.bits, 1, MAX_BITS)
        if self.step is not None:
            require_number("step", self.step, 0, ends="()")

    def receive(self, y: Tensor) -> Tensor:
        reals, top = torch.view_as_real(y.detach()), 2 ** (self.bits - 1)
        step = (
            best_step(self.bits)
            * reals.double().square().mean(tuple(range(1, reals.ndim)), keepdim=True).sqrt()
        )
        step = step if self.step is None else torch.full_like(step, self.step)
        step = step.to(reals).clamp_min(torch.finfo(reals.dtype).tiny)
        rounded = torch.view_as_complex(((reals / step).floor().clamp(-top, top - 1) + 0.5) * step)
        return rounded + (y - y.detach())  # gradients pass as if nothing were rounded

    def _found_step(self, y: Tensor) -> Tensor:
        """Each frame's, [F]: the smallest gap between two of its values, or between one and its negative."""
        values = y.flatten(0, -2).sort(0).values
        gaps, peak = torch.cat([values.diff(dim=0), 2 * values.abs()]), values.abs().amax(0)
        is_a_gap = gaps > peak / 2 ** (self.bits + 1)  # and no rounding
        return gaps.where(is_a_gap, math.inf).amin(0).where(peak > 0, 1)

    def prepare(self, y: Tensor) -> Tensor:
        """The lower and the upper edge of each sample's cell, [2, 2, ..., F]."""
        step, top = self._found_step(y.detach()) if self.step is None else self.step, 2 ** (self.bits - 1)
        levels, slack = y / step, 0.25 + 2e-6 * top**2  # a step that is found has y's rounding
        is_in_range = (levels > -top - slack) & (levels < top - 0.5 + slack)
        if not (y.is_meta or is_in_range.all()):
            raise InputError(
                f"y does not come from an ADC with {self.bits} bits"
                f"{f' and a step of {self.step:g}' if self.step else ''}: it has more levels, or an offset"
            )
        below = torch.where(levels < 0.75 - top, OPEN_END, 0.5)
        above = torch.where(levels > top - 1.25, OPEN_END, 0.5)
        return torch.stack([y - below.to(y) * step, y + above.to(y) * step])

    def score(self, y: Tensor, mean: Tensor, variance: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        (lower, upper), total = y, variance + noise_var
        deviation, to_lower, to_upper = total.sqrt(), lower - mean, mean - upper
        width = torch.minimum(upper - lower, 2 * FAR_EDGE * deviation) / deviation
        shift, narrowing = truncated_moments(torch.maximum(to_lower, to_upper) / deviation, width)
        return torch.where(to_lower > to_upper, shift, -shift) / deviation, narrowing / total
