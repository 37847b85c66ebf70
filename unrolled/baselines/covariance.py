"""Covariance-based maximum likelihood, after Fengler et al. (IEEE Trans. Inf. Theory, 2021), and LMMSE."""

import torch
from torch import Tensor

from unrolled.detector.observation import squared

MIN_SINGLE_NOISE = 1e-4  # of y's power; with less noise, rank-one updates need double precision


def _by_slot(y: Tensor, codes: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """y over σ as [F, J, N, M], and the codes as [F or 1, 1, N, K], in the precision that they need."""
    white = torch.einsum("fmnj->fjnm", y) / noise_var.sqrt().view(-1, 1, 1, 1)
    dtype = torch.complex128 if squared(white).mean(dim=(2, 3)).max() > 1 / MIN_SINGLE_NOISE else y.dtype
    return white.to(dtype), codes[:, None].to(dtype)


def _inverse_covariance(codes: Tensor, powers: Tensor) -> Tensor:
    return torch.linalg.inv((codes * powers[:, :, None]) @ codes.mH + torch.eye(codes.shape[2]))


def lmmse_channels(y: Tensor, codes: Tensor, noise_var: Tensor, powers: Tensor) -> Tensor:
    """X [F, M, K, J] from y [F, M, N, J], if each user in each slot has the power in `powers` [F, K, J]."""
    white, codes = _by_slot(y, codes, noise_var)
    snrs = (powers.mT / noise_var.view(-1, 1, 1)).to(white.real.dtype)
    estimate = snrs[..., None] * (codes.mH @ (_inverse_covariance(codes, snrs) @ white))
    return torch.einsum("fjkm->fmkj", estimate).to(y.dtype) * noise_var.sqrt().view(-1, 1, 1, 1)


def activity_evidence(y: Tensor, codes: Tensor, noise_var: Tensor, powers: Tensor, gains: Tensor) -> Tensor:
    """ln p(y | a user has its gain)/p(y | it is silent), with all others at their `powers`. It is [F, K, J].

    `gains` are [F, K].
    """
    white, codes = _by_slot(y, codes, noise_var)
    snrs, full = (
        (values / noise_var.view(-1, 1, 1)).to(white.real.dtype) for values in (powers.mT, gains[:, None])
    )
    filtered = codes.mH @ _inverse_covariance(codes, snrs)
    gain = (filtered * codes.mT).real.sum(3)
    # Sherman and Morrison's formula takes the user's own power out of the covariance.
    rest = (1 - snrs * gain).clamp_min(1e-6)
    gain, seen = gain / rest, squared(filtered @ white).sum(3) / rest.square()
    evidence = full * seen / (1 + full * gain) - white.shape[3] * torch.log1p(full * gain)
    return evidence.mT.to(powers.dtype)


def covariance_ml(
    y: Tensor, codes: Tensor, noise_var: Tensor, ceilings: Tensor | None = None, passes: int = 15
) -> Tensor:
    """The powers γ ≥ 0 that make each slot's sample covariance likeliest, by coordinate descent.

    Args:
        y: [F, M, N, J].
        codes: [F or 1, N, K].
        noise_var: [F].
        ceilings: [F, K] upper bounds on γ, such as the known gains.
        passes: Over all users, each in a random order. `scripts/benchmark fading --only tune` chose it.

    Returns:
        γ, [F, K, J].
    """
    white, codes = _by_slot(y, codes, noise_var)
    (frames, slots, _, antennas), users = white.shape, codes.shape[3]
    snrs = white.real.new_zeros(frames, slots, users)
    top = (
        torch.full_like(snrs, torch.inf)
        if ceilings is None
        else (ceilings / noise_var[:, None])[:, None].to(snrs)
    )
    rows, generator = codes.mH.resolve_conj().contiguous(), torch.Generator().manual_seed(0)
    for _ in range(passes):
        inverse = _inverse_covariance(codes, snrs).contiguous()  # anew, so that rounding does not pile up
        for user in torch.randperm(users, generator=generator).tolist():
            code, own = rows[:, :, user : user + 1], snrs[..., user]
            filtered = code @ inverse
            gain = (filtered * code.conj()).real.sum(dim=(2, 3)).clamp_min(1e-18)
            seen = squared(filtered @ white).sum(dim=(2, 3)) / antennas
            change = torch.minimum((own + (seen - gain) / gain.square()).clamp_min(0), top[..., user]) - own
            own += change
            weight = change / (1 + change * gain).clamp_min(1e-12)
            inverse.addcmul_(filtered.mH, weight[..., None, None] * filtered, value=-1)
    return (snrs * noise_var.view(-1, 1, 1)).mT.to(noise_var.dtype)
