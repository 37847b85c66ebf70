"""The slab for data over an unknown channel: an active user's slot j is b_j·g, with b_0 = 1.

g is CN(0, β·I) over the antennas and holds for the frame. Variances here are those of complex numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.base import FadingSlab, Job
from unrolled.detector.losses import Target, cross_entropy_loss
from unrolled.detector.observation import Observation, by_antenna, from_antennas, squared
from unrolled.detector.slabs.channel_belief import Site, Weighing, crowding, inner, moments, site_of, weigh
from unrolled.detector.slabs.gains import GainPrior, Gains, gaussian_evidence, gaussian_moments
from unrolled.detector.slabs.known import bit_llrs
from unrolled.detector.state import Decision, Fit, Message, Posterior, Reading
from unrolled.link.constellation import Constellation, ConstellationLike
from unrolled.link.frames import DATA

REFINEMENTS, STEP = 3, 0.7  # of the sites
WARM_UP_LAYERS = 8
CROWDED = 1.25  # times the alignment that random symbols have


class Slots(NamedTuple):
    """The data slots' messages and their sites on g, beside what is known of g without them."""

    q: Tensor  # [M, K, J − 1, F]
    v: Tensor  # [K, J − 1, F]
    sites: Site
    from_pilot: Site  # the prior times slot 0


class JointBeliefs(NamedTuple):
    gains: Gains
    gain: Tensor  # [K, 1, F]: each user's estimate of β
    warm_up: int  # layers still to go that ignore the constellation
    weights: Tensor | None = None  # [L, K, 1, F]: each user's posterior on the levels
    slots: Slots | None = None


def _pilot(values: Tensor) -> Tensor:
    return values[..., :1, :]


def _data(values: Tensor) -> Tensor:
    return values[..., 1:, :]


