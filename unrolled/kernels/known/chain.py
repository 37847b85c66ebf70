"""The Markov chain and its Beta beliefs."""

from typing import Any

from unrolled.kernels.constants import RAREST
from unrolled.kernels.known.state import ChainState, Model
from unrolled.kernels.simd.functions import exp, maximum, minimum
from unrolled.kernels.simd.lanes import Lanes, inlined, kernel
from unrolled.kernels.simd.matrix import LaneMatrix, spread

SWITCH_ON, STAY_OFF, SWITCH_OFF, STAY_ON, FIRST_ODDS = range(5)


@inlined
def _expected_pair(first: Lanes, second: Lanes) -> Any:
    share = 1.0 / (first + second)
    return first * share * exp(0.5 * share - 0.5 / first), second * share * exp(0.5 * share - 0.5 / second)


@kernel
def _known_transitions(prior: LaneMatrix, counts: Any, chain: ChainState, row: int) -> None:
    rise, idle, fall, hold, first_on, first_off = counts
    odds, p_off, table = spread(prior, chain.known_odds), spread(prior, chain.known_p_off), chain.transitions
    if chain.known_odds < 0:
        odds = (prior[0, 4] + first_on + rise) / (prior[0, 5] + first_off + p_off * (rise + idle))
    if chain.known_p_off < 0:
        p_off = (prior[0, 2] + fall + rise) / (prior[0, 2] + prior[0, 3] + fall + hold + odds * (rise + idle))
    p_off = maximum(minimum(p_off, 1.0), RAREST)
    table[row, SWITCH_ON], table[row, STAY_OFF] = (
        minimum(p_off * odds, 1.0),
        maximum(1.0 - p_off * odds, RAREST),
    )
    table[row, SWITCH_OFF], table[row, STAY_ON] = p_off, maximum(1.0 - p_off, RAREST)
    table[row, FIRST_ODDS] = odds


@inlined
def expected_transitions(model: Model, counts: Any, chain: ChainState, row: int) -> None:
    """Add the counts to the priors, and store what those beliefs expect."""
    prior, transitions = model.chain_prior, chain.transitions
    if chain.known_odds >= 0 or chain.known_p_off >= 0:
        _known_transitions(prior, counts, chain, row)
        return
    switch_on, stay_off, switch_off, stay_on, first_on, first_off = counts
    if not model.pooled:
        switch_on, stay_off = switch_on + first_on, stay_off + first_off
    on, off = _expected_pair(prior[0, 0] + switch_on, prior[0, 1] + stay_off)
    transitions[row, SWITCH_ON], transitions[row, STAY_OFF] = on, off
    if model.pooled:
        on, off = _expected_pair(prior[0, 4] + first_on, prior[0, 5] + first_off)
    transitions[row, FIRST_ODDS] = on / off
    off, on = _expected_pair(prior[0, 2] + switch_off, prior[0, 3] + stay_on)
    transitions[row, SWITCH_OFF], transitions[row, STAY_ON] = off, on


@inlined
def _transitions_of(chain: ChainState, user: int) -> Any:
    table = chain.transitions
    row = min(user, table.rows - 1)
    return table[row, SWITCH_ON], table[row, STAY_OFF], table[row, SWITCH_OFF], table[row, STAY_ON]


@kernel
def sweep(chain: ChainState) -> None:
    """Users are the inner loop: each step waits on a division, and different users' steps overlap."""
    users, slots = chain.on.rows, chain.on.columns
    for user in range(users):
        chain.down[user, 0] = chain.transitions[min(user, chain.transitions.rows - 1), FIRST_ODDS]
        chain.up[user, slots - 1] = 1.0
    for earlier in range(slots - 1):
        later = slots - 1 - earlier
        for user in range(users):
            switch_on, stay_off, switch_off, stay_on = _transitions_of(chain, user)
            on, off = chain.down[user, earlier] * chain.on[user, earlier], chain.off[user, earlier]
            chain.down[user, earlier + 1] = (on * stay_on + off * switch_on) / (
                on * switch_off + off * stay_off
            )
            on, off = chain.up[user, later] * chain.on[user, later], chain.off[user, later]
            chain.up[user, later - 1] = (on * stay_on + off * switch_off) / (on * switch_on + off * stay_off)


@inlined
def _no_counts(like: LaneMatrix) -> Any:
    zero = spread(like, 0.0)
    return zero, zero, zero, zero, zero, zero


@inlined
def expected_counts(chain: ChainState, user: int, counts: Any) -> Any:
    """`counts` plus this user's."""
    switch_on, stay_off, switch_off, stay_on = _transitions_of(chain, user)
    e, f, c, d, first_on, first_off = counts
    for slot in range(1, chain.on.columns):
        was_on, was_off = chain.down[user, slot - 1] * chain.on[user, slot - 1], chain.off[user, slot - 1]
        is_on, is_off = chain.up[user, slot] * chain.on[user, slot], chain.off[user, slot]
        rise, idle = was_off * is_on * switch_on, was_off * is_off * stay_off
        fall, hold = was_on * is_off * switch_off, was_on * is_on * stay_on
        share = 1.0 / (rise + idle + fall + hold)
        e, f, c, d = e + rise * share, f + idle * share, c + fall * share, d + hold * share
    on, off = chain.down[user, 0] * chain.up[user, 0] * chain.on[user, 0], chain.off[user, 0]
    share = 1.0 / (on + off)
    return e, f, c, d, first_on + on * share, first_off + off * share


@kernel
def start(model: Model, chain: ChainState) -> None:
    for row in range(chain.transitions.rows):
        expected_transitions(model, _no_counts(chain.on), chain, row)


@kernel
def forward(model: Model, chain: ChainState) -> None:
    users = chain.on.rows
    sweep(chain)
    counts = _no_counts(chain.on)
    for user in range(users):
        counts = expected_counts(chain, user, counts)
        if not model.pooled or user == users - 1:
            expected_transitions(model, counts, chain, 0 if model.pooled else user)
            counts = _no_counts(chain.on)
    sweep(chain)
    for user in range(users):
        for slot in range(chain.on.columns):
            chain.odds[user, slot] = chain.down[user, slot] * chain.up[user, slot]
