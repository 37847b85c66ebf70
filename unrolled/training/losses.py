"""What training minimises."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.detector.slabs import ConstellationSlab, Slab
from unrolled.detector.state import Posterior
from unrolled.link.scenario import Frames

SOFT_CAP = 10.0  # nats; beyond it one confidently wrong frame would drown the batch's gradient
LOSS_FLOOR = 1e-3  # an error-free batch has nothing to teach


class Target(NamedTuple):
    """The truth in the layers' layout."""

    symbols: Tensor  # [2, K, J, F]
    indices: Tensor  # [K, J, F]
    weight: Tensor  # [F], of each frame's squared error

    @classmethod
    def of(cls, frames: Frames) -> "Target":
        # Errors scale with the noise, so unweighted, the noisiest frames would take over.
        weight = frames.noise_var.min() / frames.noise_var
        symbols = torch.view_as_real(frames.symbols).permute(3, 1, 2, 0).contiguous()
        return cls(symbols, frames.indices.permute(1, 2, 0).contiguous(), weight / weight.mean())


def squared_error(posterior: Posterior, target: Target) -> Tensor:
    """Each frame's, [F]."""
    return (posterior.mean - target.symbols).square().mean(dim=(1, 2)).sum(0) * target.weight


def cross_entropy(posterior: Posterior, target: Target) -> Tensor:
    """Minus the log probability of what was sent, silence included, [F]. For the constellation slab."""
    active = target.indices > 0
    points = torch.arange(1, len(posterior.beliefs) + 1, device=active.device).view(-1, 1, 1, 1)
    of_point = (posterior.beliefs * (target.indices == points)).sum(0)
    surprise = functional.softplus(torch.where(active, -posterior.log_odds, posterior.log_odds)) - of_point
    return SOFT_CAP * torch.log1p(surprise / SOFT_CAP).mean(dim=(0, 1))


def layer_loss(slab: Slab, posterior: Posterior, target: Target) -> Tensor:
    """A logarithm, so that easy and hard scenarios count alike: by their relative gain."""
    loss = cross_entropy if isinstance(slab, ConstellationSlab) else squared_error
    return torch.log(loss(posterior, target).mean() + LOSS_FLOOR)
