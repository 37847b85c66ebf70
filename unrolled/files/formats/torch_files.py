"""Files from `torch.save`. Only tensors and plain values are read; nothing else is unpickled."""

import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled.common.checks import InputError
from unrolled.files.arrays.contents import FIRST, Contents
from unrolled.files.arrays.variables import MAX_NESTING, Node, Variable

LEGACY_SIGNATURE = b"\x80\x02\x8a\x0al\xfc\x9cF"
WIDER = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}  # which NumPy lacks


def _as_array(tensor: torch.Tensor) -> np.ndarray:
    return (
        tensor.detach()
        .to_dense()
        .to(WIDER.get(tensor.dtype, tensor.dtype))
        .resolve_conj()
        .resolve_neg()
        .numpy()
    )


def _node(value: Any, depth: int = 0) -> Node:
    if isinstance(value, torch.Tensor):
        return Variable(tuple(value.shape), lambda: _as_array(value), value.is_complex())
    if isinstance(value, int | float | complex):
        return Variable.of(np.asarray(value))
    if isinstance(value, Mapping) and depth < MAX_NESTING:
        return {str(key): _node(member, depth + 1) for key, member in value.items()}
    if isinstance(value, list | tuple) and depth < MAX_NESTING:
        return [_node(member, depth + 1) for member in value]
    return type(value).__name__


def list_torch(path: Path) -> Contents:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load skips the checksums
                raise ValueError("a checksum is wrong")
    try:
        with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants():
            warnings.simplefilter("ignore")
            stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch raises half a dozen types here
        raise InputError(
            f"{path} holds more than tensors and plain values, or is damaged; nothing else is unpickled. "
            "Save it as torch.save({'y': torch.as_tensor(y), 'H': torch.as_tensor(H)}, path)"
        ) from None
    return Contents.of(path, FIRST, _node(stored))
