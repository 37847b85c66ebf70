"""The paper's linear stage, Part 1: one pass of generalised approximate message passing (GAMP).

v_p = |H|²·v_b    p = H·b − v_p·s    v_s = 1/(v_p + σ²)    s = (y − p)·v_s
v_q = 1/(|H|²ᵀ·v_s)    q = b + v_q·Hᴴs

For noise that is not Gaussian, s and v_s are the likelihood's `score` at p and v_p.

The paper gives these no numbers. They are from Rangan, "Generalized approximate message passing for
estimation with random linear mixing" (2011).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.learned import damp_variance
from unrolled.detector.linear import noise
from unrolled.detector.linear.damped import DampedStage
from unrolled.detector.linear.guards import LEAST_CURVATURE
from unrolled.detector.observation import Observation, limited, multiply, over_parts, variance_of
from unrolled.detector.state import Message, Posterior


class GampSystem(NamedTuple):
    observation: Observation
    power: Tensor  # |H|², [G, N, K]; for real symbols A², [G, 2N, K]


def output_step(
    system: GampSystem, b: Tensor, v_b: Tensor, s: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """The new s and v_s: what the estimate b leaves of y, with Onsager's term v_p·s from the last s."""
    y, matrix = system.observation.y, system.observation.matrix
    v_p = multiply(system.power, v_b)
    by_part = (-1, *v_p.shape)  # real and imaginary parts share a variance
    if system.observation.samples is not None:
        p = multiply(matrix, b).view(by_part) - v_p * s.view(by_part)
        s, v_s = system.observation.score(p.view_as(y), v_p.expand_as(p).reshape_as(y), noise_var)
        return s.view(by_part), v_s.view(by_part).mean(0).maximum(LEAST_CURVATURE / (v_p + noise_var))
    v_s = (v_p + noise_var).reciprocal()
    y_minus_p = (y - multiply(matrix, b)).view(by_part) + v_p * s.view(by_part)
    return y_minus_p * v_s, v_s


def input_step(system: GampSystem, b: Tensor, s: Tensor, v_s: Tensor) -> tuple[Tensor, Tensor]:
    """q and v_q: the message CN(b; q, v_q) to each symbol."""
    v_q = variance_of(multiply(system.power.mT, v_s))[None]
    return limited(b + v_q * multiply(system.observation.matrix.mT, s).view_as(b)), v_q


class Gamp(DampedStage):
    """The paper's linear stage: one pass of generalised approximate message passing (GAMP).

    It costs N·K·J, and needs nearly independent entries in H. With steps of 1 it is undamped, as in the
    paper.

    Args:
        damping: The step from old to new messages, in (0, 2). None is 1.
        learn_damping: Whether training moves the steps, which each layer has for itself.
        tie_damping: Whether all layers share one set of steps.
        learn_calibration: Whether each layer learns a factor on its message's variance.

    Example:
        >>> import unrolled
        >>> from unrolled import parts
        >>> detector = unrolled.UnrolledDetector(linear=parts.Gamp(damping=0.5))
        >>> detector.learned_values()["damping_mean/layer_01"]  # doctest: +ELLIPSIS
        0.5...
    """

    NAME, DEFAULT_STEPS = "gamp", (1.0, 1.0, 1.0)
    takes_likelihood = True

    def prepare(self, observation: Observation, parts: int) -> GampSystem:
        squares = observation.matrix.chunk(parts, dim=2)[0].square()
        return GampSystem(observation, squares if parts == 1 else torch.add(*squares.chunk(2, dim=1)))

    def forward(self, system: GampSystem, last: Message, posterior: Posterior) -> Message:
        observation, noise_var = system.observation, last.noise_var
        mean_step, variance_step, residual_step = self.damping(observation.y)
        b = torch.lerp(last.input_mean, posterior.mean, mean_step)
        v_b = damp_variance(last.input_variance, over_parts(posterior.variance)[None], variance_step)

        new_s, v_s = output_step(system, b, v_b, last.residual, noise_var)
        s = torch.lerp(last.residual, new_s.view_as(last.residual), residual_step)
        q, v_q = input_step(system, b, s, v_s)

        if observation.tracks_noise:
            noise_var = noise.from_scaled_residual(observation, noise_var, new_s, v_s)
        return Message(q, v_q * self.calibration(observation.y), b, v_b, s, noise_var)
