"""Fitting a `Prior` on a batch: detect, fit the chain to the evidence by EM, and detect again with it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.copying import copied
from unrolled.common.modules import unwrapped
from unrolled.detector.chains.markov import both_ways, expected_counts, stationary_transitions, sweep
from unrolled.detector.inputs import Inputs
from unrolled.detector.stack import UnrolledDetector
from unrolled.link.prior import Prior

ROUNDS, MAX_STEPS = 3, 200
SETTLED = 1e-6
CHUNK_VALUES = 2**26
RAREST_SWITCH = 0.5  # expected switches in the whole batch; fewer are none


def _evidence(detector: UnrolledDetector, inputs: Inputs, prior: Prior | None) -> Tensor:
    """What the last layer's chain is given, [K, J, F]."""
    frames, chips, users, slots = inputs.sizes
    step = max(1, CHUNK_VALUES // detector.working_values(1, chips, users, slots, 1, False, inputs.antennas))
    calls: list[Tensor] = []
    chunks = []
    with detector.layers[-1].chain.register_forward_pre_hook(lambda _, given: calls.append(given[0])):  # type: ignore[union-attr]
        for chosen in torch.arange(frames).split(step):
            replace(inputs, prior=prior).call(detector, chosen)
            chunks.append(calls.pop())
            calls.clear()
    return torch.cat(chunks, dim=-1).double()


def fit_chain(evidence: Tensor, per_user: bool) -> Prior:
    """The stationary chain for independent slots' log odds [K, J, F]."""
    on, off = torch.sigmoid(evidence), torch.sigmoid(-evidence)
    slots = both_ways(on), both_ways(off)
    axes = (-1,) if per_user else (-2, -1)
    p_active, p_off = (evidence.new_full((len(evidence) if per_user else 1, 1), 0.2) for _ in range(2))
    for _ in range(MAX_STEPS):
        chain = stationary_transitions(p_active / (1 - p_active), p_off)
        counts = expected_counts(on, off, *sweep(*slots, chain), chain)
        # A trace of every count keeps a user who was never active, or never silent, in range.
        rise, idle, fall, hold, first_on, first_off = counts.flatten(0, 1).sum(axes, keepdim=True) + 1e-3
        last = torch.cat([p_active, p_off])
        p_active = (first_on + rise + hold) / (first_on + first_off + rise + idle + fall + hold)
        # A stationary chain rises as often as it falls, so both count.
        p_off = (rise + fall) / (fall + hold + (rise + idle) * p_active / (1 - p_active))
        p_off = torch.minimum(p_off.clamp_max(1), (1 - p_active) / p_active)
        if (torch.cat([p_active, p_off]) - last).abs().max() < SETTLED:
            break
    p_off = torch.where((rise + fall < RAREST_SWITCH) & (hold > 1 / RAREST_SWITCH), 0, p_off)
    shape = (-1,) if per_user else ()
    return Prior(p_active.view(shape), None if evidence.shape[1] == 1 else p_off.view(shape))


@torch.no_grad()
def fit_prior(detector: Any, y: Any, h: Any, noise_var: Any, per_user: bool) -> Prior:
    module = unwrapped(detector)
    if not isinstance(module, UnrolledDetector) or module.layers[-1].chain is None:
        raise InputError("a prior is fitted with an UnrolledDetector that has a chain, such as ep-bpsk")
    module, inputs, prior = copied(module).eval(), module.inputs(y, h, noise_var), None
    for _ in range(ROUNDS):
        prior = fit_chain(_evidence(module, inputs, prior), per_user)
    assert prior is not None
    return prior
