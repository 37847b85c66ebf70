"""EP's solve where the antennas share their sites' variances: one complex system for each slot."""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.linear.gamp import MIN_PRECISION
from unrolled.detector.linear.inverses import positive_inverse
from unrolled.detector.linear.lmmse import LOADING, MIN_LEVERAGE
from unrolled.detector.observation import Observation, by_antenna, from_antennas, squared


class SharedSystem(NamedTuple):
    y: Tensor  # [F/G, G, J, M, N]
    codes: Tensor  # Sᵀ, so that a code is a row: [G, J or 1, K, N]
    energy: Tensor  # of each code, [G, J or 1, K]


def _by_slot(values: Tensor, groups: int) -> Tensor:
    """[2M, rows, J, F] to complex [F/G, G, J, M, rows]."""
    return torch.einsum("mnjf->fjmn", by_antenna(values)).unflatten(0, (-1, groups)).contiguous()


def shared_system(observation: Observation) -> SharedSystem:
    codes = observation.codes.mT.contiguous()
    y = _by_slot(observation.y.unflatten(0, (-1, codes.shape[3])), len(codes))
    return SharedSystem(y, codes, squared(codes).sum(3))


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """[F/G, G, J, a, b] times [G, J or 1, b, c], with no copy of the matrix for each slot."""
    if matrix.shape[1] > 1:
        return torch.einsum("fgjab,gjbc->fgjac", rows, matrix)
    return torch.einsum("fgjab,gbc->fgjac", rows, matrix[:, 0])


def shared_cavities(
    system: SharedSystem, mean: Tensor, variance: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """As `lmmse.cavities`, for means [2M, K, J, F] and variances [1, K, J, F]."""
    codes, groups = system.codes, len(system.codes)
    variances = variance[0].permute(2, 1, 0).unflatten(0, (-1, groups))
    noise = noise_var.view(-1, groups, 1, 1) + LOADING * (system.energy * variances).sum(-1, keepdim=True)
    error = system.y - _times(_by_slot(mean, groups), codes)

    # Everything is transposed: `covariance` is Cᵀ for C = SVSᴴ + σ²I, and a column of `filters` is (C⁻¹s)*.
    conjugates = torch.view_as_real(codes.mH.resolve_conj().contiguous())  # real products are faster
    weighted = torch.view_as_complex(conjugates * variances[..., None, :, None])
    covariance = _times(weighted, codes) + torch.diag_embed(noise.expand(*noise.shape[:-1], codes.shape[3]))
    inverse = positive_inverse(covariance)
    filters = _times(inverse, codes.mH)
    gain = (filters * codes.mT).real.sum(-2).clamp_min(MIN_LEVERAGE / variances)
    matched = from_antennas(torch.einsum("fjmk->mkjf", (error @ filters).flatten(0, 1)))

    # No cavity is sharper than with all other users known; only rounding says otherwise.
    sharpest = torch.minimum(noise / system.energy.clamp_min(MIN_PRECISION), variances)
    v_q = torch.maximum(1 / gain - variances, sharpest)
    gain, v_q = (values.flatten(0, 1).permute(2, 1, 0).contiguous()[None] for values in (gain, v_q))
    return matched / gain, v_q
