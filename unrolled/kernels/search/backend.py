"""Calling the list search's kernels on tensors."""

import numpy as np
import torch
from torch import Tensor

from unrolled.common.chunks import split_in_threads
from unrolled.detector.inputs import Inputs
from unrolled.kernels.constants import (
    DROPPED_WEIGHT,
    HORIZON,
    LOADING,
    MIN_PROBABILITY,
    MIN_VARIANCE,
    NEGLIGIBLE,
)
from unrolled.kernels.loading import announcing
from unrolled.kernels.search.list_search import Problem, Results, allocate, find_lists, weigh_lists
from unrolled.link.transmit.constellation import Constellation


def _problem(
    y: Tensor,
    h: Tensor,
    noise_var: Tensor,
    odds: Tensor,
    own: Tensor,
    constellation: Constellation,
    horizon: float = HORIZON,
) -> Problem:
    alphabet, dims = constellation.alphabet(torch.complex128), 1 if constellation.is_real else 2
    if dims == 1:
        alphabet, y, h = alphabet.real, *(torch.cat([values.real, values.imag], dim=1) for values in (y, h))
    tensors = h, y, noise_var.double() / 2, odds, own, alphabet
    arrays = [values.detach().contiguous().numpy() for values in tensors]
    search = MIN_VARIANCE, LOADING, horizon, dims, DROPPED_WEIGHT, NEGLIGIBLE
    return Problem._make([*arrays, constellation.energy / dims, *search])


def refine(
    inputs: Inputs, output: dict[str, Tensor], odds: Tensor, constellation: Constellation, width: int
) -> bool:
    """Replace the layers' results in `output` by the list's. `odds` [F, K, J] is the chain's π←."""
    problem = _problem(inputs.y, inputs.h, output["noise_var"], odds, output["symbols"], constellation)
    results = Results._make(output[name].numpy() for name in Results._fields)
    with announcing("the list search", seconds=10):
        split_in_threads(
            lambda begin, end: weigh_lists(
                problem, allocate(problem, width), begin, end, MIN_PROBABILITY, results
            ),
            len(odds),
        )
    return True


def lists_of(
    y: Tensor,
    h: Tensor,
    noise_var: Tensor,
    odds: Tensor,
    own: Tensor,
    constellation: Constellation,
    width: int,
    horizon: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's distinct answers [F, J, width + 1, K], `own` among them, and their count [F, J]."""
    (frames, users, slots), problem = own.shape, _problem(y, h, noise_var, odds, own, constellation, horizon)
    lists, lengths = (
        np.zeros((frames, slots, width + 1, users), np.int16),
        np.zeros((frames, slots), np.int64),
    )
    with announcing("the list search", seconds=10):
        split_in_threads(
            lambda begin, end: find_lists(problem, allocate(problem, width), begin, end, lists, lengths),
            frames,
        )
    return lists, lengths
