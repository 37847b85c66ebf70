"""The Markov chain that couples a user's slots, with Beta beliefs about its transitions.

These are Parts 2 and 3 of the paper, whose numbers the functions give.
Messages are odds, P(active)/P(silent), and the evidence is a pair (on, off). Neither ever subtracts from 1,
so both stay exact in float32 when a user is almost surely active.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.common.checks import as_flags, as_prior
from unrolled.detector.base import Chain
from unrolled.detector.learned import Positive
from unrolled.detector.state import ChainState
from unrolled.link.prior import Prior

MIN_COUNT = 0.1  # below it the paper's ψ sends probabilities to 0 faster than float32 can follow
RAREST = 1e-7  # a known probability's distance from 0 and 1, which keeps the odds within float32


class Known(NamedTuple):
    """A `Prior` as tensors [K or 1, 1]."""

    odds: Tensor | None  # of being active
    p_off: Tensor | None


class Transitions(NamedTuple):
    """exp⟨ln p⟩ of each transition, the paper's c₂, c₃, c₄ and c₁, and the first slot's odds."""

    switch_on: Tensor
    stay_off: Tensor
    switch_off: Tensor
    stay_on: Tensor
    first_odds: Tensor


def on_and_off(evidence: Tensor) -> tuple[Tensor, Tensor]:
    """Eqs. (12) and (13): π→ = temp/(temp + 1) and 1 − π→, from ln temp."""
    return torch.sigmoid(evidence), torch.sigmoid(-evidence)


def expected_transitions(beliefs: Tensor) -> Transitions:
    """Eq. (17): exp(ψ(a) − ψ(a + b)) with the paper's ψ(x) = ln x − 1/(2x), for Beta counts [3, 2, ...]."""
    total = beliefs.sum(1, keepdim=True)
    weights = beliefs / total * torch.exp(0.5 / total - 0.5 / beliefs)
    switch_on, stay_off, switch_off, stay_on, first_on, first_off = weights.flatten(0, 1)
    return Transitions(switch_on, stay_off, switch_off, stay_on, first_on / first_off)


def stationary_transitions(odds: Tensor, p_off: Tensor) -> Transitions:
    """The chain that keeps these odds of being active: P(off→on) = p_off·odds."""
    p_off = p_off.clamp_min(RAREST)
    p_on = p_off * odds
    return Transitions(
        p_on.clamp_max(1), (1 - p_on).clamp_min(RAREST), p_off, (1 - p_off).clamp_min(RAREST), odds
    )


def both_ways(evidence: Tensor) -> Sequence[Tensor]:
    """[K, J, F] to J times [2, K, F]: the slots from the first one on, and from the last one back."""
    slots = evidence.transpose(0, 1)
    return torch.stack([slots, slots.flip(0)], dim=1).unbind(0)


def next_odds(odds: Tensor, on: Tensor, off: Tensor, chain: Transitions) -> Tensor:
    """Eq. (16), and backwards (20): take in a slot's evidence, which gives ξ⇓, and step to the next slot."""
    was_on, was_off = odds * on, off
    return (was_on * chain.stay_on + was_off * chain.switch_on) / (
        was_on * chain.switch_off + was_off * chain.stay_off
    )


def sweep(on: Sequence[Tensor], off: Sequence[Tensor], chain: Transitions) -> tuple[Tensor, Tensor]:
    """Eqs. (14) and (19): the odds ξ↓ from the earlier slots and ξ↑ from the later ones, [K, J, F].

    The evidence comes `both_ways`. The two run side by side: going back in time only swaps switching on with
    switching off.
    """
    first = chain.first_odds.expand_as(on[0][0])
    if len(on) == 1:  # as with data, whose activity holds for the frame
        return first[:, None], torch.ones_like(first[:, None])
    switch_on = torch.stack(torch.broadcast_tensors(chain.switch_on, chain.switch_off))
    weights = switch_on, chain.stay_off, switch_on.flip(0), chain.stay_on
    both = Transitions(*(weight.expand_as(on[0]) for weight in weights), first_odds=first)  # type: ignore[misc]
    odds = [torch.stack([first, torch.ones_like(first)])]
    for slot in range(len(on) - 1):
        odds.append(next_odds(odds[-1], on[slot], off[slot], both))
    down, up = torch.stack(odds, dim=2)
    return down, up.flip(1)


