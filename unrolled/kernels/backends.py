"""Faster ways to do the heaviest steps of a built-in detector that runs as modules.

They replace methods on a copy of the detector, so the modules need not know of them.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import torch

from unrolled.detector.linear.ep import ExpectationPropagation
from unrolled.detector.linear.systems import EpSystem
from unrolled.detector.stack import UnrolledDetector
from unrolled.detector.state import State
from unrolled.kernels.early_stopping import not_surely_silent, unroll_with_early_stopping
from unrolled.kernels.loading import try_compiled
from unrolled.receiver.slabs.joint import JointSlab


class Backend(NamedTuple):
    """Each step gives what the modules give, without gradients. Where one is None, the modules do it.

    Attributes:
        ep_system: In place of the one that EP would take.
        joint_slab: A `JointKernel`.
        unroll: In place of `UnrolledDetector.unroll`, of which only the last two states are read.
        users_to_weigh: In place of the method of that name in the slab for pilots.
    """

    ep_system: type[EpSystem] | None = None
    joint_slab: Any = None
    unroll: Callable[..., Iterator[State]] | None = None
    users_to_weigh: Callable[..., torch.Tensor] | None = None

    @property
    def has_kernels(self) -> bool:
        """Whether it holds a second copy of any of the maths."""
        return self.ep_system is not None or self.joint_slab is not None

    def for_an_audit(self) -> "Backend":
        """The same without its shortcuts, which are meant to change the result."""
        return self._replace(unroll=self.unroll and _unroll_without_stopping, users_to_weigh=None)

    def applied_to(self, detector: UnrolledDetector) -> UnrolledDetector:
        """A copy of the detector that takes these steps. It shares the weights, wherever they move."""
        shared = *detector.parameters(), *detector.buffers(), detector.training_record
        fast = deepcopy(detector, {id(member): member for member in shared})
        slab = fast.layers[0].slab
        if self.ep_system is not None:
            for layer in fast.layers:
                vars(layer.linear)["_system_class"] = lambda _: self.ep_system
        if self.joint_slab is not None:
            vars(slab).update({name: getattr(self.joint_slab, name) for name in self.joint_slab.METHODS})
        if self.users_to_weigh is not None:
            vars(slab)["_users_to_weigh"] = self.users_to_weigh
        if self.unroll is not None:
            vars(fast)["unroll"] = partial(self.unroll, fast)
        return fast


_unroll_without_stopping = partial(unroll_with_early_stopping, may_stop=False)


def has_blas() -> bool:
    return bool(try_compiled(lambda: import_module("unrolled.kernels.blas").is_available()))


def for_a_large_channel() -> Backend:
    """The backend that does EP's solves by BLAS."""
    return Backend(import_module("unrolled.kernels.triangular").ByTriangles) if has_blas() else Backend()


def _receiver_kernels(receiver: UnrolledDetector, dtype: torch.dtype) -> Backend:
    first, system, slab = receiver.layers[0], None, None
    if isinstance(first.linear, ExpectationPropagation):
        system = import_module("unrolled.kernels.receiver.solve_backend").loaded(dtype)
    if isinstance(first.slab, JointSlab):
        slab = import_module("unrolled.kernels.receiver.joint_backend").JointKernel(first.slab, dtype)
    return Backend(system, slab)


def for_a_receiver(receiver: UnrolledDetector, dtype: torch.dtype | None, stops_early: bool) -> Backend:
    """A receiver's backend, with kernels in this precision, or with none."""
    kernels = None if dtype is None else try_compiled(lambda: _receiver_kernels(receiver, dtype))
    backend = kernels or Backend()
    if stops_early:
        return backend._replace(unroll=unroll_with_early_stopping, users_to_weigh=not_surely_silent)
    return backend
