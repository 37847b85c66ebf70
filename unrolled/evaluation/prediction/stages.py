"""The linear stages in the large-system limit, where q is what was sent plus Gaussian noise.

Each works out that noise's true covariance from the population's errors, and v_q from the claimed variances.
The two differ wherever the slab or the chain is not the true prior. All is in real parts, on unit columns.
"""

# mypy: disable-error-code="override"

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.detector.base import LinearStage
from unrolled.detector.linear.guards import LEAST_CURVATURE
from unrolled.detector.linear.vamp import Vamp
from unrolled.detector.state import Message, Posterior
from unrolled.evaluation.prediction.population import Population
from unrolled.evaluation.prediction.spectrum import Spectrum
from unrolled.link.channels.models import complex_normal
from unrolled.link.seeds import batch_generator
from unrolled.link.simulation.noise import Likelihood

MEMORY = 5  # layers, with whose noise a layer's own keeps its covariance
RIDGE, TINY = 1e-5, 1e-30
CHIPS = 2**17  # on which a likelihood is averaged
NUDGE = 0.3  # standard deviations, for a derivative


class System(NamedTuple):
    """A link in the limit.

    Attributes:
        energy: [1, K or 1, 1, F or 1]: of each user's column.
        noise_var: Of one real part.
        noise: The link's piece, and the likelihood that the detector assumes. None if both are Gaussian.
    """

    population: Population
    spectrum: Spectrum
    energy: Tensor
    noise_var: float
    noise: tuple[Callable[..., Tensor], Likelihood] | None
    generator: torch.Generator


