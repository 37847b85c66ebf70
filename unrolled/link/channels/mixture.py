"""Learning a mixture of power maps over beams and modes from single users' channels, by EM."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.link.channels.beams import find_beams, line_beams
from unrolled.link.channels.measured import covariances_of, without_path_loss
from unrolled.link.channels.modes import FINER, FOR_PILOTS, LEVELS, leading_modes
from unrolled.link.channels.samples import MAX_GAP, as_samples, in_modes

ROUNDS = 30
MIN_SAMPLES = 8  # for each component
USUAL_MODES = 16  # over the chips, and again over the slots. There are more only where these miss much
FOR_BEAMS, BEAM_MODES, FOR_COVARIANCES = 2000, 8, 2**22  # the samples, modes and entries that suffice
HELD_OUT, KEPT = 0.2, 64  # the share of the samples that judges a fit, and how many of them a prior keeps
TRIAL_NOISE = 1.0, 0.1, 0.01  # of a user's power, in each mode: the SNRs at which a fit is judged
WORTHWHILE_DB = 0.1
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
    gain_db: Tensor | None = None  # []: over one map, on samples that the maps were not fitted to
    examples: Tensor | None = None  # [samples, M, L, R]: a few of those, by beam and mode


def _modes(covariance: Tensor | None) -> tuple[Tensor, Tensor]:
    if covariance is None:
        return torch.ones(1, 1, dtype=torch.complex128), torch.zeros(1, dtype=torch.float64)
    needed = leading_modes(covariance[None], len(covariance), None, FOR_PILOTS)[0].shape[-1]
    modes, left_out = leading_modes(covariance[None], max(USUAL_MODES, needed), None, FINER)
    return modes[0], left_out


def _belonging(powers: Tensor, variances: Tensor, weights: Tensor) -> Tensor:
    """The posterior of each map, [samples, C], from powers [samples, D] and the maps' variances [C, D]."""
    surprise = powers @ variances.reciprocal().T + variances.log().sum(1)
    return (weights.log() - surprise).softmax(1).hardshrink(1e-9)  # subnormal numbers are slow


def _fit_maps(powers: Tensor, noise: Tensor, components: int) -> tuple[Tensor, Tensor, Tensor]:
    """Fit maps [C, D], their weights [C], and each sample's map [samples, D] to |g|² [samples, D].

    The `noise` [D] is added while they are compared.
    """
    first = torch.randperm(len(powers), generator=torch.Generator().manual_seed(0))[:components]
    mean = powers.mean(0)
    maps, weights = (powers[first] + mean) / 2, torch.full((components,), 1 / components)
    for _ in range(ROUNDS):
        belonging = _belonging(powers + noise, maps + noise, weights)
        counts = belonging.sum(0) + PRIOR_SAMPLES
        maps, weights = (belonging.T @ powers + PRIOR_SAMPLES * mean) / counts[:, None], counts / counts.sum()
    return maps, weights, belonging @ maps


class Trials(NamedTuple):
    """Single users' coefficients in white noise, at each of three SNRs."""

    truth: Tensor  # [samples, M, L, R]
    seen: Tensor  # [3, samples, M, L, R]
    variance: Tensor  # of the noise, [3, 1, 1, L, R]
    mode_powers: Tensor  # [L, R]

    def gains_db(self, estimate: Tensor, over: Tensor) -> Tensor:
        """By how much one estimate's NMSE is below another's at each SNR, [3]. Both are like `seen`."""
        errors = [
            ((found - self.truth).abs().square() * self.mode_powers).flatten(1).sum(1)
            for found in (estimate, over)
        ]
        return 10 * (errors[1] / errors[0]).log10()


def _mode_powers(chips: Tensor, slots: Tensor) -> Tensor:
    return (chips.abs().square().mean(0)[:, None] * slots.abs().square().mean(0)).float()


