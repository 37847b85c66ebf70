"""Checking a receiver's arguments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.tensors import as_dense_tensor
from unrolled.detector.inputs import (
    NOTHING,
    Inputs,
    common_shape,
    require_all,
    require_finite,
    shapes_in_words,
)
from unrolled.link.side_information import POWERS, USES, SideInformation
from unrolled.receiver.grid import Grid


@dataclass(frozen=True)
class FadingInputs(Inputs):
    """A receiver's checked arguments. Its `h` holds the codes, and y is [F, N, M·J]."""

    antennas: int = 1
    grid: Grid | None = None
    slot_codes: Tensor | None = None  # [G, J, N, K], where the codes differ between slots. h is slot 0's

    @classmethod
    def at_antennas(cls, y: Any, codes: Any, noise_var: Any, side: SideInformation = NOTHING) -> Self:
        """The inputs for y [..., M, N, J]. The antennas become more slots."""
        y, codes = as_dense_tensor("y", y), as_dense_tensor("codes", codes)
        shapes = shapes_in_words(y, "codes", codes)
        if side.codes_by_slot:
            if codes.ndim < 3 or y.ndim < 3 or codes.shape[-3] != y.shape[-1]:
                raise InputError(
                    f"with codes_by_slot, y must be [..., M, N, J] and codes [..., J, N, K], but {shapes}"
                )
            # Side by side, the slots' codes go through the same checks as one matrix.
            wide = cls.at_antennas(y, codes.movedim(-3, -2).flatten(-2), noise_var)
            slot_codes = wide.h.unflatten(2, (y.shape[-1], -1)).transpose(1, 2)
            return replace(wide, h=slot_codes[:, 0], slot_codes=slot_codes)._with(side)
        has_axes = y.ndim >= 3 and codes.ndim >= 2
        if not (has_axes and y.numel() and codes.numel() and y.shape[-2] == codes.shape[-2]):
            raise InputError(
                f"y must be [..., M, N, J] and codes [..., N, K], with no empty axis, but {shapes}"
            )
        if y.ndim == 3 and codes.shape[:-2] == (len(y),) and len(y) > 1:
            raise InputError(
                f"{shapes}, so y lacks an axis: y[:, None] is frames at one antenna, and y[None] one frame"
            )
        if common_shape(tuple(y.shape[:-3]), tuple(codes.shape[:-2])) is None:
            raise InputError(f"the batch axes of y [..., M, N, J] and codes do not broadcast: {shapes}")
        if y.device != codes.device:
            raise InputError(f"y is on {y.device} but codes is on {codes.device}")
        inputs = cls.of(y.transpose(-3, -2).flatten(-2), codes, noise_var)
        return replace(inputs, antennas=y.shape[-3])._with(side)

    def _with(self, side: SideInformation) -> Self:
        _, _, users, slots = self.sizes
        sizes, given = {"M": self.antennas, "K": users, "J": slots}, side.arguments()
        powers: dict[str, Any] = {}
        for name in (name for name in POWERS if name in given):
            if (other := USES[name].refines) in given:
                raise InputError(f"{name} take the place of {other}: give one of them")
            powers[name] = self._powers(name, given[name], tuple(sizes[axis] for axis in USES[name].axes))
        return super()._with(replace(side, **powers))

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
        return self.y.shape[0], self.y.shape[1], self.h.shape[2], self.y.shape[2] // self.antennas

    @property
    def has_short_packets(self) -> bool:
        """Whether packets start in any slot. The `grid` is then that of one packet."""
        return self.side.packet_slots not in (None, self.sizes[3])

    @property
    def slot_order(self) -> tuple[Sequence[int], int]:
        assert self.grid is not None
        return self.grid.order, self.grid.pilots

    @property
    def matrices(self) -> Tensor:
        return self.h if self.slot_codes is None else self.slot_codes

    def require_finite(self) -> None:
        require_finite("y", self.y)
        require_finite("codes", self.matrices)

    def _as_given(self, y: Tensor) -> Tensor:
        return y.unflatten(2, (self.antennas, -1)).transpose(1, 2)

    def of_slots(self, window: range) -> Self:
        some = slice(window.start, window.stop)
        return replace(
            super().of_slots(window),
            y=self.y.unflatten(2, (self.antennas, -1))[..., some].flatten(2),
            slot_codes=None if self.slot_codes is None else self.slot_codes[:, some],
        )
