"""What training minimises."""

from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils._pytree import tree_map_only

from unrolled.link.frames import FadingFrames, Frames
from unrolled.link.transmit.constellation import Constellation

SOFT_CAP = 10.0  # nats; beyond it one confidently wrong frame would drown the batch's gradient
LOSS_FLOOR = 1e-3  # an error-free batch has nothing to teach
MAX_MARGIN = 20.0  # nats, so that a diverging frame cannot overflow
SOFTNESS = 0.1  # of a soft decision, in squared distances between the two closest symbols


class Target(NamedTuple):
    """The truth in the layers' layout, for a slab's `loss`.

    Args:
        symbols: [2, K, J, F]. With unknown channels X in the observation's unit, [2M, K, J, F].
        indices: [K, J, F]: 0 for silence, else 1 + the point's position.
        weight: [F]: in proportion to 1/σ², with a mean of 1.
        alphabet: [Q + 1, 2].
        temperature: Of a soft decision.
        response: With unknown channels: the fading [M, N or 1, K, J or 1, F], and the observation's unit [F].

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> frames = unrolled.Scenario().draw(4)
        >>> parts.Target.of(frames, parts.Constellation.of("bpsk")).symbols.shape
        torch.Size([2, 20, 6, 4])
    """

    symbols: Tensor
    indices: Tensor
    weight: Tensor
    alphabet: Tensor
    temperature: Tensor
    response: tuple[Tensor, Tensor] | None = None

    @classmethod
    def of(
        cls, frames: Frames | FadingFrames, constellation: Constellation, unit: Tensor | None = None
    ) -> "Target":
        # Errors scale with the noise, so unweighted, the noisiest frames would take over.
        noise_var = frames.y.new_ones(len(frames.y)).real if frames.noise_var is None else frames.noise_var
        weight = noise_var.min() / noise_var
        symbols = torch.view_as_real(frames.sent.movedim(0, -1)).movedim(-1, 1).flatten(0, 1).contiguous()
        if unit is not None:
            symbols = symbols / unit
        alphabet = torch.view_as_real(constellation.alphabet(frames.symbols.dtype, symbols.device))
        closest = min(abs(a - b) for a, b in combinations((0, *constellation.points), 2))
        temperature = SOFTNESS * symbols.new_tensor(closest).square()
        fading = getattr(frames, "whole_fading", None)
        return cls(
            symbols,
            frames.indices.permute(1, 2, 0).contiguous(),
            weight / weight.mean(),
            alphabet,
            temperature,
            None if unit is None or fading is None else (fading.movedim(0, -1), unit),
        )


def squared_errors(mean: Tensor, target: Target) -> Tensor:
    """Each frame's sum: [2, K, J, F] to [F]."""
    return functional.mse_loss(mean, target.symbols, reduction="none").sum(dim=(0, 1, 2))


def soft_errors(mean: Tensor, target: Target) -> Tensor:
    """A smooth count of the errors of nearest-point decisions: [2, K, J, F] to [F]."""
    # (2·mean·a − |a|²)/T differs from −|mean − a|²/T by the same amount for every symbol a.
    points, sent, sharpness = target.alphabet, target.symbols, 2 / target.temperature
    sharp = sharpness * points
    of_points = torch.addmm((sharp * points).sum(1, keepdim=True), sharp, mean.flatten(1), beta=-0.5)
    less_sent = (mean.sub(sent, alpha=0.5) * (sent * -sharpness)).sum(0)
    margins = of_points.add_(less_sent.view(-1))
    is_right = functional.hardtanh(margins, -MAX_MARGIN, MAX_MARGIN).exp_().sum(0).reciprocal()
    by_frame = is_right.view(-1, mean.shape[-1])
    return len(by_frame) - by_frame.sum(0)


def log_loss(loss: Tensor) -> Tensor:
    """The loss as a logarithm, so that easy and hard scenarios count alike: by their relative gain."""
    return torch.log(loss + LOSS_FLOOR)


def estimate_loss(mean: Tensor, target: Target) -> Tensor:
    """The loss of means [D, K, J, F].

    The squared error alone would shrink them until more round to silence.
    """
    if len(mean) == 1:
        mean = torch.cat([mean, torch.zeros_like(mean)])
    if mean.dtype != target.symbols.dtype:  # y may have more digits than the truth
        target = tree_map_only(
            Tensor, lambda truth: truth.to(mean) if truth.is_floating_point() else truth, target
        )
    errors = torch.stack([squared_errors(mean, target), soft_errors(mean, target)])
    return torch.log(errors @ (target.weight / target.indices.numel()) + LOSS_FLOOR).mean()


def surprise_of(log_odds: Tensor, target: Target) -> Tensor:
    """−ln P(the true activity)."""
    return functional.softplus(log_odds * (1 - 2 * target.indices.sign().to(log_odds)))


def cross_entropy_loss(log_odds: Tensor, point_logs: Tensor, target: Target) -> Tensor:
    """The loss of log odds of activity [K, J, F] and of the points' log probabilities [Q, K, J, F]."""
    points = torch.arange(1, len(point_logs) + 1, device=point_logs.device).view(-1, 1, 1, 1)
    of_point = (point_logs * (target.indices == points).to(point_logs)).sum(0)
    surprise = surprise_of(log_odds, target) - of_point
    return capped_loss(surprise)


def capped_loss(surprise: Tensor) -> Tensor:
    """The `log_loss` of the mean surprise, with each one softly capped."""
    return log_loss(torch.log1p(surprise * (1 / SOFT_CAP)).sum() * (SOFT_CAP / surprise.numel()))
