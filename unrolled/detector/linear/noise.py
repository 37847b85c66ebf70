"""Estimating σ² inside a linear stage, which the paper does not do. Each estimate is [F]."""

from torch import Tensor

from unrolled.detector.observation import MAX_NOISE, MIN_NOISE, Observation

MIN_FREEDOM = 1e-3


def from_scaled_residual(observation: Observation, last: Tensor, s: Tensor, v_s: Tensor) -> Tensor:
    """GAMP's estimate of σ²: at the right one, its s has the variance v_s."""
    surprise = s.square().mean(dim=(0, 1, 2)) / v_s.mean(dim=(0, 1))
    estimate = (last * surprise).clamp(MIN_NOISE, MAX_NOISE)
    return observation.noise_to_use(estimate, observation.y[..., 0].numel())


def per_degree_of_freedom(error: Tensor, freedom: Tensor) -> tuple[Tensor, Tensor]:
    """What an LMMSE fit leaves of y, over the degrees of freedom that it has not used up, and those."""
    freedom = freedom.clamp_min(MIN_FREEDOM)
    return (error / freedom).clamp(MIN_NOISE, MAX_NOISE), freedom


def from_lmmse_fit(
    observation: Observation, error: Tensor, leverage: Tensor, parts: int
) -> tuple[Tensor, Tensor]:
    """EP's estimate of σ², and its degrees of freedom.

    An unknown's `leverage` [D or 1, K, J, F] is the share of a degree of freedom that it uses.
    """
    used = parts / len(leverage) * leverage.sum(dim=(0, 1, 2))
    return per_degree_of_freedom(error, observation.y[..., 0].numel() - used)
