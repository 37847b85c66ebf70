"""What EP works on, apart from its own equations: the solve, the first sites, and the estimate of σ²."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unrolled.detector.base import Job
from unrolled.detector.linear import lmmse, noise
from unrolled.detector.linear.chip_sites import WeightedSystem
from unrolled.detector.linear.guards import NO_MESSAGE
from unrolled.detector.observation import Observation
from unrolled.detector.state import Message, Posterior


class FullSteps(NamedTuple):
    """The pace of EP's damping, which its messages carry as their `residual`. This one changes no step."""

    def updated(self, last: Message, variance: Tensor, is_training: bool) -> Self:
        return self

    def applied(self, step: Tensor) -> Tensor:
        return step


class EpSystem(NamedTuple):
    """EP's problem, in which each real part of a symbol has a site of its own.

    An observation of another kind names a subclass as its `ep_system`. So every EP stage serves that kind
    too, a user's subclass included.
    """

    observation: Observation
    linear: Any  # its `solve` goes from the sites and σ² to the `Cavities`

    @classmethod
    def of(cls, observation: Observation) -> Self:
        return cls(observation, lmmse.linear_system(observation))

    @classmethod
    def with_chip_sites(cls, observation: Observation) -> Self:
        """The problem for noise that is not Gaussian. Its `solve` takes the chips' sites in place of σ²."""
        return cls(observation, WeightedSystem.of(observation))

    @staticmethod
    def working_values(job: Job, hidden_units: int) -> int:
        """How many numbers the solve holds, and a correction with so many units for each site."""
        return lmmse.working_values(job) + 2 * hidden_units * job.frames * job.slots * job.parts * job.users

    @staticmethod
    def before_any_layer(prior: Posterior) -> tuple[Tensor, Any]:
        """The variance of cavities that say nothing, and the first pace."""
        return torch.full_like(prior.mean, NO_MESSAGE), FullSteps()

    def next_noise(self, last: Tensor, error: Tensor, leverage: Tensor, parts: int) -> Tensor:
        """σ² for the next layer, [F], from the `last` one and from what the fit leaves of y."""
        return self.observation.noise_to_use(*noise.from_lmmse_fit(self.observation, error, leverage, parts))

    def checked(self, message: Message, posterior: Posterior, is_training: bool) -> Message:
        """The message as the slab gets it."""
        return message
