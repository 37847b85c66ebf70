"""EP's solve where the antennas share their sites' variances: one complex system for each group of slots.

For the codes S and the sites' variances V, that system's matrix is C = SVSᴴ + σ²I over the chips, or
SᴴS + σ²V⁻¹ over the columns, whichever is smaller. Inside, frames come first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.base import Job
from unrolled.detector.learned import at_least
from unrolled.detector.linear.chip_sites import Gaussians
from unrolled.detector.linear.guards import no_sharper_than_alone
from unrolled.detector.linear.inverses import positive_inverse
from unrolled.detector.linear.lmmse import LOADING, MIN_LEVERAGE, Cavities
from unrolled.detector.observation import limited, squared
from unrolled.receiver.observation import FadingObservation, by_antenna, from_antennas

FIRST_SHARE = 0.4  # of y's power. It was chosen on validation frames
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
        """A table from Sᵀ [G, K, N]."""
        real, imag = codes.real.contiguous(), codes.imag.contiguous()
        first, second = (real - imag)[..., None], (real + imag)[..., None]
        return cls(torch.addcmul(first * real[..., None, :], second, imag[..., None, :]))

    def covariance(self, variances: Tensor) -> Tensor:
        both = torch.einsum("fgsk,gkab->fgsab", variances / 2, self.outer)
        transposed = both.mT.contiguous()
        return torch.complex(both + transposed, both - transposed)

    def gains(self, inverse: Tensor) -> Tensor:
        real, imag = torch.view_as_real(inverse).unbind(-1)
        return torch.einsum("fgsab,gkab->fgsk", real + imag, self.outer)


class Solved(NamedTuple):
    """What either side's solve gives. For each code s, and the error e that the sites' means leave of y:"""

    matched: Tensor  # sᴴC⁻¹e, [2M·K, J, F]
    gain: Tensor  # sᴴC⁻¹s, [F/G, G, solves, K]
    v_q: Tensor  # 1/gain − variance, likewise
    filtered: Tensor | None = None  # C⁻¹e, shaped like y
    diagonal: Tensor | None = None  # of C⁻¹, [F/G, G, solves, N]


class SharedSystem(NamedTuple):
    observation: FadingObservation
    groups: Sequence[int]  # how many slots in a row share each solve
    products: Products | Table | None  # for a solve over the chips
    gram: Tensor | None  # for one over the columns: the transposes of SᴴS, [G, J or 1, K, K]
    energy: Tensor  # of each code, [G, J or 1, K]

    def by_solve(self, values: Tensor) -> Tensor:
        """Each group's mean, with the frames first: [length, J, F] to [F/G, G, solves, length]."""
        by_frame = group_means(values, self.groups).transpose(0, 2).contiguous()
        return by_frame.unflatten(0, (-1, len(self.energy)))

    def by_slot(self, values: Tensor) -> Tensor:
        """The way back from `by_solve`."""
        return for_each_slot(values.flatten(0, 1).transpose(0, 2).contiguous(), self.groups)

    def solve(self, mean: Tensor, variance: Tensor, noise_var: Tensor) -> Cavities:
        """As `lmmse.LinearSystem.solve`, for means [2M, K, J, F] and variances [1, K, J, F]."""
        observation, groups, energy = self.observation, self.groups, self.energy
        variances = self.by_solve(variance.squeeze(0))
        noise = noise_var.view(-1, len(energy), 1, 1) + LOADING * (energy * variances).sum(-1, keepdim=True)
        solve = _over_chips if self.gram is None else _over_columns
        error = observation.y - observation.signal(mean)
        matched, gain, v_q, filtered, _ = solve(self, error, variances, noise)

        per_gain, v_q = (
            self.by_slot(values)[None]
            for values in (gain.reciprocal(), no_sharper_than_alone(v_q, noise, energy, variances))
        )
        left = None
        if filtered is not None and len(groups) == sum(groups):  # e − SVSᴴC⁻¹e is σ²C⁻¹e, with no product
            left = filtered * noise.view(-1, len(groups)).T
        return Cavities.of(observation, mean, variance, matched.view_as(mean) * per_gain, v_q, left)


