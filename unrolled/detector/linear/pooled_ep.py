"""EP with one solve for all of a frame's pilots, and one for all of its data."""

from unrolled.detector.base import Job
from unrolled.detector.linear.ep import ExpectationPropagation
from unrolled.detector.linear.shared_solve import for_each_slot, group_means
from unrolled.detector.linear.systems import EpSystem, system_of
from unrolled.detector.observation import Observation
from unrolled.detector.state import Message, Posterior


class PooledEp(ExpectationPropagation):
    """A user's sites get their mean variance over those slots. Its channel is about as uncertain in each."""

    NAME = "pooled-ep"

    def working_values(self, job: Job) -> int:
        return super().working_values(job._replace(slots=min(job.slots, 4)) if job.antennas else job)

    def prepare(self, observation: Observation, parts: int) -> EpSystem:
        pilots = observation.grid.pilots if observation.grid and observation.by_slot is None else 0
        return system_of(observation, [pilots, observation.y.shape[1] - pilots] if pilots else None)

    def forward(self, system: EpSystem, last: Message, posterior: Posterior) -> Message:
        if groups := system.groups:
            posterior = posterior._replace(
                variance=for_each_slot(group_means(posterior.variance, groups), groups)
            )
        return super().forward(system, last, posterior)
