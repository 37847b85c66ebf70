"""A factor on EP's steps for each slot, for unknown channels.

Many antennas make the evidence so sharp that all users switch on and off together from layer to layer, yet
users of very unequal gains need long steps. Two successive drifts of the sites' total variance tell the cases
apart: their ratio gives the secant step. The control is [2, J, F]: the factor and its drift.
With a known channel it is empty, and changes nothing.
"""

import torch
from torch import Tensor

from unrolled.detector.observation import Observation
from unrolled.detector.state import Message

MIN_CHANGE, MAX_CHANGE = 0.3, 1.3  # from one layer to the next
STILL = 0.02  # a drift too small to say anything


def first(observation: Observation, v_q: Tensor) -> Tensor:
    """Full steps."""
    like = v_q[0, 0]
    return (
        torch.stack([torch.ones_like(like), torch.zeros_like(like)])
        if observation.antennas
        else v_q.new_empty(0)
    )


def applied(control: Tensor, step: Tensor) -> Tensor:
    return control[0] * step if len(control) else step


def updated(last: Message, variance: Tensor, is_training: bool) -> Tensor:
    """From the last message, whose `residual` is the control, and the new sites' variance [1, K, J, F]."""
    if not len(last.residual):
        return last.residual
    (factor, before), reach = last.residual, last.input_variance + last.v_q
    old, new = ((values / reach).sum(dim=(0, 1)) for values in (last.input_variance, variance))
    drift = (new - old) / (new + old)
    ratio = drift * before / (before.square() + STILL**2)
    factor = factor / (1 - ratio).clamp(1 / MAX_CHANGE, 1 / MIN_CHANGE)
    control = torch.stack([factor.clamp_max(1), drift])
    return control.detach() if is_training else control  # its gradient is mostly noise
