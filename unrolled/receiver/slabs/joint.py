"""The slab for data over an unknown channel. A user's mode l in slot j is b_j·z_j, and a pilot's b_j is 1.

The channel's coefficients g are CN(0, β·I) and hold for the frame; `channel_belief` has the notation. The
pilots come first among the slots here. Variances are those of complex numbers.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.common.tensors import constant
from unrolled.detector.base import Job
from unrolled.detector.losses import Target, cross_entropy_loss
from unrolled.detector.observation import squared
from unrolled.detector.slabs.constellation import bit_llrs, point_logs_of
from unrolled.detector.state import Decision, Fit, Message, Posterior
from unrolled.link.side_information import DATA
from unrolled.link.transmit.constellation import Constellation, ConstellationLike
from unrolled.receiver.adaptation import Moments, moments_of
from unrolled.receiver.base import FadingSlab, Reading
from unrolled.receiver.grid import Grid
from unrolled.receiver.observation import FadingObservation, by_antenna, from_antennas
from unrolled.receiver.slabs.channel_belief import (
    MODES,
    Belief,
    Received,
    Site,
    Solved,
    Weighing,
    by_ring,
    crowding,
    energy_of,
    in_slots,
    inner,
    scored,
    sent_moments,
    site_of,
    weigh,
)
from unrolled.receiver.slabs.gains import GainPrior, Gains, gaussian_evidence, gaussian_moments
from unrolled.receiver.slabs.own_map import OwnMap

STEP = 0.7  # of the sites
WARM_UP_LAYERS = 8
SHORT_BLOCK, MANY_BLOCKS = 5, 14  # slots, and blocks in a frame
CROWDED = 1.25  # times the alignment that random symbols have


class Slots(NamedTuple):
    """The data slots' messages and sites, and the belief about g that they and the pilots give."""

    received: Received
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
            information - self.sites.information, (precision - self.sites.precision).clamp_min(of_prior)
        )


class UserFits(NamedTuple):
    """What each user's own messages say of it, if it is active."""

    evidence: Tensor  # [K, 1, F]
    mean: Tensor  # of b·z, [2M, L·K, J, F]
    variance: Tensor  # [L, K, J, F]
    channel_variance: Tensor  # the variance of z alone
    symbols: Tensor  # complex [K, J, F]: each slot's mean, projected on the first slot's
    observed: Tensor | None  # [2, R, L, K, 1, F]: the sites' |information|² and precision on g


class Rotated(NamedTuple):
    """As a `Weighing`, for a μ of scale·(of_pilots + rotation·of_rest). The rotations are the second axis."""

    scores: Tensor  # normalised over the points and rotations
    keep: Tensor
    take: Tensor
    scale: Tensor
    of_pilots: Tensor
    of_rest: Tensor


class JointBeliefs(NamedTuple):
    grid: Grid
    gains: Gains
    gain: Tensor  # [K, 1, F]: each user's estimate of β
    warm_up: int  # layers still to go that ignore the constellation
    weights: Tensor | None = None  # [levels, K, 1, F]: each user's posterior on the levels of β
    slots: Any = None  # what `_find_sites` gave
    prior: Tensor | None = None  # as in `Received`, for the next layer
    own_map: OwnMap = OwnMap()  # that the `slots` were whitened by
    next_map: OwnMap = OwnMap()
    heard: Tensor | float = 1.0  # [F]: the share of the slots that have a message

    @property
    def weighs_priors(self) -> bool:
        """Whether there are levels of β or maps to choose from."""
        return self.gains.centre is not None or self.own_map.power is not None


