"""What the built-in linear stages have in common: damping, and a factor on the message's variance."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from unrolled.common.checks import as_flags, require_number
from unrolled.detector.base import LinearStage
from unrolled.detector.learned import Damping, Positive


class DampedStage(LinearStage):
    """A stage with `damping` and `calibration`. `UnrolledDetector` documents the arguments."""

    estimates_noise = takes_antennas = True
    NAME: str
    DEFAULT_STEPS: tuple[float, ...]  # in the order of `Damping.NAMES`

    def __init__(
        self,
        damping: float | None = None,
        learn_damping: bool = False,
        tie_damping: bool = False,
        learn_calibration: bool = False,
    ) -> None:
        super().__init__()
        steps = self.DEFAULT_STEPS
        if damping is not None:
            require_number("damping", damping, 0, 2, ends="()")
            damping = float(damping)
            steps = (damping,) * len(steps)
        flags = as_flags(
            learn_damping=learn_damping, tie_damping=tie_damping, learn_calibration=learn_calibration
        )
        self.settings: dict[str, Any] = {"linear": self.NAME, "damping": damping, **flags}
        self.damping, self.calibration = Damping(steps, learn_damping), Positive([1.0], learn_calibration)

    def shared(self) -> Sequence[nn.Module]:
        return [self.damping] if self.settings["tie_damping"] else []

    def learned_values(self) -> dict[str, float]:
        like = torch.zeros(())
        steps = zip(Damping.NAMES, self.damping(like).tolist(), strict=False)
        values = {f"damping_{name}": step for name, step in steps}
        if self.settings["learn_calibration"]:
            values["calibration"] = self.calibration(like).item()
        return values
