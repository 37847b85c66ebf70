"""Telling a real difference between two results from one that rounding explains.

No fixed tolerance can do that. Near a decision's boundary, or in an overloaded receiver, the last digit of y
changes a frame's whole result. So where two results differ, both are worked out again on slightly nudged
inputs. A difference is real only if it stays well above the scatter that those nudges cause.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

import torch
from torch import Tensor

Name = TypeVar("Name", bound=Hashable)
Nudge = Callable[[Tensor], Tensor]

# Relative sizes, from ten to a thousand times the rounding of float32. Each direction is taken both ways, so
# that one of the two crosses a boundary that is within rounding.
NUDGES = (1e-5, -1e-5, 1e-6, -1e-6, 1e-4, -1e-4, 1e-4, -1e-4)
MARGIN = 3.0  # times the scatter


def unchanged(values: Tensor) -> Tensor:
    """The `Nudge` that does nothing."""
    return values


def _nudge(size: float, direction: int) -> Nudge:
    def nudged(values: Tensor) -> Tensor:
        generator = torch.Generator().manual_seed(direction)
        noise = torch.randn(values.shape, dtype=values.dtype, generator=generator, device="cpu")
        return values * (1 + size * noise.to(values.device))

    return nudged


def norms(values: Tensor) -> Tensor:
    """Each row's Euclidean norm: [rows, ...] to [rows]."""
    return values.reshape(len(values), -1).to(torch.complex128).norm(dim=1)


def _distances(first: list[Tensor], second: list[Tensor]) -> Tensor:
    """Between every result of one list and every result of the other, [pairs, rows]."""
    return torch.stack(
        [norms(one.to(torch.complex128) - other.to(torch.complex128)) for one in first for other in second]
    )


def real_differences(
    first: Callable[[Nudge], Mapping[Name, Tensor]],
    second: Callable[[Nudge], Mapping[Name, Tensor]],
    tolerance: Callable[[Name, Tensor], Tensor],
) -> dict[Name, Tensor]:
    """Find where two ways to a result differ by more than rounding.

    Args:
        first: Applies the nudge to its inputs, and returns values [rows, ...] by name, on the CPU. Each row,
            such as a frame, is judged alone.
        second: Likewise. A name of `first` that it lacks, or gives in another shape, differs in every row.
        tolerance: From a name and `first`'s values to the distance [rows] that never counts.

    Returns:
        For each name that differs, which of its rows do, [rows].
    """
    ours, theirs = [first(unchanged)], [second(unchanged)]

    def is_unexplained(name: Name) -> Tensor:
        if name not in theirs[0] or theirs[0][name].shape != ours[0][name].shape:
            return torch.ones(len(ours[0][name]), dtype=torch.bool)
        one, other = [result[name] for result in ours], [result[name] for result in theirs]
        scatter = torch.maximum(_distances(one, one).amax(0), _distances(other, other).amax(0))
        return ~(_distances(one, other).amin(0) <= tolerance(name, one[0]) + MARGIN * scatter)

    different = {name: rows for name in ours[0] if (rows := is_unexplained(name)).any()}
    for number, size in enumerate(NUDGES):
        if not different:
            break
        nudge = _nudge(size, direction=number // 2)
        ours.append(first(nudge))
        theirs.append(second(nudge))
        different = {name: rows for name in different if (rows := is_unexplained(name)).any()}
    return different
