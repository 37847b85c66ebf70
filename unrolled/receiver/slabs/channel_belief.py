"""A Gaussian belief about a user's channel, and what one slot's messages add to it.

The channel's mode l is z_j = Σ_r T[j, r]·g_r in slot j, and the message is q = a·z_j + CN(0, v·I) for the
symbol a. Vectors are complex [..., M, L, K, J, F], and variances [L, K, J, F]. Flat fading has L = R = 1.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.common.tensors import constant
from unrolled.detector.observation import squared

ANTENNAS, MODES = -5, -4
TINY = 1e-24
FEW = 0.1  # users


def _outer(time: Tensor) -> Tensor:
    """conj(T_r)·T_s, [R, R, ...]. With one mode it is real, and so is all that follows from it."""
    outer = time.conj()[:, None] * time
    return outer.real if len(time) == 1 else outer


class Site(NamedTuple):
    """A Gaussian on each slot's z, in natural form, so that a product is a sum."""

    information: Tensor  # μ/τ
    precision: Tensor  # 1/τ

    def times(self, other: "Site") -> "Site":
        return Site(self.information + other.information, self.precision + other.precision)

    def log_mass(self) -> Tensor:
        """ln ∫ exp(2·Re(informationᴴz) − precision·|z|²) dz/πᴹ, over all modes: [K, J, F]."""
        antennas = self.information.shape[ANTENNAS]
        return (energy_of(self.information) / self.precision - antennas * self.precision.log()).sum(MODES)


class Belief(NamedTuple):
    """A Gaussian on g, in natural form. The antennas share its precision."""

    information: Tensor  # [R, M, L, K, 1, F]
    precision: Tensor  # [R, R, L, K, 1, F]

    @classmethod
    def of(cls, sites: Site, time: Tensor) -> "Belief":
        """The product of some slots' sites. `time` is their part of T: [R, 1, K or 1, J, F or 1]."""
        return cls(
            (time.conj()[:, None] * sites.information).sum(-2, keepdim=True),
            (_outer(time) * sites.precision).sum(-2, keepdim=True),
        )

    def times(self, other: "Belief") -> "Belief":
        return Belief(self.information + other.information, self.precision + other.precision)


class Solved(NamedTuple):
    """A `Belief` with its covariance."""

    belief: Belief
    covariance: Tensor  # [R, R, L, K, 1, F]
    pivots: Tensor  # [R, L, K, 1, F]: their product is the precision's determinant

    @classmethod
    def of(cls, belief: Belief, floor: Tensor) -> "Solved":
        """Gauss-Jordan on all users at once, which for so few modes is far faster than LAPACK on each.

        No pivot is below the prior's precision, the `floor`; only rounding says otherwise.
        """
        matrix, pivots = belief.precision, []
        if len(matrix) == 1:
            return cls(belief, matrix.reciprocal(), matrix.squeeze(0))
        identity = torch.eye(len(matrix), device=matrix.device, dtype=torch.bool)
        for mode, is_own in enumerate(identity[..., None, None, None, None]):
            row, column = matrix[mode], matrix[:, mode, None]
            pivots.append(row[mode].real.clamp_min(floor))
            row = row.masked_fill(is_own, 1) * pivots[-1].reciprocal()
            matrix = torch.where(is_own[:, None], row, matrix.masked_fill(is_own, 0) - column * row)
        return cls(belief, matrix, torch.stack(pivots))

    def mean(self, information: Tensor | None = None) -> Tensor:
        """Of g, [R, M, L, K, 1, F]: for its own information, or for another with the same precision."""
        information = self.belief.information if information is None else information
        return (self.covariance[:, :, None] * information).sum(1)

    def variance(self, time: Tensor) -> Tensor:
        """The variance of z in these slots, [L, K, J, F]."""
        return (_outer(time).transpose(0, 1) * self.covariance).sum(dim=(0, 1)).real.clamp_min(TINY)

    def log_mass(self) -> Tensor:
        """As `Site.log_mass`, [K, 1, F]."""
        fit = (self.belief.information.conj() * self.mean()).real.sum(dim=(0, 1))
        return (fit - self.belief.information.shape[1] * self.pivots.log().sum(0)).sum(0)

    def marginal(self, time: Tensor) -> Site:
        precision = self.variance(time).reciprocal()
        return Site(in_slots(self.mean(), time) * precision, precision)


