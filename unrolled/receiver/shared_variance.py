"""The receivers' EP stage: a user's site has one variance for all antennas.

EP's equations stay those of `detector.linear.ep`. This module adds what unknown channels call for: a solve
that the antennas share, a control of the steps, and a check of the cavities against y.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unrolled.detector.base import Job
from unrolled.detector.linear import noise
from unrolled.detector.linear.ep import ExpectationPropagation
from unrolled.detector.linear.guards import NO_MESSAGE
from unrolled.detector.linear.systems import EpSystem
from unrolled.detector.observation import over_parts
from unrolled.detector.state import Message, Posterior
from unrolled.receiver import shared_solve
from unrolled.receiver.grid import Grid
from unrolled.receiver.shared_solve import for_each_slot, group_means

MIN_CHANGE, MAX_CHANGE = 0.3, 1.3  # of the factor on the steps, from one layer to the next
STILL = 0.02  # a drift too small to say anything
MANY_USERS, MANY_COLUMNS = 2, 4  # for each chip: with fewer users, and of their modes, none run away
CHANCE = 8.0  # over the root of y's real samples: what the surprise of a sound frame stays within
MEASURED_SHARE = 0.75  # of a beam's interference. The rest is the beams' mean, which scatters less


class StepControl(NamedTuple):
    """A factor on EP's steps for each slot, and the drift of the sites' total variance. Both are [J, F].

    Many antennas make the evidence so sharp that all users switch on and off together from layer to layer,
    yet users of very unequal gains need long steps. Two successive drifts tell the cases apart: their ratio
    gives the secant step.
    """

    factor: Tensor
    drift: Tensor

    def updated(self, last: Message, variance: Tensor, is_training: bool) -> "StepControl":
        """The control after the `last` message, given the new sites' variance [1, K, J, F]."""
        reach = last.input_variance + last.v_q
        old, new = ((values / reach).sum(dim=(0, 1)) for values in (last.input_variance, variance))
        drift = (new - old) / (new + old)
        ratio = drift * self.drift / (self.drift.square() + STILL**2)
        factor = (self.factor / (1 - ratio).clamp(1 / MAX_CHANGE, 1 / MIN_CHANGE)).clamp_max(1)
        if is_training:  # its gradient is mostly noise
            return StepControl(factor.detach(), drift.detach())
        return StepControl(factor, drift)

    def applied(self, step: Tensor) -> Tensor:
        return self.factor * step


def _surprise(message: Message, groups: int = 1) -> Tensor:
    """The squared gap between a cavity's mean and its site's, over their variances: [groups, K, J, F].

    It is the mean over each group of the parts.
    """
    gaps = torch.nn.functional.mse_loss(message.q, message.input_mean, reduction="none")
    by_group = gaps.unflatten(0, (groups, -1)).mean(1)
    return by_group / over_parts(message.v_q + message.input_variance)


@torch.no_grad()
def crowding_of_beams(message: Message, grid: Grid) -> Tensor:
    """A factor on v_q for each beam and user, [M, K, F], with a mean of about 1.

    The beams share one solve and so one v_q, but a beam with many users has more interference. Taken for
    signal, it would switch on every silent user whose map may lie there. The noise is the same in all.
    """
    assert grid.code_energy is not None
    surprise, chips = _surprise(message, len(message.q) // 2).sum(2) + 1e-12, len(grid.chips)
    by_beam = surprise.mean(1, keepdim=True)
    # A user is no interference to itself. Its first mode has most of its power, in one of N dimensions.
    of_first_mode = surprise.unflatten(1, (grid.modes, -1))[:, 0]
    of_others = (by_beam + (by_beam - of_first_mode) / max(chips - 1, 1)).relu()
    of_noise = message.noise_var * message.v_q.reciprocal().mean(dim=(0, 1, 2)) / (grid.code_energy + 1e-12)
    return 1 + MEASURED_SHARE * (1 - of_noise).relu() * (of_others / by_beam.mean(0) - 1)


class SharedVariance(EpSystem):
    """EP's problem at several antennas. Means are [2M, K, J, F], and variances [1, K, J, F]."""

    @classmethod
    def of(cls, observation: Any) -> Self:
        return cls(observation, shared_solve.shared_system(observation))

    @classmethod
    def with_chip_sites(cls, observation: Any) -> Self:
        return cls(
            observation, shared_solve.SharedWeights(observation, shared_solve.shared_system(observation))
        )

    @staticmethod
    def working_values(job: Job, hidden_units: int) -> int:
        return shared_solve.working_values(job) + 2 * hidden_units * job.frames * job.slots * job.users

    @staticmethod
    def before_any_layer(prior: Posterior) -> tuple[Tensor, StepControl]:
        v_q = torch.full_like(prior.mean[:1], NO_MESSAGE)
        return v_q, StepControl(torch.ones_like(v_q[0, 0]), torch.zeros_like(v_q[0, 0]))

    def next_noise(self, last: Tensor, error: Tensor, leverage: Tensor, parts: int) -> Tensor:
        """σ² falls by half at most. Ahead of the sites it would overshoot, and silent users fill the gap."""
        estimate, freedom = noise.from_lmmse_fit(self.observation, error, leverage, parts)
        return self.observation.noise_to_use(torch.maximum(estimate, last / 2), freedom)

    def checked(self, message: Message, posterior: Posterior, is_training: bool) -> Message:
        """The message with cavities that are no surer than y bears out.

        If the sites and σ² are right, a cavity's mean differs from its site's by their summed variances.
        Where it differs by more, every silent user looks a little active. Among many users that feeds on
        itself: they all switch on, and their estimates grow without bound. Too low an estimate of σ², sites
        that have shrunk ahead of the error, and learned factors below 1 can each start it.
        """
        rows, slots, _ = self.observation.y.shape
        chips, users, columns = rows // len(message.q), len(posterior.log_odds), message.q.shape[1]
        if users <= MANY_USERS * chips and columns <= MANY_COLUMNS * chips:
            return message
        with torch.set_grad_enabled(torch.is_grad_enabled() and not is_training):  # as for the step control
            surprise = _surprise(message).mean(dim=(0, 1, 2))
            excess = (surprise - 1 - CHANCE / (rows * slots) ** 0.5).relu()
            factor = torch.minimum(1 + 2 * excess, surprise.clamp_min(1))
        return message._replace(v_q=message.v_q * factor)


class FadingJob(Job):
    """The size of a receiver's call."""

    ep_system = SharedVariance


class PooledEp(ExpectationPropagation):
    """EP with one solve for all of a frame's pilots, and one for all of its data.

    A user's sites get their mean variance over those slots. Its channel is about as uncertain in each.
    """

    NAME = "pooled-ep"

    def working_values(self, job: Job) -> int:
        return super().working_values(job._replace(slots=min(job.slots, 4)) if job.antennas else job)

    def _groups(self, observation: Any) -> Sequence[int] | None:
        """How many slots in a row share each solve, if any do."""
        if observation.grid is None or not observation.grid.pilots or observation.by_slot is not None:
            return None
        return observation.grid.pilots, observation.y.shape[1] - observation.grid.pilots

    def prepare(self, observation: Any, parts: int) -> EpSystem:
        if groups := self._groups(observation):
            observation = observation._replace(slot_groups=groups)
        return super().prepare(observation, parts)

    def forward(self, system: EpSystem, last: Message, posterior: Posterior) -> Message:
        if groups := self._groups(system.observation):
            pooled = for_each_slot(group_means(posterior.variance, groups), groups)
            posterior = posterior._replace(variance=pooled)
        return super().forward(system, last, posterior)
