"""What training minimises."""

from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.detector.observation import from_antennas, squared
from unrolled.link.frames import FadingFrames, Frames
from unrolled.link.transmit.constellation import Constellation

SOFT_CAP = 10.0  # nats; beyond it one confidently wrong frame would drown the batch's gradient
LOSS_FLOOR = 1e-3  # an error-free batch has nothing to teach
CHANNEL_SHARE = 0.3  # of a pilot receiver's loss
SOFTNESS = 0.1  # of a soft decision, in squared distances between the two closest symbols


class Target(NamedTuple):
    """The truth in the layers' layout, for a slab's `loss`.

    Attributes:
        symbols: [2, K, J, F]. With unknown channels X in the observation's unit, [2M, K, J, F].
        indices: [K, J, F]: 0 for silence, else 1 + the point's position.
        weight: [F]: in proportion to 1/σ², with a mean of 1.
        alphabet: [Q + 1, 2].
        temperature: Of a soft decision.
    """

    symbols: Tensor
    indices: Tensor
    weight: Tensor
    alphabet: Tensor
    temperature: Tensor

    @classmethod
    def of(
        cls, frames: Frames | FadingFrames, constellation: Constellation, unit: Tensor | None = None
    ) -> "Target":
        # Errors scale with the noise, so unweighted, the noisiest frames would take over.
        noise_var = frames.y.new_ones(len(frames.y)).real if frames.noise_var is None else frames.noise_var
        weight = noise_var.min() / noise_var
        symbols = from_antennas(frames.sent.movedim(0, -1)) / (1 if unit is None else unit)
        alphabet = torch.view_as_real(constellation.alphabet(frames.symbols.dtype, symbols.device))
        closest = min(abs(a - b) for a, b in combinations((0, *constellation.points), 2))
        temperature = SOFTNESS * symbols.new_tensor(closest).square()
        return cls(
            symbols,
            frames.indices.permute(1, 2, 0).contiguous(),
            weight / weight.mean(),
            alphabet,
            temperature,
        )


def squared_error(mean: Tensor, target: Target) -> Tensor:
    """Each frame's: [2, K, J, F] to [F]."""
    return (mean - target.symbols).square().mean(dim=(1, 2)).sum(0) * target.weight


def soft_errors(mean: Tensor, target: Target) -> Tensor:
    """A smooth SER of nearest-point decisions: [2, K, J, F] to [F]."""
    distances = (mean - target.alphabet[..., None, None, None]).square().sum(1)
    own = (mean - target.symbols).square().sum(0)
    # Bounded, so that a diverging frame cannot overflow.
    rivals = ((own - distances) / target.temperature).clamp_max(20).exp().sum(0)
    return (1 - 1 / rivals).mean(dim=(0, 1)) * target.weight


def _relative(frame_losses: Tensor) -> Tensor:
    """A logarithm, so that easy and hard scenarios count alike: by their relative gain."""
    return torch.log(frame_losses.mean() + LOSS_FLOOR)


def estimate_loss(mean: Tensor, target: Target) -> Tensor:
    """For means [D, K, J, F]. The squared error alone would shrink them until more round to silence."""
    if len(mean) == 1:
        mean = torch.cat([mean, torch.zeros_like(mean)])
    return (_relative(squared_error(mean, target)) + _relative(soft_errors(mean, target))) / 2


def cross_entropy_loss(log_odds: Tensor, point_logs: Tensor, target: Target) -> Tensor:
    """For the log odds of activity [K, J, F] and the points' log probabilities if active [Q, K, J, F]."""
    active = target.indices > 0
    points = torch.arange(1, len(point_logs) + 1, device=active.device).view(-1, 1, 1, 1)
    of_point = (point_logs * (target.indices == points)).sum(0)
    surprise = functional.softplus(torch.where(active, -log_odds, log_odds)) - of_point
    return _capped(surprise)


def _capped(surprise: Tensor) -> Tensor:
    return _relative(SOFT_CAP * torch.log1p(surprise / SOFT_CAP).mean(dim=(0, 1)))


def activity_loss(log_odds: Tensor, target: Target) -> Tensor:
    """The cross-entropy of activity, for its log odds [K, J or 1, F]."""
    return _capped(functional.softplus(torch.where(target.indices > 0, -log_odds, log_odds)))


def relative_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The squared error over the truth's energy, as a logarithm. A batch of silence teaches nothing."""
    energy = squared(truth).sum()
    return _relative(squared(estimate - truth).sum() * (energy > 0) / torch.where(energy > 0, energy, 1))
