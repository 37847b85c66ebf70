"""The LMMSE solve for every slot, in the smaller of the two dimensions.

Given a Gaussian site N(mean, variance) for each unknown, it returns each unknown's cavity: what y and all
the other sites say of it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.detector.gamp import MIN_PRECISION
from unrolled.detector.observation import Observation, multiply
from unrolled.precision import without_autocast

# Noise added in proportion to the sites' received power. It bounds the condition number, so that a
# rank-deficient H factorises in float32 at any SNR.
LOADING = 4e-6
MIN_LEVERAGE = 1e-5
MAX_CHUNK_ENTRIES = 2**24


class LinearSystem(NamedTuple):
    y: Tensor  # [2N, J, F]
    matrix: Tensor  # [G, 2N, M]
    energy: Tensor  # of each column, [G, 1, M]
    gram: Tensor | None  # AᵀA, [G, M, M], where M is the smaller dimension


def linear_system(observation: Observation) -> LinearSystem:
    matrix = observation.matrix
    gram = matrix.mT @ matrix if matrix.shape[2] <= matrix.shape[1] else None
    return LinearSystem(observation.y, matrix, matrix.square().sum(1, keepdim=True), gram)


class _PositiveInverse(torch.autograd.Function):
    """The inverse of a positive-definite matrix, without differentiating through its factorisation."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        factor = torch.linalg.cholesky_ex(matrix).L
        identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        half = torch.linalg.solve_triangular(factor, identity, upper=False)
        inverse = half.mH @ half
        ctx.save_for_backward(inverse)
        return inverse

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (inverse,) = ctx.saved_tensors
        with without_autocast(inverse.device):
            return -inverse @ gradient @ inverse


def positive_inverse(matrix: Tensor) -> Tensor:
    return _PositiveInverse.apply(matrix)


def _solve_over_symbols(
    gram: Tensor, matched: Tensor, variance: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    ridge = noise / variance
    inverse = positive_inverse(gram + torch.diag_embed(ridge))
    kept = inverse.diagonal(dim1=-2, dim2=-1) * ridge
    leverage = (1 - kept).clamp_min(MIN_LEVERAGE)
    return (inverse * matched[..., None, :]).sum(-1) / leverage, variance * kept / leverage


def _solve_over_chips(
    matrix: Tensor, error: Tensor, variance: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    covariance = (matrix * variance[..., None, :]) @ matrix.mT + torch.diag_embed(noise.expand_as(error))
    filters = positive_inverse(covariance) @ matrix
    gain = (filters * matrix).sum(-2).clamp_min(MIN_LEVERAGE / variance)
    return (filters * error[..., None]).sum(-2) / gain, 1 / gain - variance


def cavities(
    system: LinearSystem, mean: Tensor, variance: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """Each cavity's mean minus the site's, and its variance. Sites and results are [D, K, J, F]."""
    groups, rows, columns = system.matrix.shape

    def by_slot(values: Tensor, length: int) -> Tensor:
        return values.reshape(length, -1, groups).permute(1, 2, 0).contiguous()

    error = system.y - multiply(system.matrix, mean)
    solve: Callable[..., tuple[Tensor, Tensor]]
    if system.gram is None:
        solve, operator, target = _solve_over_chips, system.matrix, by_slot(error, rows)
    else:
        solve, operator, target = (
            _solve_over_symbols,
            system.gram,
            by_slot(multiply(system.matrix.mT, error), columns),
        )
    variances, energy = by_slot(variance, columns), system.energy[:, 0]
    noise = by_slot(noise_var.expand(mean.shape[2:]), 1) + LOADING * (energy * variances).sum(
        -1, keepdim=True
    )

    size = max(1, MAX_CHUNK_ENTRIES // operator.numel())
    chunks = zip(target.split(size), variances.split(size), noise.split(size), strict=True)
    shift, v_q = (
        torch.cat(pieces) for pieces in zip(*(solve(operator, *chunk) for chunk in chunks), strict=True)
    )
    # No cavity is sharper than with all other symbols known; only rounding says otherwise.
    v_q = torch.maximum(v_q, torch.minimum(noise / energy.clamp_min(MIN_PRECISION), variances))
    return shift.permute(2, 0, 1).reshape(mean.shape), v_q.permute(2, 0, 1).reshape(mean.shape)
