"""Channel matrices. Every synthetic model gives its entries a mean power of 1/N."""

import math
import warnings
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_number
from unrolled.common.precision import as_dense_tensor
from unrolled.link.seeds import STREAMS, uniform

MODELS = ("iid", "correlated", "multipath", "dft")
SAME_POWER = 2.0  # a split of a user's channels may differ from the whole set by this factor


def complex_normal(shape: tuple[int, ...], variance: float, generator: torch.Generator) -> Tensor:
    """Independent CN(0, variance) values of the given shape."""
    parts = torch.empty(*shape, 2, dtype=torch.float32)
    return torch.view_as_complex(parts.normal_(0, math.sqrt(variance / 2), generator=generator))


def iid(shape: tuple[int, int, int, int], generator: torch.Generator) -> Tensor:
    """Independent Rayleigh fading, [F, antennas, N, K]."""
    return complex_normal(shape, 1 / shape[2], generator)


def correlated(shape: tuple[int, int, int, int], correlation: float, generator: torch.Generator) -> Tensor:
    """Rayleigh fading with covariance `correlation`^|n − m| between chips, [F, antennas, N, K]."""
    h = iid(shape, generator)
    for chip in range(1, shape[2]):
        h[:, :, chip] = correlation * h[:, :, chip - 1] + math.sqrt(1 - correlation**2) * h[:, :, chip]
    return h


def multipath(shape: tuple[int, int, int, int], paths: int, generator: torch.Generator) -> Tensor:
    """MC-CDMA: a random ±1 code times the response of `paths` equal Rayleigh taps, [F, antennas, N, K]."""
    frames, antennas, chips, users = shape
    taps = complex_normal((frames, antennas, paths, users), 1 / (paths * chips), generator)
    codes = 2 * torch.randint(2, (frames, 1, chips, users), generator=generator) - 1
    return codes * torch.fft.fft(taps, n=chips, dim=2)


def partial_dft(shape: tuple[int, int, int, int], generator: torch.Generator) -> Tensor:
    """N distinct random rows of the K-point DFT, with columns of norm 1, [F, antennas, N, K]."""
    frames, antennas, chips, users = shape
    rows = uniform((frames, antennas, users), generator).argsort(stable=True)[..., :chips]
    steps = torch.arange(users)
    roots = torch.polar(
        torch.full((users,), chips**-0.5, dtype=torch.float64), steps.double() * (-2 * math.pi / users)
    )
    return roots.to(torch.complex64)[rows[..., None] * steps % users]


def user_gains(frames: int, users: int, spread_db: float, generator: torch.Generator) -> Tensor:
    """Amplitudes [F, K] of powers that are uniform in dB over `spread_db` and have a mean of 1."""
    spread = spread_db * math.log(10) / 10
    powers = torch.exp(spread * uniform((frames, users), generator))
    return (powers * spread / math.expm1(spread)).sqrt()


@dataclass(frozen=True, eq=False)
class ChannelSet:
    """A user's own channels: one matrix [N, K] or a set [count, N, K].

    A set is split in its own order: training first, then `held_out` of it for validation, then as much for
    tests. One matrix serves all three, which then differ in symbols and noise only.
    """

    matrices: Tensor = field(repr=False)
    held_out: float = 0.2
    source: str = "tensor"

    def __post_init__(self) -> None:
        require_number("held_out", self.held_out, 0, 0.5, ends="()")
        matrices = as_dense_tensor("channels", self.matrices).detach().to(torch.complex64, copy=True)
        if matrices.ndim not in (2, 3) or not matrices.numel():
            raise InputError(f"channels must be [N, K] or [count, N, K], got {list(matrices.shape)}")
        if not matrices.isfinite().all() or not matrices.any():
            raise InputError("channels must be finite and not all zero")
        object.__setattr__(self, "matrices", matrices.reshape(-1, *matrices.shape[-2:]))
        power = torch.linalg.vector_norm(matrices, dtype=torch.complex128).item() ** 2 / matrices.numel()
        object.__setattr__(self, "power", power)
        self._warn_of_unequal_splits()

    power: float = field(init=False)
    """The mean of |h|² over the whole set, so that an SNR means one σ² in every split."""

    def _warn_of_unequal_splits(self) -> None:
        for stream in reversed(STREAMS):
            own = self.split(stream).abs().double().square().mean().item()
            if not self.power / SAME_POWER <= own <= self.power * SAME_POWER:
                gap = (
                    f"{10 * math.log10(own / self.power):+.0f} dB from the stated one"
                    if own
                    else "meaningless"
                )
                warnings.warn(
                    f"the {stream} channels of {self.source} have the mean power {own:.3g}, but the whole "
                    f"set has {self.power:.3g}. The SNR refers to the whole set, so theirs is {gap}. The set "
                    "is split in its own order: shuffle it, normalise it, or drop the weak channels",
                    stacklevel=4,
                )
                return

    def split(self, stream: str) -> Tensor:
        """The matrices of "train", "validation" or "test", [count, N, K]."""
        count = len(self.matrices)
        if count == 1:
            return self.matrices
        held = max(1, min(round(count * self.held_out), (count - 1) // 2))
        if stream == "test":
            return self.matrices[-held:]
        if count == 2:  # the test matrix stays unseen, at the price of validating on the training one
            return self.matrices[:1]
        return self.matrices[-2 * held : -held] if stream == "validation" else self.matrices[: -2 * held]

    def draw(self, frames: int, stream: str, generator: torch.Generator) -> Tensor:
        """[F, N, K], or [1, N, K] where all frames share one matrix."""
        matrices = self.split(stream)
        if len(matrices) == 1:
            return matrices.clone()  # the caller may edit it
        return matrices[torch.randint(len(matrices), (frames,), generator=generator)]
