"""No Markov chain: every symbol is active by itself. It shows what coupling the slots gains."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled.common.checks import as_flags, as_prior
from unrolled.common.tensors import constant
from unrolled.detector.base import Chain, posterior_log_odds
from unrolled.detector.chains.markov import MIN_COUNT, RAREST
from unrolled.detector.learned import Positive
from unrolled.detector.state import ChainState
from unrolled.link.prior import Prior


class IndependentSlots(Chain):
    """No chain: a frame's symbols share one probability of activity, with Beta beliefs that layers update.

    A probability for each user would couple that user's slots again. Of a `Prior` it takes only `p_active`.
    """

    rate_setting = "prior_rate"

    def __init__(self, first_prior: Sequence[float] = (1.0, 1.0), learn_beta: bool = False) -> None:
        super().__init__()
        counts = as_prior("first_prior", first_prior, [MIN_COUNT] * 2)
        self.settings = {"chain": "independent", "first_prior": counts, **as_flags(learn_beta=learn_beta)}
        self.counts = Positive(counts, learn_beta, MIN_COUNT)

    def learned_values(self) -> dict[str, float]:
        return dict(zip(("on", "off"), self.counts(torch.zeros(())).tolist(), strict=True))

    def start(self, users: int, like: Tensor) -> ChainState:
        on, off = self.counts(like)
        return ChainState(like.new_empty(0), torch.log(on / off).expand(users, *like.shape[-2:]))

    def with_prior(self, start: ChainState, prior: Prior) -> ChainState:
        if prior.p_active is None:
            return start
        known = constant(prior.p_active, start.log_odds).view(-1, 1, 1).logit(RAREST)
        return ChainState(start.beliefs, known.expand_as(start.log_odds), known)

    def forward(self, evidence: Tensor, last: ChainState) -> ChainState:
        if last.known is not None:
            return last
        log_odds, (prior_on, prior_off) = posterior_log_odds(evidence, last.log_odds), self.counts(evidence)
        on, off = (odds.sigmoid().sum(dim=(0, 1)) for odds in (log_odds, -log_odds))
        return last._replace(log_odds=torch.log((prior_on + on) / (prior_off + off)).expand_as(evidence))
