"""All that state evolution needs of a link's H or codes, and whether they are random enough for it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unrolled.detector.observation import real_form, squared
from unrolled.link.channels import models
from unrolled.link.simulation.pieces import PROBE_SEED, is_ours
from unrolled.link.transmit.codes import Codes

SIZE, LARGEST = 250, 500  # of the smaller side of H: what a small link is scaled up to, and a large one down
COLUMNS, MOST_ENTRIES = 4000, 2**22  # whose energies are sampled
COHERENCE = 3.0  # times the largest overlap of two columns that chance gives


def _is_scalable(link: Any) -> bool:
    """Whether it has the same statistics at another size."""
    channel, codes = link.piece("channel"), link.piece("codes")
    is_plain = channel in link.named_channels.values() or (
        is_ours(channel) and isinstance(channel, models.Rayleigh)
    )
    return is_plain and (codes is None or (type(codes) is Codes and codes.family != "zadoff-chu"))


def _matrices(link: Any) -> Tensor:
    """Draws of H or the codes, [F, rows, K], at a size where their spectrum is near its limit."""
    plain = {
        "activity": "full",
        "p_active": 0.5,
        "slots": 1,
        "packet": None,
        "noise": None,
        "likelihood": None,
    }
    link = replace(link, **plain, power_spread_db=0.0)
    if _is_scalable(link):
        smaller = min(link.users, link.rows if link.holds_its_channel else link.chips)
        factor = math.ceil(SIZE / smaller) if smaller <= LARGEST else LARGEST / smaller
        link = replace(link, users=round(factor * link.users), chips=round(factor * link.chips))
    frames = max(1, min(COLUMNS // link.users, MOST_ENTRIES // (link.rows * link.users)))
    matrices: Tensor = link.draw(frames, PROBE_SEED, "validation")[1]
    return matrices


class Spectrum(NamedTuple):
    """H in real form, with U unknowns and columns of norm 1.

    Attributes:
        strengths: The eigenvalues of HᵀH, those that are 0 included, of one H or several.
        load: U over the number of real equations.
        energies: Samples of the columns' squared norms, before the users' gains.
        is_invariant: Whether no two columns overlap more than they would if H were rotated at random.
    """

    strengths: Tensor
    load: float
    energies: Tensor
    is_invariant: bool

    @classmethod
    def of(cls, link: Any, parts: int) -> Self:
        h = _matrices(link)
        energies = squared(h).sum(1)
        unit = (h / energies[:, None].sqrt().clamp_min(1e-30))[: math.ceil(2 * SIZE / min(h.shape[1:]))]
        rows = h.shape[1] * (1 + bool(h.imag.any() or parts == 2))
        if parts == 1:  # for complex symbols, the real form would only have each eigenvalue twice
            matrix, peak = real_form(unit, parts)
            unit = matrix * peak.view(-1, 1, 1)
        smaller = unit.mH @ unit if unit.shape[1] >= (users := h.shape[2]) else unit @ unit.mH
        strengths = torch.linalg.eigvalsh(smaller).relu().double()
        strengths = torch.nn.functional.pad(strengths, (0, users - strengths.shape[1])).flatten()

        overlaps = squared(unit[0, :, :LARGEST].mH @ unit[0]).fill_diagonal_(0)
        by_chance = 2 * math.log(overlaps.numel()) * overlaps.mean() + 1e-6
        # Over many independent chips a column's energy settles, and over a few paths it does not.
        settles = _is_scalable(link) and link.piece("channel") is not models.multipath
        energies = energies.mean()[None] if settles else energies.flatten()
        return cls(strengths, parts * users / rows, energies, bool(overlaps.max() <= COHERENCE * by_chance))

    @property
    def overlap(self) -> float:
        """The eigenvalues' variance, over that for independent entries."""
        return float(self.strengths.var(correction=0)) / self.load
