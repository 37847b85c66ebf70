"""Weighing the maps of a channel prior's mixture, for a user whose coefficients are seen in noise.

Under a map and its beam's level, a coefficient is g ~ CN(0, λ). It is seen as q = g + CN(0, v). With
k = λ/(λ + v), its posterior is CN(k·q, k·v), and the evidence over silence is Σ (k·|q|²/v + ln(1 − k)).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.common.tensors import constant
from unrolled.detector.observation import squared
from unrolled.link.channels.modes import LEVELS, Mixture

SHORTLIST = 2  # maps for each user
SNRS = 4  # that the users share, in the rough scores that pick those
NEGLIGIBLE = 1e-12  # a weight. Subnormal ones would be slow to multiply by


class Weighed(NamedTuple):
    """Each user's likeliest maps at each level, which are the first two axes. D counts the modes."""

    evidence: Tensor  # [F, K]
    weights: Tensor  # [T, levels, F, K, 1, M]: their posterior, in each beam
    maps: Tensor  # [T, F, K, D, M]
    noise_share: Tensor  # 1 − k, [T, levels, F, K, D, M]

    def mean_map(self) -> Tensor:
        """The posterior mean of λ, [F, K, M, D]."""
        return ((self.weights * _levels(self.maps)).sum(1) * self.maps).sum(0).mT

    def shrinkage(self) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of k, each [F, K, M, D]."""
        weighted = self.weights * self.noise_share
        mean, mean_square = weighted.sum(dim=(0, 1)), (weighted * self.noise_share).sum(dim=(0, 1))
        least = torch.finfo(mean.dtype).eps  # far below the noise, 1 − mean rounds to 0
        return (1 - mean).clamp_min(least).mT, (mean_square - mean * mean).relu().mT


def _levels(like: Tensor) -> Tensor:
    return constant(LEVELS, like).view(-1, 1, 1, 1, 1)


class Denoised(NamedTuple):
    """What a pilot slab's `denoise` returns: a user's channel if it is active, and the evidence that it is.

    The channel is given in M beams, L modes over the chips and R modes over the slots.

    Args:
        evidence: [F, K]: ln p(q | active)/p(q | silent).
        mean: Complex, [F, K, M, L, R].
        variance: [F, K, M or 1, L, R].

    Example:
        >>> import torch
        >>> from unrolled import parts
        >>> q = torch.ones(1, 5, 4, 2, 1, dtype=torch.complex64)
        >>> denoised = parts.OfdmPilotSlab().denoise(q, torch.ones(1, 5, 1, 2, 1), None)
        >>> denoised.evidence.shape, denoised.mean.real.mean().item()
        (torch.Size([1, 5]), 0.5)
    """

    evidence: Tensor  # [F, K]
    mean: Tensor  # complex [F, K, M, L, R]
    variance: Tensor  # likewise, but real


@torch.no_grad()
def _likeliest(energy: Tensor, precision: Tensor, maps: Tensor, log_weights: Tensor) -> Tensor:
    """The likeliest maps [T, F, K], from [F, K, D·M] and [C, D·M].

    With few SNRs for all users, the scores are one product.
    """
    logs, count = precision.log(), min(SNRS, precision.shape[1])
    profile, own = logs.mean(1, keepdim=True), logs.mean(2) - logs.mean(dim=(1, 2))[:, None]
    lowest, highest = own.amin(1, keepdim=True), own.amax(1, keepdim=True)
    shared = torch.lerp(lowest, highest, (torch.arange(count, device=own.device).to(own) + 0.5) / count)
    snr = ((shared[..., None] + profile).exp()[:, :, None] * maps).flatten(1, 2)
    growth = snr + 1
    scores = energy @ (snr / growth).mT - growth.log().sum(2)[:, None]
    nearest = (own[..., None] - shared[:, None]).abs().argmin(2)
    own_scores = scores.unflatten(2, (count, -1)).take_along_dim(nearest[..., None, None], 2).squeeze(2)
    return (own_scores + log_weights).topk(min(SHORTLIST, len(maps) - 1), dim=2).indices.movedim(2, 0)


def _shortlisted(energy: Tensor, precision: Tensor, mixture: Mixture) -> tuple[Tensor, Tensor]:
    """Each user's likeliest maps [T, F, K, D·M], and their log weights. The last is the mean of the rest."""
    maps, log_weights = mixture.maps.flatten(2).mT.flatten(1), mixture.log_weights
    chosen = _likeliest(energy.flatten(2), precision.flatten(2), maps, log_weights)
    rest = log_weights.expand(*chosen.shape[1:], -1).scatter(2, chosen.movedim(0, 2), -torch.inf)
    return (
        torch.cat([maps[chosen], (rest.softmax(2) @ maps)[None]]),
        torch.cat([log_weights[chosen], rest.logsumexp(2)[None]]),
    )


def weigh_maps(energy: Tensor, precision: Tensor, mixture: Mixture) -> Weighed:
    """Weigh the maps from |q|²/v and 1/v, both [F, K, M, D]."""
    energy, precision = energy.mT.contiguous(), precision.mT.contiguous()  # the long axis last is faster
    maps, log_weights = _shortlisted(energy, precision, mixture)
    maps = maps.unflatten(3, energy.shape[2:])
    noise_share = torch.addcmul(constant(1, maps), (maps * precision)[:, None], _levels(maps)).reciprocal()
    by_level = energy.sum(2) + torch.addcmul(noise_share.log(), noise_share, energy, value=-1).sum(4)
    by_level = by_level + mixture.log_chances.view(-1, 1, 1, 1)
    by_beam = by_level.logsumexp(1)
    by_map = by_beam.sum(3) + log_weights
    logs = by_level - by_beam[:, None] + by_map.log_softmax(0)[:, None, ..., None]
    weights = logs.clamp_min(2 * math.log(NEGLIGIBLE)).exp().hardshrink(NEGLIGIBLE)
    return Weighed(by_map.logsumexp(0), weights[..., None, :], maps, noise_share)


def denoised(q: Tensor, v: Tensor, mixture: Mixture | None) -> Denoised:
    """Denoise q [F, K, M, L, R] of the variance v [F, K, M or 1, L, R]. Without a mixture, λ is 1."""
    power, precision = squared(q), v.reciprocal()
    if mixture is None:
        factor = 1 / (1 + v)
        evidence = (factor * power * precision - precision.log1p()).sum(dim=(2, 3, 4))
        return Denoised(evidence, factor * q, (factor * v).expand_as(power))
    weighed = weigh_maps((power * precision).flatten(3), precision.expand_as(power).flatten(3), mixture)
    factor, scatter = (values.reshape_as(power) for values in weighed.shrinkage())
    return Denoised(weighed.evidence, factor * q, factor * v + scatter * power)
