"""Frames, and what a detector is given of them."""

from typing import Any, NamedTuple

from torch import Tensor

from unrolled.adapter import Adapter
from unrolled.link.prior import Prior
from unrolled.link.side_information import SideInformation


class Batch(NamedTuple):
    frames: Any
    noise_var: Tensor | None  # as the detector is given it
    module_seed: int = 0  # for what the detector itself draws
    p_off: float | None = None  # as the detector is given it; Lightning cannot move a `Prior` to a device
    p_active: Any = None
    hides_gains: bool = False
    origin: tuple[int, int] = (0, 0)  # which scenario drew it, and as which batch of its stream
    known: dict[str, Any] | None = None  # its link's `common_knowledge`
    depth: int | None = None  # how many of a module's `layer_outputs` count, if not all

    @property
    def prior(self) -> Prior:
        return Prior(self.p_active, self.p_off)

    def side_information(self, detector: Any) -> dict[str, Any]:
        """The keyword arguments of its call."""
        side = SideInformation.of(self.known or {}, self.frames)
        used = Adapter(detector).arguments(side.without("gains") if self.hides_gains else side)
        return used | ({"prior": self.prior} if self.prior else {})
