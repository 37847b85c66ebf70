"""From the noiseless y to y, and what a detector needs to know of that: the likelihood."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.modules import is_our_code
from unrolled.link.channels.models import complex_normal
from unrolled.link.simulation.pieces import describe


class Likelihood:
    """The base of likelihoods: how a received sample y depends on its noiseless value z.

    Write `score`, and give an instance to a detector as `noise`. With a `__call__` like that of
    `GaussianNoise`, the same object is also a link's `noise`.

    Example:
        >>> import unrolled
        >>> from unrolled import parts
        >>> class Offset(parts.Likelihood):  # y = z + 0.3 + 0.3j, and Gaussian noise
        ...     def score(self, y, mean, variance, noise_var):
        ...         precision = 1 / (variance + noise_var)
        ...         return (y - 0.3 - mean) * precision, precision
        >>> parts.check(Offset())
        >>> y, h, noise_var, sent = unrolled.Scenario(snr_db=20).draw(4)[:4]
        >>> out = unrolled.load("ep-bpsk")(y + 0.3 + 0.3j, h, noise_var, noise=Offset())
        >>> bool((out.symbols == sent).all())
        True
    """

    def prepare(self, y: Tensor) -> Tensor:
        """What `score` gets in place of y [2, ..., F]. It is made once for all layers."""
        return y

    def score(self, y: Tensor, mean: Tensor, variance: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of ln p(y | mean) in the mean, and minus its curvature: GAMP's ŝ and v_s.

        Args:
            y: [2, ..., F]: the real parts, and then the imaginary parts, in the units of the call.
            mean: Like y. Before y is seen, each part of z is N(mean, variance).
            variance: Like y. It may be 0.
            noise_var: [F]: of one part, so half of σ².

        Returns:
            Two tensors like y.
        """
        raise NotImplementedError(f"{type(self).__name__} needs score(y, mean, variance, noise_var)")


@dataclass(frozen=True)
class GaussianNoise(Likelihood):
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

    def score(self, y: Tensor, mean: Tensor, variance: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        precision = (variance + noise_var).reciprocal()
        return (y - mean) * precision, precision


def is_known(noise: Any) -> bool:
    """Whether this noise has a likelihood. A subclass of ours that simulates other noise needs its own."""
    if not isinstance(noise, Likelihood):
        return False
    methods = {"score", "__call__", "forward", "draw", "receive"}
    newest = next(kind for kind in type(noise).__mro__ if methods & vars(kind).keys())
    return "score" in vars(newest) or not is_our_code(type(noise).score)


def as_likelihood(name: str, given: Any) -> Likelihood | None:
    """A user's argument, checked. None stands for plain Gaussian noise, which every part takes."""
    if given is None or type(given) is GaussianNoise:
        return None
    if not is_known(given):
        raise InputError(
            f"{name} must be an Adc, a MixtureNoise, or an instance of parts.Likelihood with a score of its "
            f"own; got {describe(given) if callable(given) else repr(given):.60}"
        )
    likelihood: Likelihood = given
    return likelihood
