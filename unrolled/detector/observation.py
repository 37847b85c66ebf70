"""The real-valued model y = Ax + w that the layers work on.

Real arithmetic with frames on the last axis is what compilers vectorise well. A symbol has D parts: its
real and imaginary part, or the real part alone where the constellation is real. Inside the layers every
variance is that of one part, so half the complex one.

With unknown channels a user has two parts for each antenna, so D is 2M and y has 2N rows for each antenna.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.detector.grid import Grid
from unrolled.detector.inputs import Inputs
from unrolled.link.prior import Prior

# In units where H's largest entry is 1. Beyond them float32 gradients overflow.
MIN_NOISE, MAX_NOISE = 1e-11, 1e16
MAX_SAMPLE = 1e8
BLOCKED = 1e-12  # of the mean gain: it stands for a gain of 0
FIRST_NOISE_SHARE = 0.2  # of y's power: where an estimate of the noise starts
TYPICAL_ACTIVITY = 0.15  # the share of active users at which unknown gains come out near 1
CLEAR_EXCESS = 4.0  # over √freedom: about three standard deviations of an estimate of σ²
MIN_SIGNAL_SHARE = 0.02  # of the received power, however much of it σ² explains


class Observation(NamedTuple):
    """F frames in real form, scaled so that H's largest entry is 1. Frame f has matrix f mod G.

    Attributes:
        y: [2N, J, F]: real parts above imaginary parts.
        matrix: [G, 2N, DK].
        noise_var: [F]: the given value, or the first guess.
        scale: [F]: what y and H were divided by.
        prior_llr: [log₂Q, K, J, F].
        antennas: M where the channel is unknown, else 0.
        unit: [F]: what the unknown channels are counted in, a typical amplitude.
        gains: [K, F]: the users' known mean powers, in that unit.
        noise_is_floor: Whether a stage may raise the given σ² where its residual calls for more.
        grid: Where the channel is unknown: its modes, and where the pilots are.
        by_slot: [G, J, 2N, DK]: each slot's matrix, where they differ. `matrix` is then the first slot's.
        least_noise: [F]: below which no estimate of σ² may fall.
    """

    y: Tensor
    matrix: Tensor
    noise_var: Tensor
    scale: Tensor
    noise_is_known: bool
    prior: Prior | None = None
    prior_llr: Tensor | None = None
    antennas: int = 0
    unit: Tensor | None = None
    gains: Tensor | None = None
    noise_is_floor: bool = False
    grid: Grid | None = None
    by_slot: Tensor | None = None
    least_noise: Tensor | float = 0.0
    slot_groups: Any = None
    ep_system: Any = None

    @property
    def codes(self) -> Tensor:
        """The matrix as complex numbers, where a symbol has both parts: [G, J or 1, N, K]."""
        matrices = self.matrix[:, None] if self.by_slot is None else self.by_slot
        return torch.complex(*matrices.chunk(2, dim=3)[0].chunk(2, dim=2))

    def signal(self, values: Tensor) -> Tensor:
        """The noiseless y for these values [D, K, J, F]."""
        return _in_each_slot(self.matrix if self.by_slot is None else self.by_slot, values)

    def matched(self, values: Tensor) -> Tensor:
        """The transposed matrix times values that are shaped like y: [DK, J, F]."""
        return _in_each_slot((self.matrix if self.by_slot is None else self.by_slot).mT, values)

    @property
    def tracks_noise(self) -> bool:
        """Whether a stage should estimate σ², and pass the estimate through `noise_to_use`."""
        return self.noise_is_floor or not self.noise_is_known

    def noise_to_use(self, estimate: Tensor, freedom: Tensor | float) -> Tensor:
        """From an estimate [F] with these real degrees of freedom. A given σ² yields only to clear evidence.

        With unknown channels, silent users can explain anything. Whatever σ² leaves over switches them on,
        be it noise or the error of sites that are too sure, and they then drive each other to infinity.
        """
        if not self.noise_is_known:
            return estimate.clamp_min(self.least_noise)
        excess = estimate - self.noise_var * (1 + CLEAR_EXCESS / freedom**0.5)
        return torch.minimum(self.noise_var + 2 * excess, estimate).maximum(self.noise_var)


def for_each_frame(values: Tensor, frames: int) -> Tensor:
    """From one for each matrix, [..., G], to [..., F]."""
    return values.tile(frames // values.shape[-1])


def is_fused() -> bool:
    """Whether a compiler will fuse the operations. An exported graph runs them one by one."""
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def real_form(h: Tensor, dims: int) -> tuple[Tensor, Tensor]:
    """H [G, N, K] as a real matrix [G, 2N, DK] whose largest entry is 1, and what it was divided by, [G]."""
    h = torch.view_as_real(h)
    peak = h.detach().abs().amax(dim=(1, 2, 3))
    peak = torch.where(peak > 0, peak, 1)
    real, imag = (h / peak.view(-1, 1, 1, 1)).unbind(-1)
    matrix = torch.cat([real, imag], dim=1)
    if dims == 2:
        matrix = torch.cat([matrix, torch.cat([-imag, real], dim=1)], dim=2)
    return matrix, peak


def _unit_of_channels(inputs: Inputs, matrix: Tensor, peak: Tensor) -> Tensor:
    """The root of the mean gain: as given, or such that typical activity explains y's power. [F]"""
    if inputs.side.gains is not None:
        return inputs.side.gains.mean(1).sqrt()
    y = torch.view_as_real(inputs.y)
    top = y.detach().abs().amax(dim=(1, 2, 3))
    if inputs.noise_var is not None:
        top = torch.maximum(top, inputs.noise_var.detach().sqrt())
    top = torch.where(top > 0, top, peak)
    power = 2 * (y / top.view(-1, 1, 1, 1)).square().mean(dim=(1, 2, 3)) + MIN_NOISE
    noise = FIRST_NOISE_SHARE * power if inputs.noise_var is None else inputs.noise_var / top / top
    signal = torch.maximum(power - noise, MIN_SIGNAL_SHARE * noise)
    full_power = for_each_frame(matrix.square().sum(2).mean(1).clamp_min(MIN_NOISE), len(y))
    return top / peak * (signal / (TYPICAL_ACTIVITY * full_power)).sqrt()


