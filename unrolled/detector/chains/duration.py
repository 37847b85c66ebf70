"""A chain in which the chance of a switch depends on how long the state has lasted: a semi-Markov chain.

A state is (off or on, age). With each slot it either ages, or switches and starts at age 0. The last age is
open-ended. So one exact sweep costs ages × K × J.
"""

from itertools import product
from typing import Any, Self

import torch
from torch import Tensor, nn

from unrolled.common.checks import require_count
from unrolled.detector.base import Chain, Job
from unrolled.detector.chains.history import as_history, held_out, require_users
from unrolled.detector.state import ChainState

USUAL_AGES = 32
TRIED_AGES = (1, 4, 8, 16, 32, 64)
# How many observations the pooled chances are worth to each user. None gives all users the same.
TRIED_POOLING = (None, 1000.0, 100.0, 10.0, 2.0)
SHRINKAGE = 2.0  # the observations that the age-free rate is worth at each age
CLEARLY_BETTER = 0.002  # the share of the held-out loss that a larger chain must save
MAX_LOGIT, MAX_EVIDENCE = 8.0, 30.0  # so that strong evidence can overrule any rule, in float32
ROOM = 1.0  # by which training may move a log odds beyond what counting gives


def count_switches(history: Tensor, ages: int) -> Tensor:
    """Count each user's stays and switches in a history [F, K, J], as [stay or switch, off or on, age, K].

    Before a user's first switch its age is unknown, unless the slots so far already reach the last one.
    """
    before, switches = history[..., :-1], history[..., 1:] != history[..., :-1]
    slots = torch.arange(before.shape[2])
    began = nn.functional.pad(switches[..., :-1], (1, 0)).mul(slots).cummax(2).values
    age = (slots - began).clamp_max(ages - 1)
    is_known = (began > 0) | (age == ages - 1)
    users = history.shape[1]
    cells = ((2 * switches + before) * ages + age) * users + torch.arange(users)[:, None]
    return torch.bincount(cells[is_known], minlength=4 * ages * users).view(2, 2, ages, users).double()


def _shrunk(counts: Tensor, guess: Tensor | float, worth: float) -> Tensor:
    """The share of switches in these counts, as if the guess had been seen so many times as well."""
    return (counts[1] + worth * guess) / (counts.sum(0) + worth)


def switch_logits(history: Tensor, counts: Tensor, pooling: float | None) -> Tensor:
    """The log odds of a switch, [2, ages, K or 1], from a history and its counts."""
    age_free = count_switches(history, 1)
    of_all = _shrunk(age_free.sum(-1, keepdim=True), 0.5, 1)
    pooled = _shrunk(counts.sum(-1, keepdim=True), of_all, SHRINKAGE)
    if pooling is None:
        return pooled.logit().clamp(-MAX_LOGIT, MAX_LOGIT)
    # A user's guess has the shape of the pool, at the level of that user's own number of switches.
    expected = (counts.sum(0) * pooled).sum(1, keepdim=True)
    level = (counts[1].sum(1, keepdim=True) + 1) / (expected + 1)
    guess = torch.sigmoid(pooled.logit() + level.log())
    return _shrunk(counts, guess, pooling).logit().clamp(-MAX_LOGIT, MAX_LOGIT)


def _best_size(history: Tensor, tried_ages: tuple[int, ...]) -> tuple[int, float | None]:
    """The ages and the pooling that predict held-out slots best. Of two that are level, the simpler."""
    fitting, unseen = held_out(history)
    if len(unseen) == len(history):  # its ages are known from the slots before it
        unseen_counts = count_switches(history, max(tried_ages)) - count_switches(fitting, max(tried_ages))
    else:
        unseen_counts = count_switches(unseen, max(tried_ages))
    counts = {ages: count_switches(fitting, ages) for ages in tried_ages}
    best: tuple[int, float | None] = tried_ages[0], None
    least = float("inf")
    for ages, pooling in product(tried_ages, TRIED_POOLING):
        age_in_chain = torch.arange(max(tried_ages)).clamp_max(ages - 1)
        logits = switch_logits(fitting, counts[ages], pooling)[:, age_in_chain]
        loss = float((unseen_counts * nn.functional.softplus(torch.stack([logits, -logits]))).sum())
        if loss < (1 - CLEARLY_BETTER) * least:
            best, least = (ages, pooling), loss
    return best


