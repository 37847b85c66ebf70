"""The slab for pilots: an active user's channel is CN(0, β·I) over the antennas, and new in every slot."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from unrolled.detector.adaptation import Moments, moments_of
from unrolled.detector.base import FadingSlab, Job
from unrolled.detector.grid import Grid
from unrolled.detector.losses import Target
from unrolled.detector.observation import Observation, by_antenna, from_antennas, squared
from unrolled.detector.slabs.gains import LEVELS, GainPrior, Gains, gaussian_evidence, gaussian_moments
from unrolled.detector.state import Decision, Fit, Message, Posterior, Reading, over_parts
from unrolled.link.transmit.constellation import Constellation


class PilotBeliefs(NamedTuple):
    grid: Grid
    gains: Gains
    prior_log_odds: Tensor  # [K, J, F]: the last layer's π←
    weights: Tensor  # [L, K, 1, F]: each user's posterior on the levels
    gain: Tensor  # [K, 1, F]: its estimate of β


class PilotSlab(FadingSlab):
    """A user's slots share its gain, so each slot weighs the levels by what the other slots say."""

    NAME, takes_grid = "pilot", True

    def __init__(self, gain_prior: Sequence[float] = (6.0, 2.0), learn_gamma: bool = False) -> None:
        super().__init__()
        self.gains = GainPrior(gain_prior, learn_gamma)
        self.settings = {"slab": self.NAME, **self.gains.settings}

    def learned_values(self) -> dict[str, float]:
        return self.gains.learned_values()

    def working_values(self, job: Job) -> int:
        return 12 * LEVELS * job.users * job.slots * job.frames

    def begin(self, observation: Observation, log_odds: Tensor) -> Posterior:
        activity = log_odds.sigmoid()
        gains = self.gains.start(observation.gains, activity)
        weights = gains.log_weights.exp()
        gain = (weights * gains.levels).sum(0)
        grid = observation.grid
        assert grid is not None
        variance = grid.for_each_mode(activity * gain[None] / 2)
        return self.silent(
            observation, variance, log_odds, PilotBeliefs(grid, gains, log_odds, weights, gain)
        )

    def fit(self, message: Message, beliefs: PilotBeliefs) -> Fit:
        q, v, antennas, grid = message.q, 2 * over_parts(message.v_q), len(message.q) // 2, beliefs.grid
        beliefs = beliefs._replace(gains=beliefs.gains.audible(grid.by_mode(v)[0], antennas))
        energy, (levels, log_weights, _) = squared(q).sum(0), beliefs.gains
        levels = grid.for_each_mode(levels, users=len(v) // grid.modes)
        by_level = grid.over_modes(gaussian_evidence(energy, v, levels, antennas))
        if grid.access_points > 1:  # a user is active at all of a frame's antennas or at none
            by_level = by_level.unflatten(-1, (grid.access_points, -1)).sum(-2).tile(grid.access_points)
        of_user = log_weights
        if len(levels) > 1:
            of_slot = functional.softplus(by_level + beliefs.prior_log_odds)  # active or not
            of_slot = of_slot - of_slot.detach().amax(0)
            of_user = log_weights + of_slot.sum(2, keepdim=True)
            by_level = by_level + (of_user - of_slot).log_softmax(0)
        mean, variance = gaussian_moments(q, v, levels, grid.for_each_mode(by_level.softmax(0)))
        evidence = by_level.logsumexp(0) if len(levels) > 1 else by_level.squeeze(0)
        return Fit(evidence, mean, variance, beliefs._replace(weights=of_user.softmax(0)))

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        posterior, (grid, gains, _, weights, _) = self.mix(fit, prior_log_odds), fit.beliefs
        presence = posterior.log_odds.amax(1, keepdim=True).sigmoid()
        gain = gains.estimate(weights).expand_as(presence)
        gains = self.gains.update(gains, weights, presence)
        return posterior._replace(beliefs=PilotBeliefs(grid, gains, prior_log_odds, weights, gain))

    def _channel(self, posterior: Posterior) -> Tensor:
        grid = posterior.beliefs.grid
        return grid.mean_over_chips(grid.by_mode(by_antenna(posterior.mean)))

    def read(self, posterior: Posterior, constellation: Constellation) -> Reading:
        activity = posterior.log_odds.sigmoid()
        return Reading(
            Decision((activity > 0.5).long(), activity),
            self._channel(posterior),
            posterior.beliefs.gain[:, 0],
        )

    def loss(self, posterior: Posterior, target: Target) -> Tensor:
        if not posterior.beliefs.grid.is_flat:
            posterior = posterior._replace(mean=from_antennas(self._channel(posterior)))
        return super().loss(posterior, target)

    def moments(self, posterior: Posterior) -> Moments:
        """The slots count as more antennas."""
        grid, presence = posterior.beliefs.grid, posterior.log_odds.sigmoid().mean(1)
        power = posterior.beliefs.gain[:, 0] * (presence + 1e-6)
        mean = grid.by_mode(by_antenna(posterior.mean)).movedim(-2, 0).flatten(0, 1) / power.sqrt()
        variance = 2 * grid.by_mode(posterior.variance[0]).mean(-2) / power
        return moments_of(mean[None], variance[None], grid.powers, presence)


class OfdmPilotSlab(PilotSlab):
    """The same slab. Given no `ChannelPrior`, its receiver estimates one in place of flat fading."""

    NAME, estimates_channel_prior = "ofdm-pilot", True
