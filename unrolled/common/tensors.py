"""Making tensors, in the precision and on the device of the inputs, whatever PyTorch's settings say."""

from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError

COMPLEX_FIELDS = {("i", "q"), ("real", "imag"), ("r", "i"), ("re", "im")}  # as HDF5 files name the two parts


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Variances span too many decades for half precision, and LAPACK has none."""
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else nullcontext()


def as_dense_tensor(name: str, value: Any) -> Tensor:
    """A dense tensor from a tensor, an array or a list, dense or sparse."""
    if isinstance(value, Tensor):
        return (value if value.layout == torch.strided else value.to_dense()).resolve_conj()
    if isinstance(value, float):  # without NumPy, which a compiler cannot follow here
        return torch.tensor(value, dtype=torch.float64)
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if (parts := array.dtype.names) and tuple(name.lower() for name in parts) in COMPLEX_FIELDS:
            array = array[parts[0]] + 1j * array[parts[1]]
        return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a tensor of numbers, got {type(value).__name__}") from None


@lru_cache(maxsize=1024)
def _kept(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # or training could not use it later
        return torch.tensor(values, dtype=dtype, device=device)


def constant(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A number or nested tuples of them, on the device of `like`, and by default with its dtype.

    A copy to a GPU makes the host wait, so every caller gets the same tensor. Never change it in place.
    """
    dtype = dtype or like.dtype
    if torch.compiler.is_compiling() or isinstance(like, torch._subclasses.FakeTensor):
        return torch.tensor(values, dtype=dtype, device=like.device)  # it becomes part of the graph
    return _kept(values, dtype, like.device)


def as_booleans(name: str, values: Any, axes: tuple[int, ...], shape: str) -> Tensor:
    """Booleans, or zeros and ones, with one of these numbers of axes. `shape` names them in the error."""
    tensor = as_dense_tensor(name, values)
    is_binary = tensor.dtype == torch.bool or ((tensor == 0) | (tensor == 1)).all()
    if tensor.ndim not in axes or not is_binary:
        raise InputError(f"{name} must be booleans {shape}, got {tensor.dtype} {list(tensor.shape)}")
    return tensor.bool()
