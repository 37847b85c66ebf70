"""The paper's linear stage: one pass of generalised approximate message passing."""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.learned import damp_variance
from unrolled.detector.linear.damped import DampedStage
from unrolled.detector.observation import MAX_NOISE, MIN_NOISE, Observation, multiply
from unrolled.detector.state import Message, Posterior

MIN_PRECISION = 1e-10  # a zero column of H has none
MAX_ESTIMATE = 1e6  # keeps a diverging run finite, so that it can be flagged


def limited(q: Tensor) -> Tensor:
    """Within ±MAX_ESTIMATE. A factor rather than `clamp`, whose mask compiled code is slow to store."""
    return q * (MAX_ESTIMATE / q.detach().abs().clamp_min(MAX_ESTIMATE))


class GampSystem(NamedTuple):
    observation: Observation
    power: Tensor  # |H|², [G, N, K]; for real symbols A², [G, 2N, K]


class Gamp(DampedStage):
    """v_p = |H|²v_b; p = Hb − v_p s; s = (y − p)/(v_p + σ²); 1/v_q = |H|²ᵀ/(v_p + σ²); q = b + v_q Hᴴs."""

    NAME, DEFAULT_STEPS = "gamp", (1.0, 1.0, 1.0)

    def prepare(self, observation: Observation, parts: int) -> GampSystem:
        squares = observation.matrix.chunk(parts, dim=2)[0].square()
        return GampSystem(observation, squares if parts == 1 else torch.add(*squares.chunk(2, dim=1)))

    def forward(self, system: GampSystem, last: Message, posterior: Posterior) -> Message:
        y, matrix = system.observation.y, system.observation.matrix
        mean_step, variance_step, residual_step = self.damping(y)
        mean = torch.lerp(last.input_mean, posterior.mean, mean_step)
        variance = damp_variance(last.input_variance, posterior.variance.mean(0, keepdim=True), variance_step)

        v_p = multiply(system.power, variance)
        v_s = 1 / (v_p + last.noise_var)
        by_part = (-1, *v_p.shape)
        last_residual = last.residual.view(by_part)
        fresh = ((y - multiply(matrix, mean)).view(by_part) + v_p * last_residual) * v_s
        residual = torch.lerp(last_residual, fresh, residual_step).view_as(y)
        v_q = 1 / multiply(system.power.mT, v_s).clamp_min(MIN_PRECISION)[None]
        q = limited(mean + v_q * multiply(matrix.mT, residual).view_as(mean))

        noise_var = last.noise_var
        if system.observation.tracks_noise:
            # At the right σ², s has the variance v_s.
            surprise = fresh.square().mean(dim=(0, 1, 2)) / v_s.mean(dim=(0, 1))
            estimate = (noise_var * surprise).clamp(MIN_NOISE, MAX_NOISE)
            noise_var = system.observation.noise_to_use(estimate, y[..., 0].numel())
        return Message(q, v_q * self.calibration(y), mean, variance, residual, noise_var)
