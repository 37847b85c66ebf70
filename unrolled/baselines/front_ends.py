"""The classical cures for noise that is not Gaussian. Each makes y look as if its noise were.

By Bussgang's theorem, what a nonlinearity makes of a signal z is g·z plus a distortion that is uncorrelated
with z. So y is divided by the gain g, and the distortion counts as more noise.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

CLIPPING_LEVELS, BLANKING_LEVELS = (2.0, 1.0, 1.25, 1.5, 2.5, 3.0, math.inf), (2.0, 2.5, 3.0)
DISTORTION_FACTORS = (1.0, 0.7, 1.4, 2.0)


def _power(y: Tensor) -> Tensor:
    return y.abs().square().flatten(1).mean(1)


class FrontEnd(NamedTuple):
    """What is done to y and σ² before a detector sees them.

    Attributes:
        level: The largest magnitude, over the frame's RMS. That is found by the median, past any impulses.
        blanks: Whether a larger sample is set to 0, and not to that magnitude.
        gain: g.
        distortion: Its share of y's power. With None, the detector estimates σ².
    """

    level: float = math.inf
    blanks: bool = False
    gain: float = 1.0
    distortion: float | None = None

    def __call__(self, y: Tensor, noise_var: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """y [F, ...] and σ² [F] as the detector gets them."""
        if self.level < math.inf:
            rms = y.abs().flatten(1).median(1).values / math.sqrt(math.log(2))
            limit = self.level * rms.view(-1, *[1] * (y.ndim - 1))
            y = torch.where(y.abs() <= limit, y, 0 if self.blanks else limit * y.sgn())
        y = y / self.gain
        if noise_var is None or self.distortion is None:
            return y, None
        return y, noise_var + self.distortion * _power(y)

    def calibrated(self, frames: Any) -> Self:
        """A copy with the gain and the distortion that these frames show, if they hold their true channel."""
        clean, (y, _) = frames.noiseless.cdouble(), self(frames.y.cdouble(), None)
        if not clean.any():
            return self
        gain = float((clean.conj() * y).real.sum() / clean.abs().square().sum())
        if frames.noise_var is None:
            return self._replace(gain=gain)
        excess = (_power(y / gain - clean) - frames.noise_var).sum() / _power(y / gain).sum()
        return self._replace(gain=gain, distortion=max(float(excess), 0))


def clippers(frames: Any) -> Iterator[FrontEnd]:
    """Clipping and blanking at several levels, for some validation frames to choose from."""
    for blanks, levels in ((False, CLIPPING_LEVELS), (True, BLANKING_LEVELS)):
        for level in levels:
            yield FrontEnd(level, blanks).calibrated(frames)._replace(distortion=None)


def bussgang_models(frames: Any) -> Iterator[FrontEnd]:
    """Likewise the quantiser's gain, with several multiples of its distortion, and with σ² estimated."""
    measured = FrontEnd().calibrated(frames)
    if measured.distortion is not None:
        yield from (
            measured._replace(distortion=factor * measured.distortion) for factor in DISTORTION_FACTORS
        )
    yield measured._replace(distortion=None)
