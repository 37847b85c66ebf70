"""A Gaussian belief about a user's channel, and what one slot's messages add to it.

The channel's mode l is z_j = Σ_r T[j, r]·g_r in slot j, and the message is q = a·z_j + CN(0, v·I) for the
symbol a. Vectors are complex [..., M, L, K, J, F], and variances [L, K, J, F]. Flat fading has L = R = 1.
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.observation import squared

ANTENNAS, MODES = -5, -4
TINY = 1e-24
FEW = 0.1  # users


class Site(NamedTuple):
    """A Gaussian on each slot's z, in natural form, so that a product is a sum."""

    information: Tensor  # μ/τ
    precision: Tensor  # 1/τ

    def times(self, other: "Site") -> "Site":
        return Site(self.information + other.information, self.precision + other.precision)

    def log_mass(self) -> Tensor:
        """ln ∫ exp(2·Re(informationᴴz) − precision·|z|²) dz/πᴹ, over all modes: [K, J, F]."""
        antennas = self.information.shape[ANTENNAS]
        return (
            squared(self.information).sum(ANTENNAS) / self.precision - antennas * self.precision.log()
        ).sum(MODES)


class Belief(NamedTuple):
    """A Gaussian on g, in natural form. The antennas share its precision."""

    information: Tensor  # [R, M, L, K, 1, F]
    precision: Tensor  # [R, R, L, K, 1, F]

    @classmethod
    def of(cls, sites: Site, time: Tensor) -> "Belief":
        """The product of some slots' sites. `time` is their part of T: [R, 1, K or 1, J, F or 1]."""
        outer = time.conj()[:, None] * time
        return cls(
            (time.conj()[:, None] * sites.information).sum(-2, keepdim=True),
            (outer * sites.precision).sum(-2, keepdim=True),
        )

    def times(self, other: "Belief") -> "Belief":
        return Belief(self.information + other.information, self.precision + other.precision)


class Solved(NamedTuple):
    """A `Belief` with its covariance."""

    belief: Belief
    covariance: Tensor  # [R, R, L, K, 1, F]
    log_determinant: Tensor  # of the precision, [L, K, 1, F]

    @classmethod
    def of(cls, belief: Belief, floor: Tensor) -> "Solved":
        """Gauss-Jordan on all users at once, which for so few modes is far faster than LAPACK on each.

        No pivot is below the prior's precision, the `floor`; only rounding says otherwise.
        """
        matrix, pivots = belief.precision, []
        identity = torch.eye(len(matrix), device=matrix.device, dtype=floor.dtype)[
            ..., None, None, None, None
        ]
        for mode in range(len(matrix)):
            pivots.append(torch.maximum(matrix[mode, mode].real, floor))
            row, column = matrix[mode] / pivots[-1], matrix[:, mode]
            row = torch.where(identity[mode] > 0, (1 / pivots[-1]).to(row.dtype), row)
            swept = matrix * (1 - identity[mode]) - column[:, None] * row
            matrix = torch.where(identity[mode][:, None] > 0, row, swept)
        return cls(belief, matrix, torch.stack(pivots).log().sum(0))

    def mean(self, information: Tensor | None = None) -> Tensor:
        """Of g, [R, M, L, K, 1, F]: for its own information, or for another with the same precision."""
        information = self.belief.information if information is None else information
        return (self.covariance[:, :, None] * information).sum(1)

    def variance(self, time: Tensor) -> Tensor:
        """Of z in these slots, [L, K, J, F]."""
        return ((time[:, None] * time.conj()) * self.covariance).real.sum(dim=(0, 1)).clamp_min(TINY)

    def log_mass(self) -> Tensor:
        """As `Site.log_mass`, [K, 1, F]."""
        fit = (self.belief.information.conj() * self.mean()).real.sum(dim=(0, 1))
        return (fit - self.belief.information.shape[1] * self.log_determinant).sum(0)

    def marginal(self, time: Tensor) -> Site:
        precision = 1 / self.variance(time)
        return Site(in_slots(self.mean(), time) * precision, precision)


def in_slots(g: Tensor, time: Tensor) -> Tensor:
    """z from g: [R, M, L, K, 1, F] to [M, L, K, J, F]."""
    z = g[0] * time[0]
    for mode in range(1, len(time)):
        z = torch.addcmul(z, g[mode], time[mode])
    return z


def inner(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).sum(ANTENNAS)


@cache
def rings_of(points: tuple[complex, ...]) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """The points' distinct energies, and which each point has. A ring of one energy shares its work."""
    energies = tuple(dict.fromkeys(round(abs(point) ** 2, 12) for point in points))
    return energies, tuple(energies.index(round(abs(point) ** 2, 12)) for point in points)


