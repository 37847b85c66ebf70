"""The few shapes over the chips and over the slots that hold nearly all of a channel's power."""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.common.checks import InputError

LEFT_OUT = 2e-3  # the share of the power that the modes may miss, over the chips and again over the slots
MAX_CHIP_MODES, MAX_SLOT_MODES = 12, 6
CHIPS_PER_MODE = 3  # so a wide frame may have more modes over its chips
CURES = {
    "chips": "Noise in measured channels counts as modes if it is far from white",
    "slots": "If frequency offsets are the cause, give estimate_offsets=True or no prior",
}
LEVELS = 0.3, 1.0, 4.0  # a few dozen maps cannot hold every user's paths
FOR_PILOTS = 1e-3  # the share of the power that a mixture's modes over the chips may miss for pilots
FINER = 1e-4  # in place of LEFT_OUT, where weak modes cost little


class Mixture(NamedTuple):
    """Each user has one of C maps, which says how its power spreads over the beams and the modes.

    `Modes` then holds in each beam, with other variances of the g_lr. No mixture is one map of ones.

    Attributes:
        beams: [M, M]: row b is beam b's weight on each antenna. Unitary, but for a gain on each antenna.
        maps: [C, M, L, R]: the variances of g_blr, over the user's mean power.
        log_weights: [C]: how common each is.
        log_chances: [3]: of the `LEVELS`, by which each of a user's beams is stronger than its map says.
    """

    beams: Tensor
    maps: Tensor
    log_weights: Tensor
    log_chances: Tensor


class Modes(NamedTuple):
    """A channel is Σ_l Σ_r chips[n, l]·slots[j, r]·g_lr, with independent g_lr of the user's mean power.

    Attributes:
        chips: [G, N, L]. G is 1, or one for each frame.
        slots: [G, J, R].
        left_out: [G]: the share of the power that they miss.
    """

    chips: Tensor
    slots: Tensor
    left_out: Tensor


def leading_modes(
    covariance: Tensor, limit: int, where: str | None, left_out: float
) -> tuple[Tensor, Tensor]:
    """The eigenvectors of covariances [G, n, n] times the roots of their powers, and the share left out [G].

    A covariance that needs fewer modes than another gets modes of zeros. One that needs more than the `limit`
    is refused in the words `where`, and without those it is cut there.
    """
    powers, vectors = (values.flip(-1) for values in torch.linalg.eigh(covariance))
    powers = powers.clamp_min(0)
    shares = powers / powers.sum(-1, keepdim=True)
    is_needed = shares.flip(-1).cumsum(-1).flip(-1) > left_out
    count = int(is_needed.sum(-1).max())
    if count > limit and where:
        raise InputError(
            f"this channel prior needs {count} modes over the {where}, and a receiver takes at most {limit}. "
            f"Give it fewer {where} at a time, or a narrower prior. {CURES[where]}"
        )
    count, is_needed = min(count, limit), is_needed & (torch.arange(powers.shape[-1]) < limit)
    # An eigenvector's phase is arbitrary. This one is the same on every processor.
    anchor = (vectors * torch.arange(1, vectors.shape[1] + 1)[:, None] ** 0.5).sum(1, keepdim=True)
    vectors = vectors * torch.polar(torch.ones_like(anchor.real), -anchor.angle())
    scale = (shares * is_needed * covariance.shape[1]).sqrt()
    return (vectors * scale[:, None])[..., :count], (shares * ~is_needed).sum(-1)


def modes_of(frequency: Tensor, time: Tensor, left_out: float = LEFT_OUT, may_cut: bool = False) -> Modes:
    """The modes of covariances [G, N, N] and [G, J, J]. Too many are refused, unless it `may_cut` them."""
    most = max(MAX_CHIP_MODES, frequency.shape[-1] // CHIPS_PER_MODE)
    chips, of_chips = leading_modes(frequency, most, None if may_cut else "chips", left_out)
    slots, of_slots = leading_modes(time, MAX_SLOT_MODES, None if may_cut else "slots", left_out)
    return Modes(chips, slots, of_chips + of_slots)
