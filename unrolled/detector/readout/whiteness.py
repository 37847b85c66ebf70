"""Whether what a result leaves of y is white.

Spare users can explain away the power of a misfit, and an estimated σ² absorbs the rest. Its structure stays:
the same few directions among the chips, in every slot.
"""

import torch
from torch import Tensor

from unrolled.common.tensors import without_autocast
from unrolled.detector.observation import Observation, squared
from unrolled.detector.readout.suspicion import residual_of
from unrolled.detector.state import Posterior

FLOOR = 1e-3  # of y's power. Structure below it is rounding, or too weak to cost errors
BIAS, DEVIATIONS = 1.25, 4.0  # of the alignment on links that fit


def are_aligned(vectors: Tensor, floor: Tensor | float = 0.0, colour: Tensor | float = 1.0) -> Tensor:
    """Whether each group's L vectors are closer to parallel than white ones: [F, groups, L, N] to [F].

    For white vectors, N·|zᵢᴴzⱼ|² is |zᵢ|²·|zⱼ|² on average. `floor` is added to each |zᵢ|², and `colour`
    [F, groups] is how many times more alignment is to be expected.
    """
    _, groups, count, chips = vectors.shape
    energies = squared(vectors).sum(-1)
    gram = vectors @ vectors.mH if count < chips else vectors.mH @ vectors
    overlap = squared(gram).sum(dim=(1, 2, 3)) - energies.square().sum(dim=(1, 2))
    energies = energies + floor
    expected = (colour * (energies.sum(-1).square() - energies.square().sum(-1))).sum(-1) / chips
    pairs = groups * count * (count - 1) / 2
    return (overlap > (BIAS + DEVIATIONS / max(pairs, 1) ** 0.5) * expected) & (pairs > 0)


def is_structured(residual: Tensor, y: Tensor, floor: Tensor | float = FLOOR) -> Tensor:
    """Whether a frame's L residual vectors are aligned: from complex [F, L, N], like y, to [F]."""
    peak = torch.view_as_real(y).abs().amax(dim=(1, 2, 3)).clamp_min(torch.finfo(y.dtype).tiny).view(-1, 1, 1)
    unit = peak * squared(y / peak).sum(-1, keepdim=True).mean(1, keepdim=True).sqrt()
    with without_autocast(y.device):
        return are_aligned((residual / torch.where(unit > 0, unit, 1))[:, None], floor)


@torch.no_grad()
def leaves_structure(observation: Observation, posterior: Posterior) -> Tensor:
    """Whether the residuals of a frame's slots are aligned, [F]."""
    residual = residual_of(observation, posterior.mean)
    residual, y = (torch.complex(*values.chunk(2)).permute(2, 1, 0) for values in (residual, observation.y))
    return is_structured(residual, y)