def in_slots(g: Tensor, time: Tensor) -> Tensor:
    """z from g: [R, M, L, K, 1, F] to [M, L, K, J, F]."""
    return reduce(torch.add, map(torch.mul, g.unbind(), time.unbind()))


def inner(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).sum(ANTENNAS)


def energy_of(values: Tensor) -> Tensor:
    """The sum of |values|² over the antennas."""
    parts = torch.view_as_real(values)
    of_real, of_imag = (parts * parts).sum(ANTENNAS - 1).unbind(-1)
    return of_real + of_imag


@cache
def rings_of(points: tuple[complex, ...]) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """The points' distinct energies, and which each point has. A ring of one energy shares its work."""
    energies = tuple(dict.fromkeys(round(abs(point) ** 2, 12) for point in points))
    return energies, tuple(energies.index(round(abs(point) ** 2, 12)) for point in points)


class Weighing(NamedTuple):
    """Given a point a on ring e, z is CN(keep·μ + conj(a)·take·q, keep·τ·I)."""

    scores: Tensor  # [Q, ..., K, J, F]: ln CN(q; aμ, (|a|²τ + v)·I)/CN(q; 0, v·I), plus the prior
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


def _against(values: tuple[float, ...], like: Tensor) -> Tensor:
    return constant(values, like).view(-1, *[1] * like.ndim)


def _for_each_point(by_ring: Tensor, rings: tuple[int, ...]) -> Tensor:
    """Repeat each ring's value for its points: [E, ...] to [Q, ...]. One ring is left to broadcast."""
    return by_ring if len(by_ring) == 1 else by_ring[constant(rings, by_ring, torch.long)]


class Received(NamedTuple):
    """The messages of some data slots."""

    q: Tensor  # [M, L, K, J, F]
    v: Tensor  # [L, K, J, F]
    energy: Tensor  # |q|² over the antennas
    prior: Tensor | None  # [Q, K, J, F]: from a decoder, ln P(a) over that of equally likely points

    def within(self, slots: slice) -> "Received":
        return Received._make(None if values is None else values[..., slots, :] for values in self)


