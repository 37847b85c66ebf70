"""The slab for data over an unknown channel. A user's mode l in slot j is b_j·z_j, and a pilot's b_j is 1.

The channel's coefficients g are CN(0, β·I) and hold for the frame; `channel_belief` has the notation. The
pilots come first among the slots here. Variances are those of complex numbers.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.adaptation import Moments, moments_of
from unrolled.detector.base import FadingSlab, Job
from unrolled.detector.grid import Grid
from unrolled.detector.losses import Target, cross_entropy_loss
from unrolled.detector.observation import Observation, by_antenna, from_antennas, squared
from unrolled.detector.slabs.channel_belief import (
    ANTENNAS,
    MODES,
    Belief,
    Site,
    Solved,
    Weighing,
    by_ring,
    crowding,
    in_slots,
    inner,
    moments,
    site_of,
    weigh,
)
from unrolled.detector.slabs.gains import GainPrior, Gains, gaussian_evidence, gaussian_moments
from unrolled.detector.slabs.known import bit_llrs
from unrolled.detector.state import Decision, Fit, Message, Posterior, Reading
from unrolled.link.constellation import Constellation, ConstellationLike
from unrolled.link.frames import DATA

STEP = 0.7  # of the sites
WARM_UP_LAYERS = 8
CROWDED = 1.25  # times the alignment that random symbols have


class Slots(NamedTuple):
    """The data slots' messages and sites, and the belief about g that they and the pilots give."""

    q: Tensor  # [M, L, K, data slots, F]
    v: Tensor  # [L, K, data slots, F]
    time: Tensor  # their part of T
    sites: Site
    from_pilots: Belief  # the prior times the pilots
    floor: Tensor  # the prior's precision, [K, 1, F]

    def solved(self) -> Solved:
        return Solved.of(self.from_pilots.times(Belief.of(self.sites, self.time)), self.floor)

    def cavities(self, solved: Solved) -> Site:
        """For each slot, the belief about its z from all else."""
        information, precision = solved.marginal(self.time)
        of_prior = self.floor / squared(self.time).sum(0)
        return Site(
            information - self.sites.information, torch.maximum(precision - self.sites.precision, of_prior)
        )


class JointBeliefs(NamedTuple):
    grid: Grid
    gains: Gains
    gain: Tensor  # [K, 1, F]: each user's estimate of β
    warm_up: int  # layers still to go that ignore the constellation
    weights: Tensor | None = None  # [levels, K, 1, F]: each user's posterior on the levels of β
    slots: Slots | None = None


def _outwards(grid: Grid) -> Iterator[slice]:
    """The data slots in blocks, by their distance from a pilot. The blocks double as g gets surer."""
    block = slice(0, grid.pilots)
    while block.start < len(grid.order) - grid.pilots:
        yield block
        block = slice(block.stop, 2 * block.stop)


