"""EP's large solves by symmetric and triangular products, which PyTorch lacks: half the work or less."""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unrolled.common.chunks import split_in_threads
from unrolled.detector.linear.lmmse import linear_system
from unrolled.detector.linear.systems import EpSystem
from unrolled.detector.observation import Observation
from unrolled.detector.stack import OVERFLOW_MESSAGE
from unrolled.kernels.blas import one_thread_each, routine

Pair = tuple[np.ndarray, np.ndarray]


def _invert_factor(matrix: np.ndarray) -> None:
    """From the lower triangle of LLᵀ to that of L⁻¹, in Fortran's order."""
    size, status = len(matrix), np.zeros(1, np.intc)
    routine("potrf", matrix.dtype)(b"L", size, matrix, size, status)
    if status[0]:
        raise FloatingPointError(OVERFLOW_MESSAGE)
    routine("trtri", matrix.dtype)(b"L", b"N", size, matrix, size, status)


def _solve_one(gram: np.ndarray, work: np.ndarray, ridge: np.ndarray, target: np.ndarray) -> Pair:
    """`gram` is an upper triangle, which Fortran reads as the lower one."""
    np.copyto(work, gram)
    work.flat[:: len(work) + 1] += ridge
    half = work.T
    _invert_factor(half)
    return np.einsum("rm,rm->m", half, half), (half @ target) @ half


def _project_one(
    matrix: np.ndarray, white: np.ndarray, error: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> Pair:
    """With B = A·√variance and C = BBᵀ + noise·I = LLᵀ, it leaves L⁻¹B in `white`."""
    (rows, columns), dtype, deviation = matrix.shape, matrix.dtype, np.sqrt(variance)
    np.multiply(matrix, deviation, out=white)  # which Fortran reads as Bᵀ
    factor = np.zeros((rows, rows), dtype, order="F")
    routine("syrk", dtype)(b"L", b"T", rows, columns, 1.0, white, columns, 0.0, factor, rows)
    factor.flat[:: rows + 1] += noise
    _invert_factor(factor)
    routine("trmm", dtype)(b"R", b"L", b"T", b"N", columns, rows, 1.0, factor, rows, white, columns)
    return np.einsum("rm,rm->m", white, white) / variance, (factor @ error) @ white / deviation


def _for_each_solve(
    solve_one: Callable[..., Pair], matrix: Tensor, *vectors: Tensor
) -> tuple[Tensor, Tensor]:
    """From matrices [G, ·, U] and vectors [S, G, ·] to two results [S, G, U]."""
    matrices, arrays = matrix.contiguous().numpy(), [values.numpy() for values in vectors]
    solves, groups = vectors[0].shape[:2]
    results = np.empty((2, solves, groups, matrix.shape[2]), matrices.dtype)

    def run(begin: int, end: int) -> None:
        work = np.empty_like(matrices[0])
        for index in range(begin, end):
            group, solve = divmod(index, solves)  # a matrix stays in cache for all its solves
            own = (values[solve, group] for values in arrays)
            results[:, solve, group] = solve_one(matrices[group], work, *own)

    with one_thread_each():
        split_in_threads(run, solves * groups)
    return torch.from_numpy(results[0]), torch.from_numpy(results[1])


def _ridge_solve(gram: Tensor, ridge: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    triangles = gram[:, :, 0].movedim(-1, 0).triu()
    diagonal, solution = _for_each_solve(_solve_one, triangles, ridge.movedim(0, -1), target.movedim(0, -1))
    return diagonal.movedim(-1, 0), solution.movedim(-1, 0)


class ByTriangles(EpSystem):
    """EP's system with these solves. They have no gradients."""

    @classmethod
    def of(cls, observation: Observation) -> Self:
        project = partial(_for_each_solve, _project_one)
        return cls(
            observation, linear_system(observation)._replace(ridge_solve=_ridge_solve, project=project)
        )
