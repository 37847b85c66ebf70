"""Single users' channels as a sounder gives them: with gaps, and not always with their phases."""

import warnings
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.memory import require_memory
from unrolled.common.tensors import as_dense_tensor

MAX_GAP = 0.25  # of an antenna's readings in one sample, that can be told from the rest
FILLING_ROUNDS = 30


def require_phases(channels: Any) -> None:
    """Refuse magnitudes and levels in dB. Their covariance would tell of echoes that are not there."""
    values = as_dense_tensor("channels", channels).detach()
    require_memory(40 * values.numel(), f"A prior from channels of the shape {list(values.shape)}")
    if values.ndim < 2 or not values.numel() or (values.is_complex() and values.imag.nan_to_num(0).any()):
        return
    values = values.real.flatten(1).double()
    if not ((values - values.nanmedian(1, keepdim=True).values).abs() > 0).any():  # flat, so no phase is lost
        return
    words = "the channels are real numbers, such as magnitudes or levels in dB, and a prior needs phases"
    if not ((values > 0).any() and (values < 0).any()):
        raise InputError(f"{words}: give the complex channels")
    warnings.warn(f"{words}. These have both signs, so they are taken as channels", stacklevel=3)


def as_samples(channels: Any, max_gap: float = 0.0) -> Tensor:
    """Checked, in single precision with a largest entry of 1, and without those that are all 0.

    A sample is left out, too, if more than `max_gap` of one antenna's readings are NaN.
    """
    values = as_dense_tensor("channels", channels).detach().cpu()
    if values.ndim != 4 or not values.numel():
        raise InputError(
            "channels must be [samples, M, N, J], one user at all M antennas in each sample, with an N or J "
            f"of 1 where the channel is flat; their shape is {list(values.shape)}"
        )
    require_memory(40 * values.numel(), f"Channels of the shape {list(values.shape)}")
    if values.isinf().any() or values.isnan().all(0).any() or not values.nan_to_num(0).any():
        raise InputError(
            "channels must be finite and not all 0. Leave out the tones and antennas that were not measured"
        )
    has_gaps = values.isnan().float().mean(dim=(2, 3)).amax(1) > max_gap
    words = f"{int(has_gaps.sum()):,} of {len(values):,} samples have NaN readings"
    if has_gaps.float().mean() > 0.5:
        raise InputError(f"channels must be finite, but {words}")
    if has_gaps.any():
        warnings.warn(f"{words}, and are left out", stacklevel=4)
        values = values[~has_gaps]
    values = (values / values.abs().nan_to_num(0).max()).to(torch.complex64)
    return values[values.nan_to_num(0).flatten(1).any(1)]


def in_modes(samples: Tensor, chips: Tensor, slots: Tensor) -> Tensor:
    """The coefficients [samples, M, L, R] of the modes [N, L] and [J, R]. They also fill in NaN readings."""
    to_chip_modes, to_slot_modes = (torch.linalg.pinv(modes).to(samples.dtype) for modes in (chips, slots))

    def coefficients(values: Tensor) -> Tensor:
        return torch.einsum("...nj,ln,rj->...lr", values, to_chip_modes, to_slot_modes)

    g, has_gaps = coefficients(samples.nan_to_num(0)), samples.isnan().flatten(2).any(2)
    rows = samples[has_gaps]
    for _ in range(FILLING_ROUNDS if len(rows) else 0):
        fitted = torch.einsum("slr,nl,jr->snj", g[has_gaps], chips.to(g.dtype), slots.to(g.dtype))
        g[has_gaps] = coefficients(torch.where(rows.isnan(), fitted, rows))
    return g