class SharedWeights(NamedTuple):
    """As `chip_sites.WeightedSystem`. A chip's site has one variance for all antennas, and for both parts."""

    observation: FadingObservation
    system: SharedSystem

    def _over_antennas(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (2 * self.observation.antennas, -1)).mean(0)

    def _like_y(self, values: Tensor) -> Tensor:
        return self.system.by_slot(values).repeat(2 * self.observation.antennas, 1, 1)

    def first_cavities(self, mean: Tensor, variance: Tensor) -> Gaussians:
        """They start narrower than y. A chain starts with half of all users, and signs cannot refute that."""
        y = self.observation.y
        return Gaussians(
            self.observation.signal(mean), (FIRST_SHARE * y.square().mean(dim=(0, 1))).expand_as(y)
        )

    def shared(self, curvature: Tensor) -> Tensor:
        return self._like_y(self.system.by_solve(self._over_antennas(curvature)))

    def solve(self, mean: Tensor, variance: Tensor, sites: Gaussians) -> tuple[Tensor, Tensor, Gaussians]:
        system, error = self.system, sites.mean - self.observation.signal(mean)
        variances, noise = map(system.by_solve, (variance.squeeze(0), self._over_antennas(sites.variance)))
        noise = noise + LOADING * (system.energy * variances).sum(-1, keepdim=True)
        matched, gain, v_q, filtered, diagonal = _over_chips(system, error, variances, noise)
        assert filtered is not None and diagonal is not None
        v_q = no_sharper_than_alone(v_q, noise.amin(-1, keepdim=True), system.energy, variances)
        v = (diagonal.reciprocal() - noise).relu()
        cavities = Gaussians(sites.mean - filtered / self._like_y(diagonal), self._like_y(v))
        return (
            limited(mean + matched.view_as(mean) / system.by_slot(gain)),
            system.by_slot(v_q)[None],
            cavities,
        )


def working_values(job: Job) -> int:
    smaller = min(job.chips, job.users)
    each = 8 * smaller * (job.users + smaller)
    return job.frames * job.slots * each + job.channels * min(job.users * job.chips**2, MAX_TABLE)


def shared_system(observation: FadingObservation) -> SharedSystem:
    """What the solves of all layers share. Without `observation.slot_groups`, each slot has a solve."""
    codes, (slots, _) = observation.codes.mT.contiguous(), observation.y.shape[1:]
    groups, (_, sets, users, chips) = observation.slot_groups or [1] * slots, codes.shape
    energy = squared(codes).sum(3)
    if users < chips and observation.samples is None:
        return SharedSystem(observation, groups, None, codes @ codes.mH, energy)
    if sets == 1 and len(groups) >= MIN_TABLE_USES and users * chips**2 <= MAX_TABLE:
        return SharedSystem(observation, groups, Table.of(codes[:, 0]), None, energy)
    return SharedSystem(
        observation, groups, Products(codes, codes.mH.resolve_conj().contiguous()), None, energy
    )


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """[F/G, G, J, a, b] times [G, J or 1, b, c], with no copy of the matrix for each slot."""
    if matrix.shape[1] > 1:
        return torch.einsum("fgjab,gjbc->fgjac", rows, matrix)
    return torch.einsum("fgjab,gbc->fgjac", rows, matrix[:, 0])


def group_means(values: Tensor, groups: Sequence[int]) -> Tensor:
    """The mean of each group of slots: [..., J, F] to [..., groups, F]."""
    if len(groups) == values.shape[-2]:
        return values
    return torch.stack([group.mean(-2) for group in values.split(list(groups), dim=-2)], dim=-2)


def for_each_slot(values: Tensor, groups: Sequence[int]) -> Tensor:
    """Repeat each group's value in its slots: [..., groups, F] to [..., J, F]."""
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


def _over_chips(system: SharedSystem, error: Tensor, variances: Tensor, noise: Tensor) -> Solved:
    assert system.products is not None
    covariance = system.products.covariance(variances)
    identity = torch.eye(covariance.shape[-1], dtype=noise.dtype, device=noise.device)
    inverse = positive_inverse(covariance + noise[..., None] * identity)
    gain = at_least(system.products.gains(inverse), MIN_LEVERAGE / variances)
    filtered = _solved(error, inverse.flatten(0, 1), system.groups)
    matched, diagonal = system.observation.matched(filtered), inverse.diagonal(0, -2, -1).real
    return Solved(matched, gain, gain.reciprocal() - variances, filtered, diagonal)


def _over_columns(system: SharedSystem, error: Tensor, variances: Tensor, noise: Tensor) -> Solved:
    """Solve in the dimensions of the columns.

    By the matrix inversion lemma, SᴴC⁻¹ = V⁻¹ΣSᴴ with Σ = (SᴴS + σ²V⁻¹)⁻¹.
    """
    assert system.gram is not None
    ridge, groups = noise / variances, system.groups
    inverse = positive_inverse(system.gram + torch.diag_embed(ridge))
    kept = inverse.diagonal(dim1=-2, dim2=-1).real * ridge
    # The leverage is 1 − kept. Where that would cancel, it is the diagonal of ΣSᴴS.
    small_leverage = (inverse * system.gram.mT).sum(-1).real
    leverage = torch.where(kept < 0.5, 1 - kept, small_leverage).clamp_min(MIN_LEVERAGE)
    filters = (inverse / variances[..., None, :]).flatten(0, 1)
    matched = _solved(system.observation.matched(error), filters, groups)
    return Solved(matched, leverage / variances, variances * kept / leverage)
