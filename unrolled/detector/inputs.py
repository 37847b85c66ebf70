"""Checking a detector's arguments, and folding their batch axes into one axis of frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.precision import as_dense_tensor
from unrolled.detector.backend import MODULES, Backend
from unrolled.detector.grid import Grid
from unrolled.link.prior import Prior
from unrolled.link.side_information import POWERS, USES, SideInformation

NoiseVar = float | Tensor | None
NOTHING = SideInformation()
MAX_PRIOR_LLR = 30.0  # as good as certain, and small enough to be subtracted again in float32


def holds(condition: Tensor) -> bool:
    """Whether it is true everywhere. On the meta device, which traces shapes, there is nothing to check."""
    return condition.is_meta or bool(condition.all())


def _as_matrices(name: str, value: Any, shape: str) -> Tensor:
    tensor = as_dense_tensor(name, value)
    if tensor.ndim < 2 or not tensor.numel():
        raise InputError(f"{name} must have the shape {shape} with no empty axis, got {list(tensor.shape)}")
    return tensor


def _unexpanded(matrices: Tensor) -> Tensor:
    """Undo `expand` on the batch axes, so that a shared matrix is seen to be shared and is not copied."""
    if matrices.requires_grad:
        return matrices
    return matrices[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in matrices.stride()[:-2])]


def _batch_shape(first: tuple[int, ...], second: tuple[int, ...], fault: str) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(first, second)
    except ValueError:
        raise InputError(f"the batch axes of {fault}") from None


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
    side: SideInformation = NOTHING  # its arrays have F frames: gains [F, K], prior_llr [F, K, J, log₂Q]
    antennas: int = 0  # where the channel is unknown: h is then the codes, and y is [F, N, M·J]
    grid: Grid | None = None
    slot_codes: Tensor | None = None  # [G, J, N, K], where the codes differ between slots. h is slot 0's
    backend: Backend = MODULES

    @classmethod
    def of(cls, y: Any, h: Any, noise_var: Any, side: SideInformation = NOTHING) -> "Inputs":
        y, h = _as_matrices("y", y, "[..., N, J]"), _as_matrices("h", h, "[..., N, K]")
        shapes = f"y is {list(y.shape)} and h is {list(h.shape)}"
        if y.shape[-2] != h.shape[-2]:
            raise InputError(f"y [..., N, J] and h [..., N, K] must have the same N, but {shapes}")
        if y.device != h.device:
            raise InputError(f"y is on {y.device} but h is on {h.device}")
        batch = _batch_shape(y.shape[:-2], h.shape[:-2], f"y and h do not broadcast: {shapes}")
        is_double = {y.dtype, h.dtype} & {torch.float64, torch.complex128}
        dtype = torch.complex128 if is_double else torch.complex64

        h = _unexpanded(h)[(None,) * (len(batch) + 2 - h.ndim)]
        order = tuple(sorted(range(len(batch)), key=lambda axis: h.shape[axis] > 1))
        y = _unexpanded(y).to(dtype).expand(*batch, -1, -1).permute(*order, -2, -1).reshape(-1, *y.shape[-2:])
        inputs = cls(y, h.to(dtype).reshape(-1, *h.shape[-2:]), None, batch, order)
        return replace(inputs, noise_var=None if noise_var is None else inputs._noise(noise_var))._with(side)

    def _with(self, side: SideInformation) -> "Inputs":
        """With the side information checked, and its batch axes folded."""
        _, _, users, slots = self.sizes
        sizes, given = {"M": self.antennas, "K": users, "J": slots}, side.arguments()
        if side.decoder is not None and (not callable(side.decoder) or isinstance(side.decoder, type)):
            raise InputError(
                f"decoder must be an unrolled.Packet, or a function of LLRs; got {side.decoder!r:.60}"
            )
        arrays: dict[str, Any] = {} if side.prior_llr is None else {"prior_llr": self._llr(side.prior_llr)}
        for name in (name for name in POWERS if name in given):
            if (other := USES[name].refines) in given:
                raise InputError(f"{name} take the place of {other}: give one of them")
            arrays[name] = self._powers(name, given[name], tuple(sizes[axis] for axis in USES[name].axes))
        return replace(self, side=replace(side, prior=_as_prior(side.prior, users), **arrays))

    @classmethod
    def at_antennas(cls, y: Any, codes: Any, noise_var: Any, side: SideInformation = NOTHING) -> "Inputs":
        """For y [..., M, N, J]. The antennas become more slots."""
        y, codes = as_dense_tensor("y", y), as_dense_tensor("codes", codes)
        shapes = f"y is {list(y.shape)} and codes is {list(codes.shape)}"
        if side.codes_by_slot:
            if codes.ndim < 3 or y.ndim < 3 or codes.shape[-3] != y.shape[-1]:
                raise InputError(
                    f"with codes_by_slot, y must be [..., M, N, J] and codes [..., J, N, K], but {shapes}"
                )
            # Side by side, the slots' codes go through the same checks as one matrix.
            wide = cls.at_antennas(y, codes.movedim(-3, -2).flatten(-2), noise_var)
            slot_codes = wide.h.unflatten(2, (y.shape[-1], -1)).transpose(1, 2)
            return replace(wide, h=slot_codes[:, 0], slot_codes=slot_codes)._with(side)
        if (
            y.ndim < 3
            or codes.ndim < 2
            or not y.numel()
            or not codes.numel()
            or y.shape[-2] != codes.shape[-2]
        ):
            raise InputError(
                f"y must be [..., M, N, J] and codes [..., N, K], with no empty axis, but {shapes}"
            )
        if y.ndim == 3 and codes.shape[:-2] == (len(y),) and len(y) > 1:
            raise InputError(
                f"{shapes}, so y lacks an axis: y[:, None] is frames at one antenna, and y[None] one frame"
            )
        _batch_shape(y.shape[:-3], codes.shape[:-2], f"y [..., M, N, J] and codes do not broadcast: {shapes}")
        if y.device != codes.device:
            raise InputError(f"y is on {y.device} but codes is on {codes.device}")
        inputs = cls.of(y.transpose(-3, -2).flatten(-2), codes, noise_var)
        return replace(inputs, antennas=y.shape[-3])._with(side)

    def _folded(self, values: Tensor, each: tuple[int, ...], demand: str) -> Tensor:
        """Real values that broadcast to [*batch, *each], as [F, *each]."""
        try:
            whole = values.to(self.y.device, self.y.dtype.to_real()).expand((*self.batch_shape, *each))
        except RuntimeError:
            raise InputError(f"{demand}, got {list(values.shape)}") from None
        return self.fold(whole, each)

    def fold(self, values: Tensor, each: Sequence[int]) -> Tensor:
        """[*batch, *each] to [F, *each]."""
        return values.movedim(self.axis_order, tuple(range(len(self.axis_order)))).reshape(-1, *each)

    def _noise(self, given: Any) -> Tensor:
        noise = as_dense_tensor("noise_var", given)
        if noise.is_complex() or not holds(noise.isfinite() & (noise > 0)):
            raise InputError("noise_var must be real, positive and finite (None estimates it)")
        return self._folded(
            noise, (), f"noise_var must be a number or have the shape {list(self.batch_shape)}"
        )

    def _llr(self, given: Any) -> Tensor:
        llr, symbols = as_dense_tensor("prior_llr", given), self.sizes[2:]
        if llr.is_complex() or not holds(~llr.isnan()):
            raise InputError("prior_llr must be real and not NaN")
        demand = f"prior_llr must have the shape {[*self.batch_shape, *symbols]} and then an axis of bits"
        if llr.shape[-3:-1] != symbols:
            raise InputError(f"{demand}, got {list(llr.shape)}")
        return self._folded(llr, llr.shape[-3:], demand).clamp(-MAX_PRIOR_LLR, MAX_PRIOR_LLR)

    def _powers(self, name: str, given: Any, each: tuple[int, ...]) -> Tensor:
        gains = as_dense_tensor(name, given)
        if not gains.is_complex():
            gains = self._folded(
                gains, each, f"{name} must broadcast to the shape {[*self.batch_shape, *each]}"
            )
        if gains.is_complex() or not (
            holds(gains.isfinite() & (gains >= 0)) and holds(gains.flatten(1).any(1))
        ):
            raise InputError(
                f"{name} must be real, finite and positive, or 0 for some blocked users: mean powers, not dB "
                "(None estimates them)"
            )
        return gains

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """F, N, K and J."""
        return self.y.shape[0], self.y.shape[1], self.h.shape[2], self.y.shape[2] // (self.antennas or 1)

    def require_finite(self) -> None:
        for name, values in (
            ("y", self.y),
            ("codes" if self.antennas else "h", self.h if self.slot_codes is None else self.slot_codes),
        ):
            if not holds(torch.stack(torch.view_as_real(values.detach()).aminmax()).isfinite()):
                raise InputError(f"{name} holds NaN or infinity")

    def call(self, detector: Callable[..., Any], chunk: slice) -> Any:
        """Run a detector or receiver on some of the frames."""
        y, h = self.y[chunk], self.h if self.slot_codes is None else self.slot_codes
        h = h if len(h) == 1 else h[torch.arange(chunk.start, chunk.stop) % len(h)]
        if self.antennas:
            y = y.unflatten(2, (self.antennas, -1)).transpose(1, 2)
        noise_var = None if self.noise_var is None else self.noise_var[chunk]
        return detector(y, h, noise_var, **self.side.by_frame(lambda values: values[chunk]).arguments())

    def unfold(self, values: Tensor) -> Tensor:
        """Give a result the caller's batch axes: [F, ...] to [*batch, ...]."""
        folded = values.reshape((*(self.batch_shape[axis] for axis in self.axis_order), *values.shape[1:]))
        return folded.movedim(tuple(range(len(self.axis_order))), self.axis_order)
