"""A factor on EP's steps for each slot, for unknown channels.

Many antennas make the evidence so sharp that all users switch on and off together from layer to layer, yet
users of very unequal gains need long steps. Two successive drifts of the sites' total variance tell the cases
apart: their ratio gives the secant step. The control is [2, J, F]: the factor and its drift.
"""

import torch
from torch import Tensor

from unrolled.detector.state import Message

MIN_CHANGE, MAX_CHANGE = 0.3, 1.3  # from one layer to the next
STILL = 0.02  # a drift too small to say anything


def full_steps(like: Tensor) -> Tensor:
    """For `like` [J, F]."""
    return torch.stack([torch.ones_like(like), torch.zeros_like(like)])


def adjusted_steps(last: Message, variance: Tensor) -> Tensor:
    """From the last message, whose `residual` is the control, and the new sites' variance [1, K, J, F]."""
    (factor, before), reach = last.residual, last.input_variance + last.v_q
    old, new = ((values / reach).sum(dim=(0, 1)) for values in (last.input_variance, variance))
    drift = (new - old) / (new + old)
    ratio = drift * before / (before.square() + STILL**2)
    factor = factor / (1 - ratio).clamp(1 / MAX_CHANGE, 1 / MIN_CHANGE)
    return torch.stack([factor.clamp_max(1), drift])
