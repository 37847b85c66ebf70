"""The Markov chain that couples a user's slots, with Beta beliefs about its transitions.

These are Parts 2 and 3 of the paper, whose numbers the functions give.
Messages are odds, P(active)/P(silent), and so is the evidence. Odds never subtract from 1, so they stay
exact in float32 when a user is almost surely active.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from unrolled.common.checks import as_flags, as_prior
from unrolled.common.tensors import constant
from unrolled.detector.base import Chain
from unrolled.detector.learned import Positive
from unrolled.detector.state import ChainState
from unrolled.link.prior import Prior

SUREST = 1e30  # odds, which may otherwise overflow
MIN_COUNT = 0.1  # below it the paper's ψ sends probabilities to 0 faster than float32 can follow
RAREST = 1e-7  # a known probability's distance from 0 and 1, which keeps the odds within float32


class Known(NamedTuple):
    """A `Prior` as tensors [K or 1, 1]."""

    odds: Tensor | None  # of being active
    p_off: Tensor | None


# Transitions are [6, K or 1, F or 1]: ⟨ln p⟩ of switching on, staying off, switching off and staying on,
# which are the logs of the paper's c₂, c₃, c₄ and c₁, and then of being on and off in the first slot.
# `Weights` are products of these powers of them.
POWERS = (
    (0, 0, 1, -1, 1, -1),
    (1, 0, 0, -1, 0, 0),
    (0, -1, 0, 1, 0, 0),
    (1, -1, 1, -1, 0, 0),
    (-1, 0, -1, 2, 0, 0),
)


class Weights(NamedTuple):
    """The transitions as `sweep` needs them. It counts ξ↓ in units of c₁/c₄, and ξ↑ in units of c₁/c₂."""

    ends: Tensor  # the first slot's ξ↓, and the last slot's ξ↑ of 1, [2, K or 1, F or 1]
    holding: Tensor  # c₁/c₃, [1, K or 1, F or 1]
    mixing: Tensor  # c₂c₄/(c₁c₃)
    unit: Tensor  # of ξ↓·ξ↑

    @classmethod
    def of(cls, transitions: Tensor) -> "Weights":
        products = (constant(POWERS, transitions) @ transitions.flatten(1)).exp()
        return cls(*products.view(-1, *transitions.shape[1:]).split([2, 1, 1, 1]))


class Evidence(NamedTuple):
    """Eqs. (12) and (13): temp, the odds of π→."""

    temp: Tensor  # [J, K, F]
    both_ways: Tensor  # [J, 2, K, F]: from the first slot on, and from the last one back

    @classmethod
    def of(cls, evidence: Tensor) -> "Evidence":
        """The evidence for ln temp, [K, J, F]. The bound leaves room for its products with other odds."""
        bound = math.log(torch.finfo(evidence.dtype).max) / 2
        temp = hardtanh(evidence.transpose(0, 1).contiguous(), -bound, bound).exp()
        return cls(temp, torch.stack([temp, temp.flip(0)], dim=1))


class Updated(ChainState):
    """A chain state that caches its transition weights for the next layer. Copies drop the cache."""

    kept: tuple["MarkovChain", Tensor, Weights]  # by which chain, its prior counts, and the beliefs' weights


def psi(x: Tensor) -> Tensor:
    """The paper's ψ(x) = ln x − 1/(2x)."""
    return x.log().sub(x.reciprocal(), alpha=0.5)


def expected_transitions(beliefs: Tensor) -> Tensor:
    """Eq. (17): ψ(a) − ψ(a + b), for Beta counts [3, 2, ...]."""
    return (psi(beliefs) - psi(beliefs.sum(1, keepdim=True))).flatten(0, 1)


def stationary_transitions(odds: Tensor, p_off: Tensor) -> Tensor:
    """The chain that keeps these odds of being active: P(off→on) = p_off·odds."""
    odds, p_off = torch.broadcast_tensors(odds, p_off.clamp_min(RAREST))
    p_on = p_off * odds
    switches = p_on.clamp_max(1), (1 - p_on).clamp_min(RAREST), p_off, (1 - p_off).clamp_min(RAREST)
    return torch.stack([*switches, odds, torch.ones_like(odds)]).log()


def sweep(evidence: Evidence, weights: Weights) -> tuple[Tensor, Tensor]:
    """Eqs. (14) to (20): the odds ξ↓ from the earlier slots and ξ↑ from the later ones, [J, K, F].

    Eq. (16) takes in a slot's evidence, ξ⇓ = ξ↓·temp, and steps on to (ξ⇓·c₁ + c₂)/(ξ⇓·c₄ + c₃). Eq. (20)
    does so backwards, with c₂ and c₄ swapped. In the units of `Weights`, both are (x + mixing)/(x + 1), with
    x = odds·temp·holding. So the two run side by side, in four operations a slot.
    """
    steps, one = (evidence.both_ways * weights.holding).unbind(0), constant(1, evidence.temp)
    odds, mixing = [weights.ends.expand_as(steps[0])], weights.mixing.expand_as(steps[0])
    for step in steps[:-1]:
        x = odds[-1] * step
        odds.append((x + mixing) / (x + one))
    down, up = torch.stack(odds, dim=1)
    return down, up.flip(0)


