"""The Markov chain that couples a user's slots, with Beta beliefs about its transitions.

Messages are odds, P(active)/P(silent), and the evidence is a pair (on, off). Neither ever subtracts from 1,
so both stay exact in float32 when a user is almost surely active.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.checks import as_flags, as_prior
from unrolled.detector.base import Chain
from unrolled.detector.learned import Positive
from unrolled.detector.state import ChainState

MIN_COUNT = 0.1  # below it the paper's ψ sends probabilities to 0 faster than float32 can follow


class Transitions(NamedTuple):
    """exp⟨ln p⟩ of each transition, the paper's c₂, c₃, c₄ and c₁, and the first slot's odds."""

    switch_on: Tensor
    stay_off: Tensor
    switch_off: Tensor
    stay_on: Tensor
    first_odds: Tensor


def expected_transitions(beliefs: Tensor) -> Transitions:
    """exp(ψ(a) − ψ(a + b)) with the paper's ψ(x) = ln x − 1/(2x), for Beta counts [3, 2, ...]."""
    total = beliefs.sum(1, keepdim=True)
    weights = beliefs / total * torch.exp(0.5 / total - 0.5 / beliefs)
    switch_on, stay_off, switch_off, stay_on, first_on, first_off = weights.flatten(0, 1)
    return Transitions(switch_on, stay_off, switch_off, stay_on, first_on / first_off)


def sweep(on: Sequence[Tensor], off: Sequence[Tensor], chain: Transitions) -> tuple[Tensor, Tensor]:
    """The odds ξ↓ from the earlier slots and ξ↑ from the later ones: J times [K, F] to [K, J, F]."""
    down, up = [chain.first_odds.expand_as(on[0])], [torch.ones_like(on[0])]
    for earlier in range(len(on) - 1):
        was_on, was_off = down[-1] * on[earlier], off[earlier]
        down.append(
            (was_on * chain.stay_on + was_off * chain.switch_on)
            / (was_on * chain.switch_off + was_off * chain.stay_off)
        )
        next_on, next_off = up[-1] * on[-1 - earlier], off[-1 - earlier]
        up.append(
            (next_on * chain.stay_on + next_off * chain.switch_off)
            / (next_on * chain.switch_on + next_off * chain.stay_off)
        )
    return torch.stack(down, dim=1), torch.stack(up[::-1], dim=1)


def expected_counts(on: Tensor, off: Tensor, down: Tensor, up: Tensor, chain: Transitions) -> Tensor:
    """How often each transition happened, and the first slot's state, laid out like the beliefs."""
    was_on, was_off = (down * on)[:, :-1], off[:, :-1]
    is_on, is_off = (up * on)[:, 1:], off[:, 1:]
    switch_on, stay_off = (
        was_off * is_on * chain.switch_on[:, None],
        was_off * is_off * chain.stay_off[:, None],
    )
    switch_off, stay_on = was_on * is_off * chain.switch_off[:, None], was_on * is_on * chain.stay_on[:, None]
    share = 1 / (switch_on + stay_off + switch_off + stay_on)
    counts = [(pair * share).sum(1) for pair in (switch_on, stay_off, switch_off, stay_on)]
    first_on, first_off = down[:, 0] * up[:, 0] * on[:, 0], off[:, 0]
    counts += [first_on / (first_on + first_off), first_off / (first_on + first_off)]
    return torch.stack(counts).unflatten(0, (3, 2))


class MarkovChain(Chain):
    """Sweep, update the Beta beliefs, and sweep again.

    In the paper each user has beliefs of their own, and the first slot counts as a step from silence.
    A `pooled` chain has one set for all users of a frame and separate beliefs about the first slot, so it
    learns the frame's activity statistics from K times the data. `UnrolledDetector` documents the priors.
    """

    NAMES = ("e", "f", "c", "d", "first_on", "first_off")

    def __init__(
        self,
        beta_prior: Sequence[float] = (1.0, 1.0, 1.0, 1.0),
        first_prior: Sequence[float] = (1.0, 1.0),
        learn_beta: bool = False,
        pooled: bool = False,
    ) -> None:
        super().__init__()
        counts = as_prior("beta_prior", beta_prior, [MIN_COUNT] * 4)
        first = as_prior("first_prior", first_prior, [MIN_COUNT] * 2)
        self.settings = {
            "chain": "pooled" if pooled else "per-user",
            "beta_prior": counts,
            "first_prior": first,
            **as_flags(learn_beta=learn_beta),
        }
        self.pooled = pooled
        self.prior = Positive([*counts, *first] if pooled else counts, learn_beta, MIN_COUNT)

    def learned_values(self) -> dict[str, float]:
        return dict(zip(self.NAMES, self.prior(torch.zeros(())).tolist(), strict=False))

    def prior_counts(self, like: Tensor) -> Tensor:
        """[3, 2, 1, 1]"""
        counts = self.prior(like)
        return (counts if self.pooled else torch.cat([counts, counts[:2]])).view(3, 2, 1, 1)

    def start(self, users: int, like: Tensor) -> ChainState:
        """The priors, for `like` [..., J, F]."""
        slots, frames = like.shape[-2:]
        beliefs = self.prior_counts(like).expand(3, 2, 1 if self.pooled else users, frames)
        log_odds = expected_transitions(beliefs).first_odds.log()
        return ChainState(beliefs, log_odds[:, None].expand(users, slots, frames))

    def forward(self, evidence: Tensor, last: ChainState) -> ChainState:
        """`evidence` is π→ as log odds, [K, J, F]."""
        on, off = torch.sigmoid(evidence), torch.sigmoid(-evidence)
        slots = on.unbind(1), off.unbind(1)
        transitions = expected_transitions(last.beliefs)
        counts = expected_counts(on, off, *sweep(*slots, transitions), transitions)
        if self.pooled:
            counts = counts.sum(2, keepdim=True)
        else:
            from_silence = counts[0] + counts[2]
            counts = torch.stack([from_silence, counts[1], from_silence])
        beliefs = self.prior_counts(evidence) + counts
        down, up = sweep(*slots, expected_transitions(beliefs))
        return ChainState(beliefs, torch.log(down * up))
