"""LMMSE estimates of the channels on a whole grid, from the pilot slots alone."""

from collections.abc import Mapping

import torch
from torch import Tensor

from unrolled.link.channels.modes import Modes


def interpolate(
    y: Tensor, codes: Tensor, noise_var: Tensor, powers: Tensor, modes: Modes, pilots: Mapping[int, complex]
) -> tuple[Tensor, Tensor]:
    """Estimate the channels of all users at once, each a Gaussian with its mean power and these modes.

    Args:
        y: [F, M, N, J], of which only the `pilots` slots are read.
        codes: [F or 1, N, K].
        noise_var: [F].
        powers: [F, K].

    Returns:
        The fading [F, M, N, K, J], and the mean squared error of each user's, [F, K].
    """
    y, codes, chips, slots = (
        values.to(torch.complex128) for values in (y, codes, modes.chips[0], modes.slots[0])
    )
    at_pilots = slots[list(pilots)] * slots.new_tensor(list(pilots.values()))[:, None]
    columns = torch.einsum("fnk,nl,pr->fnpklr", codes, chips, at_pilots).flatten(3).flatten(1, 2)
    prior = powers.double().repeat_interleave(chips.shape[1] * slots.shape[1], dim=1)
    covariance = (columns * prior[:, None]) @ columns.mH + noise_var[:, None, None] * torch.eye(
        columns.shape[1]
    )
    filters = torch.linalg.solve(covariance, columns.expand(len(y), -1, -1)) * prior[:, None]
    coefficients = y[..., list(pilots)].flatten(2) @ filters.conj()
    variances = prior * (1 - (filters.conj() * columns).real.sum(1))

    shape = powers.shape[1], chips.shape[1], slots.shape[1]
    fading = torch.einsum("fmklr,nl,jr->fmnkj", coefficients.unflatten(2, shape), chips, slots)
    shares = chips.abs().square().mean(0)[:, None] * slots.abs().square().mean(0)
    return fading.to(torch.complex64), (variances.unflatten(1, shape) * shares).sum(dim=(2, 3)).float()