def observe(inputs: Inputs, dims: int) -> Observation:
    """Eq. (2), Y = HB + W, in real form and at unit scale, so that path loss cannot underflow."""
    (matrix, peak), y = real_form(inputs.h, dims), torch.view_as_real(inputs.y)
    by_slot = None
    if inputs.slot_codes is not None:
        by_slot, peak = real_form(inputs.slot_codes.flatten(1, 2), dims)
        by_slot = by_slot.unflatten(1, (2, inputs.slot_codes.shape[1], -1)).transpose(1, 2).flatten(2, 3)
        matrix = by_slot[:, 0]
    scale, unit, gains = for_each_frame(peak, y.shape[0]), None, None
    if inputs.antennas:
        unit = _unit_of_channels(inputs, matrix, scale)
        gains = None if inputs.side.gains is None else (inputs.side.gains.T / unit / unit).clamp_min(BLOCKED)
        scale = scale * unit
    frame, chip, antenna, slot, real_or_imaginary = range(5)
    y = (
        y.unflatten(2, (inputs.antennas or 1, -1))
        .permute(antenna, real_or_imaginary, chip, slot, frame)
        .flatten(0, 2)
    )
    y = (y.contiguous() / scale).clamp(-MAX_SAMPLE, MAX_SAMPLE)
    if inputs.noise_var is None:
        noise_var = FIRST_NOISE_SHARE * y.square().mean(dim=(0, 1))
    else:
        noise_var = inputs.noise_var / scale / scale / 2
    llr = None if inputs.side.prior_llr is None else inputs.side.prior_llr.transpose(0, -1).contiguous()
    is_known = inputs.noise_var is not None
    return Observation(
        y,
        matrix,
        noise_var.clamp(MIN_NOISE, MAX_NOISE),
        scale,
        noise_is_known=is_known,
        prior=inputs.side.prior,
        prior_llr=llr,
        antennas=inputs.antennas,
        unit=unit,
        gains=gains,
        noise_is_floor=is_known and bool(inputs.antennas),
        grid=inputs.grid,
        by_slot=by_slot,
    )


