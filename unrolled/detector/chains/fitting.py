"""Fitting a `Prior` on a batch: detect, fit the chain to the evidence by EM, and detect again with it."""

from collections import deque
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unrolled.common.chunks import in_chunks
from unrolled.detector.chains.markov import Evidence, Weights, expected_counts, stationary_transitions
from unrolled.detector.inputs import Inputs
from unrolled.link.prior import Prior

ROUNDS, MAX_STEPS = 3, 200
CONVERGED = 1e-6
RAREST_SWITCH = 0.5  # expected switches in the whole batch; fewer are none


def _evidence(detector: Any, inputs: Inputs) -> Tensor:
    """What the last layer's chain is given, [K, J, F]."""
    captured: deque[Tensor] = deque(maxlen=1)

    def run(chunk: slice) -> dict[str, Tensor]:
        inputs.call(detector, chunk)
        return {"evidence": captured.pop().movedim(-1, 0)}

    with detector.layers[-1].chain.register_forward_pre_hook(lambda _, given: captured.append(given[0])):
        return (
            in_chunks(run, len(inputs.y), detector._frames_at_once(inputs))["evidence"]
            .movedim(0, -1)
            .cpu()
            .double()
        )


def fit_chain(evidence: Tensor, per_user: bool) -> Prior:
    """The stationary chain for independent slots' log odds [K, J, F]."""
    odds, axes = Evidence.of(evidence), (-1,) if per_user else (-2, -1)
    p_active, p_off = (evidence.new_full((len(evidence) if per_user else 1, 1), 0.2) for _ in range(2))
    for _ in range(MAX_STEPS):
        chain = stationary_transitions(p_active / (1 - p_active), p_off)
        counts = expected_counts(odds, Weights.of(chain))
        # A trace of every count keeps a user who was never active, or never silent, in range.
        rise, idle, fall, hold, first_on, first_off = counts.flatten(0, 1).sum(axes, keepdim=True) + 1e-3
        last = torch.cat([p_active, p_off])
        p_active = (first_on + rise + hold) / (first_on + first_off + rise + idle + fall + hold)
        # A stationary chain rises as often as it falls, so both count.
        p_off = (rise + fall) / (fall + hold + (rise + idle) * p_active / (1 - p_active))
        p_off = torch.minimum(p_off.clamp_max(1), (1 - p_active) / p_active)
        if (torch.cat([p_active, p_off]) - last).abs().max() < CONVERGED:
            break
    p_off = torch.where((rise + fall < RAREST_SWITCH) & (hold > 1 / RAREST_SWITCH), 0, p_off)
    shape = (-1,) if per_user else ()
    return Prior(p_active.view(shape), None if evidence.shape[1] == 1 else p_off.view(shape))


@torch.no_grad()
def fit_prior(detector: Any, inputs: Inputs, per_user: bool) -> Prior:
    prior = Prior()
    for _ in range(ROUNDS):
        prior = fit_chain(
            _evidence(detector, replace(inputs, side=replace(inputs.side, prior=prior or None))), per_user
        )
    return prior
