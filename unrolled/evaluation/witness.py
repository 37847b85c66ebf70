"""A point's witness: a few sums over each of its first frames, and over the detector's result on them.

A later run works them out again, to tell that the link and the detector still do what they did.
"""

from typing import Any

import torch
from torch import Tensor

from unrolled.kinds.metric import Outcome

WITNESS_FRAMES = 16
OF_THE_LINK = ("y", "matrix", "sent")

Witness = dict[str, list[float]]


def _weighted_sums(values: Tensor, frames: int) -> list[float]:
    """Reduce [F or 1, ...] to a number for each of the first frames. Each entry has a weight of its own."""
    values = values[:frames].detach().cpu().to(torch.complex128).resolve_conj()
    entries = torch.view_as_real(values).reshape(len(values), -1)
    weights = torch.arange(entries.shape[1], dtype=torch.float64).square().cos()
    return [float(f"{total:.6g}") for total in (entries @ weights).expand(frames).tolist()]


def _results(outcome: Outcome) -> dict[str, Any]:
    estimate = outcome.estimate
    found = {"mean": estimate.mean, "activity": estimate.activity}
    return found | {name: getattr(estimate.output, name, None) for name in ("expected_errors", "cause")}


def extended(witness: Witness, outcome: Outcome) -> Witness:
    """The witness with the next batch's frames, for as long as it has room."""
    batch = outcome.frames
    if not (frames := min(len(batch[0]), WITNESS_FRAMES - len(witness.get("y", ())))):
        return witness
    tensors = dict(zip(OF_THE_LINK, (batch[0], batch[1], batch.symbols), strict=True)) | _results(outcome)
    return {
        name: witness.get(name, []) + _weighted_sums(values, frames)
        for name, values in tensors.items()
        if isinstance(values, Tensor) and values.ndim and len(values) in (1, len(batch[0]))
    }


def have_same_frames(first: Witness, second: Witness) -> bool:
    """Whether two witnesses are of the same frames, within what two processors may draw differently."""
    for name in OF_THE_LINK:
        pairs = torch.tensor(list(zip(first[name], second[name], strict=False)), dtype=torch.float64)
        if (pairs[:, 0] - pairs[:, 1]).norm() > 5e-3 * pairs[:, 0].norm():
            return False
    return True
