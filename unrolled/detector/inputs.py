"""Checking a detector's arguments, and folding their batch axes into one axis of frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.precision import as_dense_tensor
from unrolled.detector.grid import Grid
from unrolled.link.prior import Prior
from unrolled.link.side_information import POWERS, USES, SideInformation

NoiseVar = float | Tensor | None
NOTHING = SideInformation()
MAX_PRIOR_LLR = 30.0  # as good as certain, and small enough to be subtracted again in float32


def require_all(condition: Tensor, message: str, error: type[Exception] = InputError) -> None:
    """That it is true everywhere. An exported or compiled graph keeps the check, as a RuntimeError."""
    if torch.compiler.is_compiling():
        torch._assert_async(condition.all(), message)
    elif not (condition.is_meta or condition.all()):  # the meta device only traces shapes
        raise error(message)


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


def _broadcast(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...] | None:
    """Their common shape, if any. NumPy's function would fix a size that `torch.export` is to leave free."""
    first, second = (1,) * (len(second) - len(first)) + first, (1,) * (len(first) - len(second)) + second
    if any(a != 1 and b != 1 and a != b for a, b in zip(first, second, strict=True)):
        return None
    return tuple(b if a == 1 else a for a, b in zip(first, second, strict=True))


def _shapes(y: Tensor, name: str, matrix: Tensor) -> str:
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
    side: SideInformation = NOTHING  # its arrays have F frames: gains [F, K], prior_llr [F, K, J, log₂Q]
    antennas: int = 0  # where the channel is unknown: h is then the codes, and y is [F, N, M·J]
    grid: Grid | None = None
    slot_codes: Tensor | None = None  # [G, J, N, K], where the codes differ between slots. h is slot 0's

    @classmethod
    def of(cls, y: Any, h: Any, noise_var: Any, side: SideInformation = NOTHING) -> "Inputs":
        y, h = _as_matrices("y", y, "[..., N, J]"), _as_matrices("h", h, "[..., N, K]")
        if y.shape[-2] != h.shape[-2]:
            raise InputError(
                f"y [..., N, J] and h [..., N, K] must have the same N, but {_shapes(y, 'h', h)}"
            )
        if y.device != h.device:
            raise InputError(f"y is on {y.device} but h is on {h.device}")
        if (batch := _broadcast(tuple(y.shape[:-2]), tuple(h.shape[:-2]))) is None:
            raise InputError(f"the batch axes of y and h do not broadcast: {_shapes(y, 'h', h)}")
        is_double = {y.dtype, h.dtype} & {torch.float64, torch.complex128}
        dtype = torch.complex128 if is_double else torch.complex64

        h = _unexpanded(h)[(None,) * (len(batch) + 2 - h.ndim)]
        shared = [axis for axis in range(len(batch)) if h.shape[axis] == 1]
        order = (*shared, *(axis for axis in range(len(batch)) if axis not in shared))
        y = _unexpanded(y).to(dtype).expand(*batch, -1, -1).permute(*order, -2, -1).reshape(-1, *y.shape[-2:])
        inputs = cls(y, h.to(dtype).reshape(-1, *h.shape[-2:]), None, batch, order, side)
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
        shapes = _shapes(y, "codes", codes)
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
        if _broadcast(tuple(y.shape[:-3]), tuple(codes.shape[:-2])) is None:
            raise InputError(f"the batch axes of y [..., M, N, J] and codes do not broadcast: {shapes}")
        if y.device != codes.device:
            raise InputError(f"y is on {y.device} but codes is on {codes.device}")
        inputs = cls.of(y.transpose(-3, -2).flatten(-2), codes, noise_var)
        return replace(inputs, antennas=y.shape[-3])._with(side)

    def _folded(self, values: Tensor, each: tuple[int, ...], demand: str) -> Tensor:
        """Real values that broadcast to [*batch, *each], as [F, *each]. That shape completes the `demand`."""
        wanted, dtype = (*self.batch_shape, *each), self.y.real.dtype
        if _broadcast(tuple(values.shape), wanted) != wanted:
            raise InputError(f"{demand.format(list(wanted))}, got {list(values.shape)}")
        return self.fold(values.to(dtype).to(self.y.device).expand(wanted), each)

    def fold(self, values: Tensor, each: Sequence[int]) -> Tensor:
        """[*batch, *each] to [F, *each]."""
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

    def _powers(self, name: str, given: Any, each: tuple[int, ...]) -> Tensor:
        gains = as_dense_tensor(name, given)
        demand = (
            f"{name} must be real, finite and positive, or 0 for some blocked users: mean powers, not dB "
            "(None estimates them)"
        )
        if gains.is_complex():
            raise InputError(demand)
        gains = self._folded(gains, each, f"{name} must broadcast to the shape {{}}")
        require_all((gains.isfinite() & (gains >= 0)).all() & gains.flatten(1).any(1), demand)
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
            ends = torch.stack(torch.view_as_real(values.detach()).aminmax())
            require_all(ends.isfinite(), f"{name} holds NaN or infinity")

    def of_slots(self, window: range) -> "Inputs":
        """A receiver's inputs in these slots alone, without a decoder, whose codewords fill the frame."""
        some, llr = slice(window.start, window.stop), self.side.prior_llr
        return replace(
            self,
            y=self.y.unflatten(2, (self.antennas, -1))[..., some].flatten(2),
            slot_codes=None if self.slot_codes is None else self.slot_codes[:, some],
            side=replace(self.side, prior_llr=None if llr is None else llr[:, :, some], decoder=None),
        )

    def call(self, detector: Callable[..., Any], chunk: slice | Tensor) -> Any:
        """Run a detector or receiver on some of the frames: a range of them, or their numbers."""
        y, h = self.y[chunk], self.h if self.slot_codes is None else self.slot_codes
        h = h if len(h) == 1 else h[torch.arange(len(self.y))[chunk] % len(h)]
        if self.antennas:
            y = y.unflatten(2, (self.antennas, -1)).transpose(1, 2)
        noise_var = None if self.noise_var is None else self.noise_var[chunk]
        return detector(y, h, noise_var, **self.side.by_frame(lambda values: values[chunk]).arguments())

    def unfold(self, values: Tensor) -> Tensor:
        """Give a result the caller's batch axes: [F, ...] to [*batch, ...]."""
        folded = values.reshape((*(self.batch_shape[axis] for axis in self.axis_order), *values.shape[1:]))
        return folded.movedim(tuple(range(len(self.axis_order))), self.axis_order)