def trials_of(g: Tensor, chips: Tensor, slots: Tensor) -> Trials:
    """Trials from coefficients [samples, M, L, R] of the modes [N, L] and [J, R].

    The noise is always the same.
    """
    mode_powers = _mode_powers(chips, slots)
    variance = torch.tensor(TRIAL_NOISE).view(-1, 1, 1, 1, 1) / mode_powers
    noise = torch.randn(len(variance), *g.shape, dtype=g.dtype, generator=torch.Generator().manual_seed(0))
    return Trials(g, g + noise * variance.sqrt(), variance, mode_powers)


def _held_out_gain(g: Tensor, trials: Trials, beams: Tensor, components: int) -> float:
    """The gain in dB over one map: maps are fitted to the samples g, and take the noise out of other ones."""
    beams = beams.to(g.dtype)
    floor = (NOISE / trials.mode_powers).flatten().tile(len(beams))
    maps, weights, _ = _fit_maps((beams @ g.flatten(2)).abs().square().flatten(1), floor, components)
    estimates = []
    for seen, variance in zip(beams @ trials.seen.flatten(3), trials.variance, strict=True):
        v = (beams.abs().square().sum(1, keepdim=True) * variance.flatten()).flatten()
        belonging = _belonging(seen.abs().square().flatten(1), maps + v, weights)
        estimates.append(beams.inverse() @ (seen * (belonging @ (maps / (maps + v))).view_as(seen)))
    of_one_map = trials.seen / (1 + trials.variance)
    return float(trials.gains_db(torch.stack(estimates).view_as(of_one_map), over=of_one_map).mean())


def _fit_levels(powers: Tensor, own_maps: Tensor, noise: Tensor) -> Tensor:
    """The chance of each level, from |g|² and each sample's map, [samples, M, L, R]."""
    variances = [level * own_maps + noise for level in LEVELS]
    surprise = torch.stack(
        [((powers + noise) / variance + variance.log()).sum(dim=(2, 3)) for variance in variances]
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
    samples = as_samples(channels, MAX_GAP)
    count, antennas, _, _ = samples.shape
    if count < MIN_SAMPLES * components:
        raise InputError(
            f"{components} components need at least {MIN_SAMPLES * components} samples, and work best with "
            f"ten times as many, but there are {count}. The channels must be [samples, M, N, J]"
        )
    samples = without_path_loss(samples.flatten(1, 2)).view_as(samples)
    samples = samples / samples.abs().square().nanmean().sqrt()
    # Rare users need the last modes. So every sample counts here, if only with some of its antennas.
    some = samples[:, :: min(antennas, -(-samples.numel() // FOR_COVARIANCES))]
    frequency, time = (
        found and found.covariance for found in covariances_of(some, max_size, as_they_are=True)
    )
    (chips, of_chips), (slots, of_slots) = _modes(frequency), _modes(time)

    g = in_modes(samples, chips, slots)
    mode_powers, held_out = _mode_powers(chips, slots), math.ceil(HELD_OUT * count)
    strongest = mode_powers.flatten().topk(min(BEAM_MODES, mode_powers.numel())).indices
    beams = find_beams((g[:: -(-count // FOR_BEAMS)] * mode_powers.sqrt()).flatten(2)[..., strongest])
    gain_db = _held_out_gain(g[:-held_out], trials_of(g[-held_out:], chips, slots), beams, components - 1)
    if is_useless := gain_db < WORTHWHILE_DB:
        warnings.warn(
            f"on held-out samples, {components} components gain nothing over one map, so each is "
            "made that one map. More samples or fewer components may do better, and components=1 is faster",
            stacklevel=3,
        )
        gain_db, beams = 0.0, line_beams(antennas)
    g = torch.einsum("bm,smlr->sblr", beams.to(g.dtype), g)
    powers = g.abs().square()

    noise = (NOISE / mode_powers).expand_as(powers[0])
    maps, weights, own_maps = _fit_maps(powers.flatten(1), noise.flatten(), components - 1)
    if is_useless:
        maps, own_maps = torch.ones_like(maps), torch.ones_like(own_maps)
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
        torch.tensor(gain_db),
        g[-held_out :: -(-held_out // KEPT)].clone(),
    )
