"""EP with one solve for all of a frame's pilots, and one for all of its data."""

from unrolled.detector.base import Job
from unrolled.detector.linear.ep import EpSystem, ExpectationPropagation
from unrolled.detector.linear.shared_solve import SharedSystem, for_each_slot, group_means
from unrolled.detector.observation import Observation
from unrolled.detector.state import Message, Posterior


class PooledEp(ExpectationPropagation):
    """A user's sites get their mean variance over those slots. Its channel is about as uncertain in each."""

    NAME = "pooled-ep"

    def working_values(self, job: Job) -> int:
        return super().working_values(job._replace(slots=min(job.slots, 4)) if job.antennas else job)

    def prepare(self, observation: Observation, parts: int) -> EpSystem:
        pilots = observation.grid.pilots if observation.grid and observation.by_slot is None else 0
        if not pilots:
            return super().prepare(observation, parts)
        return EpSystem(
            observation, self._shared_system(observation, [pilots, observation.y.shape[1] - pilots])
        )

    def forward(self, system: EpSystem, last: Message, posterior: Posterior) -> Message:
        if isinstance(system.linear, SharedSystem):
            groups = system.linear.groups
            posterior = posterior._replace(
                variance=for_each_slot(group_means(posterior.variance, groups), groups)
            )
        return super().forward(system, last, posterior)
