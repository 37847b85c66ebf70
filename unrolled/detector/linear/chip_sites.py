"""EP for noise that is not Gaussian: a Gaussian site stands in for each chip's likelihood too.

A chip's cavity N(p, v) is what all else says of its noiseless value. With the likelihood's slope g and
curvature c there, the site that matches their product has the variance d = 1/c − v and the mean
ỹ = p + g·(v + d). The solve then takes ỹ for y, and d for σ². Gaussian noise gives just ỹ = y and d = σ².
"""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unrolled.detector.linear.guards import LEAST_CURVATURE, no_sharper_than_alone
from unrolled.detector.linear.inverses import positive_inverse, ridge_solve
from unrolled.detector.linear.lmmse import LOADING, MIN_LEVERAGE
from unrolled.detector.observation import MAX_NOISE, MIN_NOISE, Observation, limited, multiply

STEP = 0.7  # of the sites' natural parameters. It was chosen on validation frames
PIECE = 2**19  # numbers
MOST_CHANGE = 2.0  # of an estimate of σ², from one layer to the next


class Gaussians(NamedTuple):
    """One for each real sample: both are shaped like y."""

    mean: Tensor
    variance: Tensor


class ChipMemory(NamedTuple):
    """What one layer hands to the next, as its message's `residual`."""

    pace: Any  # the symbols' own
    sites: Gaussians | None
    cavities: Gaussians


def _damped(old: Gaussians, new: Gaussians) -> Gaussians:
    weight = STEP / new.variance
    precision = weight + (1 - STEP) / old.variance
    return Gaussians(torch.lerp(old.mean, new.mean, weight / precision), precision.reciprocal())


def next_sites(system: Any, last: ChipMemory, noise_var: Tensor) -> tuple[Gaussians, Tensor]:
    """The chips' new sites, and the σ² [F] for the next layer."""
    observation, (p, v) = system.observation, last.cavities
    slope, curvature = observation.score(p, v, noise_var)
    shared = system.shared(curvature).maximum(LEAST_CURVATURE / (v + noise_var))
    variance = (shared.reciprocal() - v).maximum(noise_var)
    sites = Gaussians(p + slope * (v + variance), variance)
    if observation.tracks_noise:  # at the right σ², the slope's mean square is the mean curvature
        total = curvature.sum(dim=(0, 1)).maximum(LEAST_CURVATURE / (v + noise_var).mean(dim=(0, 1)))
        change = (slope.square().sum(dim=(0, 1)) / total).clamp(1 / MOST_CHANGE, MOST_CHANGE)
        noise_var = observation.noise_to_use(
            (change * noise_var).clamp(MIN_NOISE, MAX_NOISE), total * noise_var
        )
    return sites if last.sites is None else _damped(last.sites, sites), noise_var


