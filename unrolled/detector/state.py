"""What one layer hands to the next. See `observation` for D and for the variances' convention."""

from typing import NamedTuple

from torch import Tensor


class Message(NamedTuple):
    """A linear stage's Gaussian message to each symbol, and what the stage remembers."""

    q: Tensor  # [D, K, J, F]
    v_q: Tensor  # [D, K, J, F], or [1, K, J, F] where the parts share it
    input_mean: Tensor  # the damped means the stage worked from: [D, K, J, F]
    input_variance: Tensor  # like v_q
    residual: Tensor  # GAMP's ŝ, [2N, J, F]; empty for EP
    noise_var: Tensor  # [F]


class ChainState(NamedTuple):
    beliefs: Tensor  # [3, 2, K or 1, F]: Beta counts (e, f), (c, d) and the first slot's (on, off)
    log_odds: Tensor  # [K, J, F]: π←, what the other slots say of activity


class Posterior(NamedTuple):
    mean: Tensor  # [D, K, J, F]
    variance: Tensor  # [D, K, J, F], or [1, K, J, F] where the parts share it
    log_odds: Tensor  # [K, J, F], of activity
    beliefs: Tensor  # [..., K, J, F]: the slab's own, such as the Gamma parameters


class State(NamedTuple):
    message: Message
    evidence: Tensor  # [K, J, F]: π→ as log odds
    chain: ChainState
    posterior: Posterior
