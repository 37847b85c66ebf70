"""What training minimises."""

from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils._pytree import tree_map_only

from unrolled.detector.grid import Grid
from unrolled.detector.observation import by_antenna, from_antennas, squared
from unrolled.detector.state import Posterior
from unrolled.link.frames import FadingFrames, Frames
from unrolled.link.transmit.constellation import Constellation

SOFT_CAP = 10.0  # nats; beyond it one confidently wrong frame would drown the batch's gradient
LOSS_FLOOR = 1e-3  # an error-free batch has nothing to teach
CHANNEL_SHARE = 0.3  # of a pilot receiver's loss
CALIBRATION_SHARE = 0.1
MAX_MARGIN = 20.0  # nats, so that a diverging frame cannot overflow
SOFTNESS = 0.1  # of a soft decision, in squared distances between the two closest symbols


class Target(NamedTuple):
    """The truth in the layers' layout, for a slab's `loss`.

    Attributes:
        symbols: [2, K, J, F]. With unknown channels X in the observation's unit, [2M, K, J, F].
        indices: [K, J, F]: 0 for silence, else 1 + the point's position.
        weight: [F]: in proportion to 1/σ², with a mean of 1.
        alphabet: [Q + 1, 2].
        temperature: Of a soft decision.
        response: With unknown channels: the fading [M, N or 1, K, J or 1, F], and the observation's unit [F].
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
        symbols = from_antennas(frames.sent.movedim(0, -1)) / (1 if unit is None else unit)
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


def _relative(loss: Tensor) -> Tensor:
    """A logarithm, so that easy and hard scenarios count alike: by their relative gain."""
    return torch.log(loss + LOSS_FLOOR)


def estimate_loss(mean: Tensor, target: Target) -> Tensor:
    """For means [D, K, J, F]. The squared error alone would shrink them until more round to silence."""
    if len(mean) == 1:
        mean = torch.cat([mean, torch.zeros_like(mean)])
    if mean.dtype != target.symbols.dtype:  # y may have more digits than the truth
        target = tree_map_only(Tensor, lambda own: own.to(mean) if own.is_floating_point() else own, target)
    errors = torch.stack([squared_errors(mean, target), soft_errors(mean, target)])
    return torch.log(errors @ (target.weight / target.indices.numel()) + LOSS_FLOOR).mean()


def _surprise(log_odds: Tensor, target: Target) -> Tensor:
    """−ln P(the true activity)."""
    return functional.softplus(log_odds * (1 - 2 * target.indices.sign().to(log_odds)))


def cross_entropy_loss(log_odds: Tensor, point_logs: Tensor, target: Target) -> Tensor:
    """For the log odds of activity [K, J, F] and the points' log probabilities if active [Q, K, J, F]."""
    points = torch.arange(1, len(point_logs) + 1, device=point_logs.device).view(-1, 1, 1, 1)
    of_point = (point_logs * (target.indices == points).to(point_logs)).sum(0)
    surprise = _surprise(log_odds, target) - of_point
    return _capped(surprise)


def _capped(surprise: Tensor) -> Tensor:
    return _relative(torch.log1p(surprise * (1 / SOFT_CAP)).sum() * (SOFT_CAP / surprise.numel()))


def activity_loss(log_odds: Tensor, target: Target) -> Tensor:
    """The cross-entropy of activity, for its log odds [K, J or 1, F]."""
    return _capped(_surprise(log_odds, target))


def relative_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The squared error over the truth's energy, as a logarithm. A batch of silence teaches nothing."""
    energy = squared(truth).sum()
    return _relative(squared(estimate - truth).sum() * ((energy > 0) / torch.where(energy > 0, energy, 1)))


def coefficient_loss(posterior: Posterior, grid: Grid, target: Target) -> Tensor:
    """For pilots: the squared error of the whole channel, and how well the variance foretells it."""
    assert target.response is not None
    (response, unit), modes, is_active = target.response, grid.chips[:, :, 0, 0], target.indices > 0
    energies, on_all_chips = squared(modes).sum(0), response.expand(-1, len(modes), -1, -1, -1)
    projected = torch.einsum("nl,mnkjf->mlkjf", modes.conj() / energies, on_all_chips)  # they are orthogonal
    truth = grid.in_beams(projected) * (is_active / unit)
    errors = squared(grid.by_mode(by_antenna(posterior.mean)) - truth).mean(0)

    # A channel's error falls about as the root of the noise, so that weighs all SNRs alike.
    weights = energies.view(-1, 1, 1, 1) * target.weight.sqrt()
    nmse = (weights * errors).sum() / ((weights * squared(truth).mean(0)).sum() + LOSS_FLOOR)

    ratio = (errors.detach() + 1e-12) / (2 * grid.by_mode(posterior.variance[0]) + 1e-12)
    miscalibration = torch.log1p((ratio - 1 - ratio.log()) / SOFT_CAP) * SOFT_CAP
    mean_miscalibration = (miscalibration * is_active).sum() / (len(energies) * is_active.sum() + 1)
    return _relative(nmse) + CALIBRATION_SHARE * mean_miscalibration
