"""Differentiating the spans of layers side by side. No gradient passes from one span to the next."""

from collections.abc import Callable, Iterator, Sequence
from threading import Lock

import torch
from torch import Tensor, nn

from unrolled.common.chunks import map_in_threads


def sum_in_threads(losses: Iterator[Callable[[], Tensor]], parameters: Sequence[nn.Parameter]) -> Tensor:
    """A scalar with the value and the gradient of the losses' sum. Their graphs must share only `parameters`.

    The threads take turns to run the next span, and each finds its own span's loss and gradient meanwhile.
    """
    lock, numbered = Lock(), enumerate(losses)
    values: dict[int, Tensor] = {}
    gradients: dict[int, Sequence[Tensor | None]] = {}

    def work(_: int) -> None:
        while True:
            with lock:
                span, find_loss = next(numbered, (0, None))
            if find_loss is None:
                return
            loss = find_loss()
            values[span] = loss.detach()
            if loss.requires_grad:
                gradients[span] = torch.autograd.grad(loss, parameters, allow_unused=True)

    map_in_threads(work, range(torch.get_num_threads()))
    # Both sums are in the spans' order, so that the result does not depend on which thread was faster.
    total = torch.stack([values[span] for span in sorted(values)]).sum()
    for place, parameter in enumerate(parameters):
        if found := [own for span in sorted(gradients) if (own := gradients[span][place]) is not None]:
            total = total + ((parameter - parameter.detach()) * torch.stack(found).sum(0)).sum()
    return total
