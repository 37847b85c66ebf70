"""Inverses of positive-definite matrices, and their gradients without differentiating a factorisation."""

from typing import Any

import torch
from torch import Tensor

from unrolled.common.devices import is_limited
from unrolled.common.tensors import without_autocast
from unrolled.detector.observation import is_fused

MAX_ELIMINATED, MIN_ELIMINATED_BATCH = 64, 128  # where a few vector operations beat a LAPACK call for each
MIN_LARGE = 96  # from this size on, it pays to skip the zeros of a triangle


def _inverse(matrix: Tensor) -> Tensor:
    """The inverses of matrices [..., n, n]."""
    if matrix.is_complex() and is_limited(matrix.device):  # in real form, [[A, −B], [B, A]]
        real, imag = matrix.real, matrix.imag
        whole = _inverse(torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2))
        return torch.complex(*whole.chunk(2, dim=-1)[0].chunk(2, dim=-2))
    factor = torch.linalg.cholesky_ex(matrix).L
    if matrix.shape[-1] >= MIN_LARGE and matrix.is_cpu:
        return torch.cholesky_inverse(factor)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=False)
    return half.mH @ half


def _eliminated(gram: Tensor, ridge: Tensor, target: Tensor) -> Tensor:
    """Σ = (gram + diag(ridge))⁻¹ and, as a last column, Σ·target: [n, n + 1, S, G].

    It is Gauss-Jordan in place, where each step works on all matrices at once.
    """
    matrix = torch.cat([gram.expand(len(ridge), *ridge.shape), target[:, None]], dim=1)
    diagonal = matrix.diagonal().movedim(-1, 0).add_(ridge)
    multiples = torch.empty_like(matrix[:, :1])
    for row, column, pivot in zip(matrix, matrix.split(1, dim=1), diagonal, strict=False):
        multiples.copy_(column)
        factor = pivot.reciprocal()
        column.zero_()
        pivot.fill_(1)
        scaled = row * factor
        matrix.addcmul_(multiples, scaled, value=-1)
        row.copy_(scaled)
    return matrix


# `torch.compile` would turn each step in place into a copy, so it gets the whole as one operation.
_eliminated_at_once = torch.library.custom_op("unrolled::eliminated", _eliminated, mutates_args=())
_eliminated_at_once.register_fake(
    lambda gram, ridge, _: ridge.new_empty(len(ridge), len(ridge) + 1, *ridge.shape[1:])
)


class _PositiveInverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        inverse = _inverse(matrix)
        ctx.save_for_backward(inverse)
        return inverse

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (inverse,) = ctx.saved_tensors
        with without_autocast(inverse.device):
            return -inverse @ gradient @ inverse


def positive_inverse(matrix: Tensor) -> Tensor:
    """The inverses of positive definite matrices [..., n, n], real or complex."""
    return _PositiveInverse.apply(matrix)


def _batch_first(matrix: Tensor) -> Tensor:
    return matrix.movedim((0, 1), (-2, -1))


def _batch_last(matrix: Tensor) -> Tensor:
    return matrix.movedim((-2, -1), (0, 1))


class _RidgeSolve(torch.autograd.Function):
    """A ridge solve.

    Its gradient for the ridge and the target costs n², where the whole inverse's costs n³.
    """

    @staticmethod
    def forward(ctx: Any, gram: Tensor, ridge: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # A graph takes any batch size, and an exported one must load without our own operation.
        are_many = is_fused() if torch.compiler.is_compiling() else ridge[0].numel() >= MIN_ELIMINATED_BATCH
        if len(ridge) <= MAX_ELIMINATED and are_many:
            both = (_eliminated_at_once if torch.compiler.is_compiling() else _eliminated)(
                gram, ridge, target
            )
            inverse, solution = both[:, :-1], both[:, -1].clone()
        else:
            inverse = _batch_last(_inverse(_batch_first(gram) + torch.diag_embed(ridge.movedim(0, -1))))
            solution = (inverse * target).sum(1)
        ctx.save_for_backward(inverse, solution)
        ctx.set_materialize_grads(False)
        ctx.gram_shape = gram.shape
        return inverse.diagonal().movedim(-1, 0).clone(), solution, inverse

    @staticmethod
    def backward(ctx: Any, of_diagonal: Any, of_solution: Any, of_inverse: Any) -> tuple[Any, Tensor, Tensor]:
        inverse, solution = ctx.saved_tensors
        of_diagonal, of_solution = (
            torch.zeros_like(solution) if given is None else given for given in (of_diagonal, of_solution)
        )
        terms = inverse * of_solution
        of_target = terms.sum(1)
        # The inverse is an output only for the sake of second derivatives, which compiled code does not have.
        is_first_derivative = of_inverse is None or torch.compiler.is_compiling()
        if is_first_derivative and not ctx.needs_input_grad[0]:
            # Unless a graph holds them, the terms' memory serves again while it is in the cache.
            terms = torch.mul(inverse, of_diagonal, out=None if torch.is_grad_enabled() else terms)
            return None, -terms.mul_(inverse).sum(1) - of_target * solution, of_target
        whole, of_whole = _batch_first(inverse).contiguous(), torch.diag_embed(of_diagonal.movedim(0, -1))
        if not is_first_derivative:
            of_whole = of_whole + _batch_first(of_inverse)
        with without_autocast(inverse.device):
            of_matrix = -_batch_last(whole @ of_whole @ whole)
        of_matrix = of_matrix - of_target[:, None] * solution
        return of_matrix.sum_to_size(ctx.gram_shape), of_matrix.diagonal().movedim(-1, 0), of_target


def ridge_solve(gram: Tensor, ridge: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The diagonal of Σ = (gram + diag(ridge))⁻¹, and Σ·target.

    `gram` is [n, n, 1, G], and all else [n, S, G].
    """
    return _RidgeSolve.apply(gram, ridge, target)[:2]
