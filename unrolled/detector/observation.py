"""The real-valued model y = Ax + w that the layers work on.

Real arithmetic with frames on the last axis is what compilers vectorise well. A symbol has D parts: its
real and imaginary part, or the real part alone where the constellation is real. Inside the layers every
variance is that of one part, so half the complex one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.inputs import Inputs
from unrolled.link.prior import Prior

# In units where H's largest entry is 1. Beyond them float32 gradients overflow.
MIN_NOISE, MAX_NOISE = 1e-11, 1e16
MAX_SAMPLE = 1e8
FIRST_NOISE_SHARE = 0.2  # of y's power: where an estimate of the noise starts


class Observation(NamedTuple):
    """F frames in real form, scaled so that H's largest entry is 1. Frame f has matrix f mod G."""

    y: Tensor  # [2N, J, F]: real parts above imaginary parts
    matrix: Tensor  # [G, 2N, DK]
    noise_var: Tensor  # [F]: the given value, or the first guess
    scale: Tensor  # [F]: what y and H were divided by
    noise_is_known: bool
    prior: Prior | None = None
    prior_llr: Tensor | None = None  # [log₂M, K, J, F]


def real_form(h: Tensor, parts: int) -> tuple[Tensor, Tensor]:
    """H [G, N, K] as a real matrix [G, 2N, DK] whose largest entry is 1, and what it was divided by, [G]."""
    h = torch.view_as_real(h)
    peak = h.detach().abs().amax(dim=(1, 2, 3))
    peak = torch.where(peak > 0, peak, 1)
    real, imag = (h / peak.view(-1, 1, 1, 1)).unbind(-1)
    matrix = torch.cat([real, imag], dim=1)
    if parts == 2:
        matrix = torch.cat([matrix, torch.cat([-imag, real], dim=1)], dim=2)
    return matrix, peak


def observe(inputs: Inputs, parts: int) -> Observation:
    """Bring the inputs to unit scale, so that path loss cannot underflow, and to real form."""
    (matrix, peak), y = real_form(inputs.h, parts), torch.view_as_real(inputs.y)
    scale = peak.repeat(len(y) // len(matrix))
    y = (y.permute(3, 1, 2, 0).flatten(0, 1).contiguous() / scale).clamp(-MAX_SAMPLE, MAX_SAMPLE)
    if inputs.noise_var is None:
        noise_var = FIRST_NOISE_SHARE * y.square().mean(dim=(0, 1))
    else:
        noise_var = inputs.noise_var / scale / scale / 2
    llr = None if inputs.prior_llr is None else inputs.prior_llr.permute(3, 1, 2, 0).contiguous()
    is_known = inputs.noise_var is not None
    return Observation(y, matrix, noise_var.clamp(MIN_NOISE, MAX_NOISE), scale, is_known, inputs.prior, llr)


def as_complex(parts: Tensor) -> Tensor:
    """[D, ...] to complex [...]."""
    return torch.complex(parts[0], parts[1] if len(parts) == 2 else torch.zeros_like(parts[0]))


def multiply(matrix: Tensor, values: Tensor) -> Tensor:
    """Each frame's matrix times its values: [G, R, M] and [..., J, F] with M leading entries to [R, J, F]."""
    groups, rows, columns = matrix.shape
    slots, frames = values.shape[-2:]
    if groups == 1:
        return (matrix[0] @ values.reshape(columns, -1)).view(rows, slots, frames)
    if torch.compiler.is_compiling():
        # These fuse into one loop with frames across the vector lanes, which loads each entry of the
        # matrix once for all slots. Eagerly, the products would be huge temporaries.
        entries = matrix.permute(1, 2, 0)[:, :, None]
        by_slot = values.reshape(columns, slots, -1, groups).unbind(1)
        return torch.stack([(entries * slot).sum(1) for slot in by_slot], dim=1).view(rows, slots, frames)
    # With the short slot axis first, the batched product runs along the long ones.
    product = values.reshape(columns, -1, groups).permute(2, 1, 0).contiguous() @ matrix.mT
    return product.permute(2, 1, 0).contiguous().view(rows, slots, frames)