def as_complex(reals: Tensor) -> Tensor:
    """[D, ...] to complex [...]."""
    return torch.complex(reals[0], reals[1] if len(reals) == 2 else torch.zeros_like(reals[0]))


def by_antenna(reals: Tensor) -> Tensor:
    """[2M, ...] to complex [M, ...]."""
    return torch.complex(*reals.unflatten(0, (-1, 2)).unbind(1))


def from_antennas(values: Tensor) -> Tensor:
    """Complex [M, ...] to [2M, ...]."""
    return torch.view_as_real(values).movedim(-1, 1).flatten(0, 1).contiguous()


def squared(values: Tensor) -> Tensor:
    """|values|², with a gradient at 0."""
    return (
        torch.addcmul(values.real.square(), values.imag, values.imag)
        if values.is_complex()
        else values * values
    )


def multiply(matrix: Tensor, values: Tensor) -> Tensor:
    """Each frame's matrix times its values: [G, R, C] and [..., J, F] with C leading entries to [R, J, F].

    Values for several antennas, one after the other, give their products one after the other.
    """
    groups, rows, columns = matrix.shape
    slots, frames = values.shape[-2:]
    antennas = math.prod(values.shape[:-2]) // columns
    if groups == 1:
        return (matrix[0] @ values.reshape(antennas, columns, -1).squeeze(0)).reshape(-1, slots, frames)
    if is_fused() and antennas == 1:
        # These fuse into one loop with frames across the vector lanes, which loads each entry of the
        # matrix once for all slots. Eagerly, the products would be huge temporaries.
        entries = matrix.permute(1, 2, 0)[:, :, None]
        by_slot = values.reshape(columns, slots, -1, groups).unbind(1)
        return torch.stack([(entries * slot).sum(1) for slot in by_slot], dim=1).view(rows, slots, frames)
    # With the short slot axis first, the batched product runs along the long ones.
    if antennas == 1 and groups == frames:  # the usual case, which needs fewer views
        by_frame = _with_a_dense_gradient(values.reshape(columns, slots, frames)).transpose(0, 2).contiguous()
        return _with_a_dense_gradient(by_frame.bmm(matrix.mT)).transpose(0, 2).contiguous()
    by_frame = _with_a_dense_gradient(values.reshape(antennas, columns, -1, groups)).permute(3, 0, 2, 1)
    product = _with_a_dense_gradient(by_frame.contiguous().flatten(1, 2).bmm(matrix.mT))
    return product.unflatten(1, (antennas, -1)).permute(1, 3, 2, 0).contiguous().view(-1, slots, frames)


def matched_error(matrix: Tensor, y: Tensor, values: Tensor) -> Tensor:
    """Aᵀ(y − A·values), shaped as for `multiply`."""
    columns, (_, slots, frames) = matrix.shape[2], y.shape
    if torch.compiler.is_compiling() or len(matrix) != frames or frames == 1:
        return multiply(matrix.mT, y - multiply(matrix, values))
    # The error stays with its frames first, as the products have it.
    by_frame = _with_a_dense_gradient(values.reshape(columns, slots, frames)).transpose(0, 2).contiguous()
    error = torch.baddbmm(y.transpose(0, 2), by_frame, matrix.mT, alpha=-1)
    return _with_a_dense_gradient(error.bmm(matrix)).transpose(0, 2).contiguous()


def _with_a_dense_gradient(values: Tensor) -> Tensor:
    """A gradient that comes back through `permute` is in another order, which slows all that follows."""
    if values.requires_grad and not torch.compiler.is_compiling():
        values.register_hook(lambda gradient: None if gradient is None else gradient.contiguous())
    return values


def _in_each_slot(matrices: Tensor, values: Tensor) -> Tensor:
    """`multiply`, also for a matrix in each slot, [G, J, R, C]."""
    if matrices.ndim == 3:
        return multiply(matrices, values)
    (groups, slots, _, columns), frames = matrices.shape, values.shape[-1]
    by_slot = values.reshape(-1, columns, slots, frames // groups, groups).permute(4, 2, 0, 3, 1)
    product = (by_slot.flatten(2, 3).contiguous() @ matrices.mT).unflatten(2, by_slot.shape[2:4])
    return product.permute(2, 4, 1, 3, 0).reshape(-1, slots, frames).contiguous()
