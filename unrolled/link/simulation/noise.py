"""From the noiseless y to y."""

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from unrolled.common.checks import require_count, require_number
from unrolled.link.channels.models import complex_normal

MAX_BITS = 16


@dataclass(frozen=True)
class GaussianNoise:
    """White CN(0, σ²) noise, which every link has unless it is given other noise.

    It is called with the noiseless y [F, ...], σ² [F] and a generator, and returns y.

    Example:
        >>> import torch
        >>> import unrolled
        >>> noise, generator = unrolled.GaussianNoise(), torch.Generator().manual_seed(0)
        >>> y = noise(torch.zeros(1, 100, 100, dtype=torch.complex64), torch.tensor([2.0]), generator)
        >>> round(y.var().item())
        2
    """

    def __call__(self, clean: Tensor, noise_var: Tensor, generator: torch.Generator) -> Tensor:
        """Add the noise of variance σ² [F] to the noiseless y [F, ...]."""
        return self.receive(clean + self.draw(tuple(clean.shape), noise_var, generator))

    def draw(self, shape: tuple[int, ...], noise_var: Tensor, generator: torch.Generator) -> Tensor:
        """The noise alone, [F, ...]."""
        noise = complex_normal(shape, 1, generator)
        torch.view_as_real(noise).mul_(noise_var.sqrt().view(-1, *[1] * len(shape)))
        return noise

    def receive(self, y: Tensor) -> Tensor:
        """What the front end makes of the noisy y [F, ...]."""
        return y


@cache
def best_step(bits: int) -> float:
    """The step of the uniform quantiser with the least squared error on N(0, 1)."""
    steps = torch.logspace(-0.05, 1.05, 2000, dtype=torch.float64)[:, None] * 2 / 2**bits
    steps = steps[:: 1 + 2**bits // 512]
    edges = torch.arange(2 ** (bits - 1), dtype=torch.float64) * steps
    levels, above, density = edges + steps / 2, torch.special.ndtr(-edges), torch.exp(-edges.square() / 2)
    shares, means = (-tail.diff(append=0 * steps) for tail in (above, density / math.sqrt(2 * math.pi)))
    return steps[(levels * (levels * shares - 2 * means)).sum(1).argmin()].item()


@dataclass(frozen=True)
class Adc(GaussianNoise):
    """Gaussian noise, and then a uniform quantiser on the real and on the imaginary part.

    Its gain follows each frame's power, and its step is the best for a Gaussian input. A detector is given
    the thermal σ² only, so let it estimate σ² instead.

    Args:
        bits: The resolution of the real part, and again of the imaginary part.

    Example:
        >>> import unrolled
        >>> y = unrolled.Scenario(noise=unrolled.Adc(bits=1)).draw(1).y
        >>> len(y.real.unique())
        2
    """

    bits: int = 4

    def __post_init__(self) -> None:
        require_count("bits", self.bits)
        require_number("bits", self.bits, 1, MAX_BITS)

    def receive(self, y: Tensor) -> Tensor:
        reals, top = torch.view_as_real(y.detach()), 2 ** (self.bits - 1)
        step = (
            best_step(self.bits)
            * reals.double().square().mean(tuple(range(1, reals.ndim)), keepdim=True).sqrt()
        )
        step = step.to(reals).clamp_min(torch.finfo(reals.dtype).tiny)
        rounded = torch.view_as_complex(((reals / step).floor().clamp(-top, top - 1) + 0.5) * step)
        return rounded + (y - y.detach())  # gradients pass as if nothing were rounded