class JointSlab(FadingSlab):
    """Expectation propagation over a user's slots, with a Gaussian belief about g."""

    payload = DATA
    constellation: Constellation

    def __init__(
        self,
        constellation: ConstellationLike = "bpsk",
        gain_prior: Sequence[float] = (6.0, 2.0),
        learn_gamma: bool = False,
    ) -> None:
        super().__init__()
        self.constellation, self.gains = Constellation.of(constellation), GainPrior(gain_prior, learn_gamma)
        self.settings = {"slab": "joint", "constellation": self.constellation.spec, **self.gains.settings}
        self.rotations = self.constellation.rotations

    def learned_values(self) -> dict[str, float]:
        return self.gains.learned_values()

    def working_values(self, job: Job) -> int:
        per_point = 50 + 16 * len(self.rotations)
        return (
            (per_point * len(self.constellation.points) + 12 * job.parts) * job.users * job.slots * job.frames
        )

    def _energies(self, like: Tensor) -> Tensor:
        """The mean |b|² of each slot, [J, 1], for `like` [..., J, F]."""
        return like.new_tensor([1.0] + [self.constellation.energy] * (like.shape[-2] - 1))[:, None]

    def begin(self, observation: Observation, log_odds: Tensor) -> Posterior:
        activity = log_odds.sigmoid()
        gains = self.gains.start(observation.gains, activity)
        gain = (gains.log_weights.exp() * gains.levels).sum(0)
        variance = activity * gain * self._energies(observation.y) / 2
        beliefs = JointBeliefs(gains, gain, WARM_UP_LAYERS if observation.gains is None else 0)
        return self.silent(observation, variance[None], log_odds, beliefs)

    def _slots(self, q: Tensor, v: Tensor, from_pilot: Site) -> Slots:
        """Find the sites: first in turn, in blocks that double as g gets surer, and then all at once."""
        points, belief, blocks = q.new_tensor(self.constellation.points), from_pilot, []
        block = slice(0, 1)
        while block.start < q.shape[2]:
            blocks.append(site_of(belief, q[:, :, block], v[:, block], points))
            belief = belief.times(blocks[-1].total())
            block = slice(block.stop, 2 * block.stop)
        sites = Site(*(torch.cat(fields, dim=-2) for fields in zip(*blocks, strict=True)))
        for _ in range(REFINEMENTS):
            fresh = site_of(from_pilot.times(sites.others()), q, v, points)
            sites = Site(*(old + STEP * (new - old) for old, new in zip(sites, fresh, strict=True)))
        return Slots(q, v, sites, from_pilot)

    def _warm_up(self, message: Message, beliefs: JointBeliefs) -> Fit:
        """Learn unknown gains as if every slot were Gaussian.

        Otherwise other users lock on to the symbols of a very strong one, and take over part of its channel.
        """
        q, v, antennas = message.q, 2 * message.v_q.mean(0), len(message.q) // 2
        levels = beliefs.gains.levels * self._energies(v)
        by_slot = gaussian_evidence(q.square().sum(0), v, levels, antennas)
        by_level = beliefs.gains.log_weights + by_slot.sum(2, keepdim=True)
        weights = by_level.softmax(0)
        beliefs = beliefs._replace(
            warm_up=beliefs.warm_up - 1, weights=weights, gain=beliefs.gains.estimate(weights)
        )
        return Fit(by_level.logsumexp(0), *gaussian_moments(q, v, levels, weights), beliefs)

    def fit(self, message: Message, beliefs: JointBeliefs) -> Fit:
        q, v = by_antenna(message.q), 2 * message.v_q.mean(0)
        points, rotations = q.new_tensor(self.constellation.points), q.new_tensor(self.rotations)
        prior, pilot = Site(torch.zeros_like(_pilot(q)), 1 / beliefs.gain), Site(_pilot(q / v), 1 / _pilot(v))
        slots = self._slots(_data(q), _data(v), prior.times(pilot))
        beliefs = beliefs._replace(slots=slots, gains=beliefs.gains.audible(v, len(q) * v.shape[1]))
        if beliefs.warm_up:
            return self._warm_up(message, beliefs)

        data, cavities = slots.sites.total(), slots.from_pilot.times(slots.sites.others())
        weighing = weigh(cavities, slots.q, slots.v, points)
        # Data cannot tell g from its rotations by the constellation's symmetries, so slot 0 weighs those.
        of_pilot = moments(weigh(prior.times(data), _pilot(q), _pilot(v), rotations), rotations)
        mean, variance = (
            torch.cat(fields, dim=-2) for fields in zip(of_pilot, moments(weighing, points), strict=True)
        )

        # EP's estimate of the evidence: each site is scaled to give its slot's exact one under the cavity.
        mass = slots.from_pilot.times(data).log_mass()
        scales = weighing.evidence + cavities.log_mass() - mass
        evidence = scales.sum(1, keepdim=True) + mass - prior.log_mass()

        # Users who send the same symbols have the same errors in every slot, which averaging does not reduce.
        # Overlooked, this lets silent users copy an active one's symbols and take over part of its channel.
        excess = (crowding(mean, evidence.sigmoid()) - CROWDED).clamp_min(0)
        variance = variance + excess * self._energies(v) / slots.from_pilot.times(data).precision

        if beliefs.gains.centre is not None:
            # The sites together are one Gaussian observation of g, which weighs the levels of β.
            information, precision = pilot.times(data)
            seen = squared(information / precision).sum(0), 1 / precision
            by_level = beliefs.gains.log_weights + gaussian_evidence(*seen, beliefs.gains.levels, len(q))
            evidence = evidence + by_level.logsumexp(0) - gaussian_evidence(*seen, beliefs.gain, len(q))
            weights = by_level.softmax(0)
            beliefs = beliefs._replace(weights=weights, gain=beliefs.gains.estimate(weights))
        return Fit(evidence, from_antennas(mean), variance[None] / 2, beliefs)

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        posterior, beliefs = self.mix(fit, prior_log_odds), fit.beliefs
        gains = self.gains.update(beliefs.gains, beliefs.weights, posterior.log_odds.sigmoid())
        return posterior._replace(beliefs=beliefs._replace(gains=gains))

    def _weigh_rotations(self, slots: Slots) -> Weighing:
        """Each data slot against slot 0 and every rotation of what the other slots say, [Q, R, K, J − 1, F].

        A user whose slot 0 leaves the rotation in doubt thus gets doubtful symbols. With J = 2 it is exact.
        """
        rest, pilot, q = slots.sites.others(), slots.from_pilot, slots.q
        points, precision = q.new_tensor(self.constellation.points), rest.precision + pilot.precision
        turned = q.new_tensor(self.rotations).view(-1, 1, 1, 1, 1) * rest.information
        weighing = weigh(Site(pilot.information + turned, precision), q, slots.v, points)
        scores = weighing.scores + (2 * inner(pilot.information, turned).real / precision).log_softmax(0)
        return weighing._replace(scores=scores.flatten(0, 1).log_softmax(0).view_as(scores))

    def read(self, posterior: Posterior, constellation: Constellation) -> Reading:
        weighing = self._weigh_rotations(posterior.beliefs.slots)
        weights, logs = weighing.scores.exp(), weighing.scores.logsumexp(1)
        kept = ((weights * weighing.keep).sum(0)[:, None] * weighing.mean).sum(0)
        channel = (kept + (weights * weighing.take).sum(dim=(0, 1)) * weighing.q).mean(2)
        logs = torch.cat([torch.zeros_like(_pilot(logs)).log_softmax(0), logs], dim=2)  # slot 0 holds no data
        log_odds = posterior.log_odds.expand_as(logs[0])
        activity = log_odds.sigmoid()
        probabilities = torch.cat([torch.sigmoid(-log_odds)[None], activity * logs.exp()])
        llr = bit_llrs(logs, constellation.bits) if constellation.bits else None
        # Activity is decided once for the frame, so no user falls silent in a single doubtful slot.
        decision = Decision((log_odds > 0) * (1 + logs.max(0).indices), activity, probabilities, llr)
        return Reading(decision, activity[:, 0] * channel, posterior.beliefs.gain[:, 0])

    def loss(self, posterior: Posterior, target: Target) -> Tensor:
        """The cross-entropy of the data slots' symbols, silence included."""
        logs = self._weigh_rotations(posterior.beliefs.slots).scores.logsumexp(1)
        return cross_entropy_loss(
            posterior.log_odds.expand_as(logs[0]), logs, target._replace(indices=_data(target.indices))
        )
