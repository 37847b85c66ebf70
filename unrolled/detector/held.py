"""Activity that holds over several of the layers' frames, such as the resource elements of an OFDM grid."""

from typing import Any

import torch
from torch import Tensor

from unrolled.common.copying import copied
from unrolled.common.tensors import constant
from unrolled.detector.base import Chain
from unrolled.detector.chains.markov import RAREST
from unrolled.detector.stack import UnrolledDetector
from unrolled.detector.state import ChainState
from unrolled.link.prior import Prior

MAX_LOG_ODDS = 30.0


class HeldActivity(Chain):
    """A user is active in all slots of `span` frames in a row, or in none.

    Args:
        span: The frames that belong together.
        owners: [K]: the columns with the same owner, such as one user's streams, switch together too.
    """

    def __init__(self, span: int, owners: Tensor | None = None) -> None:
        super().__init__()
        self.span, self.owners = span, owners

    def start(self, users: int, like: Tensor) -> ChainState:
        """The chain's first state, whose beliefs are the prior log odds, [K or 1, F/span]."""
        return super().start(users, like)._replace(beliefs=like.new_zeros(1, like.shape[-1] // self.span))

    def with_prior(self, start: ChainState, prior: Prior) -> ChainState:
        if prior.p_active is None:
            return start
        log_odds = constant(prior.p_active, start.log_odds).logit(RAREST).view(-1, 1)
        return ChainState(log_odds, log_odds[..., None].expand_as(start.log_odds), known=True)

    def forward(self, evidence: Tensor, last: ChainState) -> ChainState:
        total, prior = evidence.unflatten(2, (-1, self.span)).sum(dim=(1, 3)), last.beliefs
        if self.owners is not None:
            total = (self.owners[:, None] == self.owners).to(total) @ total
        if not last.known:  # one EM step on the share of active users, under a uniform prior
            prior = ((torch.sigmoid(total + prior).sum(0, keepdim=True) + 1) / (len(total) + 2)).logit()
        from_all = (total + prior).repeat_interleave(self.span, dim=1)[:, None]
        return ChainState(prior, (from_all - evidence).clamp(-MAX_LOG_ODDS, MAX_LOG_ODDS), last.known)


def with_held_activity(detector: Any, span: int, owners: Tensor | None = None) -> Any:
    """A copy with that chain in place of its own. A detector that has no chain stays as it is."""
    if not isinstance(detector, UnrolledDetector) or detector.layers[0].chain is None:
        return detector
    other, chain = copied(detector), HeldActivity(span, owners)
    for layer in other.layers:
        layer.chain = chain
    return other
