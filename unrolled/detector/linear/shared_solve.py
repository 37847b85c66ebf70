"""EP's solve where the antennas share their sites' variances: one complex system for each group of slots.

For the codes S and the sites' variances V, that system's matrix is C = SVSᴴ + σ²I. Inside, frames come first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.base import Job
from unrolled.detector.linear.guards import no_sharper_than_alone
from unrolled.detector.linear.inverses import positive_inverse
from unrolled.detector.linear.lmmse import LOADING, MIN_LEVERAGE, Cavities
from unrolled.detector.observation import Observation, by_antenna, from_antennas, squared

MAX_TABLE, MIN_TABLE_USES = 2**19, 4  # its entries for one set of codes, and the solves that share them


class Products(NamedTuple):
    """SVSᴴ, and each code's gain sᴴC⁻¹s, by products with the codes."""

    codes: Tensor  # Sᵀ, so that a code is a row: [G, J or 1, K, N]
    conjugates: Tensor  # of S, [G, J or 1, N, K]

    def covariance(self, variances: Tensor) -> Tensor:
        """From [F/G, G, solves, K] to the transposes, [F/G, G, solves, N, N]."""
        return _times(self.conjugates * variances[..., None, :], self.codes)

    def gains(self, inverse: Tensor) -> Tensor:
        """From the transposes of C⁻¹ to [F/G, G, solves, K]."""
        return (_times(inverse, self.conjugates) * self.codes.mT).sum(-2).real


class Table(NamedTuple):
    """The same from each code's ssᴴ, which takes a quarter of the work.

    A Hermitian matrix is kept as its real plus its imaginary part. One is symmetric and the other
    antisymmetric, so they can be told apart again.
    """

    outer: Tensor  # [G, K, N, N]

    @classmethod
    def of(cls, codes: Tensor) -> "Table":
        """From Sᵀ [G, K, N]."""
        real, imag = codes.real.contiguous(), codes.imag.contiguous()
        first, second = (real - imag)[..., None], (real + imag)[..., None]
        return cls(torch.addcmul(first * real[..., None, :], second, imag[..., None, :]))

    def covariance(self, variances: Tensor) -> Tensor:
        both = torch.einsum("fgsk,gkab->fgsab", variances / 2, self.outer)
        return torch.complex(both + both.mT, both - both.mT)

    def gains(self, inverse: Tensor) -> Tensor:
        return torch.einsum("fgsab,gkab->fgsk", inverse.real + inverse.imag, self.outer)


class SharedSystem(NamedTuple):
    observation: Observation
    groups: Sequence[int]  # how many slots in a row share each solve
    products: Products | Table
    energy: Tensor  # of each code, [G, J or 1, K]

    def solve(self, mean: Tensor, variance: Tensor, noise_var: Tensor) -> Cavities:
        return Cavities.of(
            self.observation, mean, variance, *shared_cavities(self, mean, variance, noise_var)
        )


def working_values(job: Job) -> int:
    each = 8 * job.chips * (job.users + job.chips)
    return job.frames * job.slots * each + job.channels * min(job.users * job.chips**2, MAX_TABLE)


def shared_system(observation: Observation, groups: Sequence[int] | None = None) -> SharedSystem:
    """By default each slot has a solve of its own."""
    codes, (slots, _) = observation.codes.mT.contiguous(), observation.y.shape[1:]
    groups, (_, sets, users, chips) = groups or [1] * slots, codes.shape
    if sets == 1 and len(groups) >= MIN_TABLE_USES and users * chips**2 <= MAX_TABLE:
        products: Products | Table = Table.of(codes[:, 0])
    else:
        products = Products(codes, codes.mH.resolve_conj().contiguous())
    return SharedSystem(observation, groups, products, squared(codes).sum(3))


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """[F/G, G, J, a, b] times [G, J or 1, b, c], with no copy of the matrix for each slot."""
    if matrix.shape[1] > 1:
        return torch.einsum("fgjab,gjbc->fgjac", rows, matrix)
    return torch.einsum("fgjab,gbc->fgjac", rows, matrix[:, 0])


def group_means(values: Tensor, groups: Sequence[int]) -> Tensor:
    """[..., J, F] to [..., groups, F]."""
    if len(groups) == values.shape[-2]:
        return values
    return torch.stack([group.mean(-2) for group in values.split(list(groups), dim=-2)], dim=-2)


def for_each_slot(values: Tensor, groups: Sequence[int]) -> Tensor:
    """[..., groups, F] to [..., J, F]."""
    if len(groups) == sum(groups):
        return values
    pairs = zip(values.split(1, dim=-2), groups, strict=True)
    return torch.cat([own.expand(*own.shape[:-2], slots, -1) for own, slots in pairs], dim=-2)


def _solved(error: Tensor, inverse: Tensor, groups: Sequence[int]) -> Tensor:
    """C⁻¹·error, from [M·2N, J, F] and the transposes of C⁻¹ [F, groups, N, N] to the former shape."""
    rows = torch.einsum("mnjf->fjmn", by_antenna(error.unflatten(0, (-1, inverse.shape[-1])))).contiguous()
    if len(groups) == rows.shape[1]:
        solved = rows @ inverse
    else:  # to a solve, its slots are more antennas
        pairs = zip(rows.split(list(groups), dim=1), inverse.unbind(1), strict=True)
        solved = torch.cat([(own.flatten(1, 2) @ matrix).view_as(own) for own, matrix in pairs], dim=1)
    return from_antennas(torch.einsum("fjmn->mnjf", solved)).flatten(0, 1)


def shared_cavities(
    system: SharedSystem, mean: Tensor, variance: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """As `lmmse.cavities`, for means [2M, K, J, F] and variances [1, K, J, F]."""
    observation, groups, products, energy = system
    variances = group_means(variance[0], groups).permute(2, 1, 0).contiguous().unflatten(0, (-1, len(energy)))
    noise = noise_var.view(-1, len(energy), 1, 1) + LOADING * (energy * variances).sum(-1, keepdim=True)
    covariance = products.covariance(variances)
    identity = torch.eye(covariance.shape[-1], dtype=noise.dtype, device=noise.device)
    inverse = positive_inverse(covariance + noise[..., None] * identity)
    gain = products.gains(inverse).clamp_min(MIN_LEVERAGE / variances)
    matched = observation.matched(
        _solved(observation.y - observation.signal(mean), inverse.flatten(0, 1), groups)
    )

    v_q = no_sharper_than_alone(1 / gain - variances, noise, energy, variances)
    gain, v_q = (
        for_each_slot(values.flatten(0, 1).permute(2, 1, 0).contiguous(), groups)[None]
        for values in (gain, v_q)
    )
    return matched.view_as(mean) / gain, v_q
