"""What a study takes from a result beyond its decisions: scores for the ROC, and LLRs or packets."""

import warnings
from typing import Any

import torch
from torch import Tensor

from unrolled.adapter import Adapter, field_of
from unrolled.kinds.estimate import Estimate
from unrolled.link.base import Link
from unrolled.link.transmit.constellation import Constellation

SHARPNESS = 8.0  # the log odds that an estimate gets for lying right on the smallest point


def ranking_by_distance(mean: Tensor, constellation: Constellation) -> Tensor:
    """No probability, but it sorts like one: how much nearer the estimate is to a point than to silence."""
    mean, smallest = mean.detach().to(torch.complex64), min(map(abs, constellation.points))
    margins = [2 * (mean * point.conjugate()).real - abs(point) ** 2 for point in constellation.points]
    return torch.sigmoid(SHARPNESS / smallest**2 * torch.stack(margins).amax(0))


def _has_activity(output: Any, estimate: Estimate) -> bool:
    activity = getattr(output, "activity", None)
    return (
        isinstance(activity, Tensor)
        and activity.shape == estimate.symbols.shape
        and not activity.is_complex()
    )


def with_soft_outputs(estimate: Estimate, output: Any, adapter: Adapter, link: Link) -> Estimate:
    estimate = estimate._replace(output=output)
    if estimate.activity is None and adapter.ranks_activity and _has_activity(output, estimate):
        estimate = estimate._replace(activity=output.activity)
    elif estimate.activity is None and estimate.mean is not None:
        estimate = estimate._replace(activity=ranking_by_distance(estimate.mean, link.constellation))
    if link.packet is None:
        return estimate
    users = estimate.symbols.shape[:2]
    shapes = {
        "llr": (*users, link.slots, link.constellation.bits),
        "bits": (*users, link.packet.bits),
        "crc_passed": users,
        "cause": users[:1],
    }
    given: dict[str, Any] = {
        name: field_of(output, name, shape)
        for name, shape in shapes.items()
        if getattr(output, name, None) is not None
    }
    if "llr" not in given and "crc_passed" not in given:
        warnings.warn("a detector gives no llr, so its packets are decoded from hard decisions", stacklevel=1)
    return estimate._replace(**given)
