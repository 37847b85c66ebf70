"""Narrowing the modes to a frame's delays, to the channels that a first pass found, and to offsets."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unrolled.common.devices import in_double_on_the_cpu
from unrolled.detector.observation import squared
from unrolled.link.channels.modes import modes_of
from unrolled.link.channels.prior import ChannelPrior
from unrolled.receiver.grid import Grid
from unrolled.receiver.inputs import FadingInputs

# What a receiver assumes at first: early or late by up to a cyclic prefix, and off by 2% of the spacing.
ENVELOPE = ChannelPrior.ofdm(
    15e3, max_timing_offset=4.7e-6, max_frequency_offset=300, min_timing_offset=-4.7e-6
)
# Over more cycles of its frequency offset than these, a user's phase cannot be followed until that is known.
MAX_CYCLES, FIRST_CYCLES = 1.25, 0.6
GROWTH = 4  # of the window of slots, from one pass to the next
LEFT_OUT = 5e-3  # more than of a given prior, since the first pass's own errors are in these covariances
PRIOR_USERS = 0.05  # the old modes count as so many users, which keeps them where nobody is detected

PER_RESOLUTION, MIN_DELAYS = 3, 9  # the delays that are tried, in each that N chips can tell apart
NOTICED, CLEAR = 1.0, 2.0  # standard deviations of the matched power
LEAST_WEIGHT, UNDECIDED_WEIGHT = 0.03, 1.0


class Moments(NamedTuple):
    """What a slab knows of each user's coefficients g if it is active, over its gain.

    Attributes:
        over_chips: [K, F, L, L]: the mean of g_l·conj(g_l'), weighted by the slot modes' powers.
        over_slots: [K, F, R, R], likewise.
        presence: [K, F]: how surely the user was detected.
    """

    over_chips: Tensor
    over_slots: Tensor
    presence: Tensor


def moments_of(mean: Tensor, variance: Tensor, powers: tuple[Tensor, Tensor], presence: Tensor) -> Moments:
    """The moments, from g [R, M, L, K, F], its variance [R, L, K, F], and the `Grid.powers`."""
    of_slots, of_chips = (values.expand(-1, *presence.shape) for values in powers)
    over_chips = torch.einsum("rkf,rmakf,rmbkf->kfab", of_slots.to(mean), mean, mean.conj()) / mean.shape[1]
    over_slots = torch.einsum("lkf,amlkf,bmlkf->kfab", of_chips.to(mean), mean, mean.conj()) / mean.shape[1]
    return Moments(
        over_chips + torch.diag_embed(torch.einsum("rkf,rlkf->kfl", of_slots, variance)),
        over_slots + torch.diag_embed(torch.einsum("lkf,rlkf->kfr", of_chips, variance)),
        presence,
    )


def _offset(modes: Tensor, moments: Tensor) -> Tensor:
    """Each user's mean angle from one place to the next, [K, F], for the modes [K, F, places, modes]."""
    return ((modes[:, :, 1:] @ moments) * modes[:, :, :-1].conj()).sum(dim=(2, 3)).angle()


def ramp(offset: Tensor, places: int) -> Tensor:
    """The phase ramps of offsets [K, F], as [K, F, places], with no offset in the middle."""
    angles = offset[..., None] * (torch.arange(places, device=offset.device) - (places - 1) / 2)
    return torch.polar(torch.ones_like(angles), angles)


class Fitted(NamedTuple):
    """Along the chips or along the slots."""

    covariance: Tensor  # [F, n, n], of the channels with their offsets taken out
    offset: Tensor  # [K, F]


def _fit(modes: Tensor, moments: Tensor, presence: Tensor, per_user: bool) -> Fitted:
    modes = modes.expand(*presence.shape, -1, -1)
    offset = _offset(modes, moments) if per_user else torch.zeros_like(presence)
    straight = modes * ramp(-offset, modes.shape[2])[..., None]
    weighted = presence[..., None, None] * moments + PRIOR_USERS / len(presence) * torch.eye(
        moments.shape[-1], device=offset.device
    )
    return Fitted(torch.einsum("kfna,kfma->fnm", straight @ weighted, straight.conj()), offset)


def fit_covariances(grid: Grid, moments: Moments, per_user: bool) -> tuple[Fitted, Fitted]:
    """One EM step for the covariances over the chips and the slots.

    With `per_user`, each user has an offset of its own.
    """
    return (
        _fit(torch.einsum("nlkf->kfnl", grid.chips), moments.over_chips, moments.presence, per_user),
        _fit(grid.over_slots, moments.over_slots, moments.presence, per_user),
    )


def adapted(grid: Grid, moments: Moments) -> Grid:
    """Each user's own offsets, and each frame's modes for what remains of the channels without them."""
    over_chips, over_slots = fit_covariances(grid, moments, per_user=True)
    frequency, time = (in_double_on_the_cpu(fitted.covariance) for fitted in (over_chips, over_slots))
    modes = modes_of(frequency, time, LEFT_OUT, may_cut=True)
    new = Grid.of(modes, dict(zip(grid.order, grid.symbols, strict=False)), grid.time)
    return turned(new, over_slots.offset)._replace(
        chips=new.chips * torch.einsum("kfn->nkf", ramp(over_chips.offset, len(grid.chips)))[:, None],
        left_out=new.left_out + grid.left_out,
        offsets=(over_chips.offset, over_slots.offset),
        is_flat=False,
    )


def windows(prior: ChannelPrior, slots: int, pilot: int) -> list[range]:
    """Ever more slots of a long frame around a pilot, in which to find the frequency offsets.

    A short one has none.
    """
    cycles = prior.physical["max_frequency_offset"] * prior.physical["slot_duration"]  # in one slot
    if cycles * slots <= MAX_CYCLES:
        return []
    sizes = [max(2, round(FIRST_CYCLES / cycles))]
    while GROWTH * sizes[-1] < slots:
        sizes.append(GROWTH * sizes[-1])
    starts = (max(0, min(pilot - size // 2, slots - size)) for size in sizes)
    return [range(start, start + size) for start, size in zip(starts, sizes, strict=True)]


def frequency_offsets(grid: Grid, moments: Moments) -> Tensor:
    """Each user's angle from slot to slot, [K, F]."""
    return _offset(grid.over_slots.expand(*moments.presence.shape, -1, -1), moments.over_slots)


def turned(grid: Grid, offsets: Tensor) -> Grid:
    """The grid with each user's modes over the slots turned by its angle [K, F]."""
    return grid._replace(time=grid.time * ramp(offsets, len(grid.order))[..., list(grid.order)].mT)


def in_seconds_and_hertz(prior: ChannelPrior, over_chips: Tensor, over_slots: Tensor) -> dict[str, Tensor]:
    """The fields of a `Detection`, [F, K], from the offsets."""
    known = prior.physical
    return {
        "delay": -over_chips.T / (2 * math.pi * known["subcarrier_spacing"]),
        "frequency_offset": over_slots.T / (2 * math.pi * known["slot_duration"]),
    }


def _matched_by_lag(inputs: FadingInputs) -> Tensor:
    """Σ y[n]·conj(y[m]) times the codes' Σ conj(s[n])·s[m], [F, N, N]. On average, the covariance."""
    y = inputs.y.detach().unflatten(2, (inputs.antennas, -1))
    codes = (inputs.h[:, None] if inputs.slot_codes is None else inputs.slot_codes).detach()
    y, codes = (
        values / values.abs().flatten(1).amax(1).clamp_min(1e-30).view(-1, 1, 1, 1) for values in (y, codes)
    )
    by_set = y.permute(0, 3, 1, 2) if codes.shape[1] > 1 else y.flatten(2)[:, None]
    of_y = (by_set @ by_set.mH).unflatten(0, (-1, len(codes)))
    return (of_y * (codes @ codes.mH).conj()).sum(2).flatten(0, 1)


def covariance_over_chips(inputs: FadingInputs, envelope: ChannelPrior) -> Tensor:
    """The covariance [F, N, N] of the envelope's delays.

    Each weighs by the power that all codes, so delayed, find in y.
    """
    matched, known = in_double_on_the_cpu(_matched_by_lag(inputs)), envelope.physical
    chips = matched.shape[-1]
    ends = [known[name] * known["subcarrier_spacing"] for name in ("min_timing_offset", "max_timing_offset")]
    count = max(MIN_DELAYS, round(PER_RESOLUTION * chips * (ends[1] - ends[0])))
    cycles = torch.arange(chips)[:, None] * torch.linspace(ends[0], ends[1], count, dtype=torch.float64)
    ramps = torch.exp(-2j * math.pi * cycles)

    # The diagonal is the same for every delay. Without users of its own, a delay gets the sum of the rest.
    diagonal = matched.diagonal(dim1=1, dim2=2).real
    between = matched - torch.diag_embed(diagonal)
    deviation = squared(between).sum(dim=(1, 2)).sqrt() + 1e-4 * diagonal.sum(1) + 1e-300
    scores = (ramps.conj() * (between @ ramps)).sum(1).real / deviation[:, None]
    # Few users do not stand out, but they can afford equal weights.
    undecided = UNDECIDED_WEIGHT * torch.exp(-(scores.amax(1, keepdim=True) - CLEAR).relu())
    weights = softplus(scores - NOTICED, beta=2) + undecided + LEAST_WEIGHT
    return (ramps * weights[:, None]) @ ramps.mH
