"""A setting that is a number, or a pair from which each frame draws uniformly."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled.common.checks import require_length, require_number
from unrolled.link.seeds import uniform

Span = float | Sequence[float]


def ends(span: Span) -> tuple[float, float]:
    return (span[0], span[1]) if isinstance(span, Sequence) else (span, span)


def require_span(name: str, span: Span, low: float, high: float) -> None:
    if isinstance(span, Sequence) and not isinstance(span, str):
        require_length(name, span, 2)
        require_number(name, span[0], low, high)
        require_number(f"the upper end of {name}", span[1], span[0], high)
    else:
        require_number(name, span, low, high)


def draw_span(span: Span, frames: int, generator: torch.Generator) -> Tensor:
    low, high = ends(span)
    return low + (high - low) * uniform((frames,), generator)
