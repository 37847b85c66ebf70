"""The messages that parts exchange.

Layers work in real arithmetic, with the F frames on the last axis. A symbol has D parts: its real and
imaginary part, or the real part alone. Every variance is that of one part, so half the complex one.

With unknown channels, D is twice the number of antennas, and all parts share one variance.
"""

from typing import Any, NamedTuple

from torch import Tensor


class Message(NamedTuple):
    """A linear stage's Gaussian message to each symbol, and what the stage remembers."""

    q: Tensor  # [D, K, J, F]
    v_q: Tensor  # [D, K, J, F], or [1, K, J, F] where the parts share it
    input_mean: Tensor  # the damped means the stage worked from: [D, K, J, F]
    input_variance: Tensor  # like v_q
    residual: Tensor  # the stage's own, such as GAMP's ŝ: [2N, J, F]
    noise_var: Tensor  # [F]


class Fit(NamedTuple):
    """A symbol's posterior if its user is active, and the evidence that the user is."""

    evidence: Tensor  # [K, J, F]: ln p(q | active)/p(q | silent), the log of the paper's `temp`
    mean: Tensor  # [D, K, J, F]
    variance: Tensor  # [D, K, J, F], or [1, K, J, F] where the parts share it
    beliefs: Any  # the slab's own, which the next layer gets back


class ChainState(NamedTuple):
    """What the other slots say of each symbol's activity, and what the chain remembers."""

    beliefs: Tensor  # the chain's own, such as the Beta counts [3, 2, K or 1, F]
    log_odds: Tensor  # [K, J, F]: π←
    known: Any = None  # what the chain keeps of a `Prior`


class Posterior(NamedTuple):
    """Each symbol's moments, silence included."""

    mean: Tensor  # [D, K, J, F]
    variance: Tensor  # [D, K, J, F], or [1, K, J, F] where the parts share it
    log_odds: Tensor  # [K, J, F], of activity
    beliefs: Any  # the slab's own, such as the Gamma parameters [2, K, J, F]


class State(NamedTuple):
    """What one layer hands to the next."""

    message: Message
    evidence: Tensor  # [K, J, F]: π→ as log odds
    chain: ChainState
    posterior: Posterior


class Decision(NamedTuple):
    """What a slab reads from the last posterior. M is the number of constellation points."""

    indices: Tensor  # [K, J, F]: 0 for silence, else 1 + the point's position
    activity: Tensor  # [K, J, F]
    probabilities: Tensor | None = None  # [M + 1, K, J, F]
    llr: Tensor | None = None  # [log₂M, K, J, F]


class Reading(NamedTuple):
    """What a `FadingSlab` reads from the last posterior, in the observation's `unit`."""

    decision: Decision  # from data, with `probabilities`
    channel: Tensor  # complex, at M antennas: [M, K, J, F] from pilots, [M, K, F] from data
    gains: Tensor | None = None  # [K, F]
