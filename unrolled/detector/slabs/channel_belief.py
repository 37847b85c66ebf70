"""A Gaussian belief CN(μ, τ·I) about a user's channel g, and what one slot q = a·g + CN(0, v·I) adds to it.

Vectors are complex [..., M, K, J, F], and the rest is [..., K, J, F]. The Q points add a first axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.observation import squared

ANTENNAS = -4
TINY = 1e-24
FEW = 0.1  # users


class Site(NamedTuple):
    """In natural form, so that a product of Gaussians is a sum."""

    information: Tensor  # μ/τ
    precision: Tensor  # 1/τ

    def times(self, other: "Site") -> "Site":
        return Site(self.information + other.information, self.precision + other.precision)

    def total(self) -> "Site":
        """The product over the slots."""
        return Site(self.information.sum(-2, keepdim=True), self.precision.sum(-2, keepdim=True))

    def others(self) -> "Site":
        """For each slot, the product over the rest."""
        information, precision = self.total()
        return Site(information - self.information, (precision - self.precision).clamp_min(0))

    def log_mass(self) -> Tensor:
        """ln ∫ exp(2·Re(pullᴴg) − precision·|g|²) dg/πᴹ."""
        return (
            squared(self.information).sum(ANTENNAS) / self.precision
            - self.information.shape[ANTENNAS] * self.precision.log()
        )


class Weighing(NamedTuple):
    """Given the point a, g is CN(keep·μ + take·q, variance·I)."""

    scores: Tensor  # ln CN(q; aμ, (|a|²τ + v)·I)/CN(q; 0, v·I)
    keep: Tensor
    take: Tensor
    variance: Tensor
    mean: Tensor  # μ
    q: Tensor
    products: tuple[Tensor, Tensor, Tensor]  # |μ|², μᴴq and |q|²

    @property
    def evidence(self) -> Tensor:
        return self.scores.logsumexp(0) - math.log(len(self.scores))


def inner(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).sum(ANTENNAS)


def _against(points: Tensor, like: Tensor) -> Tensor:
    return points.view(-1, *[1] * like.ndim)


def weigh(belief: Site, q: Tensor, v: Tensor, points: Tensor) -> Weighing:
    tau = 1 / belief.precision
    mean = belief.information * tau
    own, match, energy = squared(mean).sum(ANTENNAS), inner(mean, q), squared(q).sum(ANTENNAS)
    points = _against(points, own)
    power = squared(points)
    added = power * tau / v  # what the doubt about g adds to v, as a share of it
    keep = 1 / (1 + added)
    explained = added * energy + 2 * (points.real * match.real + points.imag * match.imag) - power * own
    scores = explained * keep / v - q.shape[ANTENNAS] * torch.log1p(added)
    return Weighing(scores, keep, points.conj() * (keep * tau / v), keep * tau, mean, q, (own, match, energy))


def moments(weighing: Weighing, factors: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and one antenna's variance of c·g, where `factors` [Q] has c for each point."""
    (own, match, energy), weights = weighing.products, weighing.scores.softmax(0)
    factors = _against(factors, own)
    keep, take = factors * weighing.keep, factors * weighing.take
    mean_keep, mean_take = (weights * keep).sum(0), (weights * take).sum(0)
    keep, take = keep - mean_keep, take - mean_take
    scatter = squared(keep) * own + squared(take) * energy + 2 * (keep.conj() * take * match).real
    variance = squared(factors) * weighing.variance + scatter.clamp_min(0) / weighing.q.shape[ANTENNAS]
    return mean_keep * weighing.mean + mean_take * weighing.q, (weights * variance).sum(0)


def site_of(belief: Site, q: Tensor, v: Tensor, points: Tensor) -> Site:
    """What a slot adds to the belief, by matching moments. It never makes g less sure."""
    mean, variance = moments(weigh(belief, q, v, points), torch.ones_like(points))
    precision = torch.maximum(1 / variance, belief.precision)
    return Site(mean * precision - belief.information, precision - belief.precision)


def crowding(x: Tensor, activity: Tensor) -> Tensor:
    """How much more of the other users lies along a user's symbols than by chance: 1 to about J, [K, 1, F].

    `x` [M, K, J, F] are the users' means if active, and `activity` is [K, 1, F].
    """
    symbols = inner(x[:, :, :1], x)
    symbols = symbols / (squared(symbols).sum(1, keepdim=True) + TINY).sqrt()
    gram = torch.einsum("kif,kjf->ijf", activity * symbols, symbols.conj())
    aligned = torch.einsum("kif,ijf,kjf->kf", symbols.conj(), gram, symbols).real[:, None] - activity
    return x.shape[2] * aligned / (activity.sum(0) - activity + FEW)
