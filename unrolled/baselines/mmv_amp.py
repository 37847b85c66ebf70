"""MMV-AMP, after Liu and Yu, "Massive Connectivity with Massive MIMO, Part I" (arXiv:1706.06438)."""

import torch
from torch import Tensor

from unrolled.detector.observation import squared
from unrolled.receiver.slabs.gains import gaussian_evidence

MAX_GROWTH = 4.0  # of the residual's power over y's: beyond it a slot has diverged, and stops


def mmv_amp(
    y: Tensor, codes: Tensor, gains: Tensor, p_active: Tensor, iterations: int = 60, step: float = 0.5
) -> tuple[Tensor, Tensor, Tensor]:
    """Vector AMP with the MMSE denoiser, slot by slot. It measures τ² on the residual, so needs no σ².

    Args:
        y: [F, M, N, J].
        codes: [F or 1, N, K].
        gains: [F, K].
        p_active: [F].
        iterations: With `step`, what `scripts/benchmark fading --only tune` chose on validation frames.
        step: From the old estimate and residual to the new. The paper's is 1.

    Returns:
        P(active) [F, K, J], the channels [F, M, K, J], and which frames diverged, [F].
    """
    norms = squared(codes).sum(1, keepdim=True).sqrt().clamp_min(1e-18)
    codes, gains = codes / norms, gains * norms[:, 0].square()
    unit = gains.mean(1).view(-1, 1, 1, 1)
    y, gains = torch.einsum("fmnj->fjnm", y) / unit.sqrt(), gains[:, None, :, None] / unit
    prior, (chips, antennas) = torch.logit(p_active, 1e-7).view(-1, 1, 1, 1), y.shape[2:]
    codes = codes[:, None]

    def power(values: Tensor) -> Tensor:
        return squared(values).mean(dim=(2, 3), keepdim=True) + 1e-12

    x, residual = codes.mH @ torch.zeros_like(y), y
    stopped = torch.zeros_like(power(y), dtype=torch.bool)
    for _ in range(iterations):
        q, tau = x + codes.mH @ residual, power(residual)
        energy = squared(q).sum(3, keepdim=True)
        activity = torch.sigmoid(prior + gaussian_evidence(energy, tau, gains, antennas))
        shrinkage = gains / (gains + tau)
        denoised = activity * shrinkage * q
        # The Onsager term takes the mean diagonal of the denoiser's Jacobian, which beats the whole M×M one.
        slopes = activity * shrinkage * (1 + (1 - activity) * shrinkage * energy / (antennas * tau))
        fresh = y - codes @ denoised + residual * slopes.sum(2, keepdim=True) / chips
        stopped |= ~(power(fresh) <= MAX_GROWTH * power(y))
        x = torch.where(stopped, x, x + step * (denoised - x))
        residual = torch.where(stopped, residual, residual + step * (fresh - residual))
    channel = torch.einsum("fjkm->fmkj", denoised * unit.sqrt() / norms[..., None])
    return activity[..., 0].mT, channel, stopped.flatten(1).any(1)
