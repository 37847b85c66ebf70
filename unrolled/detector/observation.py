"""The real-valued model y = Ax + w that the layers work on.

Real arithmetic with frames on the last axis is what compilers vectorise well. A symbol has D parts: its
real and imaginary part, or the real part alone where the constellation is real. Inside the layers every
variance is that of one part, so half the complex one.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import hardtanh, threshold  # as clamp and clamp_min, with much faster gradients

from unrolled.detector.inputs import Inputs
from unrolled.earlier import with_former_fields
from unrolled.link.prior import Prior
from unrolled.link.simulation.noise import Likelihood

# Bounds that keep the layers finite in float32, in units where H's largest entry is 1
MIN_NOISE, MAX_NOISE = 1e-11, 1e16
MAX_SAMPLE = 1e8
MAX_ESTIMATE = 1e6  # so that a diverging run can be flagged
MIN_PRECISION = 1e-10  # a zero column of H has none

FIRST_NOISE_SHARE = 0.2  # of y's power: where an estimate of the noise starts


class Samples(NamedTuple):
    """y as a `Likelihood` has prepared it, [..., 2, M, N, J, F], and that likelihood."""

    prepared: Tensor
    noise: Likelihood
    status: set[str]  # has "used" once a stage has asked, so that one which ignores it is found out

    @classmethod
    def of(cls, noise: Likelihood | None, y: Tensor) -> "Samples | None":
        """For complex y [M, N, J, F]. None where the noise is Gaussian."""
        if noise is None:
            return None
        return cls(noise.prepare(torch.view_as_real(y).movedim(-1, 0).contiguous()), noise, set())


@with_former_fields
class Observation(NamedTuple):
    """F frames in real form, scaled so that H's largest entry is 1. Frame f has matrix f mod G.

    Args:
        y: [2N, J, F]: real parts above imaginary parts.
        matrix: [G, 2N, DK].
        noise_var: [F]: the given value, or the first guess.
        scale: [F]: what y and H were divided by.
        noise_is_known: Whether the caller gave σ².
        prior: What the caller knows of the users' activity.
        prior_llr: [log₂Q, K, J, F]: a decoder's LLRs.
        samples: What `score` works on, if the call came with `noise`.

    Example:
        >>> import torch
        >>> import unrolled
        >>> detector, frames = unrolled.UnrolledDetector(2), unrolled.Scenario().draw(4)
        >>> observation = detector.observe(detector.inputs(frames.y, frames.h, frames.noise_var))
        >>> observation.y.shape, observation.matrix.shape
        (torch.Size([60, 6, 4]), torch.Size([4, 60, 40]))
    """

    y: Tensor
    matrix: Tensor
    noise_var: Tensor
    scale: Tensor
    noise_is_known: bool
    prior: Prior | None = None
    prior_llr: Tensor | None = None
    samples: Samples | None = None

    @property
    def codes(self) -> Tensor:
        """The matrix as complex numbers, where a symbol has both parts: [G, 1, N, K]."""
        return torch.complex(*self.matrix[:, None].chunk(2, dim=3)[0].chunk(2, dim=2))

    def signal(self, values: Tensor) -> Tensor:
        """The noiseless y for these values [D, K, J, F]."""
        return multiply(self.matrix, values)

    def matched(self, values: Tensor) -> Tensor:
        """The transposed matrix times values that are shaped like y: [DK, J, F]."""
        return multiply(self.matrix.mT, values)

    def score(self, mean: Tensor, variance: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """The `Likelihood.score` of the call's `noise`, in the layers' units. All is shaped like y."""
        assert self.samples is not None
        self.samples.status.add("used")
        chips, unit = self.matrix.shape[1] // 2, self.scale * self.scale

        def parts_first(values: Tensor) -> Tensor:
            return values.unflatten(0, (-1, 2, chips)).transpose(0, 1)

        moments = parts_first(mean * self.scale), parts_first(variance * unit)
        found = self.samples.noise.score(self.samples.prepared, *moments, noise_var * unit)
        slope, curvature = (values.expand_as(moments[0]).transpose(0, 1).flatten(0, 2) for values in found)
        return slope * self.scale, curvature * unit

    def residual(self, mean: Tensor, noise_var: Tensor) -> Tensor:
        """y − H·mean for the mean [D, K, J, F], without what the call's `noise` explains beyond σ²."""
        signal = self.signal(mean)
        if self.samples is None:
            return self.y - signal
        return noise_var * self.score(signal, torch.zeros_like(signal), noise_var)[0]

    def effective_noise(self, mean: Tensor, noise_var: Tensor) -> Tensor:
        """The σ² [F] of Gaussian noise under which y would say as much about a signal near H·mean."""
        if self.samples is None:
            return noise_var
        signal = self.signal(mean)
        information = self.score(signal, torch.zeros_like(signal), noise_var)[1].mean(dim=(0, 1))
        return information.maximum(MIN_PRECISION / noise_var).reciprocal()

    def as_gaussian(self, mean: Tensor, noise_var: Tensor) -> Self:
        """The observation with that `residual` as its only noise, for judging a result."""
        if self.samples is None:
            return self
        return self._replace(y=self.signal(mean) + self.residual(mean, noise_var), samples=None)

    @property
    def tracks_noise(self) -> bool:
        """Whether a stage should estimate σ², and pass the estimate through `noise_to_use`."""
        return not self.noise_is_known

    def noise_to_use(self, estimate: Tensor, freedom: Tensor | float) -> Tensor:
        """σ² for the next layer, from an estimate [F] with these real degrees of freedom."""
        return estimate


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
    """Eq. (2), Y = HB + W, in real form and at unit scale, so that path loss cannot underflow."""
    matrix, peak = real_form(inputs.h, parts)
    frame, chip, slot, real_or_imaginary = range(4)
    y = torch.view_as_real(inputs.y).permute(real_or_imaginary, chip, slot, frame).flatten(0, 1)
    observation = at_scale(inputs, y, matrix, for_each_frame(peak, y.shape[-1]))
    if inputs.side.noise is None:
        return observation
    return observation._replace(samples=Samples.of(inputs.side.noise, inputs.y.movedim(0, -1)[None]))


