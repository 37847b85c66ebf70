"""A neural chain, for long memory and for users who wake together. Copy this file to write your own."""

from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.func import functional_call

from unrolled.common.checks import require_count
from unrolled.common.seeding import seeded
from unrolled.detector.base import Chain, Job
from unrolled.detector.chains import history as fitting
from unrolled.detector.chains.history import filtered, lags
from unrolled.detector.state import ChainState

MEMORY, NEAR, GROUPS, WIDTH = 96, 6, 32, 32  # slots of the long filter, and of the network's own view


class NetworkChain(Chain):
    """A small network that sees a user's nearby slots, its last 96 through a filter, and the users like it.

    Args:
        chain_users: K, since each user has values of its own. `from_activity` takes it from the history.

    Example:
        >>> import unrolled
        >>> receiver = unrolled.load("pilot-analytic").altered(chain=unrolled.parts.NetworkChain(200))
    """

    filters_beliefs = True

    def __init__(self, chain_users: int | None = None) -> None:
        super().__init__()
        require_count("chain_users", users := chain_users or 1)
        self.settings: dict[str, Any] = {"chain": "network", "chain_users": users}
        self.shares = nn.Parameter(torch.full((users, 1, 1), 0.1), requires_grad=False)  # of activity
        self.bias, self.of_rates = nn.Parameter(torch.zeros(users, 1, 1)), nn.Parameter(torch.zeros(3))
        self.filter, self.own_filter = (nn.Parameter(torch.zeros(rows, MEMORY)) for rows in (1, users))
        with seeded(0):
            self.groups = nn.Parameter(0.01 * torch.randn(2, users, GROUPS))  # weights into them, and out
            hidden = nn.Linear(4 * NEAR + 13, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU()
            self.network = nn.Sequential(*hidden, last := nn.Linear(WIDTH, 1, bias=False))
        nn.init.zeros_(last.weight)

    @classmethod
    def from_activity(cls, active: Any, progress: bool = True) -> Self:
        """Fit a chain to booleans [K, J] or [F, K, J]. Its network stops once held-out slots gain no more."""
        chain = cls((history := fitting.as_history(active)).shape[1])
        chain.shares.copy_(history.float().mean(dim=(0, 2)).clamp(1e-3, 0.999).view(-1, 1, 1))
        chain.groups.data += fitting.joint_onsets(history, GROUPS)
        of_filter = [chain.bias, chain.of_rates, chain.filter, chain.own_filter]
        of_network, early = [chain.groups, *chain.network.parameters()], fitting.held_out(history)[0]
        fitting.fit_to_true_past(chain._from_the_past, early, of_filter, chain.own_filter)
        fitting.fit_by_gradient(chain, of_network, chain._log_odds, history, progress)
        fitting.fit_to_true_past(chain._from_the_past, history, of_filter, chain.own_filter)  # on all of it
        return chain

    def _from_the_past(self, evidence: Tensor) -> Tensor:
        """The filter's log odds [K, F, J]: from each of a user's last slots, and from its recent rates."""
        shares, taps = self.shares.to(evidence), (self.filter + self.own_filter).to(evidence)
        news = torch.sigmoid(evidence + shares.logit()) - shares
        means = [filtered(news, news.new_full((len(news), span), 1 / span)) for span in (6, 24, MEMORY)]
        rates = torch.log1p(torch.stack(means, dim=-1) / (shares[..., None] + 0.02))
        return shares.logit() + self.bias.to(news) + filtered(news, taps) + rates @ self.of_rates.to(news)

    def _log_odds(self, evidence: Tensor) -> Tensor:
        """The filter's log odds [K, J, F], corrected by the network."""
        evidence, shares = evidence.transpose(1, 2), self.shares.to(evidence)  # [K, F, J]
        past, future = self._from_the_past(evidence), self._from_the_past(evidence.flip(2)).flip(2)
        news = (chance := torch.sigmoid(evidence + shares.logit())) - shares
        near = torch.stack([lags(values, NEAR) for values in (news, torch.tanh(evidence / 6))], dim=-1)
        before, after = near[..., :NEAR, :].flatten(3), near[..., NEAR + 1 :, :].flatten(3)
        heard, hearing = self.groups.to(news, copy=True)
        ties = hearing @ heard.T  # [K, K]. A user's tie to itself is left out
        onsets = news * (1 - nn.functional.pad(chance, (1, -1)))
        others = torch.einsum("ko,cofj->ckfj", ties - ties.diag().diag(), torch.stack([news, onsets]))
        of_filter = torch.stack([past, future, shares.logit().expand_as(past)], dim=-1) / 4
        inputs = torch.cat([before, after, of_filter, *lags(others.asinh(), 2)], dim=-1)
        weights = {name: values.to(news) for name, values in self.network.named_parameters()}
        is_seen = (evidence != 0).any(0)  # a slot without any evidence is better left to the filter
        return (past + is_seen * functional_call(self.network, weights, inputs)[..., 0]).transpose(1, 2)

    def working_values(self, job: Job) -> int:
        return 8 * WIDTH * job.users * job.slots * job.frames

    def start(self, users: int, like: Tensor) -> ChainState:
        fitting.require_users(self, self.settings["chain_users"], users)
        return ChainState(like.new_empty(0), self.shares.to(like).logit().expand(users, *like.shape[-2:]))

    def forward(self, evidence: Tensor, last: ChainState) -> ChainState:
        return last._replace(log_odds=self._log_odds(evidence))

    def predict(self, past: Tensor, start: ChainState, memory: Any) -> tuple[Tensor, Any]:
        return self._from_the_past(nn.functional.pad(past.mT, (0, 1)))[..., -1:].mT, None