class Noise:
    """The noise on q. Damping, and a slab's or a chain's beliefs, meet that of earlier layers again."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.causes: deque[Any] = deque(maxlen=MEMORY)
        self.draws: deque[Tensor] = deque(maxlen=MEMORY)
        self.covariances = torch.zeros(1, 1, 0, 0, dtype=torch.float64)  # [J, F or 1, layers, layers]

    def draw(self, cause: Any, covariance: Callable[[Any, Any], Tensor]) -> Tensor:
        """This layer's, [D, K, J, F]. Two layers' causes give their `covariance`, [J, F or 1]."""
        row = torch.stack([covariance(cause, other) for other in (*self.causes, cause)], dim=-1).double()
        with_earlier, own = row[..., :-1], row[..., -1]
        earlier = self.covariances.expand(*own.shape, -1, -1)
        ridge = torch.diag_embed(RIDGE * earlier.diagonal(dim1=2, dim2=3) + TINY)
        weights = torch.linalg.solve(earlier + ridge, with_earlier)
        fresh = torch.randn(self.system.population.sent.shape, generator=self.system.generator)
        noise = fresh.mul_((own - (weights * with_earlier).sum(-1)).relu().sqrt().float())
        for weight, draw in zip(weights.float().unbind(-1), self.draws, strict=True):
            noise.addcmul_(weight, draw)

        whole = torch.cat([torch.cat([earlier, with_earlier[..., None]], dim=3), row[:, :, None]], dim=2)
        self.covariances = whole[..., -MEMORY:, -MEMORY:]
        self.causes.append(cause)
        self.draws.append(noise)
        return noise


class _InTheLimit(LinearStage):
    """A stage that takes the `System` in place of the observation, which only has the right sizes."""

    takes_antennas = True

    def __init__(self, system: System, stage: Any) -> None:
        super().__init__()
        self.system, self.stage = system, stage

    def prepare(self, observation: Any, parts: int) -> Noise:
        return Noise(self.system)

    def start(self, observation: Any, prior: Posterior) -> Message:
        first: Message = self.stage.start(observation, prior)
        return first._replace(noise_var=torch.full_like(first.noise_var, self.system.noise_var))

    def _error(self, mean: Tensor) -> Tensor:
        return (mean - self.system.population.sent) * self.system.energy.sqrt()

    def _message(self, last: Message, signal: Tensor, noise: Tensor, v_q: Tensor) -> Message:
        energy = self.system.energy
        return last._replace(
            q=signal + noise * energy.rsqrt(), v_q=(v_q.float() / energy).expand_as(signal[:1])
        )


class GampInTheLimit(_InTheLimit):
    """Undamped GAMP on independent entries. With Gaussian noise, q's variance is σ² + load·error."""

    def forward(self, noise: Noise, last: Message, posterior: Posterior) -> Message:
        system = self.system
        mean, load = system.population.mean, system.spectrum.load
        v_p = load * mean(system.energy * posterior.variance)
        if system.noise is not None:
            return self._with_a_likelihood(noise, last, posterior, v_p)
        drawn = noise.draw(
            self._error(posterior.mean), lambda one, other: system.noise_var + load * mean(one * other)
        )
        return self._message(last, system.population.sent, drawn, system.noise_var + v_p)

    def _with_a_likelihood(self, noise: Noise, last: Message, posterior: Posterior, v_p: Tensor) -> Message:
        """Rangan's recursion: a chip's z and p are Gaussian, with the covariances of b and its estimate."""
        system, (slots, frames) = self.system, v_p.shape
        assert system.noise is not None
        (piece, likelihood), mean, load = system.noise, system.population.mean, system.spectrum.load
        sent, error = system.population.sent * system.energy.sqrt(), self._error(posterior.mean)
        power, overlap, missed = (
            load * mean(one * other) for one, other in ((sent, sent), (sent, error), (error, error))
        )
        along = overlap / (power + TINY)

        same_chips, shape = batch_generator(0, "validation", 1), (3, CHIPS // v_p.numel(), slots, frames)
        first, second, nudge = torch.view_as_real(complex_normal(shape, 2, same_chips)).movedim(-1, 1)
        z = power.sqrt() * first
        p = z + along * z + (missed - along * overlap).relu().sqrt() * second
        noise_var = torch.full((frames,), system.noise_var)

        def score(clean: Tensor) -> tuple[Tensor, Tensor]:
            same_noise = batch_generator(0, "validation", 2)
            y = piece(torch.complex(*clean).movedim(-1, 0), 2 * noise_var, same_noise).movedim(0, -1)
            prepared = likelihood.prepare(torch.view_as_real(y).movedim(-1, 0).contiguous())
            return likelihood.score(prepared, p, v_p.expand_as(p), noise_var)

        (slope, curvature), step = score(z), NUDGE * (system.noise_var + missed).sqrt() * nudge.sign()
        v_q = 1 / curvature.expand_as(p).mean(dim=(0, 1)).maximum(LEAST_CURVATURE / (v_p + system.noise_var))
        gain = v_q * ((score(z + step)[0] - score(z - step)[0]) / (2 * step)).mean(dim=(0, 1))
        drawn = noise.draw(v_q * slope, lambda one, other: (one * other).mean(dim=(0, 1)))
        return self._message(last, gain * system.population.sent, drawn, v_q)


class _Solve(NamedTuple):
    error: Tensor  # of the sites' means
    weights: Tensor  # w/g for each eigenvalue, [U, J, F or 1]


class VampInTheLimit(_InTheLimit):
    """VAMP on a rotationally invariant H. The stage makes its own sites, so what it has learned counts."""

    stage: Vamp

    def forward(self, noise: Noise, last: Message, posterior: Posterior) -> Message:
        system = self.system
        mean, strengths = system.population.mean, system.spectrum.strengths.view(-1, 1, 1)
        joined, in_frames = system.population.joined, system.population.in_frames
        site_mean, site_variance = self.stage.sites(
            joined(system.energy),
            Message._make([*map(joined, last[:4]), *last[4:]]),
            Posterior._make([*map(joined, posterior[:2]), *posterior[2:]]),
        )
        site_mean, variance = in_frames(site_mean), site_variance.double()
        weights = 1 / (strengths * variance + system.noise_var)
        seen = (strengths * weights).mean(0)

        def covariance(one: _Solve, other: _Solve) -> Tensor:
            let_through = ((1 - strengths * one.weights) * (1 - strengths * other.weights)).mean(0)
            of_noise = (strengths * one.weights * other.weights).mean(0)
            return let_through * mean(one.error * other.error) + of_noise * system.noise_var

        drawn = noise.draw(_Solve(self._error(site_mean), weights / seen), covariance)
        last = last._replace(input_mean=site_mean, input_variance=site_variance / system.energy)
        return self._message(
            last, system.population.sent, drawn, (1 / seen - variance) * self.stage.calibration(variance)
        )