def stationary(switch: Tensor) -> Tensor:
    """The probability of each state in the long run, from the chances of a switch [2, ages, ...]."""
    reached = torch.cat([torch.ones_like(switch[:, :1]), (1 - switch[:, :-1]).cumprod(1)], dim=1)
    time_spent = torch.cat([reached[:, :-1], reached[:, -1:] / switch[:, -1:]], dim=1)
    return time_spent / time_spent.sum(dim=(0, 1))


def switches_by_slot(switch: Tensor) -> list[Tensor]:
    """The chances of a switch in a frame's slot j, [2, j + 1, ...], up to the slot that has all the ages.

    By slot j, only the ages below j can have begun within the frame. All older states have seen the same
    evidence, so they count as one. It comes last, with their mean chance in the long run.
    """
    log_reached = nn.functional.pad(torch.log1p(-switch[:, :-1]).cumsum(1), (0, 0, 0, 0, 1, 0))
    log_spent = torch.cat([log_reached[:, :-1], log_reached[:, -1:] - switch[:, -1:].log()], dim=1)
    of_older = torch.exp(log_reached - log_spent.flip(1).logcumsumexp(1).flip(1))
    return [torch.cat([switch[:, :slot], of_older[:, slot, None]], dim=1) for slot in range(switch.shape[1])]


def _step_forward(state: Tensor, seen: Tensor, switches: list[Tensor]) -> Tensor:
    """The states' weights [2, ages so far, K, F] one slot later, given this slot's likelihoods."""
    state = state * (seen / (seen * state.sum(1, keepdim=True)).sum(0))
    switched = state * switches[state.shape[1] - 1]
    later = torch.cat([switched.sum(1, keepdim=True).flip(0), state - switched], dim=1)
    if later.shape[1] > len(switches):  # the last age is open-ended
        later[:, -2] += later[:, -1]
    return later[:, : len(switches)]


def _step_back(likelihood: Tensor, seen: Tensor, switch: Tensor) -> Tensor:
    """The likelihood of all later evidence for each state [2, ages so far, K, F], one slot earlier."""
    likelihood = likelihood * (seen / (seen * likelihood.sum(1, keepdim=True)).sum(0))
    if_stays = likelihood[:, 1:]
    if if_stays.shape[1] < switch.shape[1]:
        if_stays = torch.cat([if_stays, likelihood[:, -1:]], dim=1)
    return torch.lerp(if_stays, likelihood[:, :1].flip(0), switch)


def _likelihoods(evidence: Tensor) -> tuple[Tensor, ...]:
    """Each slot's likelihood of being off and on, [2, 1, K, F], from the evidence [K, J, F]."""
    bounded = evidence.clamp(-MAX_EVIDENCE, MAX_EVIDENCE).transpose(0, 1)
    return torch.stack([-bounded, bounded], dim=1).sigmoid()[:, :, None].unbind(0)


def _log_odds(weights: Tensor) -> Tensor:
    off, on = weights.clamp_min(torch.finfo(weights.dtype).tiny).log()
    return on - off


