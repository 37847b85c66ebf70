"""Putting the kernel for the sites' proposal into a receiver's EP stages. It has no gradients."""

from collections.abc import Sequence
from functools import lru_cache, partial
from threading import get_ident

import numpy as np
import torch
from torch import Tensor

from unrolled.detector.learned import Correction
from unrolled.detector.linear.ep import ExpectationPropagation, Proposal, activity_of_sites
from unrolled.detector.state import Message, Posterior
from unrolled.kernels.grid import Grid
from unrolled.kernels.lanes import LANES
from unrolled.kernels.loading import announcing
from unrolled.kernels.proposal import BLOCK, Given, Work, run


@lru_cache(maxsize=16)
def _workspace(correction: Correction | None, dtype: np.dtype, thread: int) -> Work:
    """Each thread has its own."""
    network = correction or Correction(0)
    weights = network.hidden_weight, network.hidden_bias, network.output_weight
    rows = network.FEATURES, len(network.hidden_bias), network.OUTPUTS
    return Work(
        *(Grid.of(weight.detach().cpu().numpy(), dtype) for weight in weights),
        *(Grid(count, BLOCK, dtype) for count in rows),
    )


def _run(stage: ExpectationPropagation, *given: Tensor) -> Proposal:
    q, arrays = given[0], Given(*(values.flatten(1).contiguous().numpy() for values in given))
    mean, rest = q.new_empty(q.shape), q.new_empty(4, *q.shape[1:])
    learned = torch.cat([stage.damping.logits(q), stage.calibration(q)]).detach().numpy()
    work = _workspace(stage.correction, learned.dtype, get_ident())
    run(work, arrays, learned, mean.flatten(1).numpy(), rest.flatten(1).numpy())
    return Proposal(mean, *rest.split(1))


def _proposal(stage: ExpectationPropagation, last: Message, posterior: Posterior) -> Proposal:
    if last.v_q.numel() < LANES or len(posterior.variance) > 1:
        return ExpectationPropagation._proposal(stage, last, posterior)
    activity = activity_of_sites(posterior, last.v_q) if stage.correction else last.v_q  # or else unread
    mean, variance = posterior.mean, posterior.variance.expand_as(last.v_q)
    return _run(stage, last.q, last.v_q, last.input_mean, last.input_variance, mean, variance, activity)


def fuse(stages: Sequence[ExpectationPropagation], dtype: torch.dtype) -> None:
    """Compile the kernel or load it, and make these stages of a receiver use it."""
    with announcing("the receivers' sites", seconds=5):
        _run(stages[0], *[torch.empty(1, 0, dtype=dtype)] * len(Given._fields))
    for stage in stages:
        stage._proposal = partial(_proposal, stage)  # type: ignore[method-assign]
