"""The messages that parts exchange.

Layers work in real arithmetic, with the F frames on the last axis. A symbol has D parts: its real and
imaginary part, or the real part alone. Every variance is that of one part, so half the complex one.
"""

from typing import Any, NamedTuple

from torch import Tensor


class Message(NamedTuple):
    """A linear stage's Gaussian message to each symbol, and what the stage remembers.

    Args:
        q: [D, K, J, F].
        v_q: [D, K, J, F], or [1, K, J, F] where the parts share it.
        input_mean: The damped means the stage worked from: [D, K, J, F].
        input_variance: Like v_q.
        residual: The stage's own, which the next layer's gets back: GAMP's ŝ [2N, J, F], or any tensors.
        noise_var: [F].

    Example:
        >>> import torch
        >>> import unrolled
        >>> detector, frames = unrolled.UnrolledDetector(2), unrolled.Scenario().draw(4)
        >>> observation = detector.observe(detector.inputs(frames.y, frames.h, frames.noise_var))
        >>> *_, state = detector.unroll(observation)
        >>> state.message.q.shape
        torch.Size([2, 20, 6, 4])
    """

    q: Tensor
    v_q: Tensor
    input_mean: Tensor
    input_variance: Tensor
    residual: Any
    noise_var: Tensor


class Fit(NamedTuple):
    """A symbol's posterior if its user is active, and the evidence that the user is.

    Args:
        evidence: [K, J, F]: ln p(q | active)/p(q | silent), the log of the paper's `temp`.
        mean: [D, K, J, F].
        variance: [D, K, J, F], or [1, K, J, F] where the parts share it.
        beliefs: The slab's own, which the next layer gets back.

    Example:
        >>> import torch
        >>> import unrolled
        >>> detector, frames = unrolled.UnrolledDetector(2), unrolled.Scenario().draw(4)
        >>> observation = detector.observe(detector.inputs(frames.y, frames.h, frames.noise_var))
        >>> *_, state = detector.unroll(observation)
        >>> fit = detector.layers[0].slab.fit(state.message, state.posterior.beliefs)
        >>> fit.evidence.shape, fit.mean.shape
        (torch.Size([20, 6, 4]), torch.Size([2, 20, 6, 4]))
    """

    evidence: Tensor
    mean: Tensor
    variance: Tensor
    beliefs: Any


class ChainState(NamedTuple):
    """What the other slots say of each symbol's activity, and what the chain remembers.

    Args:
        beliefs: The chain's own, such as the Beta counts [3, 2, K or 1, F].
        log_odds: [K, J, F]: π←.
        known: What the chain keeps of a `Prior`.

    Example:
        >>> import torch
        >>> from unrolled import parts
        >>> start = parts.MarkovChain().start(20, torch.zeros(6, 4))
        >>> start.log_odds.shape
        torch.Size([20, 6, 4])
    """

    beliefs: Tensor
    log_odds: Tensor
    known: Any = None


class Posterior(NamedTuple):
    """Each symbol's moments, silence included.

    Args:
        mean: [D, K, J, F].
        variance: [D, K, J, F], or [1, K, J, F] where the parts share it.
        log_odds: [K, J, F], of activity.
        beliefs: The slab's own, such as the Gamma parameters [2, K, J, F].

    Example:
        >>> import torch
        >>> import unrolled
        >>> detector, frames = unrolled.UnrolledDetector(2), unrolled.Scenario().draw(4)
        >>> observation = detector.observe(detector.inputs(frames.y, frames.h, frames.noise_var))
        >>> *_, state = detector.unroll(observation)
        >>> state.posterior.mean.shape, state.posterior.log_odds.shape
        (torch.Size([2, 20, 6, 4]), torch.Size([20, 6, 4]))
    """

    mean: Tensor
    variance: Tensor
    log_odds: Tensor
    beliefs: Any


class State(NamedTuple):
    """What one layer hands to the next.

    Args:
        message: The linear stage's.
        evidence: The slab's, [K, J, F]: the paper's π→, as log odds.
        chain: The chain's answer to that evidence.
        posterior: The new estimate of every symbol.

    Example:
        >>> import unrolled
        >>> detector, frames = unrolled.UnrolledDetector(2), unrolled.Scenario().draw(4)
        >>> observation = detector.observe(detector.inputs(frames.y, frames.h, frames.noise_var))
        >>> [tuple(state.evidence.shape) for state in detector.unroll(observation)]
        [(20, 6, 4), (20, 6, 4)]
    """

    message: Message
    evidence: Tensor
    chain: ChainState
    posterior: Posterior


class Decision(NamedTuple):
    """What a slab reads from the last posterior. Q is the number of constellation points.

    Args:
        indices: [K, J, F]: 0 for silence, else 1 + the point's position.
        activity: [K, J, F].
        probabilities: [Q + 1, K, J, F].
        llr: [log₂Q, K, J, F].

    Example:
        >>> import torch
        >>> import unrolled
        >>> detector, frames = unrolled.UnrolledDetector(2), unrolled.Scenario().draw(4)
        >>> observation = detector.observe(detector.inputs(frames.y, frames.h, frames.noise_var))
        >>> *_, state = detector.unroll(observation)
        >>> detector.layers[0].slab.read_out(state.posterior, detector.constellation).indices.shape
        torch.Size([20, 6, 4])
    """

    indices: Tensor
    activity: Tensor
    probabilities: Tensor | None = None
    llr: Tensor | None = None
