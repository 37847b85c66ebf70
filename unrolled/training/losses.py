"""What training minimises."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.detector.slabs import ConstellationSlab, Slab
from unrolled.detector.state import Posterior
from unrolled.link.constellation import Constellation
from unrolled.link.scenario import Frames

SOFT_CAP = 10.0  # nats; beyond it one confidently wrong frame would drown the batch's gradient
LOSS_FLOOR = 1e-3  # an error-free batch has nothing to teach
SOFTNESS = 0.1  # of a soft decision, in squared distances between the two closest symbols


class Target(NamedTuple):
    """The truth in the layers' layout."""

    symbols: Tensor  # [2, K, J, F]
    indices: Tensor  # [K, J, F]
    weight: Tensor  # [F]
    alphabet: Tensor  # [M + 1, 2]
    temperature: Tensor

    @classmethod
    def of(cls, frames: Frames, constellation: Constellation) -> "Target":
        # Errors scale with the noise, so unweighted, the noisiest frames would take over.
        weight = frames.noise_var.min() / frames.noise_var
        symbols = torch.view_as_real(frames.symbols).permute(3, 1, 2, 0).contiguous()
        alphabet = torch.view_as_real(constellation.alphabet(device=symbols.device))
        temperature = SOFTNESS * torch.pdist(alphabet).min().square()
        return cls(
            symbols,
            frames.indices.permute(1, 2, 0).contiguous(),
            weight / weight.mean(),
            alphabet,
            temperature,
        )


def squared_error(posterior: Posterior, target: Target) -> Tensor:
    """Each frame's, [F]."""
    return (posterior.mean - target.symbols).square().mean(dim=(1, 2)).sum(0) * target.weight


def soft_errors(posterior: Posterior, target: Target) -> Tensor:
    """A smooth SER of nearest-point decisions, [F]."""
    distances = (posterior.mean - target.alphabet[..., None, None, None]).square().sum(1)
    own = (posterior.mean - target.symbols).square().sum(0)
    # Bounded, so that a diverging frame cannot overflow.
    rivals = ((own - distances) / target.temperature).clamp_max(20).exp().sum(0)
    return (1 - 1 / rivals).mean(dim=(0, 1)) * target.weight


def cross_entropy(posterior: Posterior, target: Target) -> Tensor:
    """Minus the log probability of what was sent, silence included, [F]."""
    active = target.indices > 0
    points = torch.arange(1, len(posterior.beliefs) + 1, device=active.device).view(-1, 1, 1, 1)
    of_point = (posterior.beliefs * (target.indices == points)).sum(0)
    surprise = functional.softplus(torch.where(active, -posterior.log_odds, posterior.log_odds)) - of_point
    return SOFT_CAP * torch.log1p(surprise / SOFT_CAP).mean(dim=(0, 1))


def layer_loss(slab: Slab, posterior: Posterior, target: Target) -> Tensor:
    """Logarithms, so that easy and hard scenarios count alike: by their relative gain.

    The squared error alone would shrink the Gaussian slab's means until more of them round to silence.
    """
    losses = [cross_entropy] if isinstance(slab, ConstellationSlab) else [squared_error, soft_errors]
    return torch.stack([torch.log(loss(posterior, target).mean() + LOSS_FLOOR) for loss in losses]).mean()
