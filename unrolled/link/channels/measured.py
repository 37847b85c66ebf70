"""Covariances from measured channels, which come with path loss, noise and empty tones."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.devices import in_double_on_the_cpu
from unrolled.common.memory import require_memory
from unrolled.common.tensors import as_dense_tensor

NEIGHBOURS, RIDGE = 12, 1e-3  # of the interpolation to an empty tone
MIN_SIZE = 6  # of a covariance in which noise can be told from the channel
# Flat Rayleigh fading gives powers a mean of 1.44 times their median, and their logs a deviation of 1.28.
FADING_SKEW, FADING_SPREAD = 2.0, 1.6
UNEVEN = 1.5  # how far measured noise may be from white


class Measured(NamedTuple):
    covariance: Tensor  # [n, n], with the empty places filled in
    is_empty: Tensor  # [n]


def without_path_loss(values: Tensor) -> Tensor:
    """Samples [S, N, J] whose powers differ more than by fading get the same power.

    Otherwise the few nearest users would set the prior for all.
    """
    values = values / values.abs().nan_to_num(0).max()
    powers = values.abs().square().nanmean(dim=(1, 2))
    powers = powers.clamp_min(torch.finfo(powers.dtype).tiny)
    is_fading = (
        powers.mean() < FADING_SKEW * powers.median() and powers.log().std(correction=0) < FADING_SPREAD
    )
    return values if is_fading else values / powers.sqrt()[:, None, None]


def _without_noise(covariance: Tensor, samples: int) -> Tensor:
    """White noise lifts all eigenvalues alike, so it shows as a floor under the few of the channel.

    Marchenko and Pastur's law says how far the floor scatters with so many samples.
    """
    powers, vectors = torch.linalg.eigh(covariance)
    seen = powers[-min(samples, len(powers)) :].clamp_min(0)
    floor, scatter = seen[len(seen) * 3 // 8], math.sqrt(len(seen) / max(samples, len(powers)))
    is_flat = floor <= seen[len(seen) // 8] * UNEVEN * (1 + scatter) ** 4
    edge = floor * UNEVEN * (1 + scatter) ** 3
    # Without a channel well above it, the floor is the channel itself, as with independent slots.
    if len(seen) >= MIN_SIZE and is_flat and seen[-1] > 2 * edge:
        powers = (powers - floor) * (powers > edge)
    return (vectors * powers.clamp_min(0)) @ vectors.mH


def _filled(covariance: Tensor, is_empty: Tensor) -> Tensor:
    """Extend the measured places' covariance to all. Each empty place gets the best linear estimate."""
    size, known = len(is_empty), (~is_empty).nonzero()[:, 0]
    lags = (known[:, None] - known + size).flatten()
    counts = lags.bincount(minlength=2 * size).clamp_min(1)
    by_lag = covariance.new_zeros(2 * size).index_add(0, lags, covariance.flatten()) / counts
    weights = torch.eye(size, dtype=covariance.dtype)[:, known]
    for place in is_empty.nonzero()[:, 0]:
        nearest = (known - place).abs().argsort(stable=True)[: min(NEIGHBOURS, len(known))]
        near = known[nearest]
        powers, vectors = torch.linalg.eigh(by_lag[near[:, None] - near + size])
        # Means over lags need not be a covariance. Their most negative eigenvalue tells how far off they are.
        powers = powers.clamp_min(0) + RIDGE * by_lag[size].real + 2 * (-powers[0]).clamp_min(0)
        weights[place, nearest] = by_lag[place - near + size] @ (vectors / powers) @ vectors.mH
    return weights @ covariance @ weights.mH


def _along_the_last_axis(values: Tensor) -> Measured | None:
    """The covariance of [samples, other axis, n], where NaN stands for a missing value.

    None for an axis of 1.
    """
    if values.shape[-1] == 1:
        return None
    is_missing = values.flatten(0, 1).isnan()
    rows, is_there = values.flatten(0, 1).masked_fill(is_missing, 0), (~is_missing).double()
    pairs = is_there.T @ is_there
    is_empty = pairs.diagonal() == 0
    covariance = (rows.T @ rows.conj() / pairs.clamp_min(1))[~is_empty][:, ~is_empty]
    covariance = _without_noise(covariance, len(values))
    return Measured(_filled(covariance, is_empty) if is_empty.any() else covariance, is_empty)


def covariances_of(
    channels: Any, max_size: int, as_they_are: bool = False
) -> tuple[Measured | None, Measured | None]:
    """The covariances over the chips and over the slots, from [..., N, J] or [samples, N].

    `as_they_are` keeps path loss.
    """
    values = as_dense_tensor("channels", channels).detach()
    shape = list(values.shape)
    values = values[..., None] if values.ndim == 2 else values
    needed = 64 * values.numel() + 64 * sum(size**2 for size in values.shape[-2:])
    require_memory(needed, f"A prior from channels of the shape {shape}", "They must be [..., N, J]")
    if values.ndim < 3 or values.isinf().any() or not values.nan_to_num(0).any():
        raise InputError(
            f"channels must be [..., N, J] or [samples, N], finite and not all 0; their shape is {shape}"
        )
    if max(values.shape[-2:]) > max_size:
        raise InputError(
            f"a channel prior is for at most {max_size} chips and slots, but the channels are {shape}. "
            "The samples must be on the first axis"
        )
    values = in_double_on_the_cpu(values).flatten(0, -3)
    has_a_value = (values != 0) & ~values.isnan()
    # A 0 here and there is a quantised value. One in every sample is a tone that was not measured.
    values = values.masked_fill(~has_a_value.any(0), torch.nan)[has_a_value.flatten(1).any(1)]
    values = values if as_they_are else without_path_loss(values)
    return _along_the_last_axis(values.mT), _along_the_last_axis(values)
