"""EP's solve over many chips by symmetric and triangular products, which PyTorch lacks: half the work."""

import numpy as np
import torch
from torch import Tensor

from unrolled.detector.stack import OVERFLOW_MESSAGE
from unrolled.kernels.blas import one_thread_each, routine
from unrolled.threads import split_in_threads


def _project_one(
    matrix: np.ndarray, error: np.ndarray, variance: np.ndarray, noise: float, white: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With B = A·√variance and C = BBᵀ + noise·I = LLᵀ, it leaves L⁻¹B in `white`."""
    (rows, columns), dtype, deviation = matrix.shape, matrix.dtype, np.sqrt(variance)
    np.multiply(matrix, deviation, out=white)  # which Fortran reads as Bᵀ
    factor, status = np.zeros((rows, rows), dtype, order="F"), np.zeros(1, np.intc)
    routine("syrk", dtype)(b"L", b"T", rows, columns, 1.0, white, columns, 0.0, factor, rows)
    factor.flat[:: rows + 1] += noise
    routine("potrf", dtype)(b"L", rows, factor, rows, status)
    if status[0]:
        raise FloatingPointError(OVERFLOW_MESSAGE)
    routine("trtri", dtype)(b"L", b"N", rows, factor, rows, status)
    routine("trmm", dtype)(b"R", b"L", b"T", b"N", columns, rows, 1.0, factor, rows, white, columns)
    return np.einsum("rm,rm->m", white, white) / variance, (factor @ error) @ white / deviation


def project_by_triangles(
    matrix: Tensor, error: Tensor, variance: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """As `detector.lmmse.project`, without gradients."""
    solves, groups, _ = error.shape
    matrices, errors, variances, noises = (values.numpy() for values in (matrix, error, variance, noise))
    gain, matched = np.empty_like(variances), np.empty_like(variances)

    def run(begin: int, end: int) -> None:
        white = np.empty(matrices.shape[1:], matrices.dtype)
        for index in range(begin, end):
            group, solve = divmod(index, solves)  # an H stays in cache for all its solves
            own = solve, group
            gain[own], matched[own] = _project_one(
                matrices[group], errors[own], variances[own], noises[own].item(), white
            )

    with one_thread_each():
        split_in_threads(run, solves * groups)
    return torch.from_numpy(gain), torch.from_numpy(matched)