def _longest_block(slots: int, ranks: int) -> int:
    """The longest block of slots.

    Where the channel moves, a longer block would outrun its prediction, and the phase would slip.
    """
    return slots if ranks == 1 else max(SHORT_BLOCK, slots // MANY_BLOCKS)


def _outwards(grid: Grid) -> Iterator[slice]:
    """The data slots in blocks, by their distance from a pilot. The blocks double as g gets surer."""
    block, longest = slice(0, grid.pilots), _longest_block(len(grid.order), len(grid.time))
    while block.start < len(grid.order) - grid.pilots:
        yield block
        block = slice(block.stop, block.stop + min(block.stop, longest))


def before_sites(message: Message, beliefs: JointBeliefs) -> tuple[Received, Tensor, Belief, Tensor]:
    """The other fields of `Slots`."""
    grid, floor = beliefs.grid, 1 / beliefs.gain
    q, v = grid.by_mode(by_antenna(message.q)), grid.by_mode(2 * message.v_q.mean(0))
    pilot_q, pilot_v, pilot_time = (grid.of_pilots(values) for values in (q, v, grid.time))
    pilots = Belief.of(Site(pilot_q / pilot_v, 1 / pilot_v), pilot_time)
    identity = torch.eye(len(grid.time), device=v.device, dtype=v.dtype)[..., None, None, None, None]
    received = Received(grid.of_data(q), grid.of_data(v), energy_of(grid.of_data(q)), beliefs.prior)
    from_pilots = pilots._replace(precision=pilots.precision + identity * floor)
    return received, grid.of_data(grid.time), from_pilots, floor


class JointSlab(FadingSlab):
    """The slab for activity, channels and data together: EP over a user's slots, with a Gaussian channel.

    Args:
        constellation: "bpsk", "qpsk", "16qam", "64qam", or points [Q].
        gain_prior: A guess at the standard deviation of unknown gains in dB, and how many users it is worth.
        learn_gamma: Whether training moves that prior.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> frames = unrolled.FadingScenario(20, 12, 8, "qpsk", "full", payload="data").draw(2)
        >>> out = unrolled.UnrolledReceiver(slab=parts.JointSlab("qpsk"))(*frames[:4])
        >>> out.symbols.shape, out.channel.shape
        (torch.Size([2, 20, 8]), torch.Size([2, 4, 20]))
    """

    payload, takes_grid, takes_components = DATA, True, True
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
        rotations, points = len(self.rotations), len(self.constellation.points)
        return (
            (job.parts * (10 + 3 * rotations) + 6 * points * rotations) * job.users * job.slots * job.frames
        )

    def _energies(self, grid: Grid) -> Tensor:
        """The mean of |b_j·z_j|² over β, [K or 1, J, F or 1]."""
        of_symbols = (1.0,) * grid.pilots + (self.constellation.energy,) * (len(grid.order) - grid.pilots)
        of_channel = squared(grid.time).sum(dim=(0, 1))
        return constant(of_symbols, of_channel)[:, None] * of_channel

    def begin(self, observation: FadingObservation, log_odds: Tensor) -> Posterior:
        activity, grid = log_odds.sigmoid(), observation.grid
        gains = self.gains.start(observation.gains, activity)
        gain = (gains.log_weights.exp() * gains.levels).sum(0)
        variance = (activity * gain * self._energies(grid) / 2).repeat(grid.modes, 1, 1)
        warm_up = WARM_UP_LAYERS if observation.gains is None else 0
        beliefs = JointBeliefs(grid, gains, gain, warm_up, next_map=OwnMap.first(grid))
        return self.silent(observation, variance[None], log_odds, beliefs)

    def with_llrs(self, posterior: Posterior, bit_llrs: Tensor) -> Posterior:
        logs = point_logs_of(posterior.beliefs.grid.of_data(bit_llrs), self.constellation.bits)
        return posterior._replace(beliefs=posterior.beliefs._replace(prior=logs + math.log(len(logs))))

    def start_with_llrs(self, start: Posterior, bit_llrs: Tensor) -> Posterior:
        """Whatever the symbols are, the channel's mean of 0 leaves theirs at 0."""
        return self.with_llrs(start, bit_llrs)

    def _find_sites(self, message: Message, beliefs: JointBeliefs) -> Slots:
        """First in turn, outwards from the pilots, and then all at once."""
        received, time, from_pilots, floor = before_sites(message, beliefs)
        points, belief, blocks = self.constellation.points, from_pilots, []
        for block in _outwards(beliefs.grid):
            own_time = time[..., block, :]
            blocks.append(
                site_of(Solved.of(belief, floor).marginal(own_time), received.within(block), points)
            )
            belief = belief.times(Belief.of(blocks[-1], own_time))
        sites = Site(*(torch.cat(fields, dim=-2) for fields in zip(*blocks, strict=True)))
        slots = Slots(received, time, sites, from_pilots, floor)
        for _ in range(self.REFINEMENTS):
            fresh = site_of(slots.cavities(slots.solved()), received, points)
            slots = slots._replace(
                sites=Site(
                    *(old.add(new - old, alpha=STEP) for old, new in zip(slots.sites, fresh, strict=True))
                )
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

    def rotated_places(self) -> list[list[int]]:
        """For each rotation of g and each point, the point that makes up for it."""
        points, places = self.constellation.points, range(len(self.constellation.points))
        return [
            [min(places, key=lambda place: abs(points[place] * rotation - point)) for point in points]
            for rotation in self.rotations
        ]

    def _code_on_rotations(self, slots: Slots, weighing: Weighing) -> Tensor:
        """What each slot's prior says of each rotation of g, [rotations, K, J, F]."""
        prior = slots.received.prior
        assert prior is not None
        likelihoods = weighing.scores - prior
        by_rotation = constant(tuple(map(tuple, self.rotated_places())), prior, torch.long)
        return torch.stack([(likelihoods + prior[places]).logsumexp(0) for places in by_rotation])

    def _of_pilots(
        self, slots: Slots, solved: Solved, weighing: Weighing, time: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The moments of z in the pilots' slots, whose part of T is `time`.

        Data cannot tell g from its rotations by the constellation's symmetries, so the pilots weigh those,
        and a decoder if there is one.
        """
        of_pilots, of_data = (
            slots.from_pilots.information,
            solved.mean(solved.belief.information - slots.from_pilots.information),
        )
        match = inner(of_pilots, of_data).sum(dim=(0, 1))
        rotations = constant(self.rotations, match).view(-1, 1, 1, 1)
        logits = 2 * (rotations * match).real
        if slots.received.prior is not None:
            logits = logits + self._code_on_rotations(slots, weighing).sum(2, keepdim=True)
        _, rotation, spread = by_ring(logits.softmax(0), self.rotations)
        rotated = in_slots(of_data, time)
        mean = in_slots(solved.mean(of_pilots), time) + rotation[0] * rotated
        return mean, solved.variance(time) + spread[0] * energy_of(rotated) / len(rotated)

    def _each_user(self, message: Message, beliefs: JointBeliefs, slots: Slots) -> UserFits:
        grid, solved = beliefs.grid, slots.solved()
        cavities = slots.cavities(solved)
        weighing = weigh(cavities, slots.received, self.constellation.points)
        by_kind = self._of_pilots(slots, solved, weighing, grid.of_pilots(grid.time)), sent_moments(weighing)
        mean, variance = (torch.cat(fields, dim=-2) for fields in zip(*by_kind, strict=True))

        # EP's estimate of the evidence: each site is scaled to give its slot's exact one under the cavity.
        scales = weighing.evidence + cavities.log_mass() - cavities.times(slots.sites).log_mass()
        coefficients = len(mean) * grid.modes * len(grid.time)
        evidence = scales.sum(1, keepdim=True) + solved.log_mass() + coefficients * slots.floor.log()

        observed = None
        if beliefs.weighs_priors:
            v = grid.by_mode(2 * message.v_q.mean(0))
            precisions = torch.cat([1 / grid.of_pilots(v), slots.sites.precision], dim=-2)
            precision = (squared(grid.time) * precisions).sum(-2, keepdim=True)
            observed = torch.stack([energy_of(solved.belief.information), precision])
        symbols = inner(mean[..., :1, :], mean).sum(0)
        channel_variance = solved.variance(grid.time)
        return UserFits(
            evidence, from_antennas(mean.flatten(1, 2)), variance, channel_variance, symbols, observed
        )

    def fit(self, message: Message, beliefs: JointBeliefs) -> Fit:
        grid, antennas = beliefs.grid, len(message.q) // 2
        beliefs = beliefs._replace(own_map=(own_map := beliefs.next_map))
        whitened, whitened_grid = own_map.whitened(message, grid)
        slots = self._find_sites(whitened, beliefs._replace(grid=whitened_grid))
        v = 2 * grid.by_mode(message.v_q)[:, 0].mean(0)
        gains = beliefs.gains.audible(v, antennas * len(grid.order))
        beliefs = beliefs._replace(slots=slots, gains=gains)
        if beliefs.warm_up:
            return self._warm_up(message, beliefs)
        evidence, mean, variance, channel_variance, symbols, observed = self._each_user(
            whitened, beliefs._replace(grid=whitened_grid), slots
        )
        of_maps, next_map = own_map.weighed(observed, beliefs.gain, grid)
        evidence, beliefs = evidence + of_maps, beliefs._replace(next_map=next_map)

        # Users who send the same symbols have the same errors in every slot, which averaging does not reduce.
        # Overlooked, this lets silent users copy an active one's symbols and take over part of its channel.
        excess = (beliefs.heard * crowding(symbols, evidence.sigmoid()) - CROWDED).clamp_min(0)
        variance = variance.addcmul(
            excess * (self._energies(grid) / squared(grid.time).sum(0)), channel_variance
        )

        if observed is not None and gains.centre is not None:
            # The sites together are one Gaussian observation of each coefficient. It weighs β's levels.
            information, precision = observed.flatten(1, 2)[:, :, None]
            precision = precision.clamp_min(1e-12)
            seen = information / precision.square(), 1 / precision
            looks = len(whitened.q) // 2
            by_level = gains.log_weights + gaussian_evidence(*seen, gains.levels, looks).sum(0)
            assumed = gaussian_evidence(*seen, beliefs.gain, looks).sum(0)[0]
            evidence, weights = evidence + by_level.logsumexp(0) - assumed, by_level.softmax(0)
            beliefs = beliefs._replace(weights=weights, gain=gains.estimate(weights))
        return Fit(
            evidence, own_map.restored_parts(mean), own_map.pooled(variance).flatten(0, 1)[None] / 2, beliefs
        )

    def _slots_of(self, posterior: Posterior) -> Slots:
        """The messages and sites behind a posterior."""
        slots: Slots = posterior.beliefs.slots
        return slots

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        posterior, beliefs = self.mix(fit, prior_log_odds), fit.beliefs
        gains = self.gains.update(beliefs.gains, beliefs.weights, posterior.log_odds.sigmoid())
        return posterior._replace(beliefs=beliefs._replace(gains=gains))

    def _weigh_rotations(self, slots: Slots) -> Rotated:
        """Each data slot against the pilots and every rotation of the other slots.

        A user whose pilots leave the rotation in doubt thus gets doubtful symbols.
        With one data slot it is exact.
        """
        solved, (information, precision) = slots.solved(), slots.sites
        variance, cavities = solved.variance(slots.time), slots.cavities(solved)
        of_data = solved.mean(solved.belief.information - slots.from_pilots.information)
        of_pilots = in_slots(solved.mean(slots.from_pilots.information), slots.time)
        of_rest = in_slots(of_data, slots.time) - variance * information
        scale, overlap = 1 / (variance * cavities.precision), inner(of_pilots, of_rest)
        # How well the rest agrees with the pilots, once this slot's site is taken out of the precision.
        match = inner(slots.from_pilots.information, of_data).sum(0) - inner(of_pilots, information)
        match = (match + precision * scale * overlap).sum(MODES)
        rotations = constant(self.rotations, match).view(-1, 1, 1, 1)
        points, logits = self.constellation.points, 2 * (rotations * match).real

        # The scores need only inner products, so no rotation needs a μ of its own at each antenna.
        factors, received = rotations[:, None], slots.received
        own = scale.square() * (energy_of(of_pilots) + energy_of(of_rest) + 2 * (factors * overlap).real)
        along = scale * inner(of_pilots, received.q) + factors.conj() * (scale * inner(of_rest, received.q))
        scores, keep, take = scored(1 / cavities.precision, own, along, received._replace(prior=None), points)
        if received.prior is not None:
            by_slot = self._code_on_rotations(slots, weigh(cavities, received, points))
            logits, scores = (
                logits + (by_slot.sum(2, keepdim=True) - by_slot),
                scores + received.prior[:, None],
            )
        scores = scores + logits.log_softmax(0)
        scores = scores.flatten(0, 1).log_softmax(0).view_as(scores)
        return Rotated(scores, keep, take, scale, of_pilots, of_rest)

    def _mean_of_z(self, rotated: Rotated, q: Tensor) -> Tensor:
        """The mean of z in the data slots."""
        share, point, _ = by_ring(rotated.scores.exp(), self.constellation.points)
        kept = (share * rotated.keep).sum(0) * rotated.scale
        factors = constant(self.rotations, q).view(-1, 1, 1, 1, 1)
        taken = ((share * point.conj()).sum(1, keepdim=True) * rotated.take).sum(dim=(0, 1))
        return (
            (taken * q)
            .addcmul(kept.sum(0), rotated.of_pilots)
            .addcmul((kept * factors).sum(0), rotated.of_rest)
        )

    def _mean_of_g(self, slots: Slots, rotated: Rotated) -> Tensor:
        """The data's part of it is turned by the mean of their rotations."""
        solved, of_pilots = slots.solved(), slots.from_pilots.information
        weights = rotated.scores.logsumexp(0).exp().mean(-2, keepdim=True)
        rotation = (constant(self.rotations, of_pilots).view(-1, 1, 1, 1) * weights).sum(0)
        return solved.mean(of_pilots + rotation * (solved.belief.information - of_pilots))

    def _decide(
        self, posterior: Posterior, slots: Slots, rotated: Rotated, constellation: Constellation
    ) -> Decision:
        logs, grid = rotated.scores.logsumexp(1), posterior.beliefs.grid
        llr = bit_llrs(logs, constellation.bits) if constellation.bits else None
        if llr is not None:
            llr = (
                llr
                if slots.received.prior is None
                else llr - bit_llrs(slots.received.prior, constellation.bits)
            )
            llr = functional.pad(llr, (0, 0, grid.pilots, 0))
        no_data = logs.new_zeros(*logs.shape[:2], grid.pilots, logs.shape[3]).log_softmax(0)
        logs = torch.cat([no_data, logs], dim=2)
        log_odds = posterior.log_odds.expand_as(logs[0])
        activity = log_odds.sigmoid()
        probabilities = torch.cat([torch.sigmoid(-log_odds)[None], activity * logs.exp()])
        # Activity is decided once for the frame, so no user falls silent in a single doubtful slot.
        return Decision((log_odds > 0) * (1 + logs.max(0).indices), activity, probabilities, llr)

    def read(self, posterior: Posterior, constellation: Constellation) -> Reading:
        slots, grid = self._slots_of(posterior), posterior.beliefs.grid
        rotated = self._weigh_rotations(slots)
        decision = self._decide(posterior, slots, rotated, constellation)
        presence, own_map = decision.activity[:, 0], posterior.beliefs.own_map
        channel = grid.mean_over_chips(own_map.restored(self._mean_of_z(rotated, slots.received.q))).mean(2)
        reading = Reading(decision, presence * channel, posterior.beliefs.gain[:, 0])
        if grid.is_flat:
            return reading
        g = own_map.restored(self._mean_of_g(slots, rotated))[..., 0, :] * presence
        return reading.with_modes(grid.at_antennas(g.movedim(0, -2)))

    def alternative_llrs(self, posterior: Posterior, attempt: int) -> Tensor:
        """The data's own LLRs under each rotation in turn. Under load, the pilots may pick a wrong one."""
        slots, rotation = self._slots_of(posterior), self.rotations[attempt % len(self.rotations)]
        information, precision = slots.cavities(slots.solved())
        weighing = weigh(
            Site(rotation * information, precision),
            slots.received._replace(prior=None),
            self.constellation.points,
        )
        return functional.pad(
            bit_llrs(weighing.scores, self.constellation.bits), (0, 0, posterior.beliefs.grid.pilots, 0)
        )

    def moments(self, posterior: Posterior) -> Moments:
        beliefs = posterior.beliefs
        solved = self._slots_of(posterior).solved()
        variance = beliefs.own_map.pooled(solved.covariance.diagonal().movedim(-1, 0).real) / beliefs.gain
        mean = beliefs.own_map.restored(solved.mean()) / beliefs.gain.sqrt()
        presence = posterior.log_odds[:, 0].sigmoid()
        return moments_of(mean[..., 0, :], variance[..., 0, :], beliefs.grid.powers, presence)

    def loss(self, posterior: Posterior, target: Target) -> Tensor:
        """The cross-entropy of the data slots' symbols, silence included."""
        logs = self._weigh_rotations(self._slots_of(posterior)).scores.logsumexp(1)
        grid = posterior.beliefs.grid
        truth = target._replace(
            indices=target.indices[:, constant(grid.order[grid.pilots :], target.indices)]
        )
        return cross_entropy_loss(posterior.log_odds.expand_as(logs[0]), logs, truth)


class OfdmSlab(JointSlab):
    """The same slab. Given no `ChannelPrior`, its receiver estimates one in place of flat fading."""

    NAME, REFINEMENTS, estimates_channel_prior = "ofdm", 1, True
