"""Users' codes. Every column has the norm 1."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.link import channels
from unrolled.link.seeds import uniform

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
    turns = (root * (position * (position + 1) // 2) % length).double() / length
    return torch.polar(torch.full_like(turns, chips**-0.5), -2 * math.pi * turns).to(torch.complex64)


def draw(family: str, frames: int, chips: int, users: int, generator: torch.Generator) -> Tensor:
    """New codes for each frame, [F, N, K], but Zadoff-Chu's, which are [1, N, K]."""
    if family == "zadoff-chu":
        return zadoff_chu(chips, users)[None].clone()
    if family == "dft":
        return channels.partial_dft((frames, 1, chips, users), generator)[:, 0]
    if family == "gaussian":
        codes = channels.complex_normal((frames, chips, users), 1, generator)
        return codes / torch.linalg.vector_norm(codes, dim=1, keepdim=True)
    turns = uniform((frames, chips, users), generator)
    return torch.polar(torch.full_like(turns, chips**-0.5), 2 * math.pi * turns)
