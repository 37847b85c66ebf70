"""EP with one solve for all of a frame's pilots, and one for all of its data."""

import torch
from torch import Tensor

from unrolled.detector.base import Job
from unrolled.detector.linear.ep import EpSystem, ExpectationPropagation
from unrolled.detector.linear.shared_solve import SharedSystem, shared_cavities
from unrolled.detector.observation import Observation
from unrolled.detector.state import Message, Posterior


def _groups(observation: Observation, slots: int) -> list[int]:
    """How many slots share each solve."""
    pilots = observation.grid.pilots if observation.grid and observation.by_slot is None else 0
    return [pilots, slots - pilots] if pilots else [1] * slots


class PooledEp(ExpectationPropagation):
    """A user's sites get their mean variance over those slots. Its channel is about as uncertain in each."""

    NAME = "pooled-ep"

    def working_values(self, job: Job) -> int:
        return super().working_values(job._replace(slots=min(job.slots, 4)) if job.antennas else job)

    def _pooled(self, values: Tensor, system: EpSystem) -> Tensor:
        groups = values.split(_groups(system.observation, values.shape[-2]), dim=-2)
        return torch.cat([group.mean(-2, keepdim=True).expand_as(group) for group in groups], dim=-2)

    def _cavities(
        self, system: EpSystem, mean: Tensor, variance: Tensor, noise_var: Tensor
    ) -> tuple[Tensor, Tensor]:
        if (
            not isinstance(system.linear, SharedSystem)
            or len(_groups(system.observation, mean.shape[2])) == mean.shape[2]
        ):
            return super()._cavities(system, mean, variance, noise_var)
        sizes, found = _groups(system.observation, mean.shape[2]), []
        for y, own_mean, own_variance in zip(
            system.linear.y.split(sizes, 2), mean.split(sizes, 2), variance.split(sizes, 2), strict=True
        ):
            # To the solve, the group's slots are more antennas of one slot.
            as_antennas = own_mean.movedim(2, 0).flatten(0, 1)[:, :, None]
            own = system.linear._replace(y=y.flatten(2, 3)[:, :, None])
            shift, v_q = shared_cavities(own, as_antennas, own_variance.mean(2, keepdim=True), noise_var)
            found.append(
                (shift[:, :, 0].unflatten(0, (-1, len(mean))).movedim(0, 2), v_q.expand_as(own_variance))
            )
        shift, v_q = (torch.cat(values, dim=2) for values in zip(*found, strict=True))
        return shift, v_q

    def forward(self, system: EpSystem, last: Message, posterior: Posterior) -> Message:
        pooled = posterior._replace(variance=self._pooled(posterior.variance, system))
        return super().forward(system, last, pooled)
