"""The error of a receiver's whole channel, on every chip and in every slot."""

from collections.abc import Iterator
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.detector.readout.detection import Detection
from unrolled.kinds.estimate import Estimate
from unrolled.kinds.metric import Outcome, SharedMetric
from unrolled.link.frames import as_response

NAME = "response_nmse"


def _estimated(estimate: Estimate, shape: list[int]) -> Iterator[Tensor]:
    """Each frame's, [M, N or 1, K, J or 1]. A receiver without a `response` takes its `channel` as flat."""
    output = estimate.output
    if isinstance(output, Detection) and output._coefficients is not None:
        return (output.map(itemgetter(frame))._response() for frame in range(shape[0]))
    is_inherited = getattr(type(output), "response", None) is Detection.response
    if not is_inherited and callable(getattr(output, "response", None)):
        if list((whole := torch.as_tensor(output.response())).shape) != shape:
            raise InputError(f"its response has the shape {list(whole.shape)}, not [F, M, N, K, J] = {shape}")
        return iter(whole)
    assert estimate.channel is not None
    return iter(as_response(estimate.channel) if estimate.whole_channel is None else estimate.whole_channel)


def _energy(values: Tensor) -> float:
    """Of [M, N or 1, K, J or 1], as a mean over chips and slots. Path loss may underflow float32."""
    norm = torch.linalg.vector_norm(torch.view_as_real(values.resolve_conj()), dtype=torch.float64)
    return float(norm) ** 2 / (values.shape[1] * values.shape[3])


def _count(outcome: Outcome) -> dict[str, np.ndarray]:
    """Frame by frame, since a batch's responses can take gigabytes."""
    frames, energies = outcome.frames, []
    fading, is_active = frames.whole_fading, frames.symbols != 0
    shape = [*frames.y.shape[:3], *frames.symbols.shape[1:]]
    for own, true, active in zip(_estimated(outcome.estimate, shape), fading, is_active, strict=True):
        truth = true * active
        energies.append([_energy(own.detach().cpu() - truth), _energy(truth)])
    return {NAME: np.array(energies, float).T}


RESPONSE_NMSE = SharedMetric(NAME, _count, "whole-channel NMSE", "ratio")
