"""EP's linear system. Over a known channel each real part has a variance of its own. Antennas share one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from unrolled.detector.base import Job
from unrolled.detector.linear import lmmse, shared_solve
from unrolled.detector.observation import Observation


class EpSystem(NamedTuple):
    observation: Observation
    linear: Any  # its `solve` goes from the sites and σ² to the `Cavities`
    groups: Sequence[int] | None = None  # how many slots in a row share each solve, if any do


def system_of(observation: Observation, groups: Sequence[int] | None = None) -> EpSystem:
    if not observation.antennas:
        return EpSystem(observation, lmmse.linear_system(observation))
    build = observation.backend.shared_system or shared_solve.shared_system
    return EpSystem(observation, build(observation, groups), groups)


def with_a_variance(observation: Observation, mean: Tensor) -> Tensor:
    """Those parts of the mean [D, K, J, F] that have a variance of their own."""
    return mean[:1] if observation.antennas else mean


def working_values(job: Job, hidden_units: int) -> int:
    """Of the solve, and of a correction with so many units for each variance."""
    solve, parts = (shared_solve, 1) if job.antennas else (lmmse, job.parts)
    return int(solve.working_values(job)) + 2 * hidden_units * job.frames * job.slots * parts * job.users
