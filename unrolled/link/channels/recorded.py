"""A user's own matrices, and how a set is split."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_number
from unrolled.common.memory import require_memory
from unrolled.common.tensors import as_dense_tensor
from unrolled.link.seeds import STREAMS

SAME_POWER = 2.0  # a split of a user's channels may differ from the whole set by this factor


def split_of(count: int, held_out: float, stream: str) -> range:
    """Training first, then `held_out` of the set for validation, then as much for tests. It needs three."""
    held = max(1, min(round(count * held_out), (count - 1) // 2))
    edges, place = (0, count - 2 * held, count - held, count), STREAMS.index(stream)
    return range(edges[place], edges[place + 1])


@dataclass(frozen=True, eq=False)
class ChannelSet:
    """A user's own channels: one matrix [N, K] or a set [count, N, K].

    A set is split in its own order: training first, then `held_out` of it for validation, then as much for
    tests. One matrix serves all three, which then differ in symbols and noise only.

    Args:
        matrices: Complex, [count, N, K] or [N, K]. As a `FadingScenario`'s `codes`, they are the codes.
        held_out: The share for validation, and again for tests.
        source: A name for them in records.

    Example:
        >>> import torch
        >>> import unrolled
        >>> measured = torch.randn(50, 12, 16, dtype=torch.complex64)
        >>> link = unrolled.Scenario(channel=unrolled.ChannelSet(measured))
        >>> link.chips, link.users
        (12, 16)
    """

    matrices: Tensor = field(repr=False)
    held_out: float = 0.2
    source: str = "tensor"

    def __post_init__(self) -> None:
        require_number("held_out", self.held_out, 0, 0.5, ends="()")
        if getattr(self.matrices, "requires_grad", False):
            warnings.warn(
                "a ChannelSet keeps a fixed copy, so training will not move these matrices. "
                "To learn them, give the Parameter itself as the scenario's codes or channel",
                stacklevel=3,
            )
        matrices = as_dense_tensor("channels", self.matrices).detach()
        require_memory(24 * matrices.numel(), f"A ChannelSet of the shape {list(matrices.shape)}")
        matrices = matrices.to(torch.complex64, copy=True)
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
            power = self.split(stream).abs().double().square().mean().item()
            if not self.power / SAME_POWER <= power <= self.power * SAME_POWER:
                gap = (
                    f"{10 * math.log10(power / self.power):+.0f} dB from the stated one"
                    if power
                    else "meaningless"
                )
                warnings.warn(
                    f"the {stream} channels of {self.source} have the mean power {power:.3g}, but the whole "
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
        if count == 2:  # the test matrix stays unseen, at the price of validating on the training one
            return self.matrices[1:] if stream == "test" else self.matrices[:1]
        part = split_of(count, self.held_out, stream)
        return self.matrices[part.start : part.stop]

    def __call__(self, link: Any, frames: int, generator: torch.Generator, stream: str = "test") -> Tensor:
        """Draw matrices as a piece of a link, [F or 1, N, K]."""
        return self.draw(frames, stream, generator)

    def draw(self, frames: int, stream: str, generator: torch.Generator) -> Tensor:
        """Draw matrices [F, N, K], or [1, N, K] where all frames share one."""
        matrices = self.split(stream)
        if len(matrices) == 1:
            return matrices.clone()  # the caller may edit it
        return matrices[torch.randint(len(matrices), (frames,), generator=generator)]