class Weighing(NamedTuple):
    """Given a point a on ring e, z is CN(keep·μ + conj(a)·take·q, keep·τ·I)."""

    scores: Tensor  # [Q, ..., K, J, F]: ln CN(q; aμ, (|a|²τ + v)·I)/CN(q; 0, v·I)
    keep: Tensor  # [E, ..., L, K, J, F]
    take: Tensor
    tau: Tensor
    mean: Tensor  # μ
    q: Tensor
    products: tuple[Tensor, Tensor, Tensor]  # |μ|², μᴴq and |q|²
    points: tuple[complex, ...]

    @property
    def evidence(self) -> Tensor:
        return self.scores.logsumexp(0) - math.log(len(self.scores))


def _against(values: tuple[complex, ...], like: Tensor) -> Tensor:
    return like.new_tensor(values).view(-1, *[1] * like.ndim)


def weigh(belief: Site, q: Tensor, v: Tensor, points: tuple[complex, ...], energy: Tensor) -> Weighing:
    """`energy` is |q|² over the antennas."""
    tau, (energies, rings) = 1 / belief.precision, rings_of(points)
    mean = belief.information * tau
    own, match = squared(mean).sum(ANTENNAS), inner(mean, q)
    power = _against(energies, own)
    added = power * (tau / v)  # what the doubt about z adds to v, as a share of it
    keep = 1 / (1 + added)
    of_ring = ((added * energy - power * own) * keep / v - q.shape[ANTENNAS] * torch.log1p(added)).sum(MODES)
    matched = (match * (keep / v)).sum(MODES)
    if len(energies) > 1:
        of_ring, matched = of_ring[list(rings)], matched[list(rings)]
    symbols = _against(points, matched[0])
    scores = of_ring + 2 * (symbols.real * matched.real + symbols.imag * matched.imag)
    return Weighing(scores, keep, keep * tau / v, tau, mean, q, (own, match, energy), points)


def by_ring(weights: Tensor, points: tuple[complex, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """Each ring's weight, mean point, and weighted scatter: [Q, ...] to [E, ..., 1, K, J, F]."""
    energies, rings = rings_of(points)
    symbols, found = _against(points, weights[0].to(weights.dtype.to_complex())), []
    for ring in range(len(energies)):
        members = [place for place, own in enumerate(rings) if own == ring]
        own, its_symbols = (weights, symbols) if len(energies) == 1 else (weights[members], symbols[members])
        share = own.sum(0)
        mean = (own * its_symbols).sum(0) / (share + TINY**0.5)
        found.append((share, mean, (own * squared(its_symbols - mean)).sum(0)))
    share, mean, scatter = (torch.stack(values).unsqueeze(MODES) for values in zip(*found, strict=True))
    return share, mean, scatter


def moments(weighing: Weighing, of_symbol: bool) -> tuple[Tensor, Tensor]:
    """The mean and one antenna's variance of z, or with `of_symbol` those of a·z."""
    own, match, energy = weighing.products
    share, point, spread = by_ring(weighing.scores.softmax(0), weighing.points)
    if of_symbol:
        power = _against(rings_of(weighing.points)[0], own)
        keep, take, variance = (
            point * weighing.keep,
            power * weighing.take,
            power * weighing.keep * weighing.tau,
        )
        scatter = spread * weighing.keep.square() * own
    else:
        keep, take, variance = weighing.keep, point.conj() * weighing.take, weighing.keep * weighing.tau
        scatter = spread * weighing.take.square() * energy
    if len(share) == 1:
        return keep[0] * weighing.mean + take[0] * weighing.q, variance[0] + scatter[0] / weighing.q.shape[
            ANTENNAS
        ]
    mean_keep, mean_take = (share * keep).sum(0), (share * take).sum(0)
    keep, take = keep - mean_keep, take - mean_take
    between = squared(keep) * own + squared(take) * energy + 2 * (keep.conj() * take * match).real
    scatter = scatter + share * between.clamp_min(0)
    return mean_keep * weighing.mean + mean_take * weighing.q, (
        share * variance + scatter / weighing.q.shape[ANTENNAS]
    ).sum(0)


def site_of(belief: Site, q: Tensor, v: Tensor, points: tuple[complex, ...], energy: Tensor) -> Site:
    """What a slot adds to the belief, by matching moments. It never widens the belief."""
    mean, variance = moments(weigh(belief, q, v, points, energy), of_symbol=False)
    precision = torch.maximum(1 / variance, belief.precision)
    return Site(mean * precision - belief.information, precision - belief.precision)


def crowding(x: Tensor, activity: Tensor) -> Tensor:
    """How much more of the other users lies along a user's symbols than by chance: 1 to about J, [K, 1, F].

    `x` [M, L, K, J, F] are the users' means if active, and `activity` is [K, 1, F].
    """
    symbols = inner(x[..., :1, :], x).sum(0)
    symbols = symbols / (squared(symbols).sum(1, keepdim=True) + TINY).sqrt()
    gram = torch.einsum("kif,kjf->ijf", activity * symbols, symbols.conj())
    aligned = torch.einsum("kif,ijf,kjf->kf", symbols.conj(), gram, symbols).real[:, None] - activity
    return x.shape[-2] * aligned / (activity.sum(0) - activity + FEW)
