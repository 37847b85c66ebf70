"""When a user's packets start, from the evidence for each window of L slots.

Window w starts in slot w − (L − 1), so the first and the last L − 1 are cut by the frame's edges. A user who
is between packets starts one with the probability λ in each slot. So its packets never overlap.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

FIRST_SHARE = 0.15  # of the users who are active in a slot, before any are seen
GUESS_WORTH = 1.0  # packets
RAREST = 1e-7


class Starts(NamedTuple):
    """Log probabilities: that a packet fills a window, [K, W, F], and that a slot is silent, [K, J, F]."""

    windows: Tensor
    silence: Tensor


def start_odds(p_active: Tensor, length: int) -> Tensor:
    """ln λ/(1 − λ), for which this share of the slots is filled."""
    return p_active.logit(RAREST) - torch.tensor(length).log()


def weigh_starts(evidence: Tensor, log_odds: Tensor, length: int) -> Starts:
    """The posterior, from each window's evidence against silence and its prior odds, both [K, W, F].

    The way back gives the odds of a start in each slot, if no packet fills it yet. The way forward then only
    multiplies probabilities, so they add up to 1 even where float32 cannot tell the evidence apart.
    """
    cut, slots = length - 1, evidence.shape[1] - length + 1
    log_odds = log_odds.expand_as(evidence)
    to_start, to_wait = (logsigmoid(log_odds) + evidence).unbind(1), logsigmoid(-log_odds).unbind(1)

    later = [torch.zeros_like(to_wait[0])] * (slots + length)  # the evidence from each slot on
    odds = list(later[:slots])
    for slot in reversed(range(slots)):
        starting, waiting = to_start[cut + slot] + later[slot + length], to_wait[cut + slot] + later[slot + 1]
        odds[slot], later[slot] = starting - waiting, torch.logaddexp(starting, waiting)

    # The frame begins between packets, or within the one that ends before slot 1, 2, ..., L − 1.
    first = torch.stack([later[0], *(to_start[window] + later[window + 1] for window in range(cut))], dim=1)
    is_free, *windows = first.log_softmax(1).unbind(1)
    silence = []
    for slot, own in enumerate(odds):
        windows.append(is_free + logsigmoid(own))
        silence.append(is_free + logsigmoid(-own))
        is_free = torch.logaddexp(silence[-1], windows[slot])
    return Starts(torch.stack(windows, dim=1), torch.stack(silence, dim=1))


def fitted_odds(starts: Starts, length: int) -> Tensor:
    """One EM step for the prior odds, [1, W, F]. All users share them.

    Cut windows have odds of their own, since a frame may well have been laid around whole packets.
    """
    counts, cut = starts.windows.exp().sum(0), length - 1
    silent = starts.silence.exp().sum(0).mean(0) + 1  # users in a slot
    whole = (counts[cut:-cut].sum(0) + GUESS_WORTH) / (len(counts) - 2 * cut)
    at_edges = (counts[:cut].sum(0) + counts[-cut:].sum(0) + GUESS_WORTH) / (2 * cut)
    windows = torch.arange(len(counts), device=counts.device)[:, None]
    is_whole = (windows >= cut) & (windows < len(counts) - cut)
    return (torch.where(is_whole, whole, torch.minimum(at_edges, whole)) / silent).log()[None]