def expected_counts(evidence: Evidence, weights: Weights) -> Tensor:
    """The sums in eq. (21): how often each transition happened, and the first slot's state, [3, 2, K, F].

    Only switching off needs pairs of slots. The rest follows from how often the user is on.
    """
    (down, up), one = sweep(evidence, weights), constant(1, evidence.temp)
    so_far = down * evidence.temp  # ξ⇓
    odds = hardtanh(so_far * (up * weights.unit), 0, SUREST)
    off = (odds + one).reciprocal()
    on = odds * off
    was_on = so_far[:-1] * weights.holding  # the odds of that, if it is off in the next slot
    switch_off = (off[1:] * was_on / (was_on + one)).sum(0)
    first_on, last_on = on[0], on[-1]
    falls_or_ends = switch_off + last_on  # once for each stretch of being on
    switch_on, stay_on = falls_or_ends - first_on, on.sum(0) - falls_or_ends
    stay_off = constant(len(on) - 1, on) - (switch_on + switch_off + stay_on)
    counts = switch_on, stay_off, switch_off, stay_on, first_on, one - first_on
    return torch.stack(counts).unflatten(0, (3, 2))


def beta_update(prior: Tensor, counts: Tensor, pooled: bool) -> Tensor:
    """Eq. (21): (ê, f̂) and (ĉ, d̂) are the priors plus the counts. The first slot is a step from silence."""
    if pooled:  # not the paper's: all users count together, and the first slot has beliefs of its own
        return prior + counts.sum(2, keepdim=True)
    from_off, from_on, first = counts
    from_silence = from_off + first
    return prior + torch.stack([from_silence, from_on, from_silence])


def from_other_slots(evidence: Evidence, weights: Weights) -> Tensor:
    """Eqs. (22) and (23): π← = ξ↓·ξ↑, as log odds [K, J, F]."""
    down, up = sweep(evidence, weights)
    return torch.log(down * (up * weights.unit)).transpose(0, 1).contiguous()


class MarkovChain(Chain):
    """The paper's chain: each user's activity is a Markov chain with Beta beliefs about its transitions.

    It sweeps over the slots, updates the beliefs, and sweeps again. In the paper each user has beliefs of
    their own, and the first slot counts as a step from silence.

    Args:
        beta_prior: The counts (e, f) for P(off→on) and (c, d) for P(on→off).
        first_prior: With `pooled`: the counts for being active and for being silent in the first slot.
        learn_beta: Whether training moves the counts.
        pooled: Use one set of beliefs for all users of a frame, which then rests on K times the data.

    Example:
        >>> import torch
        >>> from unrolled import parts
        >>> chain = parts.MarkovChain(beta_prior=(1, 9, 1, 9))
        >>> evidence = torch.tensor([9.0, 0.0, 9.0]).view(1, 3, 1)
        >>> state = chain(evidence, chain.start(1, evidence))
        >>> bool(state.log_odds[0, 1] > 2)  # between two active slots, a third is likely
        True
    """

    NAMES = ("e", "f", "c", "d", "first_on", "first_off")
    rate_setting = "prior_rate"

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
        *_, first_on, first_off = expected_transitions(beliefs)
        return ChainState(beliefs, (first_on - first_off)[:, None].expand(users, slots, frames))

    def with_prior(self, start: ChainState, prior: Prior) -> ChainState:
        p_active, p_off = (
            None if share is None else constant(share, start.log_odds).view(-1, 1)
            for share in (prior.p_active, prior.p_off)
        )
        odds = None if p_active is None else p_active.clamp_min(RAREST) / (1 - p_active).clamp_min(RAREST)
        known = Known(odds, p_off)
        counts = start.beliefs.new_zeros(3, 2, *start.log_odds[:, 0].shape)
        *_, first_on, first_off = self._known_transitions(counts, known)
        return ChainState(counts, (first_on - first_off)[:, None].expand_as(start.log_odds), known)

    def _known_transitions(self, counts: Tensor, known: Known) -> Tensor:
        """The transition probabilities, from each user's counts [3, 2, K, F].

        The one statistic that is not known is a ratio of counts.
        """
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

    def _forward_known(self, evidence: Evidence, counts: Tensor, known: Known) -> ChainState:
        """Pass the chain's messages with known statistics. The beliefs are then the counts alone."""
        weights = Weights.of(self._known_transitions(counts, known))
        if known.odds is None or known.p_off is None:
            counts = expected_counts(evidence, weights)
            weights = Weights.of(self._known_transitions(counts, known))
        return ChainState(counts, from_other_slots(evidence, weights), known)

    def forward(self, evidence: Tensor, last: ChainState) -> ChainState:
        """`evidence` is π→ as log odds, [K, J, F]."""
        odds = Evidence.of(evidence)
        if last.known is not None:
            return self._forward_known(odds, last.beliefs, last.known)
        kept: Any = getattr(last, "kept", (None, None, None))
        chain, prior, weights = kept
        if chain is not self:
            prior, weights = self.prior_counts(evidence), Weights.of(expected_transitions(last.beliefs))
        beliefs = beta_update(prior, expected_counts(odds, weights), self.pooled)
        weights = Weights.of(expected_transitions(beliefs))
        log_odds = from_other_slots(odds, weights)
        if torch.compiler.is_compiling():  # or the first layer would need a graph of its own
            return ChainState(beliefs, log_odds)
        state = Updated(beliefs, log_odds)
        state.kept = self, prior, weights
        return state
