"""The LMMSE solve for every slot, in the smaller of the two dimensions.

Given a Gaussian site N(mean, variance) for each unknown, it returns each unknown's cavity: what y and all
the other sites say of it. The equations' numbers are those in `ep`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold

from unrolled.detector.base import Job
from unrolled.detector.linear.guards import no_sharper_than_alone
from unrolled.detector.linear.inverses import positive_inverse, ridge_solve
from unrolled.detector.observation import Observation, limited, matched_error, multiply

# Noise added in proportion to the sites' received power. It bounds the condition number, so that a
# rank-deficient H factorises in float32 at any SNR.
LOADING = 4e-6
MIN_LEVERAGE = 1e-5
MAX_CHUNK_ENTRIES = 2**24

Solve = Callable[..., tuple[Tensor, Tensor]]


class Cavities(NamedTuple):
    q: Tensor
    v_q: Tensor
    error: Tensor | None  # [F]: the energy that the LMMSE fit leaves of y, if the noise is tracked

    @classmethod
    def of(
        cls,
        observation: Observation,
        mean: Tensor,
        variance: Tensor,
        shift: Tensor,
        v_q: Tensor,
        left: Tensor | None = None,
    ) -> "Cavities":
        """Cavities from the sites, each cavity's mean minus its site's, and what the fit leaves of y."""
        error = None
        if observation.tracks_noise:
            if left is None:
                left = observation.y - observation.signal(mean.addcmul(variance / (variance + v_q), shift))
            error = (left * left).sum(dim=(0, 1))
        return cls(limited(mean + shift), v_q, error)


def project(matrix: Tensor, error: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """aᵀC⁻¹a and aᵀC⁻¹·error for each column a, where C = A·diag(variance)·Aᵀ + noise·I.

    A is [G, 2N, U], `error` [S, G, 2N], `variance` and both results [S, G, U], and `noise` [S, G, 1].
    """
    covariance = (matrix * variance[..., None, :]) @ matrix.mT + torch.diag_embed(noise.expand_as(error))
    filters = positive_inverse(covariance) @ matrix
    return (filters * matrix).sum(-2), (filters * error[..., None]).sum(-2)


class LinearSystem(NamedTuple):
    """What the solves of all layers share, and the dense algebra over the symbols and over the chips."""

    observation: Observation  # its matrix is [G, 2N, U], for U unknowns
    energy: Tensor  # of each column, [U, 1, G]
    gram: Tensor | None  # AᵀA, [U, U, G], where U is the smaller dimension
    ridge_solve: Solve = ridge_solve
    project: Solve = project

    def solve(self, mean: Tensor, variance: Tensor, noise_var: Tensor) -> Cavities:
        return Cavities.of(self.observation, mean, variance, *cavities(self, mean, variance, noise_var))


def working_values(job: Job) -> int:
    unknowns = job.parts * job.users
    operator = unknowns * min(unknowns, 2 * job.chips)
    held = job.frames * job.slots * operator
    if not job.learning:  # then the solves run in chunks
        held = min(held, max(MAX_CHUNK_ENTRIES, job.channels * operator))
    return 4 * held


def linear_system(observation: Observation) -> LinearSystem:
    matrix = observation.matrix
    gram = (matrix.mT @ matrix).permute(1, 2, 0).contiguous() if matrix.shape[2] <= matrix.shape[1] else None
    return LinearSystem(observation, matrix.square().sum(1).T.contiguous()[:, None], gram)


def _solve_over_symbols(
    ridge_solve: Solve, gram: Tensor, matched: Tensor, variance: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Eqs. (28) and (29), Σ = (AᵀA/σ² + diag(1/variance))⁻¹ and its mean, and then (31) and (32)."""
    ridge = noise / variance
    diagonal, solution = ridge_solve(gram[:, :, None], ridge, matched)
    kept = diagonal * ridge
    per_leverage = threshold(1 - kept, MIN_LEVERAGE, MIN_LEVERAGE).reciprocal()
    return solution * per_leverage, variance * kept * per_leverage


def _solve_over_chips(
    project: Solve, matrix: Tensor, error: Tensor, variance: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve in the N dimensions of the chips.

    By the matrix inversion lemma, with g = aᵀC⁻¹a: q = mean + aᵀC⁻¹·error/g and v_q = 1/g − variance.
    """
    by_solve = (values.movedim(0, -1).contiguous() for values in (error, variance, noise))
    gain, matched = (values.movedim(-1, 0).contiguous() for values in project(matrix, *by_solve))
    gain = gain.clamp_min(MIN_LEVERAGE / variance)
    return matched / gain, 1 / gain - variance


def cavities(
    system: LinearSystem, mean: Tensor, variance: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """Each cavity's mean minus the site's, and its variance. Sites and results are [D, K, J, F]."""
    matrix, y = system.observation.matrix, system.observation.y
    groups, _, columns = matrix.shape
    if system.gram is None:
        solve, operator = partial(_solve_over_chips, system.project), matrix
        target = y - multiply(matrix, mean)
    else:
        solve, operator = partial(_solve_over_symbols, system.ridge_solve), system.gram
        target = matched_error(matrix, y, mean)

    # From here on, values are [length, solves for each H, G].
    target = target.reshape(len(target), -1, groups)
    variances, energy = variance.reshape(columns, -1, groups), system.energy
    noise = noise_var.expand(mean.shape[2:]).reshape(1, -1, groups) + LOADING * (energy * variances).sum(0)

    size = 0 if torch.compiler.is_compiling() else max(1, MAX_CHUNK_ENTRIES // operator.numel())
    if not size or size >= target.shape[1]:  # a graph for any batch size has no chunks
        shift, v_q = solve(operator, target, variances, noise)
    else:
        chunks = zip(*(values.split(size, dim=1) for values in (target, variances, noise)), strict=True)
        shift, v_q = (
            torch.cat(pieces, dim=1)
            for pieces in zip(*(solve(operator, *chunk) for chunk in chunks), strict=True)
        )
    return shift.reshape(mean.shape), no_sharper_than_alone(v_q, noise, energy, variances).reshape(mean.shape)
