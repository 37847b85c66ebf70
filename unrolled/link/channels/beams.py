"""The beams of an array, found from its channels alone."""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import product

import torch
from torch import Tensor

FLOOR = 0.01  # of a user's mean power in a beam: weaker beams are lost in the noise
CLEARLY = 0.01  # nats a beam, by which a panel must beat a simpler array
SURELY = 0.05  # likewise, for beams that were fitted to the samples
PANEL_SHARE = 0.7  # of the free beams' nats. A panel that reaches it is kept, since its beams have neighbours
BLUR = 1.5  # what that share grows by with the spread of the radios' gains, which only free beams follow
SHARPENING = (1.0,) * 30 + (0.3,) * 30 + (0.1,) * 30  # the floor in each round: a high one converges faster
FOR_PANELS = 500  # the samples that suffice to compare them
EVEN, DEAD = 0.06, 0.05  # the radios' powers over their mean: a harmless spread, and the least to make up for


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


def _panels(antennas: int) -> Iterator[tuple[Tensor, ...]]:
    """Each one's beams by axis, the simplest first. Two antennas may be polarisations, which stay apart."""
    for layout in (layout for axes in (1, 2, 3) for layout in _layouts(antennas, axes)):
        yield from product(
            *([line_beams(size), *[torch.eye(2, dtype=torch.complex128)] * (size == 2)] for size in layout)
        )


def _calibration(channels: Tensor, panel: tuple[Tensor, ...]) -> Tensor:
    """The factors [M] that undo each radio's own phase.

    A path turns by the same angle from each antenna to the next. So what all users' turns have in common,
    their leading eigenvector, is the radios'.
    """
    channels = channels.unflatten(1, [len(beams) for beams in panel])
    factors = torch.ones_like(channels[0, ..., 0])
    for axis in (axis for axis, beams in enumerate(panel) if beams.all() and len(beams) > 1):
        along = (channels * factors[..., None]).movedim(axis + 1, 1)
        turns = (along[:, 1:] * along[:, :-1].conj()).mean(-1)
        common = torch.linalg.eigh(turns.flatten(1).T @ turns.flatten(1).conj()).eigenvectors[:, -1]
        angles = (common * common[0].conj()).angle().view_as(turns[0]).cumsum(0)
        angles = torch.cat([torch.zeros_like(angles[:1]), angles])
        factors = factors * torch.exp(-1j * angles).movedim(0, axis)
    return factors.flatten()


def _entropy(beams: Tensor, channels: Tensor) -> float:
    """The entropy in nats a beam. It is least where each user's power is most concentrated."""
    return float(((beams.to(channels.dtype) @ channels).abs().square().mean(2) + FLOOR).log().mean())


def _sharpened(beams: Tensor, channels: Tensor) -> Tensor:
    """Unitary beams of any shape. In each round, every beam moves towards the users who are strong in it."""
    for floor in SHARPENING:
        seen = beams.to(channels.dtype) @ channels
        powers = seen.abs().square().mean(2, keepdim=True)
        wanted = torch.einsum("sbl,sml->bm", powers / (powers + floor) * seen, channels.conj())
        left, _, right = torch.linalg.svd(wanted.to(beams.dtype))
        beams = left @ right
    return beams


def _equaliser(channels: Tensor) -> Tensor:
    """The factors [M] that halve the radios' gains in dB and keep the mean power.

    Undoing the gains whole would sharpen the beams more, but colour the noise by as much.
    """
    powers = channels.abs().square().mean(2)
    means, by_chance = powers.mean(0).double(), float(powers.std(0).mean()) / math.sqrt(len(powers))
    if means.std(correction=0) < max(EVEN, 2 * by_chance):
        return torch.ones_like(means)
    squares = means.clamp_min(DEAD).rsqrt()
    return (squares / (squares * means).mean()).sqrt()


def find_beams(channels: Tensor) -> Tensor:
    """The beams [M, M] in which each user's power is most concentrated, from [samples, M, anything]."""
    powers = channels.abs().square().mean(dim=(1, 2), keepdim=True)
    channels = channels / powers.clamp_min(torch.finfo(powers.dtype).tiny).sqrt()
    factors = _equaliser(channels)
    share = PANEL_SHARE + BLUR * float(factors.std(correction=0))
    return _unitary_beams(channels * factors[:, None].float(), share) * factors


def _unitary_beams(channels: Tensor, panel_share: float) -> Tensor:
    """The beams of a line or a panel, or the same after calibration, or else fitted freely.

    Half of the samples fit, and the others judge.
    """
    fitting, judging = channels[::2], channels[1::2][:: -(-len(channels) // (2 * FOR_PANELS))]
    panels = list(_panels(channels.shape[1]))
    best, least = line_beams(channels.shape[1]), math.inf
    for panel in panels:
        if (entropy := _entropy(beams := reduce(torch.kron, panel), judging)) < least - CLEARLY:
            best, least = beams, entropy
    margin = SURELY
    for panel in panels:
        beams = reduce(torch.kron, panel) * _calibration(fitting, panel)
        if (entropy := _entropy(beams, judging)) < least - margin:
            best, least, margin = beams, entropy, CLEARLY
    free = _sharpened(best, fitting)
    entropy = _entropy(free, judging)
    return free if entropy < least - SURELY and panel_share * entropy < least else best
