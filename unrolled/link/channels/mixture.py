"""Learning a mixture of power maps over beams and modes from single users' channels, by EM."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.memory import require_memory
from unrolled.common.precision import as_dense_tensor
from unrolled.link.channels.beams import find_beams
from unrolled.link.channels.measured import covariances_of, without_path_loss
from unrolled.link.channels.modes import FINER, LEVELS, leading_modes

ROUNDS = 30
MIN_SAMPLES = 8  # for each component
MAX_MODES = 16  # over the chips, and again over the slots
FOR_BEAMS, FOR_COVARIANCES = 500, 2**22  # the samples, and the entries, that suffice
NOISE = 3e-3  # of a user's power, over the beams: EM does not tell users apart by what lies below
PRIOR_SAMPLES = 0.1  # of the mean map, in each component
UNFAMILIAR = 0.01  # the weight of the maps that take a user who is like none of the samples
MAX_DIRECTIONS, LEAKAGE = 32, 1.5  # of such maps, and how steeply their power falls with the distance


class Learned(NamedTuple):
    """All that a `MixturePrior` holds. N and J are 1 where the samples' were."""

    frequency: Tensor | None  # [N, N]
    time: Tensor | None  # [J, J]
    chips: Tensor  # [N, L]
    slots: Tensor  # [J, R]
    left_out: Tensor  # [2]: the share of the power that each of those misses
    beams: Tensor  # [M, M]
    log_maps: Tensor  # [C, M, L, R]
    logits: Tensor  # [C]
    level_logits: Tensor  # [3]


def as_samples(channels: Any) -> Tensor:
    """Checked, in single precision with a largest entry of 1, and without those that are all 0."""
    values = as_dense_tensor("channels", channels).detach().cpu()
    if values.ndim != 4 or not values.numel():
        raise InputError(
            "channels must be [samples, M, N, J], one user at all M antennas in each sample, with an N or J "
            f"of 1 where the channel is flat; their shape is {list(values.shape)}"
        )
    require_memory(40 * values.numel(), f"Channels of the shape {list(values.shape)}")
    if not values.isfinite().all() or not values.any():
        raise InputError("channels must be finite and not all 0. Leave out the tones that were not measured")
    values = (values / values.abs().max()).to(torch.complex64)
    return values[values.flatten(1).any(1)]


def _modes(covariance: Tensor | None) -> tuple[Tensor, Tensor]:
    if covariance is None:
        return torch.ones(1, 1, dtype=torch.complex128), torch.zeros(1, dtype=torch.float64)
    modes, left_out = leading_modes(covariance[None], MAX_MODES, None, FINER)
    return modes[0], left_out


def _fit_maps(powers: Tensor, noise: Tensor, components: int) -> tuple[Tensor, Tensor, Tensor]:
    """From |g|² [samples, D] to maps [C, D], their weights [C], and each sample's map [samples, D].

    The `noise` [D] is added while they are compared.
    """
    first = torch.randperm(len(powers), generator=torch.Generator().manual_seed(0))[:components]
    mean = powers.mean(0)
    maps, weights = (powers[first] + mean) / 2, torch.full((components,), 1 / components)
    for _ in range(ROUNDS):
        variances = maps + noise
        surprise = (powers + noise) @ variances.reciprocal().T + variances.log().sum(1)
        belonging = (weights.log() - surprise).softmax(1).hardshrink(1e-9)  # subnormal numbers are slow
        counts = belonging.sum(0) + PRIOR_SAMPLES
        maps, weights = (belonging.T @ powers + PRIOR_SAMPLES * mean) / counts[:, None], counts / counts.sum()
    return maps, weights, belonging @ maps


def _fit_levels(powers: Tensor, own_maps: Tensor, noise: Tensor) -> Tensor:
    """The chance of each level, from |g|² and each sample's map, [samples, M, L, R]."""
    variances = [level * own_maps + noise for level in LEVELS]
    surprise = torch.stack(
        [((powers + noise) / own + own.log()).sum(dim=(2, 3)) for own in variances]
    ).flatten(1)
    chances = torch.full((len(LEVELS),), 1 / len(LEVELS))
    for _ in range(ROUNDS):
        chances = (chances.log()[:, None] - surprise).softmax(0).mean(1).clamp_min(UNFAMILIAR)
    return chances


def with_every_direction(maps: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The maps [C, M, L, R] and a rare one around each beam, for users from where no sample came."""
    beams = maps.shape[1]
    count = min(beams, MAX_DIRECTIONS)
    offsets = torch.arange(beams) / beams - torch.arange(count)[:, None] / count
    distances = count * (offsets - offsets.round())
    profiles = (1 + distances.square()) ** -LEAKAGE
    added = (profiles / profiles.mean(1, keepdim=True)).to(maps)[..., None, None]
    weights = log_weights.new_full((count,), math.log(UNFAMILIAR / count))
    return torch.cat([maps, added.expand(-1, *maps.shape[1:])]), torch.cat(
        [log_weights, weights]
    ).log_softmax(0)


def learn_mixture(channels: Any, components: int, max_size: int) -> Learned:
    samples = as_samples(channels)
    count, antennas, _, _ = samples.shape
    if count < MIN_SAMPLES * components:
        raise InputError(
            f"{components} components need at least {MIN_SAMPLES * components} samples, and work best with "
            f"ten times as many, but there are {count}. The channels must be [samples, M, N, J]"
        )
    samples = without_path_loss(samples.flatten(1, 2)).view_as(samples)
    samples = samples / samples.abs().square().mean().sqrt()
    # Rare users need the last modes. So every sample counts here, if only with some of its antennas.
    some = samples[:, :: min(antennas, -(-samples.numel() // FOR_COVARIANCES))]
    frequency, time = (
        found and found.covariance for found in covariances_of(some, max_size, as_they_are=True)
    )
    (chips, of_chips), (slots, of_slots) = _modes(frequency), _modes(time)

    to_chip_modes, to_slot_modes = (torch.linalg.pinv(modes).to(samples.dtype) for modes in (chips, slots))
    g = torch.einsum("smnj,ln,rj->smlr", samples, to_chip_modes, to_slot_modes)
    mode_powers = (chips.abs().square().mean(0)[:, None] * slots.abs().square().mean(0)).float()
    beams = find_beams((g[:: -(-count // FOR_BEAMS)] * mode_powers.sqrt()).flatten(2))
    powers = torch.einsum("bm,smlr->sblr", beams.to(g.dtype), g).abs().square()

    noise = (NOISE / mode_powers).expand_as(powers[0])
    maps, weights, own_maps = _fit_maps(powers.flatten(1), noise.flatten(), components - 1)
    chances = _fit_levels(powers, own_maps.view_as(powers), noise)
    maps = torch.cat([maps.view(-1, *noise.shape), torch.ones(1, *noise.shape)])
    weights = torch.cat([(1 - UNFAMILIAR) * weights, torch.tensor([UNFAMILIAR])])
    log_maps = maps.clamp_min(FINER).log()
    return Learned(
        frequency,
        time,
        chips,
        slots,
        torch.cat([of_chips, of_slots]),
        beams,
        log_maps,
        weights.log(),
        chances.log(),
    )
