"""Constants as tensors. A copy to a GPU makes the host wait for it, so each is copied only once."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor


@lru_cache(maxsize=1024)
def _kept(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # or training could not use it later
        return torch.tensor(values, dtype=dtype, device=device)


def constant(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A number or nested tuples of them, on the device of `like`, and by default with its dtype.

    Every caller gets the same tensor, so never change it in place.
    """
    dtype = dtype or like.dtype
    if torch.compiler.is_compiling() or isinstance(like, torch._subclasses.FakeTensor):
        return torch.tensor(values, dtype=dtype, device=like.device)  # it becomes part of the graph
    return _kept(values, dtype, like.device)
