"""Precision follows the inputs, whatever PyTorch's global settings say."""

from contextlib import AbstractContextManager, nullcontext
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
    """From a tensor, an array or a list, dense or sparse."""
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
