"""The VAMP linear stage: EP with one site variance for each slot, so one decomposition of H serves all.

It follows Rangan, Schniter and Fletcher, "Vector approximate message passing" (2019), in its SVD form.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.common.devices import with_fallback
from unrolled.detector.base import Job
from unrolled.detector.learned import damp_variance
from unrolled.detector.linear.damped import DampedStage
from unrolled.detector.linear.guards import MAX_SITE_VARIANCE, MIN_SHARE, NO_MESSAGE
from unrolled.detector.linear.lmmse import LOADING
from unrolled.detector.linear.noise import per_degree_of_freedom
from unrolled.detector.observation import MIN_PRECISION, Observation, for_each_frame, limited, multiply
from unrolled.detector.state import Message, Posterior

MAX_SHARE = 0.98  # of a mean over all users, which unlike one user's stays below 1 of itself


class VampSystem(NamedTuple):
    """H as VAMP uses it.

    With C the columns' norms, HC⁻²Hᵀ = U·diag(λ)·Uᵀ. R is the smaller dimension of H.
    """

    observation: Observation
    norms: Tensor  # C: [1, K, 1, F]
    matrix: Tensor  # A = UᵀHC⁻¹: [G, R, DK]
    y: Tensor  # Uᵀy: [sets, R, J, F], where y is several sets of 2N rows
    strengths: Tensor  # λ: [R, 1, F]
    outside: Tensor  # the energy of y outside U's span, [F]
    coupling: Tensor | None  # AAᵀ off its diagonal, which is 0 but for its gradient: [G, R, R]


class Decomposition(NamedTuple):
    """What `VampSystem` takes from H alone."""

    norms: Tensor  # [G, 1, DK]
    basis: Tensor  # [G, 2N, R]
    matrix: Tensor
    strengths: Tensor  # [G, R]
    coupling: Tensor | None


def column_norms(matrix: Tensor) -> Tensor:
    """C, [G, 1, DK]."""
    return (matrix.square().sum(1, keepdim=True) + MIN_PRECISION).sqrt()


def basis_of(matrix: Tensor, whole: bool = False) -> Tensor:
    """U, [G, 2N, R]. A tall H is first reduced to a square one, unless the `whole` space is wanted."""
    if whole or matrix.shape[1] <= matrix.shape[2]:
        return torch.linalg.eigh(matrix @ matrix.mH).eigenvectors
    orthonormal, square = torch.linalg.qr(matrix)
    return orthonormal @ torch.linalg.eigh(square @ square.mH).eigenvectors


def decompose(matrix: Tensor) -> Decomposition:
    norms = column_norms(matrix)
    unit = matrix / norms
    # Equal eigenvalues, as of orthogonal codes, leave U without a gradient. So U is held fixed, and
    # `coupling` carries what a change of H does to the solve.
    basis = with_fallback(partial(basis_of, whole=unit.requires_grad), unit.detach())
    rotated, coupling = basis.mT @ unit, None
    strengths = rotated.square().sum(2)
    if unit.requires_grad:
        coupling = rotated @ rotated.mT - torch.diag_embed(strengths)
        coupling = coupling - coupling.detach()
    return Decomposition(norms, basis, rotated, strengths, coupling)


def _estimated_noise(system: VampSystem, last: Tensor, residual: Tensor, unused: Tensor) -> Tensor:
    """Estimate σ² from the `residual` in U's span, and each direction's `unused` degree of freedom."""
    (rows, slots), sets = system.observation.y.shape[:2], len(residual)
    error = residual.square().sum(dim=(0, 1, 2)) + system.outside
    freedom = sets * unused.sum(dim=(0, 1)) + (rows - sets * len(unused)) * slots
    estimate, freedom = per_degree_of_freedom(error, freedom)
    # Half a step: with orthogonal rows, sites that are too wide would otherwise drive σ² to 0.
    return system.observation.noise_to_use(last.sqrt() * estimate.sqrt(), freedom)


class Vamp(DampedStage):
    """The linear stage of vector AMP (VAMP): one decomposition of H, and then N·K·J in each layer.

    For the sites N(m, v): w = 1/(λv + σ²), g = Σλw/K, q = m + Aᵀ(w·(Uᵀy − Am))/g and v_q = 1/g − v. It works
    on columns of norm 1, and moves each user's gain into that user's message.

    Args:
        damping: The step from old to new sites, in (0, 2). None is 0.8.
        learn_damping: Whether training moves the steps, which each layer has for itself.
        tie_damping: Whether all layers share one set of steps.
        learn_calibration: Whether each layer learns a factor on its message's variance.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> frames = unrolled.Scenario(users=200, chips=80, p_active=0.1, snr_db=30).draw(1)
        >>> detector = unrolled.UnrolledDetector(linear=parts.Vamp(), slab="constellation")
        >>> torch.equal(detector(*frames[:3]).symbols, frames.symbols)
        True
    """

    NAME, DEFAULT_STEPS = "vamp", (0.8, 0.8)

    def working_values(self, job: Job) -> int:
        rows, columns = 2 * job.chips, min(job.parts, 2) * job.users  # further parts share the matrix
        return 4 * job.channels * rows * (columns + min(rows, columns))

    def prepare(self, observation: Observation, parts: int) -> VampSystem:
        y, frames = observation.y, observation.y.shape[-1]
        norms, basis, matrix, strengths, coupling = decompose(observation.matrix)
        rotated = multiply(basis.mT, y)
        outside = (y - multiply(basis, rotated)).square().sum(dim=(0, 1))
        norms = for_each_frame(norms[:, 0].T, frames).view(parts, -1, 1, frames)[:1]
        rotated = rotated.unflatten(0, (-1, matrix.shape[1]))
        return VampSystem(
            observation,
            norms,
            matrix,
            rotated,
            for_each_frame(strengths.T, frames)[:, None],
            outside,
            coupling,
        )

    def start(self, observation: Observation, prior: Posterior) -> Message:
        variance = prior.variance.mean(0, keepdim=True).clamp_min(MIN_SHARE)
        empty = variance.new_empty(0)
        return Message(prior.mean, NO_MESSAGE * variance, prior.mean, variance, empty, observation.noise_var)

    def sites(self, energy: Tensor, last: Message, posterior: Posterior) -> tuple[Tensor, Tensor]:
        """The damped sites' means [D, K, J, F], and their variance on unit columns [J, F]."""
        mean_step, variance_step = self.damping(last.q)

        def on_unit_columns(variances: Tensor) -> Tensor:
            return (energy * variances).mean(dim=(0, 1))

        v_q = on_unit_columns(last.v_q)
        share = (on_unit_columns(posterior.variance) / v_q).clamp(MIN_SHARE, MAX_SHARE)
        variance = torch.minimum(share / (1 - share) * v_q, MAX_SITE_VARIANCE * energy.mean(dim=(0, 1)))
        mean = posterior.mean + variance / v_q * (posterior.mean - last.q)
        variance = damp_variance(on_unit_columns(last.input_variance), variance, variance_step)
        return torch.lerp(last.input_mean, mean, mean_step), variance

    def forward(self, system: VampSystem, last: Message, posterior: Posterior) -> Message:
        energy, unknowns = system.norms.square(), system.matrix.shape[2]
        mean, variance = self.sites(energy, last, posterior)
        noise = last.noise_var + LOADING * variance * system.strengths.amax(0)
        weights = 1 / (system.strengths * variance + noise)
        filtered = weights * (system.y - multiply(system.matrix, system.norms * mean).view_as(system.y))
        if system.coupling is not None:
            filtered = filtered - weights * variance * multiply(system.coupling, filtered).view_as(filtered)
        seen = (system.strengths * weights).sum(0) + MIN_PRECISION * weights.sum(0)
        q = limited(
            mean + multiply(system.matrix.mT, filtered).view_as(mean) / system.norms * (unknowns / seen)
        )
        # 1/g − v, without the subtraction that cancels at high SNR.
        unused = unknowns - len(weights) + noise * weights.sum(0)
        v_q = unused.clamp_min(MIN_PRECISION) / seen

        noise_var = last.noise_var
        if system.observation.tracks_noise:
            noise_var = _estimated_noise(system, noise_var, noise * filtered, noise * weights)
        return Message(
            q, v_q / energy * self.calibration(q), mean, variance / energy, last.residual, noise_var
        )
