"""The slab for pilots: an active user's channel is CN(0, β·I) over the antennas, and new in every slot.

A `ChannelPrior` may say more: how the slots are related, and how the power spreads over the beams.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.detector.base import Job, mixed_with_silence
from unrolled.detector.losses import Target
from unrolled.detector.observation import over_parts, squared
from unrolled.detector.state import Decision, Fit, Message, Posterior
from unrolled.link.channels.modes import Mixture, Modes
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.transmit.constellation import Constellation
from unrolled.receiver.adaptation import Moments, moments_of
from unrolled.receiver.base import CHANNEL_SHARE, FadingSlab, Reading, activity_loss, coefficient_loss
from unrolled.receiver.grid import Grid
from unrolled.receiver.observation import FadingObservation, by_antenna, from_antennas
from unrolled.receiver.shared_variance import crowding_of_beams
from unrolled.receiver.slabs.across_slots import Users, looks_at_coefficients, reach_of_total, with_total
from unrolled.receiver.slabs.gains import LEVELS, GainPrior, Gains, gaussian_evidence, gaussian_moments
from unrolled.receiver.slabs.maps import Denoised, denoised

BY_CHANCE = 0.5  # over the root of N: how far a beam's measured crowding scatters
LOSS_DB, GAIN_DB = 0.1, 0.5  # a denoiser may lose the first at one SNR only if it gains the second over all


class PilotBeliefs(NamedTuple):
    grid: Grid
    gains: Gains
    prior_log_odds: Tensor  # [K, J, F]: the last layer's π←
    weights: Tensor  # [L, K, 1, F]: each user's posterior on the levels
    gain: Tensor  # [K, 1, F]: its estimate of β
    log_odds: Tensor  # [K, J, F]: the last layer's posterior
    shares_codes: bool  # whether several slots have the same ones
    joined: tuple[Tensor, Tensor] | None = None  # then the moments if active that all slots give together


class PilotSlab(FadingSlab):
    """The slab for activity detection from pilots: Rayleigh fading with a gain that a user's slots share.

    An unknown gain takes one of some levels, which each slot weighs by what the other slots say.

    Args:
        gain_prior: A guess at the standard deviation of unknown gains in dB, and how many users it is worth.
        learn_gamma: Whether training moves that prior.

    Attributes:
        tries_denoiser: Whether `denoise` is tried on a mixture's own users, and left out if it loses there.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> frames = unrolled.FadingScenario(users=40, chips=16, power_spread_db=20).draw(2)
        >>> unrolled.UnrolledReceiver(slab=parts.PilotSlab())(frames.y, frames.codes).gains.shape
        torch.Size([2, 40])
    """

    NAME, takes_grid, takes_components = "pilot", True, True
    tries_denoiser = False

    def __init__(self, gain_prior: Sequence[float] = (6.0, 2.0), learn_gamma: bool = False) -> None:
        super().__init__()
        self.gains = GainPrior(gain_prior, learn_gamma)
        self.settings = {"slab": self.NAME, **self.gains.settings}

    def learned_values(self) -> dict[str, float]:
        return self.gains.learned_values()

    def working_values(self, job: Job) -> int:
        return (12 * LEVELS * job.slots + 30 * job.parts) * job.users * job.frames

    def begin(self, observation: FadingObservation, log_odds: Tensor) -> Posterior:
        activity = log_odds.sigmoid()
        gains = self.gains.start(observation.gains, activity)
        weights = gains.log_weights.exp()
        gain = (weights * gains.levels).sum(0)
        grid = observation.grid
        variance = grid.for_each_mode(activity * gain[None] / 2)
        shares_codes = observation.by_slot is None and len(grid.order) > 1
        beliefs = PilotBeliefs(grid, gains, log_odds, weights, gain, log_odds, shares_codes)
        return self.silent(observation, variance, log_odds, beliefs)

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
        fit = Fit(evidence, mean, variance, beliefs._replace(weights=of_user.softmax(0)))
        return self._with_the_whole_prior(message, fit) if grid.joins_slots else fit

    def denoise(self, q: Tensor, v: Tensor, mixture: Mixture | None) -> Denoised:
        """Each user's channel, from a noisy look at it. Override it to put a network here.

        Args:
            q: Complex [F, K, M, L, R]: by beam, mode over the chips and mode over the slots. Each mode is
                scaled to a mean power of 1.
            v: [F, K, M or 1, L, R]: the variance of its noise.
            mixture: The prior's. Without one, the M are antennas.

        Returns:
            The `evidence` [F, K] that the user is active, and if so its `mean` and `variance`, like q.
        """
        return denoised(q, v, mixture)

    def suits(self, prior: ChannelPrior, modes: Modes) -> bool:
        """A network learned on one array. On another, its errors add up over the layers."""
        device = next(self.parameters(), modes.chips).device
        if not self.tries_denoiser or self.training or device.type == "meta":
            return True
        trials, mixture = prior.trials(modes), prior.mixture(modes)
        if trials is None or mixture is None:
            return True
        q, v = trials.seen.to(device), trials.variance.expand(-1, len(trials.truth), -1, -1, -1).to(device)
        mixture = Mixture(mixture.beams, *(values.float().to(device) for values in mixture[1:]))
        with torch.no_grad():
            gains = trials.gains_db(*(each(q, v, mixture).mean.cpu() for each in (self.denoise, denoised)))
        if gains.min() > -LOSS_DB or gains.mean() > GAIN_DB:
            return True
        warnings.warn(
            f"on this channel prior's users the network does up to {-gains.min():.1f} dB worse than the "
            "mixture, so it is left out. Train it for this array",
            stacklevel=2,
        )
        return False

    def _users_to_weigh(self, evidence: Tensor, last_log_odds: Tensor) -> Tensor | None:
        """The users [K', F] who are weighed under a mixture's maps. None stands for all."""
        return None

    def _with_the_whole_prior(self, message: Message, by_slot: Fit) -> Fit:
        """A user whose messages do not fit the prior's modes over the slots keeps its fit `by_slot`."""
        beliefs, grid = by_slot.beliefs, by_slot.beliefs.grid
        gains, of_levels, time = beliefs.gains, beliefs.weights, grid.time[:, 0, 0, :, 0]
        users = Users(None if grid.maps is None else self._users_to_weigh(by_slot.evidence, beliefs.log_odds))
        log_odds = by_slot.evidence + beliefs.prior_log_odds
        gain = users.first(gains.estimate(of_levels).expand_as(log_odds[:, :1]))[:, :, None, None]

        # The messages of all slots, as one look at each coefficient of a user with a gain of 1.
        parts = users.first(grid.by_mode(message.q).unflatten(0, (-1, 2)))
        q = torch.complex(*(parts * gain[..., None].rsqrt()).unbind(3))
        v = users.first(grid.by_mode(2 * over_parts(message.v_q)))[:, :, None] / gain
        looks = looks_at_coefficients(q, v, time, users.first(log_odds.detach()))
        crowding: Tensor | float = 1.0
        if grid.maps is not None:
            # A beam that is taken to be quiet is fitted closer, and so looks quieter still.
            factors = (crowding_of_beams(message, grid) - BY_CHANCE / len(grid.chips) ** 0.5).clamp_min(1)
            crowding = users.first(factors[:, :, None])[..., None]
        denoise = self.denoise if grid.suits_denoiser else denoised
        total, g, g_variance = denoise(looks.q, looks.v * crowding, grid.mixture)

        # An estimated gain was chosen to fit, which the evidence pays for.
        price = (of_levels * ((of_levels + 1e-30).log() - gains.log_weights)).sum(0)
        total = total - users.first(price.expand_as(log_odds[:, :1]))[..., 0]
        evidence = with_total(users.first(by_slot.evidence), looks.weights, total)
        reach = reach_of_total(time, users.first(beliefs.log_odds.detach()))
        evidence = users.towards(by_slot.evidence, evidence, looks.trust * reach)

        def of_all_users(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
            parts = torch.view_as_real(mean * gain.sqrt()).movedim(-1, 3)
            mean = users.towards(grid.by_mode(by_slot.mean).unflatten(0, (-1, 2)), parts, looks.trust)
            variance = users.towards(
                grid.by_mode(by_slot.variance), variance[:, :, None] * gain / 2, looks.trust
            )
            return mean.view_as(by_slot.mean), variance.flatten(1, 2)

        joined = of_all_users(*looks.in_slots(g, g_variance))
        if not beliefs.shares_codes:
            return Fit(evidence, *joined, beliefs)
        fed_back = of_all_users(*looks.slot_by_slot(g, g_variance, q, v))
        return Fit(evidence, *fed_back, beliefs._replace(joined=joined))

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        posterior, beliefs = self.mix(fit, prior_log_odds), fit.beliefs
        presence = posterior.log_odds.amax(1, keepdim=True).sigmoid()
        gain = beliefs.gains.estimate(beliefs.weights).expand_as(presence)
        gains = self.gains.update(beliefs.gains, beliefs.weights, presence)
        beliefs = beliefs._replace(gains=gains, gain=gain)
        return posterior._replace(
            beliefs=beliefs._replace(prior_log_odds=prior_log_odds, log_odds=posterior.log_odds)
        )

    def for_the_result(self, posterior: Posterior) -> Posterior:
        if posterior.beliefs.joined is None:
            return posterior
        mean, variance = posterior.beliefs.joined
        mean, variance = mixed_with_silence(mean, variance, posterior.log_odds)
        return posterior._replace(mean=mean, variance=variance)

    def _channel(self, posterior: Posterior) -> Tensor:
        grid = posterior.beliefs.grid
        return grid.mean_over_chips(grid.by_mode(by_antenna(posterior.mean)))

    def read(self, posterior: Posterior, constellation: Constellation) -> Reading:
        activity, grid = posterior.log_odds.sigmoid(), posterior.beliefs.grid
        return Reading(
            Decision((activity > 0.5).long(), activity),
            self._channel(posterior),
            posterior.beliefs.gain[:, 0],
        ).with_modes(None if grid.is_flat else grid.at_antennas(grid.by_mode(by_antenna(posterior.mean))))

    def loss(self, posterior: Posterior, target: Target) -> Tensor:
        posterior = self.for_the_result(posterior)
        if (grid := posterior.beliefs.grid).mixture is not None:
            return torch.lerp(
                activity_loss(posterior.log_odds, target),
                coefficient_loss(posterior, grid, target),
                CHANNEL_SHARE,
            )
        if not grid.is_flat:
            posterior = posterior._replace(mean=from_antennas(self._channel(posterior)))
        return super().loss(posterior, target)

    def moments(self, posterior: Posterior) -> Moments:
        """The slots count as more antennas."""
        grid, presence = posterior.beliefs.grid, posterior.log_odds.sigmoid().mean(1)
        power = posterior.beliefs.gain[:, 0] * (presence + 1e-6)
        mean = grid.by_mode(by_antenna(posterior.mean)).movedim(-2, 0).flatten(0, 1) / power.sqrt()
        variance = 2 * grid.by_mode(posterior.variance[0]).mean(-2) / power
        of_slots, of_chips = grid.powers
        moments = moments_of(mean[None], variance[None], (of_slots.sum(0, keepdim=True), of_chips), presence)
        return moments._replace(over_slots=moments.over_slots * torch.eye(len(of_slots), device=mean.device))


class OfdmPilotSlab(PilotSlab):
    """`PilotSlab`, for a receiver that estimates the `ChannelPrior` if it is given none.

    Override `denoise` to put a network on each user's channel.

    Args:
        gain_prior: A guess at the standard deviation of unknown gains in dB, and how many users it is worth.
        learn_gamma: Whether training moves that prior.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> frames = unrolled.FadingScenario(users=10, chips=12, slots=1).draw(1)
        >>> receiver = unrolled.UnrolledReceiver(4, slab=parts.OfdmPilotSlab())
        >>> receiver(*frames[:4], channel_prior=unrolled.ChannelPrior.ofdm(15e3, 300e-9)).response().shape
        torch.Size([1, 4, 12, 10, 1])
    """

    NAME, estimates_channel_prior = "ofdm-pilot", True