class WeightedSystem(NamedTuple):
    """The solve of `lmmse`, where each real sample has a noise variance of its own.

    Inside, values are [G, solves for each H, length].
    """

    observation: Observation
    columns: Tensor  # Aᵀ, [G, U, 2N]
    squares: Tensor  # of its entries
    energy: Tensor  # of each column, [G, 1, U]

    @classmethod
    def of(cls, observation: Observation) -> Self:
        columns = observation.matrix.mT.contiguous()
        squares = columns.square()
        return cls(observation, columns, squares, squares.sum(2)[:, None])

    def first_cavities(self, mean: Tensor, variance: Tensor) -> Gaussians:
        """What the symbols' sites [D, K, J, F] alone say of the chips."""
        return Gaussians(self.observation.signal(mean), multiply(self.squares.mT, variance))

    def shared(self, curvature: Tensor) -> Tensor:
        """Its mean over the samples whose sites share a variance. Here none do."""
        return curvature

    def _by_solve(self, values: Tensor) -> Tensor:
        rows = values.shape[:-2].numel()
        return values.reshape(rows, -1, len(self.columns)).transpose(0, 2).contiguous()

    def solve(self, mean: Tensor, variance: Tensor, sites: Gaussians) -> tuple[Tensor, Tensor, Gaussians]:
        """The symbols' cavities q and v_q, and the chips' cavities."""
        (_, unknowns, rows), y = self.columns.shape, self.observation.y
        means, variances, targets, noise = map(self._by_solve, (mean, variance, *sites))
        noise = noise + LOADING * (self.energy * variances).sum(-1, keepdim=True)
        solve = self._over_symbols if unknowns <= rows else self._over_chips
        shift, v_q, left, v = solve(targets - means @ self.columns, variances, noise)
        v_q = no_sharper_than_alone(v_q, noise.amin(-1, keepdim=True), self.energy, variances)
        shift, v_q = (values.transpose(0, 2).reshape_as(mean) for values in (shift, v_q))
        p, v = (values.transpose(0, 2).contiguous().view_as(y) for values in (targets - left, v))
        return limited(mean + shift), v_q, Gaussians(p, v)

    def _over_symbols(self, error: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
        """By Σ = (AᵀD⁻¹A + V⁻¹)⁻¹. It gives q − mean, v_q, and the chips' ỹ − p and v."""
        weights = noise.reciprocal()
        gram = _weighted_gram(self.columns, weights).permute(2, 3, 0, 1)
        ridge, matched = variance.reciprocal(), (weights * error) @ self.observation.matrix
        solved = ridge_solve(gram, ridge.movedim(2, 0), matched.movedim(2, 0))
        diagonal, solution = (values.movedim(0, 2).contiguous() for values in solved)
        leverage = (1 - diagonal * ridge).clamp_min(MIN_LEVERAGE)

        # The exact v needs all of Σ, and doubles the time. GAMP's formula errs no more often, once it is
        # scaled so that the chips' leverages v/(v + d) add up to the symbols', as the exact ones do.
        v = diagonal @ self.squares
        v = v * (
            leverage.sum(2, keepdim=True) / (v / (v + noise)).sum(2, keepdim=True).clamp_min(MIN_LEVERAGE)
        )
        left = (error - solution @ self.columns) * (1 + v * weights)
        return solution / leverage, diagonal / leverage, left, v

    def _over_chips(self, error: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
        """The same by C = AVAᵀ + D."""
        matrix = self.observation.matrix
        inverse = positive_inverse(_weighted_gram(matrix, variance) + torch.diag_embed(noise))
        filters = (inverse.flatten(1, 2) @ matrix).unflatten(1, noise.shape[1:])
        gain = (filters * matrix[:, None]).sum(2).clamp_min(MIN_LEVERAGE / variance)
        filtered, diagonal = (inverse @ error[..., None])[..., 0], inverse.diagonal(dim1=2, dim2=3)
        v = (diagonal.reciprocal() - noise).relu()
        return filtered @ matrix / gain, 1 / gain - variance, filtered / diagonal, v


def _weighted_gram(matrix: Tensor, weights: Tensor) -> Tensor:
    """B·diag(weights)·Bᵀ, from [G, a, b] and [G, S, b] to [G, S, a, a].

    Each solve takes a copy of B. Pieces that stay in the cache are several times faster than the whole.
    """

    def product(matrices: Tensor, some: Tensor) -> Tensor:
        return (matrices[:, None] * some[:, :, None]).flatten(1, 2) @ matrices.mT

    if torch.compiler.is_compiling() or not matrix.is_cpu:
        grams = product(matrix, weights)
    else:
        solves = max(1, PIECE // matrix[0].numel())
        groups = max(1, solves // weights.shape[1])
        grams = torch.cat(
            [
                product(matrices, piece).flatten()
                for matrices, some in zip(matrix.split(groups), weights.split(groups), strict=True)
                for piece in some.split(solves, dim=1)
            ]
        )
    return grams.view(*weights.shape[:2], matrix.shape[1], matrix.shape[1])
