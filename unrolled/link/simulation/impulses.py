"""Impulsive noise as a mixture of Gaussians: its simulation, its likelihood, and fitting it to samples."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, as_numbers, require_count, require_flag, require_number
from unrolled.common.tensors import as_dense_tensor, constant
from unrolled.link.seeds import uniform
from unrolled.link.simulation.noise import GaussianNoise, Likelihood

FEWEST_SAMPLES, MOST_SAMPLES = 100, 200_000
# The mean's share of the power. Of n samples, chance puts it above 25/n with a probability of e^-25.
HARMLESS_OFFSET, CHANCE_OFFSET = 0.01, 25
EM_STEPS, CONVERGED = 500, 1e-7  # nats a sample


def _fit(energies: Tensor, components: int) -> tuple[float, Tensor, Tensor]:
    """A mixture's information criterion (BIC), shares and powers, by EM on the samples' energies [S]."""
    floor = energies.median() / math.log(2)
    powers = floor * (energies.max() / floor) ** (torch.arange(components) / components)
    shares, last = (0.1 ** torch.arange(components, dtype=torch.float64)), -math.inf
    for _ in range(EM_STEPS):
        logs = (shares / shares.sum() / powers).log()[:, None] - energies / powers[:, None]
        weights, fit = logs.softmax(0) + 1e-300, float(logs.logsumexp(0).mean())
        shares, powers = weights.mean(1), weights @ energies / weights.sum(1)
        if fit - last < CONVERGED:
            break
        last = fit
    return 2 * components * math.log(len(energies)) - 2 * len(energies) * fit, shares, powers


class MixtureNoise(Likelihood, nn.Module):
    """Impulsive noise: each complex sample is CN(0, power·σ²), with a power that is drawn for it alone.

    It simulates as a link's `noise`, and informs as a detector's. A link's SNR counts σ² only.

    Args:
        shares: The probability of each power. They add up to 1.
        powers: Multiples of σ².
        learn: Whether `train` moves both, where this is a link's `likelihood`.

    Attributes:
        noise_var: After `from_samples`: the σ² of those samples, which is their weakest power.

    Example:
        >>> import unrolled
        >>> noise = unrolled.MixtureNoise(shares=[0.95, 0.05], powers=[1, 100])
        >>> y, h, noise_var, sent = unrolled.Scenario(snr_db=15, noise=noise).draw(4)[:4]
        >>> bool((unrolled.load("ep-bpsk")(y, h, noise_var, noise=noise).symbols == sent).all())
        True
    """

    noise_var: float | None = None

    def __init__(
        self, shares: Sequence[float] = (0.95, 0.05), powers: Sequence[float] = (1, 100), learn: bool = False
    ) -> None:
        super().__init__()
        shares, powers = (getattr(given, "tolist", lambda given=given: given)() for given in (shares, powers))
        count = len(shares) if isinstance(shares, Sequence) else 2
        self.start = tuple(as_numbers("shares", shares, count)), tuple(as_numbers("powers", powers, count))
        for share, power in zip(*self.start, strict=True):
            require_number("each share", share, 0, 1, ends="(]")
            require_number("each power", power, 1e-6, 1e12)
        if not math.isclose(sum(shares), 1, abs_tol=1e-3):
            raise InputError(f"the shares must add up to 1, but give {sum(shares):g}")
        require_flag("learn", learn)
        self.learn = learn
        self.log_factors = nn.Parameter(torch.zeros(2, count)) if learn else None

    @classmethod
    def from_samples(cls, samples: Any, components: int = 3) -> Self:
        """Fit a mixture to samples of the noise alone, as recorded while nobody sends.

        Args:
            samples: Complex, of any shape.
            components: The most. One that the samples do not call for is left out.

        Returns:
            The mixture, whose weakest power is 1. Its `noise_var` is that power in the samples' units.
        """
        require_count("components", components)
        values = as_dense_tensor("samples", samples).detach().cpu().flatten()
        if not values.is_complex():
            raise InputError("the samples must be complex, but have no imaginary parts")
        if len(values) < FEWEST_SAMPLES or not values.isfinite().all():
            raise InputError(f"samples must be at least {FEWEST_SAMPLES} finite values of the noise")
        offset_share = values.mean().abs().square() / values.abs().square().mean()
        if offset_share > max(HARMLESS_OFFSET, CHANCE_OFFSET / len(values)):
            raise InputError("the samples have a DC offset, as unsigned counts do. Subtract their mean")
        energies = values[:: math.ceil(len(values) / MOST_SAMPLES)].to(torch.complex128).abs().square()
        if (energies == 0).double().mean() > 0.01:
            raise InputError("many of the samples are exactly 0. Leave out any padding, or take a finer ADC")
        fits = (_fit(energies, count) for count in range(1, components + 1))
        _, shares, powers = min(fits, key=lambda fit: fit[0])
        powers, order = powers.sort()
        noise = cls(shares[order].tolist(), (powers / powers[0]).tolist())
        noise.noise_var = float(powers[0])
        return noise

    def _components(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The log shares and the powers as they are now, each [C]."""
        logs = constant(self.start, like).log()
        logs = logs if self.log_factors is None else logs + self.log_factors.to(like)
        return logs[0].log_softmax(0), logs[1].exp()

    @property
    def shares(self) -> list[float]:
        """The components' probabilities, as given or as learned."""
        return self._components(torch.zeros(()))[0].exp().tolist() if self.learn else list(self.start[0])

    @property
    def powers(self) -> list[float]:
        """The components' multiples of σ², as given or as learned."""
        return self._components(torch.zeros(()))[1].tolist() if self.learn else list(self.start[1])

    @property
    def description(self) -> str:
        """For labels and records. It stays the same while the mixture is learned."""
        shares, powers = (", ".join(f"{value:.3g}" for value in values) for values in self.start)
        return f"MixtureNoise(shares=[{shares}], powers=[{powers}]{', learn=True' * self.learn})"

    def extra_repr(self) -> str:
        return f"shares={self.shares}, powers={self.powers}"

    def forward(self, clean: Tensor, noise_var: Tensor, generator: torch.Generator) -> Tensor:
        """Add the noise to the noiseless y [F, ...], for σ² [F]."""
        if self.learn:
            raise InputError(
                "a MixtureNoise with learn=True is a belief, so it is a link's likelihood. As the link's "
                "noise, training would just make it quieter"
            )
        noise = GaussianNoise().draw(tuple(clean.shape), noise_var, generator)
        ends = torch.tensor(self.shares[:-1]).cumsum(0)
        component = torch.bucketize(uniform(tuple(clean.shape), generator), ends, right=True)
        return clean + noise * torch.tensor(self.powers).sqrt()[component]

    def score(self, y: Tensor, mean: Tensor, variance: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        log_shares, powers = (values.view(-1, *[1] * y.ndim) for values in self._components(y))
        error, precisions = y - mean, (variance + powers * noise_var).reciprocal()  # by component
        slopes = error * precisions
        weights = (log_shares + (precisions.log() - error * slopes).sum(1, keepdim=True) / 2).softmax(0)
        slope = (weights * slopes).sum(0)
        return slope, (weights * (precisions - (slopes - slope).square())).sum(0)
