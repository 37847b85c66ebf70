"""Faster ways to do a stack's heaviest steps. `accelerate` gives them to its copy of the stack."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Backend:
    """Each gives what the modules give, without gradients. Where one is None, the modules do that step.

    Attributes:
        dense_solvers: In place of `lmmse.PLAIN`.
        shared_system: In place of `shared_solve.shared_system`.
        joint_slab: Has the three methods that `JointSlab._worker` names.
        unroll: In place of `UnrolledDetector.unroll`, where only the last two states are read.
        in_doubt: Picks the users whom the slab for pilots must still weigh under a prior's mixture.
    """

    dense_solvers: Any = None
    shared_system: Callable[..., Any] | None = None
    joint_slab: Any = None
    unroll: Callable[..., Any] | None = None
    in_doubt: Callable[..., Any] | None = None

    @property
    def has_kernels(self) -> bool:
        """Whether it holds a second copy of any of the maths."""
        return any(step is not None for step in (self.dense_solvers, self.shared_system, self.joint_slab))


MODULES = Backend()
