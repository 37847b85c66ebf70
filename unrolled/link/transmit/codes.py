"""Users' codes. Every column has the norm 1."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, require_choice, require_count
from unrolled.common.memory import require_memory
from unrolled.link.channels import models
from unrolled.link.seeds import batch_generator, uniform

FAMILIES = ("gaussian", "random-phase", "dft", "zadoff-chu")


def _largest_prime(limit: int) -> int:
    """The largest odd one up to `limit`, or 1."""
    odd = range(limit - 1 + limit % 2, 2, -2)
    return next((n for n in odd if all(n % factor for factor in range(3, math.isqrt(n) + 1))), 1)


def require_possible(family: str, chips: int, users: int) -> None:
    if family == "dft" and chips > users:
        raise InputError(f"codes=dft takes rows of the K-point DFT, so chips ({chips}) cannot exceed users")
    length = _largest_prime(chips)
    if family == "zadoff-chu" and users > length * (length - 1):
        raise InputError(
            f"{chips} chips hold {length * (length - 1)} Zadoff-Chu codes, too few for {users} users"
        )


@lru_cache(maxsize=4)
def zadoff_chu(chips: int, users: int) -> Tensor:
    """Every cyclic shift of root 1, then of root 2 and so on, [N, K].

    Their length is the largest prime up to N, and they repeat cyclically to fill N chips.
    """
    length, user = _largest_prime(chips), torch.arange(users)
    root, position = user // length + 1, (torch.arange(chips)[:, None] + user) % length
    cycles = (root * (position * (position + 1) // 2) % length).double() / length
    return torch.polar(torch.full_like(cycles, chips**-0.5), -2 * math.pi * cycles).to(torch.complex64)


@dataclass(frozen=True)
class Codes:
    """A family of spreading codes of norm 1, as a link's `codes`. It draws [F, N, K], new for each frame.

    Args:
        family: "gaussian", "random-phase", "dft", or "zadoff-chu". The last are the same in all frames: every
            cyclic shift of root 1, then of root 2 and so on, at the largest prime length up to N, repeated to
            fill N chips.

    Example:
        >>> import torch
        >>> import unrolled
        >>> link = unrolled.FadingScenario(users=40, chips=13, codes=unrolled.Codes("zadoff-chu"))
        >>> link.draw(5).codes.shape
        torch.Size([1, 13, 40])
    """

    family: str = "random-phase"

    def __post_init__(self) -> None:
        require_choice("codes", self.family, FAMILIES)

    def __call__(self, link: Any, frames: int, generator: torch.Generator) -> Tensor:
        """Draw codes [F, N, K], or [1, N, K] if all frames share them."""
        chips, users = link.chips, link.users
        if self.family == "zadoff-chu":
            return zadoff_chu(chips, users)[None].clone()
        if self.family == "dft":
            return models.partial_dft((frames, 1, chips, users), generator)[:, 0]
        if self.family == "gaussian":
            return unit_columns(models.complex_normal((frames, chips, users), 1, generator))
        cycles = uniform((frames, chips, users), generator)
        return torch.polar(torch.full_like(cycles, chips**-0.5), 2 * math.pi * cycles)


@dataclass(frozen=True)
class FixedCodes:
    """One draw from a family of `Codes`, for all frames. It serves as a link's `codes` or as its `channel`.

    Args:
        family: As for `Codes`.
        seed: Picks the draw. A study's or a run's own seed leaves it as it is.

    Example:
        >>> import torch
        >>> import unrolled
        >>> unrolled.Scenario(channel=unrolled.FixedCodes()).draw(5).h.shape
        torch.Size([1, 30, 20])
    """

    family: str = "gaussian"
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("codes", self.family, FAMILIES)
        require_count("the codes' seed", self.seed, least=0)

    def __call__(self, link: Any, frames: int, generator: torch.Generator) -> Tensor:
        """[1, N, K]."""
        require_possible(self.family, link.chips, link.users)
        return Codes(self.family)(link, 1, batch_generator(self.seed, "train", -1))


def unit_columns(codes: Tensor) -> Tensor:
    return codes / torch.linalg.vector_norm(codes, dim=-2, keepdim=True).clamp_min(1e-30)


class Matrix(nn.Module):
    """A `Parameter` [N, K] that was given in place of a piece. Training moves it in place."""

    def __init__(self, values: nn.Parameter) -> None:
        super().__init__()
        self.values = values

    def forward(self, link: Any, frames: int, generator: torch.Generator) -> Tensor:
        return self.values[None]


class LearnedCodes(nn.Module):
    """One matrix of codes that `unrolled.train` moves with the detector. Every code keeps the norm 1.

    Args:
        chips: N.
        users: K.
        seed: Picks the random-phase codes that it starts from.

    Example:
        >>> import unrolled
        >>> link = unrolled.FadingScenario(users=16, chips=6, codes=unrolled.LearnedCodes(chips=6, users=16))
        >>> link.draw(1).codes.requires_grad
        True
    """

    def __init__(self, chips: int, users: int, seed: int = 0) -> None:
        super().__init__()
        require_count("chips", chips)
        require_count("users", users)
        require_memory(24 * chips * users, f"LearnedCodes with N={chips}, K={users}")
        self.chips, self.users, self.seed = chips, users, seed
        # With entries of size 1, a learning rate means the same at any N.
        phases = 2 * math.pi * uniform((chips, users), batch_generator(seed, "train", -1))
        self.values = nn.Parameter(torch.stack([phases.cos(), phases.sin()], dim=-1))

    def forward(self, link: Any = None, frames: int = 1, generator: torch.Generator | None = None) -> Tensor:
        """The codes, [1, N, K]."""
        return unit_columns(torch.view_as_complex(self.values))[None]
