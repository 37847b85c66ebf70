"""Faster stand-ins for the hot spots of a stock detector that runs as modules."""

from functools import partial
from importlib import import_module

import torch

from unrolled.common.copying import copied
from unrolled.detector.linear.ep import ExpectationPropagation
from unrolled.detector.slabs.joint import JointSlab
from unrolled.detector.stack import UnrolledDetector
from unrolled.kernels.loading import try_compiled
from unrolled.kernels.settling import unroll_until_settled


def has_blas() -> bool:
    return bool(try_compiled(lambda: import_module("unrolled.kernels.blas").is_available()))


def with_triangular_solves(stock: UnrolledDetector) -> UnrolledDetector:
    """A copy whose EP stages use BLAS, for a large known channel."""
    from unrolled.kernels.triangular import BY_TRIANGLES

    detector = copied(stock)
    for layer in detector.layers:
        layer.linear._solvers = BY_TRIANGLES  # type: ignore[assignment]
    return detector


def _put_in_kernels(receiver: UnrolledDetector, dtype: torch.dtype) -> None:
    first = receiver.layers[0]
    if isinstance(first.linear, ExpectationPropagation):
        import_module("unrolled.kernels.solve_runner").fuse(
            [layer.linear for layer in receiver.layers], dtype
        )
    if isinstance(first.slab, JointSlab):
        slab = import_module("unrolled.kernels.joint_runner").FusedJointSlab(first.slab).loaded(dtype)
        for layer in receiver.layers:
            layer.slab = slab


def faster_receiver(stock: UnrolledDetector, dtype: torch.dtype | None, settle: bool) -> UnrolledDetector:
    """A copy with kernels in this precision, or with none."""
    receiver = copied(stock)
    if dtype is not None:
        try_compiled(partial(_put_in_kernels, receiver, dtype))
    if settle:
        receiver.unroll = partial(unroll_until_settled, receiver)  # type: ignore[method-assign]
    return receiver
