"""The `Backend` for a built-in detector that runs as modules."""

from dataclasses import replace
from importlib import import_module

import torch

from unrolled.detector.backend import Backend
from unrolled.detector.linear.ep import ExpectationPropagation
from unrolled.detector.slabs.joint import JointSlab
from unrolled.detector.stack import UnrolledDetector
from unrolled.kernels.early_stopping import not_surely_silent, unroll_with_early_stopping
from unrolled.kernels.loading import try_compiled


def has_blas() -> bool:
    return bool(try_compiled(lambda: import_module("unrolled.kernels.blas").is_available()))


def for_a_large_channel() -> Backend:
    """EP's solves by BLAS."""
    return Backend(
        dense_solvers=import_module("unrolled.kernels.triangular").BY_TRIANGLES if has_blas() else None
    )


def _receiver_kernels(receiver: UnrolledDetector, dtype: torch.dtype) -> Backend:
    first, system, slab = receiver.layers[0], None, None
    if isinstance(first.linear, ExpectationPropagation):
        system = import_module("unrolled.kernels.receiver.solve_backend").loaded(dtype)
    if isinstance(first.slab, JointSlab):
        slab = import_module("unrolled.kernels.receiver.joint_backend").JointKernel(first.slab, dtype)
    return Backend(shared_system=system, joint_slab=slab)


def for_a_receiver(receiver: UnrolledDetector, dtype: torch.dtype | None, stops_early: bool) -> Backend:
    """With kernels in this precision, or with none."""
    kernels = None if dtype is None else try_compiled(lambda: _receiver_kernels(receiver, dtype))
    backend = kernels or Backend()
    return (
        replace(backend, unroll=unroll_with_early_stopping, in_doubt=not_surely_silent)
        if stops_early
        else backend
    )
