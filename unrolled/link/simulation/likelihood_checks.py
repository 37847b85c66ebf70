"""What `parts.check` asks of a likelihood. It needs no density: the slope at a variance of 0 gives that."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError
from unrolled.link.channels.models import complex_normal
from unrolled.link.simulation.noise import GaussianNoise, as_likelihood

NOISE_VAR = 0.1  # of one part, where z has 0.5
INTEGRATED, SIMULATED = 12, 40_000  # samples
POINTS, REACH = 161, 7.0  # of the grid along each part of z, and its half width in standard deviations
TOLERANCE, CHANCE = 0.02, 5.0  # of the typical value, and standard errors


def _parts(values: Tensor) -> Tensor:
    """Complex [1, N, 1] as one frame of a call, [2, M, N, J, F]."""
    return torch.view_as_real(values.to(torch.complex128)).movedim(-1, 0)[..., None].contiguous()


def _simulates(noise: Any) -> bool:
    has_a_call = (
        type(noise).forward is not nn.Module.forward if isinstance(noise, nn.Module) else callable(noise)
    )
    return has_a_call and not getattr(noise, "learn", False)


def _draw(noise: Any, count: int, variance: float, noise_var: float = NOISE_VAR) -> tuple[Tensor, Tensor]:
    """y, and the mean around which each part of its z has this variance."""
    generator = torch.Generator().manual_seed(0)
    mean, error = (complex_normal((1, count, 1), power, generator) for power in (1, 2 * variance))
    simulate = noise if _simulates(noise) else GaussianNoise()
    return _parts(simulate(mean + error, torch.tensor([2 * noise_var]), generator)), _parts(mean)


def _score(noise: Any, y: Tensor, mean: Tensor, variance: float, noise_var: float = NOISE_VAR) -> Tensor:
    """The slope and the curvature, stacked."""
    prepared = noise.prepare(y.expand_as(mean).contiguous())
    found = noise.score(prepared, mean, torch.full_like(mean, variance), mean.new_tensor([noise_var]))
    if not (isinstance(found, tuple | list) and len(found) == 2 and all(map(torch.is_tensor, found))):
        raise InputError("score must return two tensors: the slope, and minus the curvature")
    return torch.stack([values.expand_as(mean) for values in found])


def shapes(noise: Any) -> None:
    as_likelihood("it", noise)
    y, mean = _draw(noise, INTEGRATED, 0.1)
    if _score(noise, y.float(), mean.float(), 0.1).dtype != torch.float32:
        raise InputError("score must keep the precision of its arguments")


def finite(noise: Any) -> None:
    for noise_var in (5e-7, 5.0):
        y, mean = (values.float() for values in _draw(noise, 200, 0.1, noise_var))
        for variance in (0, 1e-6, 100):
            if not _score(noise, y, mean, variance, noise_var).isfinite().all():
                raise InputError(f"score is NaN or infinite at {variance=:g} and {noise_var=:g}, in float32")


def integral(noise: Any) -> None:
    """Check the score against the posterior moments of z, integrated over a grid of both parts."""
    for variance in (0.05, 0.3):
        y, mean = _draw(noise, INTEGRATED, variance)
        line = torch.linspace(-REACH, REACH, POINTS, dtype=torch.float64) * variance**0.5
        offsets = torch.stack(torch.meshgrid(line, line, indexing="ij"))[:, None, None]  # [2, 1, 1, P, P]
        slopes = _score(noise, y, mean + offsets.flatten(3)[..., None], 0)[0].view(2, 1, -1, POINTS, POINTS)

        # ln p(y | z) but for a constant: along the real part on the grid's middle line, and from there across
        def along(values: Tensor, dim: int, step: float = float(line[1] - line[0])) -> Tensor:
            sums = (values.cumsum(dim) - values / 2) * step
            return sums - sums.narrow(dim, POINTS // 2, 1)

        logs = along(slopes[0, ..., POINTS // 2, None], -2) + along(slopes[1], -1)
        weights = (logs - offsets.square().sum(0) / (2 * variance)).flatten(2).softmax(2)
        shift, square = ((weights * values.flatten(3)).sum(3) for values in (offsets, offsets.square()))
        expected = shift / variance, (1 - (square - shift.square()) / variance) / variance
        found = _score(noise, y, mean, variance)[..., 0, 0]
        for name, given, wanted in zip(("slope", "curvature"), found, expected, strict=True):
            if (gap := (given - wanted).abs().max() / wanted.square().mean().sqrt()) > TOLERANCE:
                raise InputError(
                    f"its {name} at {variance=:g} is off by {gap:.0%} of the typical one, against numerical "
                    "integration of its own slope at a variance of 0"
                )


def simulation(noise: Any) -> None:
    """On samples that it draws itself, the slope has the mean 0, and its mean square is the curvature's."""
    if not _simulates(noise):
        return
    slope, curvature = _score(noise, *_draw(noise, SIMULATED, 0.05), 0.05)
    for values in (slope, slope.square() - curvature):
        if values.mean().abs() > CHANCE * values.std() / SIMULATED**0.5:
            raise InputError("its score is not that of the noise that it simulates")


LIKELIHOOD_CHECKS: dict[str, Callable[[Any], None]] = {
    test.__name__: test for test in (shapes, finite, integral, simulation)
}