def at_scale(inputs: Inputs, y: Tensor, matrix: Tensor, scale: Tensor) -> Observation:
    """The observation of a real y, once that and σ² are divided by each frame's `scale`."""
    y = (y.contiguous() / scale).clamp(-MAX_SAMPLE, MAX_SAMPLE)
    if inputs.noise_var is None:
        noise_var = FIRST_NOISE_SHARE * y.square().mean(dim=(0, 1))
    else:
        noise_var = inputs.noise_var / scale / scale / 2
    prior, llr = inputs.side.prior, inputs.side.prior_llr
    if llr is not None:
        llr = llr.transpose(0, -1).contiguous()
    noise_var = noise_var.clamp(MIN_NOISE, MAX_NOISE)
    return Observation(y, matrix, noise_var, scale, inputs.noise_var is not None, prior, llr)


def for_each_frame(values: Tensor, frames: int) -> Tensor:
    """Repeat values that are given for each matrix, [..., G], for each frame: [..., F]."""
    return values.tile(frames // values.shape[-1])


def is_fused() -> bool:
    """Whether a compiler will fuse the operations. An exported graph runs them one by one."""
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def as_complex(reals: Tensor) -> Tensor:
    """Join real parts [D, ...] into complex numbers [...]."""
    return torch.complex(reals[0], reals[1] if len(reals) == 2 else torch.zeros_like(reals[0]))


def squared(values: Tensor) -> Tensor:
    """|values|², with a gradient at 0."""
    if values.is_complex():
        return torch.addcmul(values.real.square(), values.imag, values.imag)
    return values * values


def limited(q: Tensor) -> Tensor:
    """An estimate within ±MAX_ESTIMATE."""
    return hardtanh(q, -MAX_ESTIMATE, MAX_ESTIMATE)


def variance_of(precision: Tensor) -> Tensor:
    """1/precision, which stays finite."""
    return threshold(precision, MIN_PRECISION, MIN_PRECISION).reciprocal()


def over_parts(values: Tensor) -> Tensor:
    """The mean over a symbol's parts, [D or 1, K, J, F] to [K, J, F]. A mean of one would cost a copy."""
    return values.squeeze(0) if len(values) == 1 else values.mean(0)


def multiply(matrix: Tensor, values: Tensor) -> Tensor:
    """Multiply each frame's values by that frame's matrix.

    Args:
        matrix: [G, R, C]. Frame f has matrix f mod G.
        values: [..., J, F], with C leading entries. Several such sets may follow each other.

    Returns:
        The products, [R, J, F], and those of several sets one after the other.

    Example:
        >>> import torch
        >>> from unrolled import parts
        >>> parts.multiply(torch.ones(1, 60, 40), torch.ones(2, 20, 6, 4)).shape
        torch.Size([60, 6, 4])
    """
    groups, rows, columns = matrix.shape
    slots, frames = values.shape[-2:]
    sets = math.prod(values.shape[:-2]) // columns
    if groups == 1:
        return (matrix[0] @ values.reshape(sets, columns, -1).squeeze(0)).reshape(-1, slots, frames)
    if is_fused() and sets == 1:
        # These fuse into one loop with frames across the vector lanes, which loads each entry of the
        # matrix once for all slots. Eagerly, the products would be huge temporaries.
        entries = matrix.permute(1, 2, 0)[:, :, None]
        by_slot = values.reshape(columns, slots, -1, groups).unbind(1)
        return torch.stack([(entries * slot).sum(1) for slot in by_slot], dim=1).view(rows, slots, frames)
    # With the short slot axis first, the batched product runs along the long ones.
    if sets == 1 and groups == frames:  # the usual case, which needs fewer views
        by_frame = _with_a_dense_gradient(values.reshape(columns, slots, frames)).transpose(0, 2).contiguous()
        return _with_a_dense_gradient(by_frame.bmm(matrix.mT)).transpose(0, 2).contiguous()
    by_frame = _with_a_dense_gradient(values.reshape(sets, columns, -1, groups)).permute(3, 0, 2, 1)
    product = _with_a_dense_gradient(by_frame.contiguous().flatten(1, 2).bmm(matrix.mT))
    return product.unflatten(1, (sets, -1)).permute(1, 3, 2, 0).contiguous().view(-1, slots, frames)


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
