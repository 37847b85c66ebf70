"""The beams of an array, found from its channels alone."""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import product

import torch
from torch import Tensor

FLOOR = 0.01  # of a user's mean power in a beam: weaker beams are lost in the noise
CLEARLY = 0.01  # nats a beam, by which a panel must beat a simpler array


def line_beams(antennas: int) -> Tensor:
    """The unitary DFT [beams, antennas], with the broadside beam in the middle.

    Its phases refer to the middle of the line, so a path leaks into its neighbours with real factors.
    """
    places = torch.arange(antennas, dtype=torch.float64)
    cycles = (places[:, None] - antennas // 2) * (places - (antennas - 1) / 2) / antennas
    return torch.exp(-2j * math.pi * cycles) / math.sqrt(antennas)


def _layouts(antennas: int, axes: int) -> Iterator[tuple[int, ...]]:
    """All ways to number them along so many axes, such as polarisations, rows and columns."""
    if axes == 1:
        yield (antennas,)
        return
    for first in (size for size in range(2, antennas) if antennas % size == 0):
        yield from ((first, *rest) for rest in _layouts(antennas // first, axes - 1))


def _candidates(antennas: int) -> Iterator[Tensor]:
    """The simplest first. An axis of two may be the polarisations, which are then left apart."""
    for layout in (layout for axes in (1, 2, 3) for layout in _layouts(antennas, axes)):
        options = [
            [line_beams(size), *[torch.eye(2, dtype=torch.complex128)] * (size == 2)] for size in layout
        ]
        yield from (reduce(torch.kron, factors) for factors in product(*options))


def find_beams(channels: Tensor) -> Tensor:
    """From [samples, M, anything] to the beams [M, M] in which each user's power is most concentrated."""
    channels = channels / channels.abs().square().mean(dim=(1, 2), keepdim=True).sqrt()
    best, least = line_beams(channels.shape[1]), math.inf
    for beams in _candidates(channels.shape[1]):
        powers = (beams.to(channels.dtype) @ channels).abs().square().mean(2)
        if (entropy := (powers + FLOOR).log().mean().item()) < least - CLEARLY:
            best, least = beams, entropy
    return best
