"""Counting a detector's errors on the validation frames."""

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from unrolled.adapter import Adapter, on_the_cpu
from unrolled.common.devices import moved, placed
from unrolled.common.modules import evaluating
from unrolled.evaluation.methods import decisions_in
from unrolled.evaluation.metrics import Tally
from unrolled.kernels.accelerate import fastest
from unrolled.kinds.metric import Outcome
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.training.data import ValidationBatches

REPEATS = 8  # a run counts these frames about so often, which decides whether the kernels repay loading


def in_double(values: Tensor) -> Tensor:
    is_whole = not (values.is_complex() or values.is_floating_point())
    return values if is_whole else values.to(torch.promote_types(values.dtype, torch.float64))


@torch.no_grad()
def tally(
    detector: nn.Module,
    batches: ValidationBatches,
    link: Link,
    device: torch.device,
    every_layer: bool = False,
    double: bool = False,
) -> list[Tally]:
    """A detector's tally on the validation frames, or one for each of its layers."""
    tallies: dict[int, Tally] = {}
    adapter, kind, all_active = Adapter(detector), kind_of(link), link.activity_statistics[0] == 1
    with evaluating(detector), placed([detector], device):
        entries = REPEATS * sum(batches.sizes) * link.rows * link.users * link.slots
        run = adapter.by_layer if every_layer else fastest(detector, entries, settle=False)
        for batch in batches:
            drawn = tree_map_only(Tensor, in_double, batch.frames) if double else batch.frames
            frames = moved(drawn, device)
            result = run(*frames[:3], **batch._replace(frames=frames).side_information(detector))
            for layer, output in enumerate(result if every_layer else [result]):
                estimate = decisions_in(on_the_cpu(output), drawn, adapter, link, all_active)
                of_layer = tallies.setdefault(layer, Tally(kind.metrics.values()))
                of_layer.count(Outcome(kind, link, drawn, estimate))
    return list(tallies.values())
