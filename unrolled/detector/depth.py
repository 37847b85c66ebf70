"""A detector's results at other depths than its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.modules import evaluating
from unrolled.detector.built_in import is_plain_stack
from unrolled.detector.outputs import call_on_copies, common_knowledge, estimate_of
from unrolled.detector.stack import UnrolledDetector
from unrolled.link.base import Link


@contextmanager
def at_depth(detector: UnrolledDetector, layers: int) -> Iterator[None]:
    """Change the depth in place for a while: a copy would escape hooks and methods bound to the original."""
    own = detector.layers, detector.config
    detector.resize(layers)
    try:
        yield
    finally:
        detector.layers, detector.config = own


def outputs_by_layer(detector: Any, y: Tensor, h: Tensor, noise_var: Tensor | None, **told: Any) -> list[Any]:
    """What it would return after each layer; only its result if it cannot tell."""
    if isinstance(detector, UnrolledDetector) and not is_plain_stack(detector):
        outputs = []
        for layers in range(1, len(detector.layers) + 1):
            with at_depth(detector, layers):
                outputs.append(call_on_copies(detector, y, h, noise_var, **told))
        return outputs
    if hasattr(detector, "layer_outputs"):
        return list(call_on_copies(detector.layer_outputs, y, h, noise_var, **told))
    return [call_on_copies(detector, y, h, noise_var, **told)]


@torch.no_grad()
def count_layers(detector: Any, link: Link, seed: int = 0) -> int:
    """How many `layer_outputs` it has. Refuses a module whose last one is not its result."""
    (y, h, noise_var), told = (
        link.draw(2, seed, "validation")[:3],
        common_knowledge(detector, link.common_knowledge),
    )
    with evaluating(detector):
        with torch.random.fork_rng(devices=[]):
            outputs = outputs_by_layer(detector, y, h, noise_var, **told)
        with torch.random.fork_rng(devices=[]):
            result = estimate_of(call_on_copies(detector, y, h, noise_var, **told))
    last = estimate_of(outputs[-1]) if outputs else None
    if (
        last is None
        or last.shape != result.shape
        or not torch.allclose(last, result, atol=1e-3, equal_nan=True)
    ):
        raise InputError(
            f"the last of {type(detector).__name__}'s layer_outputs is not what its forward returns"
        )
    return len(outputs)