def _shrinkage(tau: Tensor, received: Received, power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For points of this `power`: what the variance of z adds to v, as a share of it; `keep`; and keep/v."""
    precision = received.v.reciprocal()
    added = power * (tau * precision)
    keep = (1 + added).reciprocal()
    return added, keep, keep * precision


def _scores_within_rings(
    match: Tensor, weight: Tensor, received: Received, points: tuple[complex, ...]
) -> Tensor:
    """The part of the scores that depends on a point's angle, and the prior."""
    matched = _for_each_point((match * weight).sum(MODES), rings_of(points)[1])
    along, across = torch.view_as_real(matched).unbind(-1)
    doubled = constant(tuple((2 * a.real, 2 * a.imag) for a in points), along)
    real, imag = doubled.T.view(2, -1, *[1] * (along.ndim - 1))
    scores = real * along + imag * across
    return scores if received.prior is None else scores + received.prior


def scored(
    tau: Tensor, own: Tensor, match: Tensor, received: Received, points: tuple[complex, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """A `Weighing`'s scores, keep and take, from τ, |μ|² and μᴴq."""
    energies, rings = rings_of(points)
    power = _against(energies, own)
    added, keep, weight = _shrinkage(tau, received, power)
    fit = (added * received.energy - power * own) * weight
    of_ring = (fit - received.q.shape[ANTENNAS] * torch.log1p(added)).sum(MODES)
    return (
        _for_each_point(of_ring, rings) + _scores_within_rings(match, weight, received, points),
        keep,
        weight * tau,
    )


def weigh(belief: Site, received: Received, points: tuple[complex, ...]) -> Weighing:
    tau = belief.precision.reciprocal()
    mean = belief.information * tau
    own, match = energy_of(mean), inner(mean, received.q)
    return Weighing(
        *scored(tau, own, match, received, points),
        tau,
        mean,
        received.q,
        (own, match, received.energy),
        points,
    )


@cache
def _ring_table(points: tuple[complex, ...]) -> tuple[tuple[float, ...], ...]:
    """Rows to multiply the points' weights by.

    For each ring: its members, their real parts, and their imaginary parts. Then for each point: half its
    squared distance to the others on its ring.
    """
    energies, rings = rings_of(points)
    members = np.arange(len(energies))[:, None] == np.array(rings)
    values = np.array(points, complex)
    distances = abs(values[:, None] - values) ** 2 / 2 * (members.T @ members)
    table = np.vstack([members, members * values.real, members * values.imag, distances])
    return tuple(map(tuple, table.tolist()))


def by_ring(weights: Tensor, points: tuple[complex, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """Each ring's weight, mean point, and weighted scatter: [Q, ...] to [E, ..., 1, K, J, F]."""
    rings, flat = len(rings_of(points)[0]), weights.flatten(1)
    table = constant(_ring_table(points), flat)
    share, real, imag, distances = (table @ flat).split([rings] * 3 + [len(points)])
    scale = (share + TINY**0.5).reciprocal()
    # From the distances between pairs of points, since 1 − |mean|² would cancel where one point is sure.
    scatter = table[:rings] @ (flat * distances) * scale
    shape = (rings, *weights.shape[1:-3], 1, *weights.shape[-3:])
    return share.view(shape), torch.complex(real * scale, imag * scale).view(shape), scatter.view(shape)


def _mixture(weighing: Weighing, of_symbol: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The factors on μ and on q that give the mean of z or of a·z, and one antenna's variance."""
    (own, match, energy), antennas = weighing.products, weighing.q.shape[ANTENNAS]
    share, point, spread = by_ring(weighing.scores.softmax(0), weighing.points)
    keep, take, variance = weighing.keep, weighing.take, weighing.keep * weighing.tau
    if of_symbol:
        power = _against(rings_of(weighing.points)[0], own)
        scatter = spread * keep * keep * own
        keep, take, variance = point * keep, power * take, power * variance
    else:
        scatter = spread * take * take * energy
        take = point.conj() * take
    if len(share) == 1:
        return keep.squeeze(0), take.squeeze(0), variance.add(scatter, alpha=1 / antennas).squeeze(0)
    mean_keep, mean_take = (share * keep).sum(0), (share * take).sum(0)
    keep, take = keep - mean_keep, take - mean_take
    between = squared(keep) * own + squared(take) * energy + 2 * (keep.conj() * take * match).real
    scatter = scatter + share * between.clamp_min(0)
    return mean_keep, mean_take, (share * variance + scatter / antennas).sum(0)


def sent_moments(weighing: Weighing) -> tuple[Tensor, Tensor]:
    """The mean and one antenna's variance of a·z."""
    keep, take, variance = _mixture(weighing, of_symbol=True)
    return keep * weighing.mean + take * weighing.q, variance


def _weigh_on_one_ring(belief: Site, received: Received, points: tuple[complex, ...]) -> Weighing:
    """As `weigh`, without |μ|² and without the term that all the scores share."""
    tau = belief.precision.reciprocal()
    mean, (_, keep, weight) = (
        belief.information * tau,
        _shrinkage(tau, received, _against(rings_of(points)[0], tau)),
    )
    match = inner(mean, received.q)
    scores, products = (
        _scores_within_rings(match, weight, received, points),
        (tau.new_empty(0), match, received.energy),
    )
    return Weighing(scores, keep, weight * tau, tau, mean, received.q, products, points)


def site_of(belief: Site, received: Received, points: tuple[complex, ...]) -> Site:
    """What a slot adds to the belief, by matching moments. It never widens the belief."""
    weighing = (_weigh_on_one_ring if len(rings_of(points)[0]) == 1 else weigh)(belief, received, points)
    keep, take, variance = _mixture(weighing, of_symbol=False)
    added = (variance.reciprocal() - belief.precision).relu()
    precision = belief.precision + added
    return Site(
        (keep * precision - belief.precision) * weighing.mean + (take * precision) * received.q, added
    )


def crowding(symbols: Tensor, activity: Tensor) -> Tensor:
    """How much more of the other users lies along a user's symbols than by chance: 1 to about J, [K, 1, F].

    `symbols` [K, J, F] are the users' estimates if active, at any scale, and `activity` is [K, 1, F].
    """
    symbols = symbols * (squared(symbols).sum(1, keepdim=True) + TINY).rsqrt()
    rows = symbols.permute(2, 0, 1).contiguous()
    gram = rows.mH @ (rows * activity.permute(2, 0, 1))
    aligned = (rows @ gram * rows.conj()).sum(2).real.T[:, None] - activity
    return symbols.shape[1] * aligned / (activity.sum(0) - activity + FEW)