class DurationChain(Chain):
    """A chain that knows how long users stay on and off, as with packets of fixed length or periodic reports.

    Fit it with `from_activity`. `train` can then tune it. With one age, it is the paper's chain with known
    probabilities. Unfitted, a user switches on with the probability 0.05, and off with 0.2.

    Args:
        ages: For how many slots of a state the chance of a switch may differ. None is 32.
        chain_users: K, if each user has chances of its own. With None, it serves any number of users.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> chain = parts.DurationChain.from_activity(torch.arange(200)[None] % 5 < 2)
        >>> off, on = chain.durations(6)[..., 0]
        >>> int(off.argmax()) + 1, int(on.argmax()) + 1
        (3, 2)
        >>> receiver = unrolled.load("pilot-analytic").altered(chain=chain)
    """

    def __init__(self, ages: int | None = None, chain_users: int | None = None) -> None:
        super().__init__()
        ages = USUAL_AGES if ages is None else ages
        require_count("ages", ages)
        require_count("chain_users", 1 if chain_users is None else chain_users)
        self.settings: dict[str, Any] = {"chain": "duration", "ages": ages, "chain_users": chain_users}
        usual = torch.tensor([0.05, 0.2]).logit().view(2, 1, 1)
        self.logits = nn.Parameter(
            usual.repeat(1, ages, chain_users or 1)
        )  # of a switch from off, and from on

    @classmethod
    def from_activity(cls, active: Any, ages: int | None = None) -> Self:
        """Fit a chain by counting. The last fifth of the history first decides how far to pool the users.

        Args:
            active: Booleans [K, J] or [F, K, J]: who was active when.
            ages: By default as many as help on that last fifth, up to 64.

        Returns:
            The chain. If the users differ, it is for these K users alone.
        """
        history = as_history(active)
        require_count("ages", 1 if ages is None else ages)
        possible = tuple(tried for tried in TRIED_AGES if tried == 1 or tried < history.shape[2])
        ages, pooling = _best_size(history, possible if ages is None else (ages,))
        chain = cls(ages, None if pooling is None else history.shape[1])
        with torch.no_grad():
            chain.logits.copy_(switch_logits(history, count_switches(history, ages), pooling))
        return chain

    def durations(self, longest: int) -> Tensor:
        """The probability that a state lasts exactly 1 to `longest` slots, [off or on, longest, K or 1]."""
        age = torch.arange(longest, device=self.logits.device).clamp_max(self.settings["ages"] - 1)
        switch = self._switch(self.logits).detach()[:, age, :, 0]
        return switch * (1 - switch).cumprod(1) / (1 - switch)

    def learned_values(self) -> dict[str, float]:
        """The users' mean share of activity, and their mean P(on→off)."""
        with torch.no_grad():
            switch = self._switch(self.logits)
            on = stationary(switch)[1]
            return {"p_active": float(on.sum(0).mean()), "p_off": float((on * switch[1]).sum() / on.sum())}

    def working_values(self, job: Job) -> int:
        return (12 if job.learning else 3) * self.settings["ages"] * job.users * job.slots * job.frames

    def _switch(self, like: Tensor) -> Tensor:
        """The chances of a switch, [2, ages, K or 1, 1]."""
        return self.logits.to(like).clamp(-MAX_LOGIT - ROOM, MAX_LOGIT + ROOM).sigmoid()[..., None]

    def start(self, users: int, like: Tensor) -> ChainState:
        require_users(self, self.settings["chain_users"], users)
        off, on = stationary(self._switch(like)).sum(1)
        return ChainState(like.new_empty(0), torch.log(on / off)[:, None].expand(users, *like.shape[-2:]))

    def forward(self, evidence: Tensor, last: ChainState) -> ChainState:
        switch, by_slot = self._switch(evidence), _likelihoods(evidence)
        switches = switches_by_slot(switch)

        predicted = [stationary(switch).sum(1, keepdim=True).expand_as(by_slot[0])]  # from the earlier slots
        for seen in by_slot[:-1]:
            predicted.append(_step_forward(predicted[-1], seen, switches))

        later, weights = torch.ones_like(predicted[-1]), [predicted[-1].sum(1)]
        for seen, prediction in zip(by_slot[:0:-1], predicted[-2::-1], strict=True):
            later = _step_back(later, seen, switches[prediction.shape[1] - 1])
            weights.append((prediction * later).sum(1))
        return last._replace(log_odds=_log_odds(torch.stack(weights[::-1], dim=2)))

    def predict(self, past: Tensor, start: ChainState, memory: Any) -> tuple[Tensor, Any]:
        if memory is None:
            switch = self._switch(past)
            state, switches = stationary(switch).sum(1, keepdim=True), switches_by_slot(switch)
        else:
            (state, switches), past = memory, past[:, -1:]
        for seen in _likelihoods(past):
            state = _step_forward(state, seen, switches)
        return _log_odds(state.sum(1))[:, None], (state, switches)
