"""The kernel for the shared solve, in place of its `SharedSystem`. It has no gradients."""

from collections.abc import Sequence
from functools import lru_cache
from threading import get_ident
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from unrolled.detector.linear.lmmse import Cavities
from unrolled.kernels.loading import announcing
from unrolled.kernels.receiver.shared_solve import BLOCK, Work, run
from unrolled.kernels.simd.lanes import LANES
from unrolled.kernels.simd.matrix import LaneMatrix
from unrolled.receiver.observation import FadingObservation
from unrolled.receiver.shared_solve import SharedSystem, shared_system
from unrolled.receiver.shared_variance import SharedVariance

MANY_CHIPS = 40  # from here on, with at most half as many columns, PyTorch's solve over those is faster
MAX_CHIPS = 96  # its elimination is not blocked, so larger matrices go to LAPACK


def _padded(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class KernelSystem(NamedTuple):
    observation: FadingObservation
    groups: Sequence[int]
    codes: LaneMatrix

    def solve(self, mean: Tensor, variance: Tensor, noise_var: Tensor) -> Cavities:
        y, wants_error = self.observation.y, self.observation.tracks_noise
        return _run(self.codes, self.groups, y, mean, variance, noise_var, wants_error)


def system_of(observation: FadingObservation) -> KernelSystem | SharedSystem:
    """What the solves of all layers share: the kernel's, or the modules' where the kernel does not suit."""
    matrix = observation.matrix.unflatten(1, (2, -1)).chunk(2, dim=3)[0].transpose(1, 2)
    sets, chips, _, users = matrix.shape
    if observation.by_slot is not None or chips > MAX_CHIPS or chips >= max(MANY_CHIPS, 2 * users):
        return shared_system(observation)
    codes = LaneMatrix(2 * sets * _padded(chips, BLOCK), _padded(users, LANES) // LANES, matrix.numpy().dtype)
    torch.from_numpy(codes.values).view(sets, -1, 2, codes.columns * LANES)[:, :chips, :, :users] = matrix
    return KernelSystem(observation, observation.slot_groups or [1] * observation.y.shape[1], codes)


@lru_cache(maxsize=16)
def _workspace(chips: int, users: int, antennas: int, slots: int, dtype: np.dtype, thread: int) -> Work:
    """Each thread has its own. The padding is users and chips without a code."""
    chips, rows, columns = (
        _padded(chips, BLOCK),
        _padded(antennas * slots, BLOCK),
        _padded(users, LANES) // LANES,
    )
    matrices = [
        LaneMatrix(count, columns, dtype) for count in (2 * rows, 2 * rows, 2 * chips, 2, slots, slots, slots)
    ]
    matrices.append(LaneMatrix(2 * chips, _padded(chips, LANES) // LANES, dtype))
    shapes = (chips, rows), (rows, chips), (chips, chips), (chips, chips)
    work = Work(*matrices, *(np.zeros(shape, np.result_type(dtype, 1j)) for shape in shapes))  # type: ignore[arg-type]
    work.variance[:] = 1
    return work


def _run(
    codes: LaneMatrix,
    groups: Sequence[int],
    y: Tensor,
    mean: Tensor,
    variance: Tensor,
    noise_var: Tensor,
    wants_error: bool,
) -> Cavities:
    (parts, users, slots, frames), y = mean.shape, y.unflatten(0, (len(mean) // 2, 2, -1))
    q, v_q, error = (
        mean.new_empty(mean.shape),
        mean.new_empty(variance.shape),
        mean.new_empty(frames * wants_error),
    )
    *given, own_y, noise = (values.contiguous().numpy() for values in (mean, variance, y, noise_var))
    work = _workspace(y.shape[2], users, parts // 2, slots, noise.dtype, get_ident())
    run(codes, work, np.array(groups), tuple(given), own_y, noise, (q.numpy(), v_q.numpy()), error.numpy())
    return Cavities(q, v_q, error if wants_error else None)


class SharedVarianceByKernel(SharedVariance):
    @classmethod
    def of(cls, observation: Any) -> Self:
        return cls(observation, system_of(observation))


def loaded(dtype: torch.dtype) -> type[SharedVarianceByKernel]:
    """EP's system with the kernel, once that is compiled or read from its cache."""
    nothing = torch.empty(2, 1, 1, 0, dtype=dtype)
    with announcing("the receivers' solve", seconds=5):
        _run(
            LaneMatrix(0, 0, nothing.numpy().dtype),
            [1],
            nothing[:, 0],
            nothing,
            nothing[:1],
            nothing[0, 0, 0],
            False,
        )
    return SharedVarianceByKernel
