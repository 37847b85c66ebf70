"""A joint slab for training, whose sites and their gradient come from kernels."""

from collections.abc import Sequence
from threading import get_ident
from typing import Any, Self

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from unrolled.detector.slabs.joint import JointBeliefs, JointSlab, Slots
from unrolled.detector.state import Message
from unrolled.kernels.grid import Grid
from unrolled.kernels.joint_runner import (
    FusedJointSlab,
    Sizes,
    as_arrays,
    kernel_inputs,
    with_sites,
    workspace,
)
from unrolled.kernels.loading import announcing
from unrolled.kernels.site_gradients import run


def _gradients(slab: JointSlab, sizes: Sizes, given: Sequence[Tensor]) -> list[Tensor]:
    """Those of q, v and the floor, from the kernel's inputs and the sites' gradients."""
    (_, users, _, frames), arrays = given[0].shape, as_arrays(given)
    work, back = (workspace(slab, sizes, arrays[0].dtype, (get_ident(), use))[0] for use in ("work", "back"))
    history = Grid(slab.REFINEMENTS * (work.site.rows + sizes.modes), sizes.slots, arrays[0].dtype)
    found = [given[0].new_empty(own.rows, users, own.columns, frames) for own in (work.q, work.v, work.floor)]
    run(work, back, history, arrays, as_arrays(found), slab.REFINEMENTS)
    return found


class _Sites(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slab: FusedJointSlab, sizes: Sizes, *given: Tensor) -> tuple[Tensor, Tensor]:
        ctx.slab, ctx.sizes = slab, sizes
        ctx.save_for_backward(*given)
        _, information, precision, *_ = slab.run(given, sizes, sites_only=True)
        return information, precision

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *of_sites: Tensor) -> tuple[Tensor | None, ...]:
        of_q, of_v, of_floor = _gradients(ctx.slab, ctx.sizes, [*ctx.saved_tensors, *of_sites])
        return None, None, of_q, of_v, None, None, of_floor


class TrainingJointSlab(JointSlab):
    """It shares the parameters of the `slab` that it stands in for."""

    def __init__(self, slab: JointSlab) -> None:
        super().__init__(slab.constellation.spec)
        self.gains, self.fused = slab.gains, FusedJointSlab(slab)
        self.REFINEMENTS = slab.REFINEMENTS

    def loaded(self, dtype: torch.dtype) -> Self:
        """Itself, once the kernels are compiled or read from their cache."""
        self.fused.loaded(dtype)
        with announcing("the receivers' gradient", seconds=10):
            _gradients(self.fused, Sizes(1, 1, 1, 2, 1, False), [torch.empty(0, 0, 0, 0, dtype=dtype)] * 7)
        return self

    def _slots(self, message: Message, beliefs: JointBeliefs) -> Slots:
        (q, v, time, prior, floor), sizes = kernel_inputs(message, beliefs)
        if time.requires_grad or prior.requires_grad:  # the kernel takes both as fixed
            slots: Slots = super()._slots(message, beliefs)
            return slots
        return with_sites(message, beliefs, *_Sites.apply(self.fused, sizes, q, v, time, prior, floor))
