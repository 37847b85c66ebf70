"""The slab for packets that start in any slot. It runs the joint slab on windows, and mixes them.

Every window is first weighed *loosely*: as if its slots were independent Gaussians, which costs little. The
joint slab then weighs those that may hold a packet. A slot's moments are the mixture over its windows.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.detector.observation import squared
from unrolled.detector.state import Decision, Fit, Message, Posterior
from unrolled.link.transmit.constellation import Constellation
from unrolled.receiver.base import FadingSlab, Reading
from unrolled.receiver.observation import BLOCKED, FadingObservation
from unrolled.receiver.packets.starts import FIRST_SHARE, Starts, fitted_odds, start_odds, weigh_starts
from unrolled.receiver.packets.windows import Chosen, Windows
from unrolled.receiver.slabs.gains import Gains, gaussian_evidence, gaussian_moments
from unrolled.receiver.slabs.joint import WARM_UP_LAYERS, JointBeliefs, JointSlab

# Both were chosen on validation frames. A user whose code is like a sender's must stay in play for long.
SURELY_SILENT = -30.0  # a window's log probability
MOST_WORK = 2.0  # times that of packets which fill the frame
FEWEST_USERS = 24  # whom that limit leaves to each window
UNHEARD, EXACT = 1e8, 1e-6  # the variances of a slot outside the frame, and of the user who stands in
IMPOSSIBLE = -60.0  # log odds


class _Audible(Gains):
    """Levels that are audible in the frame already. A window's unheard slots would raise them."""

    def audible(self, v: Tensor, looks: int) -> Gains:
        return self


class PacketBeliefs(NamedTuple):
    gains: Gains
    log_odds: Tensor  # [K or 1, W or 1, F or 1]: the prior of a start
    starts: Starts
    warm_up: int
    gain: Tensor | None = None  # [K, 1, F]: each user's estimate of β
    chosen: Any = None
    of_chosen: Any = None  # the joint slab's `Posterior` on the windows
    bit_llrs: Tensor | None = None  # [log₂Q, K, L, W·F], from a decoder


