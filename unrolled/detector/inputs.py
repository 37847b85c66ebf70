"""Checking a detector's arguments, and folding their batch axes into one axis of frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.tensors import as_dense_tensor
from unrolled.link.prior import Prior
from unrolled.link.side_information import SideInformation
from unrolled.link.simulation.noise import as_likelihood

NoiseVar = float | Tensor | None
NOTHING = SideInformation()
MAX_PRIOR_LLR = 30.0  # as good as certain, and small enough to be subtracted again in float32


def require_all(condition: Tensor, message: str, error: type[Exception] = InputError) -> None:
    """Raise unless the condition holds everywhere. A compiled graph keeps the check, as a RuntimeError."""
    if torch.compiler.is_compiling():
        torch._assert_async(condition.all(), message)
    elif not (condition.is_meta or condition.all()):  # the meta device only traces shapes
        raise error(message)


def require_finite(name: str, values: Tensor) -> None:
    """Refuse complex values that hold NaN or infinity. Their extremes show that in one pass."""
    ends = torch.stack(torch.view_as_real(values.detach()).aminmax())
    require_all(ends.isfinite(), f"{name} holds NaN or infinity")


def _as_matrices(name: str, value: Any, shape: str) -> Tensor:
    tensor = as_dense_tensor(name, value)
    if tensor.ndim < 2 or tensor.numel() == 0:
        raise InputError(f"{name} must have the shape {shape} with no empty axis, got {list(tensor.shape)}")
    if torch.compiler.is_dynamo_compiling():  # with these sizes free too, Inductor's code corrupts memory
        for axis in (tensor.ndim - 2, tensor.ndim - 1):
            torch._dynamo.mark_static(tensor, axis)
    return tensor


def _unexpanded(matrices: Tensor) -> Tensor:
    """Undo `expand` on the batch axes, so that a shared matrix is seen to be shared and is not copied."""
    if matrices.requires_grad or torch.compiler.is_compiling():
        return matrices
    return matrices[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in matrices.stride()[:-2])]


def common_shape(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...] | None:
    """The shape that both broadcast to, if any. NumPy would fix a size that `torch.export` leaves free."""
    first, second = (1,) * (len(second) - len(first)) + first, (1,) * (len(first) - len(second)) + second
    if any(a != 1 and b != 1 and a != b for a, b in zip(first, second, strict=True)):
        return None
    return tuple(b if a == 1 else a for a, b in zip(first, second, strict=True))


def shapes_in_words(y: Tensor, name: str, matrix: Tensor) -> str:
    return f"y is {list(y.shape)} and {name} is {list(matrix.shape)}"


def _as_prior(prior: Any, users: int) -> Prior | None:
    if prior is not None and not isinstance(prior, Prior):
        raise InputError(f"prior must be an unrolled.Prior, got {prior!r}")
    if prior:
        prior.require_users(users)
    return prior or None


@dataclass(frozen=True)
class Inputs:
    """Checked arguments with F frames and G distinct channels. Frame f has channel f mod G."""

    y: Tensor  # [F, N, J], complex
    h: Tensor  # [G, N, K], complex
    noise_var: Tensor | None  # [F]
    batch_shape: tuple[int, ...]
    axis_order: tuple[int, ...]  # the batch axes as folded into F: those that share H come first
    side: SideInformation = NOTHING  # its arrays have F frames, as in prior_llr [F, K, J, log₂Q]

    @classmethod
    def of(cls, y: Any, h: Any, noise_var: Any, side: SideInformation = NOTHING) -> Self:
        y, h = _as_matrices("y", y, "[..., N, J]"), _as_matrices("h", h, "[..., N, K]")
        if y.shape[-2] != h.shape[-2]:
            raise InputError(
                f"y [..., N, J] and h [..., N, K] must have the same N, but {shapes_in_words(y, 'h', h)}"
            )
        if y.device != h.device:
            raise InputError(f"y is on {y.device} but h is on {h.device}")
        if (batch := common_shape(tuple(y.shape[:-2]), tuple(h.shape[:-2]))) is None:
            raise InputError(f"the batch axes of y and h do not broadcast: {shapes_in_words(y, 'h', h)}")
        is_double = {y.dtype, h.dtype} & {torch.float64, torch.complex128}
        dtype = torch.complex128 if is_double else torch.complex64

        h = _unexpanded(h)[(None,) * (len(batch) + 2 - h.ndim)]
        shared = [axis for axis in range(len(batch)) if h.shape[axis] == 1]
        order = (*shared, *(axis for axis in range(len(batch)) if axis not in shared))
        y = _unexpanded(y).to(dtype).expand(*batch, -1, -1).permute(*order, -2, -1).reshape(-1, *y.shape[-2:])
        inputs = cls(y, h.to(dtype).reshape(-1, *h.shape[-2:]), None, batch, order, side)
        if noise_var is not None:
            inputs = replace(inputs, noise_var=inputs._noise(noise_var))
        return inputs._with(side)

    def _with(self, side: SideInformation) -> Self:
        """A copy with the side information checked, and its batch axes folded."""
        decoder = side.decoder
        if decoder is not None and (not callable(decoder) or isinstance(decoder, type)):
            raise InputError(
                f"decoder must be an unrolled.Packet, or a function of LLRs; got {decoder!r:.60}"
            )
        llr = None if side.prior_llr is None else self._llr(side.prior_llr)
        prior, noise = _as_prior(side.prior, self.h.shape[2]), as_likelihood("noise", side.noise)
        return replace(self, side=replace(side, prior=prior, prior_llr=llr, noise=noise))

    def _folded(self, values: Tensor, each: tuple[int, ...], demand: str) -> Tensor:
        """Real values that broadcast to [*batch, *each], as [F, *each]. That shape completes the `demand`."""
        wanted, dtype = (*self.batch_shape, *each), self.y.real.dtype
        if common_shape(tuple(values.shape), wanted) != wanted:
            raise InputError(f"{demand.format(list(wanted))}, got {list(values.shape)}")
        return self.fold(values.to(dtype).to(self.y.device).expand(wanted), each)

    def fold(self, values: Tensor, each: Sequence[int]) -> Tensor:
        """Fold the batch axes into one axis of frames: [*batch, *each] to [F, *each]."""
        return values.movedim(self.axis_order, tuple(range(len(self.axis_order)))).reshape(-1, *each)

    def _noise(self, given: Any) -> Tensor:
        noise = as_dense_tensor("noise_var", given)
        is_sound = noise.isfinite() & (noise.real > 0) & (not noise.is_complex())
        require_all(is_sound, "noise_var must be real, positive and finite (None estimates it)")
        return self._folded(noise, (), "noise_var must be a number or have the shape {}")

    def _llr(self, given: Any) -> Tensor:
        llr, symbols = as_dense_tensor("prior_llr", given), self.sizes[2:]
        require_all(~llr.isnan() & (not llr.is_complex()), "prior_llr must be real and not NaN")
        if llr.shape[-3:-1] != symbols:
            wanted = [*self.batch_shape, *symbols]
            raise InputError(
                f"prior_llr must have the shape {wanted} and then an axis of bits, got {list(llr.shape)}"
            )
        return self._folded(llr, llr.shape[-3:], "prior_llr must have the shape {}").clamp(
            -MAX_PRIOR_LLR, MAX_PRIOR_LLR
        )

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """F, N, K and J."""
        return self.y.shape[0], self.y.shape[1], self.h.shape[2], self.y.shape[2]

    @property
    def slot_order(self) -> tuple[Sequence[int], int]:
        """The slots in the order in which the layers have them, and how many of the first carry no data."""
        return range(self.y.shape[2]), 0

    @property
    def matrices(self) -> Tensor:
        """The second argument of a call, with one batch axis."""
        return self.h

    def require_finite(self) -> None:
        require_finite("y", self.y)
        require_finite("h", self.h)

    def _as_given(self, y: Tensor) -> Tensor:
        """Some frames of y, with the axes that a call takes."""
        return y

    def of_slots(self, window: range) -> Self:
        """The inputs in these slots alone, without a decoder, whose codewords fill the frame."""
        some, llr = slice(window.start, window.stop), self.side.prior_llr
        side = replace(self.side, prior_llr=None if llr is None else llr[:, :, some], decoder=None)
        return replace(self, y=self.y[..., some], side=side)

    def call(self, detector: Callable[..., Any], chunk: slice | Tensor) -> Any:
        """Run a detector on some of the frames: a range of them, or their numbers."""
        h = self.matrices
        if len(h) > 1:
            h = h[torch.arange(len(self.y))[chunk] % len(h)]
        noise_var = None if self.noise_var is None else self.noise_var[chunk]
        side = self.side.by_frame(lambda values: values[chunk])
        return detector(self._as_given(self.y[chunk]), h, noise_var, **side.arguments())

    def unfold(self, values: Tensor) -> Tensor:
        """Give a result the caller's batch axes: [F, ...] to [*batch, ...]."""
        folded = values.reshape((*(self.batch_shape[axis] for axis in self.axis_order), *values.shape[1:]))
        return folded.movedim(tuple(range(len(self.axis_order))), self.axis_order)