def expected_counts(on: Tensor, off: Tensor, down: Tensor, up: Tensor, chain: Transitions) -> Tensor:
    """The sums in eq. (21): how often each transition happened, and the first slot's state, [3, 2, K, F]."""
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


def beta_update(prior: Tensor, counts: Tensor, pooled: bool) -> Tensor:
    """Eq. (21): (ê, f̂) and (ĉ, d̂) are the priors plus the counts. The first slot is a step from silence."""
    if pooled:  # not the paper's: all users count together, and the first slot has beliefs of its own
        return prior + counts.sum(2, keepdim=True)
    from_silence = counts[0] + counts[2]
    return prior + torch.stack([from_silence, counts[1], from_silence])


def from_other_slots(down: Tensor, up: Tensor) -> Tensor:
    """Eqs. (22) and (23): π←, as log odds."""
    return torch.log(down * up)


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
        """Eq. (9): (e, f), (c, d) and the first slot's, [3, 2, 1, 1]."""
        counts = self.prior(like)
        return (counts if self.pooled else torch.cat([counts, counts[:2]])).view(3, 2, 1, 1)

    def start(self, users: int, like: Tensor) -> ChainState:
        """The priors, for `like` [..., J, F]."""
        slots, frames = like.shape[-2:]
        beliefs = self.prior_counts(like).expand(3, 2, 1 if self.pooled else users, frames)
        log_odds = expected_transitions(beliefs).first_odds.log()
        return ChainState(beliefs, log_odds[:, None].expand(users, slots, frames))

    def told(self, start: ChainState, prior: Prior) -> ChainState:
        p_active, p_off = (
            None if share is None else start.log_odds.new_tensor(share).view(-1, 1)
            for share in (prior.p_active, prior.p_off)
        )
        odds = None if p_active is None else p_active.clamp_min(RAREST) / (1 - p_active).clamp_min(RAREST)
        known = Known(odds, p_off)
        counts = start.beliefs.new_zeros(3, 2, *start.log_odds[:, 0].shape)
        first_odds = self._known_transitions(counts, known).first_odds
        return ChainState(counts, first_odds.log()[:, None].expand_as(start.log_odds), known)

    def _known_transitions(self, counts: Tensor, known: Known) -> Transitions:
        """From each user's counts [3, 2, K, F]. The one statistic that is not known is a ratio of counts."""
        (rise, idle), (fall, hold), (first_on, first_off) = counts
        prior, (odds, p_off) = self.prior_counts(counts), known

        def total(values: Tensor) -> Tensor:
            return values.sum(0, keepdim=True) if self.pooled else values

        if odds is None:
            assert p_off is not None
            odds = (prior[2, 0] + total(first_on + rise)) / (
                prior[2, 1] + total(first_off + p_off * (rise + idle))
            )
        if p_off is None:
            p_off = (prior[1, 0] + total(fall + rise)) / (
                prior[1].sum() + total(fall + hold + odds * (rise + idle))
            )
            p_off = p_off.clamp_max(1)
        return stationary_transitions(odds, p_off)

    def _forward_known(self, on: Tensor, off: Tensor, counts: Tensor, known: Known) -> ChainState:
        """Its beliefs are the counts alone."""
        slots, transitions = (both_ways(on), both_ways(off)), self._known_transitions(counts, known)
        if known.odds is None or known.p_off is None:
            counts = expected_counts(on, off, *sweep(*slots, transitions), transitions)
            transitions = self._known_transitions(counts, known)
        return ChainState(counts, from_other_slots(*sweep(*slots, transitions)), known)

    def forward(self, evidence: Tensor, last: ChainState) -> ChainState:
        """`evidence` is π→ as log odds, [K, J, F]."""
        on, off = on_and_off(evidence)
        if last.known is not None:
            return self._forward_known(on, off, last.beliefs, last.known)
        slots = both_ways(on), both_ways(off)
        transitions = expected_transitions(last.beliefs)
        counts = expected_counts(on, off, *sweep(*slots, transitions), transitions)
        beliefs = beta_update(self.prior_counts(evidence), counts, self.pooled)
        return ChainState(beliefs, from_other_slots(*sweep(*slots, expected_transitions(beliefs))))
