"""A Gaussian belief about a user's channel, and what one slot's messages add to it.

The channel's mode l is z_j = Σ_r T[j, r]·g_r in slot j, and the message is q = a·z_j + CN(0, v·I) for the
symbol a. Vectors are complex [..., M, L, K, J, F], and variances [L, K, J, F]. Flat fading has L = R = 1.
"""

import math
from collections.abc import Sequence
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
        return (energy_of(self.information) / self.precision - antennas * self.precision.log()).sum(MODES)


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


def energy_of(values: Tensor) -> Tensor:
    """The sum of |values|² over the antennas."""
    of_real, of_imag = torch.view_as_real(values).square().sum(ANTENNAS - 1).unbind(-1)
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


def _against(values: Sequence[float], like: Tensor) -> Tensor:
    return like.new_tensor(values).view(-1, *[1] * like.ndim)


def _parts(points: tuple[complex, ...], like: Tensor) -> tuple[Tensor, Tensor]:
    return _against([point.real for point in points], like), _against([point.imag for point in points], like)


class Heard(NamedTuple):
    """The messages of some data slots."""

    q: Tensor  # [M, L, K, J, F]
    v: Tensor  # [L, K, J, F]
    energy: Tensor  # |q|² over the antennas
    prior: Tensor | None  # [Q, K, J, F]: from a decoder, ln P(a) over that of equally likely points

    def within(self, slots: slice) -> "Heard":
        return Heard._make(None if values is None else values[..., slots, :] for values in self)


def scored(
    tau: Tensor, own: Tensor, match: Tensor, heard: Heard, points: tuple[complex, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """A `Weighing`'s scores, keep and take, from τ, |μ|² and μᴴq."""
    (q, v, energy, prior), (energies, rings) = heard, rings_of(points)
    power = _against(energies, own)
    added = power * (tau / v)  # what the doubt about z adds to v, as a share of it
    keep = 1 / (1 + added)
    weight = keep / v
    of_ring = ((added * energy - power * own) * weight - q.shape[ANTENNAS] * torch.log1p(added)).sum(MODES)
    along, across = ((part * weight).sum(MODES) for part in (match.real, match.imag))
    if len(energies) > 1:
        of_ring, along, across = (values[list(rings)] for values in (of_ring, along, across))
    real, imag = _parts(points, along[0])
    scores = of_ring.addcmul(real, along, value=2).addcmul(imag, across, value=2)
    return scores if prior is None else scores + prior, keep, weight * tau


def weigh(belief: Site, heard: Heard, points: tuple[complex, ...]) -> Weighing:
    tau = 1 / belief.precision
    mean = belief.information * tau
    own, match = energy_of(mean), inner(mean, heard.q)
    return Weighing(
        *scored(tau, own, match, heard, points), tau, mean, heard.q, (own, match, heard.energy), points
    )


def by_ring(weights: Tensor, points: tuple[complex, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """Each ring's weight, mean point, and weighted scatter: [Q, ...] to [E, ..., 1, K, J, F]."""
    (energies, rings), flat = rings_of(points), weights.flatten(1)
    members = flat.new_tensor([[own == ring for own in rings] for ring in range(len(energies))])
    real, imag = _parts(points, flat[0])
    share = members @ flat
    scale = 1 / (share + TINY**0.5)
    mean = torch.complex((members * real.T) @ flat * scale, (members * imag.T) @ flat * scale)
    # From the distances between pairs of points, since 1 − |mean|² would cancel where one point is sure.
    distances = ((real - real.T).square() + (imag - imag.T).square()) * (members.T @ members)
    scatter = members @ (flat * (distances / 2 @ flat)) * scale
    share, mean, scatter = (
        values.view(-1, *weights.shape[1:]).unsqueeze(MODES) for values in (share, mean, scatter)
    )
    return share, mean, scatter


def _mixture(weighing: Weighing, of_symbol: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The factors on μ and on q that give the mean of z or of a·z, and one antenna's variance."""
    (own, match, energy), antennas = weighing.products, weighing.q.shape[ANTENNAS]
    share, point, spread = by_ring(weighing.scores.softmax(0), weighing.points)
    keep, take, variance = weighing.keep, weighing.take, weighing.keep * weighing.tau
    if of_symbol:
        power = _against(rings_of(weighing.points)[0], own)
        scatter = spread * keep.square() * own
        keep, take, variance = point * keep, power * take, power * variance
    else:
        scatter = spread * take.square() * energy
        take = point.conj() * take
    if len(share) == 1:
        return keep[0], take[0], variance[0].add(scatter[0], alpha=1 / antennas)
    mean_keep, mean_take = (share * keep).sum(0), (share * take).sum(0)
    keep, take = keep - mean_keep, take - mean_take
    between = squared(keep) * own + squared(take) * energy + 2 * (keep.conj() * take * match).real
    scatter = scatter + share * between.clamp_min(0)
    return mean_keep, mean_take, (share * variance + scatter / antennas).sum(0)


def sent_moments(weighing: Weighing) -> tuple[Tensor, Tensor]:
    """The mean and one antenna's variance of a·z."""
    keep, take, variance = _mixture(weighing, of_symbol=True)
    return (keep * weighing.mean).addcmul(take.to(keep.dtype), weighing.q), variance


def site_of(belief: Site, heard: Heard, points: tuple[complex, ...]) -> Site:
    """What a slot adds to the belief, by matching moments. It never widens the belief."""
    weighing = weigh(belief, heard, points)
    keep, take, variance = _mixture(weighing, of_symbol=False)
    precision = torch.maximum(1 / variance, belief.precision)
    of_mean = (keep * precision - belief.precision) * weighing.mean
    return Site(of_mean.addcmul(take * precision, heard.q), precision - belief.precision)


def crowding(symbols: Tensor, activity: Tensor) -> Tensor:
    """How much more of the other users lies along a user's symbols than by chance: 1 to about J, [K, 1, F].

    `symbols` [K, J, F] are the users' estimates if active, at any scale, and `activity` is [K, 1, F].
    """
    symbols = symbols * (squared(symbols).sum(1, keepdim=True) + TINY).rsqrt()
    rows = symbols.permute(2, 0, 1).contiguous()
    gram = rows.mH @ (rows * activity.permute(2, 0, 1))
    aligned = (rows @ gram * rows.conj()).sum(2).real.T[:, None] - activity
    return symbols.shape[1] * aligned / (activity.sum(0) - activity + FEW)
