"""Counting the real floating-point operations (FLOPs) of all that PyTorch runs.

PyTorch's own counter knows products and convolutions only. A solve counts as its textbook cost (Golub and Van
Loan, "Matrix Computations"). Any other arithmetic counts once for each number, also an exponential.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.flop_counter import flop_registry

PRODUCTS = {"mm", "bmm", "mv", "dot", "vdot", "addmm", "baddbmm", "addmv"}
# For one real matrix of m ≥ n rows and columns, and r right-hand sides.
FACTORISATIONS: dict[str, Callable[[int, int, int], float]] = {
    "linalg_cholesky_ex": lambda m, n, r: n**3 / 3,
    "cholesky_inverse": lambda m, n, r: 2 * n**3 / 3,
    "cholesky_solve": lambda m, n, r: 2 * n**2 * r,
    "linalg_solve_triangular": lambda m, n, r: n**2 * r,
    "linalg_lu_factor_ex": lambda m, n, r: 2 * n**3 / 3,
    "linalg_lu_solve": lambda m, n, r: 2 * n**2 * r,
    "linalg_solve_ex": lambda m, n, r: 2 * n**3 / 3 + 2 * n**2 * r,
    "linalg_inv_ex": lambda m, n, r: 2 * n**3,
    "linalg_slogdet": lambda m, n, r: 2 * n**3 / 3,
    "linalg_det": lambda m, n, r: 2 * n**3 / 3,
    "linalg_eigh": lambda m, n, r: 9 * n**3,
    "linalg_qr": lambda m, n, r: 4 * m * n**2 - 4 * n**3 / 3,
    "linalg_lstsq": lambda m, n, r: 2 * m * n**2 - 2 * n**3 / 3 + 4 * m * n * r,
    "linalg_svd": lambda m, n, r: 14 * m * n**2 + 8 * n**3,
    "linalg_pinv": lambda m, n, r: 16 * m * n**2 + 8 * n**3,
}
REDUCTIONS = {"sum", "mean", "prod", "cumsum", "amax", "amin", "aminmax", "max", "min", "argmax", "argmin"}
SORTS = {"sort", "topk", "median", "kthvalue"}
SEVERAL_STEPS = {"addcmul": 2, "addcdiv": 2, "lerp": 3, "mse_loss": 2}
# These add, or otherwise combine, each number of their source into its place.
SCATTERED = {"index_add", "index_reduce", "scatter_add", "scatter_reduce"}
# These only make, move or check numbers. Whole names, so that no arithmetic passes for one of them.
NO_ARITHMETIC = {
    *("clone", "copy", "to_copy", "cat", "stack", "flip", "roll", "repeat", "repeat_interleave", "complex"),
    *("index", "index_select", "index_put", "index_put_impl", "index_copy", "index_fill", "gather", "take"),
    *("scatter", "select_scatter", "slice_scatter", "masked_fill", "masked_select", "masked_scatter", "put"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full", "empty", "empty_like", "zero"),
    *("zeros", "zeros_like", "ones", "ones_like", "full", "full_like", "fill", "eye", "arange", "set"),
    *(
        "scalar_tensor",
        "lift_fresh",
        "unsafe_view",
        "unsafe_split",
        "unsafe_index",
        "diag_embed",
        "tril",
        "triu",
    ),
    *("constant_pad_nd", "nonzero", "local_scalar_dense", "equal", "linalg_check_errors", "assert_async"),
    *(
        "conj_physical",
        "all",
        "any",
        "squeeze",
        "unsqueeze",
        "transpose",
        "rand_like",
        "randn_like",
        "embedding",
    ),
}


def _scattered(name: str, arguments: Sequence[Any], options: dict[str, Any]) -> int:
    """How many numbers an operation combines into places that an index names."""
    if name in ("index_add", "index_reduce"):
        return arguments[3].numel()
    if name in SCATTERED or (name == "scatter" and options.get("reduce")):
        return arguments[2].numel()
    accumulates = name in ("index_put", "index_put_impl", "put") and (
        options.get("accumulate") or arguments[3:4] == (True,)
    )
    if not accumulates:
        return 0
    return arguments[1].numel() if name == "put" else torch.ops.aten.index(arguments[0], arguments[1]).numel()


def _factorisation(name: str, given: Sequence[Tensor], result: Tensor) -> float:
    matrix = given[1] if name == "cholesky_solve" else given[0]
    m, n = max(matrix.shape[-2:]), min(matrix.shape[-2:])
    matrices = matrix.shape[:-2].numel()
    return matrices * FACTORISATIONS[name](m, n, result.numel() // (matrices * n))


def _elementwise(name: str, result: Tensor, is_complex: bool) -> float:
    for_complex = 2 if name in ("add", "sub", "rsub", "neg", "where") else 6
    return result.numel() * SEVERAL_STEPS.get(name, 1) * (for_complex if is_complex else 1)


def flops_of(operation: Any, arguments: Sequence[Any], options: dict[str, Any], result: Any) -> float | None:
    """The floating-point operations of one of PyTorch's calls, or None if no rule covers it."""
    name = operation.overloadpacket.__name__.strip("_")
    given = [one for one in tree_leaves((arguments, options)) if isinstance(one, Tensor)]
    is_numeric = any(one.is_floating_point() or one.is_complex() for one in given)
    if is_numeric and (sums := _scattered(name, tuple(arguments), options)):
        return sums * (2 if given[0].is_complex() else 1)
    if not is_numeric or operation.is_view or name in NO_ARITHMETIC:
        return 0
    first, is_complex = tree_leaves(result)[0], any(one.is_complex() for one in given)
    product = 4 if is_complex else 1  # a complex multiply-add is four real ones
    if name in PRODUCTS:
        return product * 2 * first.numel() * given[name.startswith(("add", "badd"))].shape[-1]
    if name in FACTORISATIONS:
        return product * _factorisation(name, given, first)
    if operation.overloadpacket in flop_registry:
        return product * flop_registry[operation.overloadpacket](*arguments, **options, out_val=result)
    if name.startswith("fft"):
        return 5 * first.numel() * math.log2(math.prod(first.shape[axis] for axis in arguments[1]))
    if name in SORTS:
        return given[0].numel() * math.log2(max(2, given[0].shape[-1]))
    if name in REDUCTIONS:
        return given[0].numel() * (2 if is_complex else 1)
    return _elementwise(name, first, is_complex) if torch.Tag.pointwise in operation.tags else None


class OperationCounter(TorchDispatchMode):
    """Counts the operations in this thread. `unknown` names those that it could not count."""

    def __init__(self) -> None:
        super().__init__()
        self.flops, self.unknown = 0.0, set[str]()

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        with self:  # under `inference_mode`, an operation that is made of others arrives whole
            if (result := operation.decompose(*arguments, **options)) is not NotImplemented:
                return result
        result = operation(*arguments, **options)
        if (flops := flops_of(operation, arguments, options, result)) is not None:
            self.flops += flops
        elif operation in decomposition_table:  # such as a softmax, which is made of operations with a rule
            with self:
                decomposition_table[operation](*tree_map_only(Tensor, Tensor.clone, arguments), **options)
        else:
            self.unknown.add(operation.overloadpacket.__name__)
        return result


class NumpyWatcher(TorchFunctionMode):
    """Notices numbers that leave PyTorch, where nothing can be counted."""

    has_left = False

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        self.has_left |= function in (Tensor.numpy, Tensor.__array__)
        return function(*arguments, **options or {})