class PacketSlab(FadingSlab):
    """The joint slab on a frame's `Windows`. It is its own chain, and lasts for one call.

    `log_odds` are those of a start, [K or 1, W or 1, F or 1], if they are known. `read_out` and the LLRs are
    those of all users' windows, which a decoder takes as frames.
    """

    def __init__(self, joint: JointSlab, windows: Windows, log_odds: Tensor | None) -> None:
        super().__init__()
        self.joint, self.windows, self.known_odds = joint, windows, log_odds
        self.energy = joint._energies(windows.grid).mean()  # of a slot, over β

    def begin(self, observation: FadingObservation, log_odds: Tensor) -> Posterior:
        (users, _, frames), length, odds = log_odds.shape, self.windows.length, self.known_odds
        odds = start_odds(log_odds.new_tensor(FIRST_SHARE), length) if odds is None else odds
        self.is_blocked = None if observation.gains is None else (observation.gains <= BLOCKED)[:, None]
        starts = self._weighed(log_odds.new_zeros(users, self.windows.slots.shape[1], frames), odds)
        activity = self.windows.covering(starts.windows.exp())
        gains = self.joint.gains.start(observation.gains, activity)
        variance = activity * (gains.log_weights.exp() * gains.levels).sum(0) * self.energy / 2
        beliefs = PacketBeliefs(gains, odds, starts, WARM_UP_LAYERS if observation.gains is None else 0)
        modes = self.windows.grid.modes
        return self.silent(observation, variance.repeat(modes, 1, 1)[None], activity.logit(1e-7), beliefs)

    def _weighed(self, evidence: Tensor, log_odds: Tensor) -> Starts:
        log_odds = log_odds if self.is_blocked is None else torch.where(self.is_blocked, IMPOSSIBLE, log_odds)
        return weigh_starts(evidence, log_odds, self.windows.length)

    def _choose(self, chances: Tensor) -> Chosen:
        """The users whose windows have these log probabilities, [K, W, F], but for the surely silent."""
        users = len(chances)
        most = max(FEWEST_USERS, math.ceil(MOST_WORK * users / self.windows.length))
        best = chances.topk(min(most, max(1, int((chances > SURELY_SILENT).sum(0).max()))), dim=0)
        return Chosen.of(best.indices.where(best.values > SURELY_SILENT, users), self.windows, users)

    def _fit_windows(self, message: Message, beliefs: PacketBeliefs, gain: Tensor) -> Fit:
        """The joint slab's fit of the chosen windows, for each one's own estimate of β, [K, W or 1, F]."""
        chosen, grid, gains = beliefs.chosen, self.windows.grid, beliefs.gains
        q = chosen.of_slots(grid.by_mode(message.q)).flatten(1, 2)
        v_q = chosen.of_slots(grid.by_mode(message.v_q), UNHEARD, EXACT).flatten(1, 2)
        heard = self.windows.is_heard.to(q).mean(0).repeat_interleave(gain.shape[-1])
        gains = _Audible(chosen.of_windows(gains.levels, 1), *gains[1:])
        own = JointBeliefs(grid, gains, chosen.of_windows(gain, 1), beliefs.warm_up, heard=heard)
        if beliefs.bit_llrs is not None:
            own = self.joint.with_llrs(Posterior(q, v_q, q, own), chosen.from_all(beliefs.bit_llrs)).beliefs
        return self.joint.fit(message._replace(q=q, v_q=v_q), own)

    def fit(self, message: Message, beliefs: PacketBeliefs) -> Fit:
        """The moments are those of the whole mixture, silence included."""
        windows, grid = self.windows, self.windows.grid
        q, v, antennas = message.q, 2 * message.v_q.mean(0), len(message.q) // 2
        gains = beliefs.gains.audible(grid.by_mode(v)[0], antennas * windows.length)
        levels = grid.for_each_mode(gains.levels * self.energy, users=len(v) // grid.modes)
        by_slot = grid.over_modes(gaussian_evidence(q.square().sum(0), v, levels, antennas))
        by_level = gains.log_weights + windows.sums(by_slot)
        loose, weights = by_level.logsumexp(0), by_level.softmax(0)

        chosen = self._choose(self._weighed(loose, beliefs.log_odds).windows.maximum(beliefs.starts.windows))
        beliefs = beliefs._replace(gains=gains, chosen=chosen)
        fit = self._fit_windows(message, beliefs, gains.estimate(weights))
        is_chosen = chosen.among_all(torch.ones_like(fit.evidence)).view_as(loose) > 0
        evidence = torch.where(is_chosen, chosen.among_all(fit.evidence).view_as(loose), loose)
        starts = self._weighed(evidence, beliefs.log_odds)

        chances = starts.windows.exp()
        weights = (weights * (chances + BLOCKED)).sum(2, keepdim=True)  # each user's, over its packets
        weights = weights / weights.sum(0)
        loose_moments = gaussian_moments(q, v, levels, grid.for_each_mode(weights))
        mean, variance = self._mixed(fit, loose_moments, starts, chosen, is_chosen)

        of_chosen = chosen.of_windows(chances).logit(1e-7)
        beliefs = beliefs._replace(
            gains=self.joint.gains.update(gains, weights, chances.sum(1, keepdim=True).clamp_max(1)),
            log_odds=fitted_odds(starts, windows.length) if self.known_odds is None else self.known_odds,
            starts=starts,
            warm_up=max(beliefs.warm_up - 1, 0),
            gain=gains.estimate(weights),
            of_chosen=Posterior(fit.mean, fit.variance, of_chosen, fit.beliefs),
        )
        return Fit(evidence, mean, variance, beliefs)

    def _mixed(
        self, fit: Fit, loose: tuple[Tensor, Tensor], starts: Starts, chosen: Chosen, is_chosen: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each slot's mean and variance over the chosen windows, the others, and silence."""
        by_mode, chances = self.windows.grid.by_mode, starts.windows.exp()
        share, of_others = chosen.of_windows(chances), self.windows.covering(chances * ~is_chosen)
        own_mean, own_variance, loose_mean, loose_variance = map(by_mode, (fit.mean, fit.variance, *loose))
        mean = chosen.onto_slots(share * own_mean) + of_others * loose_mean

        def spread(around: Tensor) -> Tensor:
            return squared(around).mean(0, keepdim=True)

        variance = (
            chosen.onto_slots(share * (own_variance + spread(own_mean - chosen.of_slots(mean))))
            + of_others * (loose_variance + spread(loose_mean - mean))
            + starts.silence.exp() * spread(mean)
        )
        return mean.flatten(1, 2), variance.flatten(1, 2)

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        starts = fit.beliefs.starts
        activity = self.windows.covering(starts.windows.exp()).clamp_min(math.exp(IMPOSSIBLE))
        log_odds = activity.log() - starts.silence.clamp_min(IMPOSSIBLE)
        return Posterior(fit.mean, fit.variance, log_odds, fit.beliefs)

    def read(self, posterior: Posterior, constellation: Constellation) -> Reading:
        """The joint slab's reading of the chosen windows."""
        return self.joint.read(posterior.beliefs.of_chosen, constellation)

    def is_whole(self, frames: int) -> Tensor:
        """Whether a window lies inside the frame, [W·F]."""
        return self.windows.is_heard.all(0).repeat_interleave(frames)

    def read_out(self, posterior: Posterior, constellation: Constellation) -> Decision:
        indices, activity, _, llr = self.read(posterior, constellation).decision
        among_all, is_whole = posterior.beliefs.chosen.among_all, self.is_whole(posterior.mean.shape[-1])
        llr = None if llr is None else among_all(llr * is_whole)
        return Decision(among_all(indices * is_whole), among_all(activity * is_whole), None, llr)

    def alternative_llrs(self, posterior: Posterior, attempt: int) -> Tensor:
        beliefs: PacketBeliefs = posterior.beliefs
        llr: Tensor = beliefs.chosen.among_all(self.joint.alternative_llrs(beliefs.of_chosen, attempt))
        return llr

    def with_llrs(self, posterior: Posterior, bit_llrs: Tensor) -> Posterior:
        return posterior._replace(beliefs=posterior.beliefs._replace(bit_llrs=bit_llrs))
