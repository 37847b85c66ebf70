"""A receiver's arguments, checked."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.precision import as_dense_tensor
from unrolled.detector.inputs import Inputs, holds

MEAN_POWERS = (
    "gains must be real, finite and positive, or 0 for some blocked users: mean powers, not dB "
    "(None estimates them)"
)


def _as_gains(given: Any, inputs: Inputs) -> Tensor:
    gains, wanted = as_dense_tensor("gains", given), (*inputs.batch_shape, inputs.h.shape[2])
    if not gains.is_complex():
        gains = gains.to(inputs.y.device, inputs.y.dtype.to_real())
    if gains.is_complex() or not holds(gains.isfinite() & (gains >= 0)):
        raise InputError(MEAN_POWERS)
    try:
        gains = gains.expand(wanted).permute(*inputs.axis_order, -1).reshape(-1, wanted[-1])
    except RuntimeError:
        raise InputError(
            f"gains must broadcast to the shape {list(wanted)}, got {list(gains.shape)}"
        ) from None
    if not holds(gains.any(1)):
        raise InputError(MEAN_POWERS)
    return gains


def fading_inputs(y: Any, codes: Any, noise_var: Any, gains: Any, prior: Any) -> Inputs:
    """y [..., M, N, J] becomes [F, N, M·J]."""
    y, codes = as_dense_tensor("y", y), as_dense_tensor("codes", codes)
    shapes = f"y is {list(y.shape)} and codes is {list(codes.shape)}"
    if y.ndim < 3 or codes.ndim < 2 or not y.numel() or not codes.numel() or y.shape[-2] != codes.shape[-2]:
        raise InputError(f"y must be [..., M, N, J] and codes [..., N, K], with no empty axis, but {shapes}")
    try:
        batch = np.broadcast_shapes(y.shape[:-3], codes.shape[:-2])
    except ValueError:
        raise InputError(f"the batch axes of y [..., M, N, J] and codes do not broadcast: {shapes}") from None
    if y.ndim == 3 and batch == (len(y),) and len(y) > 1:
        raise InputError(
            f"{shapes}, so y lacks an axis: y[:, None] is frames at one antenna, and y[None] one frame"
        )
    if y.device != codes.device:
        raise InputError(f"y is on {y.device} but codes is on {codes.device}")
    inputs = Inputs.of(y.transpose(-3, -2).flatten(-2), codes, noise_var, prior)
    return replace(inputs, antennas=y.shape[-3], gains=None if gains is None else _as_gains(gains, inputs))