class JointSlab(FadingSlab):
    """Expectation propagation over a user's slots, with a Gaussian belief about its channel."""

    payload, takes_grid = DATA, True
    NAME, REFINEMENTS = "joint", 3
    constellation: Constellation

    def __init__(
        self,
        constellation: ConstellationLike = "bpsk",
        gain_prior: Sequence[float] = (6.0, 2.0),
        learn_gamma: bool = False,
    ) -> None:
        super().__init__()
        self.constellation, self.gains = Constellation.of(constellation), GainPrior(gain_prior, learn_gamma)
        self.settings = {"slab": self.NAME, "constellation": self.constellation.spec, **self.gains.settings}
        self.rotations = self.constellation.rotations

    def learned_values(self) -> dict[str, float]:
        return self.gains.learned_values()

    def working_values(self, job: Job) -> int:
        turns, points = len(self.rotations), len(self.constellation.points)
        return (job.parts * (10 + 3 * turns) + 6 * points * turns) * job.users * job.slots * job.frames

    def _energies(self, grid: Grid) -> Tensor:
        """The mean of |b_j·z_j|² over β, [K or 1, J, F or 1]."""
        of_symbols = [1.0] * grid.pilots + [self.constellation.energy] * (len(grid.order) - grid.pilots)
        of_channel = squared(grid.time).sum(dim=(0, 1))
        return of_channel.new_tensor(of_symbols)[:, None] * of_channel

    def begin(self, observation: Observation, log_odds: Tensor) -> Posterior:
        activity, grid = log_odds.sigmoid(), observation.grid
        assert grid is not None
        gains = self.gains.start(observation.gains, activity)
        gain = (gains.log_weights.exp() * gains.levels).sum(0)
        variance = (activity * gain * self._energies(grid) / 2).repeat(grid.modes, 1, 1)
        beliefs = JointBeliefs(grid, gains, gain, WARM_UP_LAYERS if observation.gains is None else 0)
        return self.silent(observation, variance[None], log_odds, beliefs)

    def _slots(
        self, q: Tensor, v: Tensor, energy: Tensor, grid: Grid, from_pilots: Belief, floor: Tensor
    ) -> Slots:
        """Find the sites: first in turn, outwards from the pilots, and then all at once."""
        points, time, belief, blocks = self.constellation.points, grid.of_data(grid.time), from_pilots, []
        for block in _outwards(grid):
            own_time, own_q, own_v, own_energy = (values[..., block, :] for values in (time, q, v, energy))
            blocks.append(
                site_of(Solved.of(belief, floor).marginal(own_time), own_q, own_v, points, own_energy)
            )
            belief = belief.times(Belief.of(blocks[-1], own_time))
        sites = Site(*(torch.cat(fields, dim=-2) for fields in zip(*blocks, strict=True)))
        slots = Slots(q, v, time, sites, from_pilots, floor)
        for _ in range(self.REFINEMENTS):
            fresh = site_of(slots.cavities(slots.solved()), q, v, points, energy)
            slots = slots._replace(
                sites=Site(*(old + STEP * (new - old) for old, new in zip(slots.sites, fresh, strict=True)))
            )
        return slots

    def _warm_up(self, message: Message, beliefs: JointBeliefs) -> Fit:
        """Learn unknown gains as if every slot were Gaussian.

        Otherwise other users lock on to the symbols of a very strong one, and take over part of its channel.
        """
        q, v, grid = message.q, 2 * message.v_q.mean(0), beliefs.grid
        levels = grid.for_each_mode(beliefs.gains.levels * self._energies(grid), users=len(v) // grid.modes)
        by_slot = grid.over_modes(gaussian_evidence(q.square().sum(0), v, levels, len(q) // 2))
        by_level = beliefs.gains.log_weights + by_slot.sum(2, keepdim=True)
        weights = by_level.softmax(0)
        beliefs = beliefs._replace(
            warm_up=beliefs.warm_up - 1, weights=weights, gain=beliefs.gains.estimate(weights)
        )
        return Fit(
            by_level.logsumexp(0), *gaussian_moments(q, v, levels, grid.for_each_mode(weights)), beliefs
        )

    def _of_pilots(self, slots: Slots, solved: Solved, time: Tensor) -> tuple[Tensor, Tensor]:
        """The moments of z in the pilots' slots, whose part of T is `time`.

        Data cannot tell g from its rotations by the constellation's symmetries, so the pilots weigh those.
        """
        of_pilots, of_data = (
            slots.from_pilots.information,
            solved.mean(solved.belief.information - slots.from_pilots.information),
        )
        match = inner(of_pilots, of_data).sum(dim=(0, 1))
        rotations = match.new_tensor(self.rotations).view(-1, 1, 1, 1)
        _, turn, spread = by_ring((2 * (rotations * match).real).softmax(0), self.rotations)
        turned = in_slots(of_data, time)
        mean = in_slots(solved.mean(of_pilots), time) + turn[0] * turned
        return mean, solved.variance(time) + spread[0] * squared(turned).mean(ANTENNAS)

    def fit(self, message: Message, beliefs: JointBeliefs) -> Fit:
        grid, floor = beliefs.grid, 1 / beliefs.gain
        q, v = grid.by_mode(by_antenna(message.q)), grid.by_mode(2 * message.v_q.mean(0))
        pilot_q, pilot_v, pilot_time = (grid.of_pilots(values) for values in (q, v, grid.time))
        pilots = Belief.of(Site(pilot_q / pilot_v, 1 / pilot_v), pilot_time)
        identity = torch.eye(len(grid.time), device=v.device, dtype=v.dtype)[..., None, None, None, None]
        from_pilots = pilots._replace(precision=pilots.precision + identity * floor)
        data_q, data_v = grid.of_data(q), grid.of_data(v)
        energy = squared(data_q).sum(ANTENNAS)
        slots = self._slots(data_q, data_v, energy, grid, from_pilots, floor)
        beliefs = beliefs._replace(slots=slots, gains=beliefs.gains.audible(v[0], len(q) * v.shape[-2]))
        if beliefs.warm_up:
            return self._warm_up(message, beliefs)

        solved = slots.solved()
        cavities = slots.cavities(solved)
        weighing = weigh(cavities, data_q, data_v, self.constellation.points, energy)
        by_kind = self._of_pilots(slots, solved, pilot_time), moments(weighing, of_symbol=True)
        mean, variance = (torch.cat(fields, dim=-2) for fields in zip(*by_kind, strict=True))

        # EP's estimate of the evidence: each site is scaled to give its slot's exact one under the cavity.
        scales = weighing.evidence + cavities.log_mass() - cavities.times(slots.sites).log_mass()
        coefficients = len(q) * grid.modes * len(grid.time)
        evidence = scales.sum(1, keepdim=True) + solved.log_mass() + coefficients * floor.log()

        # Users who send the same symbols have the same errors in every slot, which averaging does not reduce.
        # Overlooked, this lets silent users copy an active one's symbols and take over part of its channel.
        excess = (crowding(mean, evidence.sigmoid()) - CROWDED).clamp_min(0)
        variance = variance + excess * solved.variance(grid.time) * self._energies(grid) / squared(
            grid.time
        ).sum(0)

        if beliefs.gains.centre is not None:
            # The sites together are one Gaussian observation of each coefficient. It weighs β's levels.
            heard = pilots.times(Belief.of(slots.sites, slots.time))
            precision = heard.precision.diagonal().movedim(-1, 0).real.flatten(0, 1)[:, None].clamp_min(1e-12)
            seen = (
                squared(heard.information).sum(1).flatten(0, 1)[:, None] / precision.square(),
                1 / precision,
            )
            by_level = beliefs.gains.log_weights + gaussian_evidence(*seen, beliefs.gains.levels, len(q)).sum(
                0
            )
            evidence = (
                evidence + by_level.logsumexp(0) - gaussian_evidence(*seen, beliefs.gain, len(q)).sum(0)[0]
            )
            weights = by_level.softmax(0)
            beliefs = beliefs._replace(weights=weights, gain=beliefs.gains.estimate(weights))
        return Fit(evidence, from_antennas(mean.flatten(1, 2)), variance.flatten(0, 1)[None] / 2, beliefs)

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        posterior, beliefs = self.mix(fit, prior_log_odds), fit.beliefs
        gains = self.gains.update(beliefs.gains, beliefs.weights, posterior.log_odds.sigmoid())
        return posterior._replace(beliefs=beliefs._replace(gains=gains))

    def _weigh_rotations(self, slots: Slots) -> Weighing:
        """Each data slot against the pilots and every rotation of the other slots, [Q, turns, K, J, F].

        A user whose pilots leave the rotation in doubt thus gets doubtful symbols.
        With one data slot it is exact.
        """
        solved, (information, precision) = slots.solved(), slots.sites
        variance, cavities = solved.variance(slots.time), slots.cavities(solved)
        of_data = solved.mean(solved.belief.information - slots.from_pilots.information)
        of_pilots = in_slots(solved.mean(slots.from_pilots.information), slots.time)
        of_rest = in_slots(of_data, slots.time) - variance * information
        # How well the rest agrees with the pilots, once this slot's site is taken out of the precision.
        match = inner(slots.from_pilots.information, of_data).sum(0) - inner(of_pilots, information)
        match = (match + precision / (variance * cavities.precision) * inner(of_pilots, of_rest)).sum(MODES)
        rotations = match.new_tensor(self.rotations).view(-1, 1, 1, 1)
        turned = Site((of_pilots + rotations[:, None, None] * of_rest) / variance, cavities.precision)
        weighing = weigh(turned, slots.q, slots.v, self.constellation.points, squared(slots.q).sum(ANTENNAS))
        scores = weighing.scores + (2 * (rotations * match).real).log_softmax(0)
        return weighing._replace(scores=scores.flatten(0, 1).log_softmax(0).view_as(scores))

    def read(self, posterior: Posterior, constellation: Constellation) -> Reading:
        slots, grid = posterior.beliefs.slots, posterior.beliefs.grid
        weighing = self._weigh_rotations(slots)
        logs, (share, point, _) = (
            weighing.scores.logsumexp(1),
            by_ring(weighing.scores.exp(), weighing.points),
        )
        kept = ((share * weighing.keep).sum(0)[:, None] * weighing.mean).sum(0)
        of_data = kept + (share * point.conj() * weighing.take).sum(dim=(0, 1)) * weighing.q
        no_data = logs.new_zeros(*logs.shape[:2], grid.pilots, logs.shape[3]).log_softmax(0)
        logs = torch.cat([no_data, logs], dim=2)
        log_odds = posterior.log_odds.expand_as(logs[0])
        activity = log_odds.sigmoid()
        probabilities = torch.cat([torch.sigmoid(-log_odds)[None], activity * logs.exp()])
        llr = bit_llrs(logs, constellation.bits) if constellation.bits else None
        # Activity is decided once for the frame, so no user falls silent in a single doubtful slot.
        decision = Decision((log_odds > 0) * (1 + logs.max(0).indices), activity, probabilities, llr)
        return Reading(
            decision, activity[:, 0] * grid.mean_over_chips(of_data).mean(2), posterior.beliefs.gain[:, 0]
        )

    def moments(self, posterior: Posterior) -> Moments:
        beliefs = posterior.beliefs
        solved = beliefs.slots.solved()
        variance = solved.covariance.diagonal().movedim(-1, 0).real / beliefs.gain
        mean, presence = solved.mean() / beliefs.gain.sqrt(), posterior.log_odds[:, 0].sigmoid()
        return moments_of(mean[..., 0, :], variance[..., 0, :], beliefs.grid.powers, presence)

    def loss(self, posterior: Posterior, target: Target) -> Tensor:
        """The cross-entropy of the data slots' symbols, silence included."""
        logs, grid = (
            self._weigh_rotations(posterior.beliefs.slots).scores.logsumexp(1),
            posterior.beliefs.grid,
        )
        truth = target._replace(indices=target.indices[:, list(grid.order[grid.pilots :])])
        return cross_entropy_loss(posterior.log_odds.expand_as(logs[0]), logs, truth)


class OfdmSlab(JointSlab):
    """The same slab. Given no `ChannelPrior`, its receiver estimates one in place of flat fading."""

    NAME, REFINEMENTS, estimates_channel_prior = "ofdm", 1, True
