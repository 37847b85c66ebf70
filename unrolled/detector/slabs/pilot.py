"""The slab for pilots: an active user's channel is CN(0, β·I) over the antennas, and new in every slot."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from unrolled.detector.base import FadingSlab, Job
from unrolled.detector.observation import Observation
from unrolled.detector.slabs.gains import LEVELS, GainPrior, Gains, gaussian_evidence, gaussian_moments
from unrolled.detector.state import Fit, Message, Posterior, Reading
from unrolled.link.constellation import Constellation


class PilotBeliefs(NamedTuple):
    gains: Gains
    prior_log_odds: Tensor  # [K, J, F]: the last layer's π←
    weights: Tensor  # [L, K, 1, F]: each user's posterior on the levels
    gain: Tensor  # [K, 1, F]: its estimate of β


class PilotSlab(FadingSlab):
    """A user's slots share its gain, so each slot weighs the levels by what the other slots say."""

    def __init__(self, gain_prior: Sequence[float] = (6.0, 2.0), learn_gamma: bool = False) -> None:
        super().__init__()
        self.gains = GainPrior(gain_prior, learn_gamma)
        self.settings = {"slab": "pilot", **self.gains.settings}

    def learned_values(self) -> dict[str, float]:
        return self.gains.learned_values()

    def working_values(self, job: Job) -> int:
        return 12 * LEVELS * job.users * job.slots * job.frames

    def begin(self, observation: Observation, log_odds: Tensor) -> Posterior:
        activity = log_odds.sigmoid()
        gains = self.gains.start(observation.gains, activity)
        weights = gains.log_weights.exp()
        gain = (weights * gains.levels).sum(0)
        return self.silent(
            observation, activity * gain[None] / 2, log_odds, PilotBeliefs(gains, log_odds, weights, gain)
        )

    def fit(self, message: Message, beliefs: PilotBeliefs) -> Fit:
        q, v, antennas = message.q, 2 * message.v_q.mean(0), len(message.q) // 2
        beliefs = beliefs._replace(gains=beliefs.gains.audible(v, antennas))
        energy, (levels, log_weights, _) = q.square().sum(0), beliefs.gains
        by_level = gaussian_evidence(energy, v, levels, antennas)
        of_user = log_weights
        if len(levels) > 1:
            of_slot = functional.softplus(by_level + beliefs.prior_log_odds)  # active or not
            of_slot = of_slot - of_slot.detach().amax(0)
            of_user = log_weights + of_slot.sum(2, keepdim=True)
            by_level = by_level + (of_user - of_slot).log_softmax(0)
        mean, variance = gaussian_moments(q, v, levels, by_level.softmax(0))
        return Fit(by_level.logsumexp(0), mean, variance, beliefs._replace(weights=of_user.softmax(0)))

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        posterior, (gains, _, weights, _) = self.mix(fit, prior_log_odds), fit.beliefs
        presence = posterior.log_odds.amax(1, keepdim=True).sigmoid()
        gain = gains.estimate(weights).expand_as(presence)
        return posterior._replace(
            beliefs=PilotBeliefs(self.gains.update(gains, weights, presence), prior_log_odds, weights, gain)
        )

    def read(self, posterior: Posterior, constellation: Constellation) -> Reading:
        return super().read(posterior, constellation)._replace(gains=posterior.beliefs.gain[:, 0])
