"""One iteration: a linear stage, a slab and the chain, in a row."""

from typing import Any

from torch import nn

from unrolled.detector.base import Chain, LinearStage, Slab
from unrolled.detector.state import State


class Layer(nn.Module):
    """One iteration. With `Gamp`, `GaussianSlab` and a per-user chain, it is the paper's Algorithm 1.

    The slab and the chain hold the priors, so all layers share them. For another schedule, override
    `forward` and give the class to `UnrolledDetector` as `layer`.

    Args:
        linear: Gives each symbol a Gaussian message.
        slab: Turns that into evidence of activity, and then into a posterior.
        chain: Passes the evidence between the slots. None for a slab that models no silence.

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> class Twice(parts.Layer):
        ...     def forward(self, system, last):
        ...         return super().forward(system, super().forward(system, last))
        >>> frames = unrolled.Scenario().draw(2)
        >>> five, ten = unrolled.UnrolledDetector(5, layer=Twice), unrolled.UnrolledDetector(10)
        >>> torch.equal(five(*frames[:3]).mean, ten(*frames[:3]).mean)
        True
    """

    def __init__(self, linear: LinearStage, slab: Slab, chain: Chain | None) -> None:
        super().__init__()
        self.linear, self.slab, self.chain = linear, slab, chain

    def forward(self, system: Any, last: State) -> State:
        """The state after this layer. `system` is what the linear stage prepared."""
        message = self.linear(system, last.message, last.posterior)
        fit = self.slab.fit(message, last.posterior.beliefs)
        chain = last.chain if self.chain is None else self.chain(fit.evidence, last.chain)
        return State(message, fit.evidence, chain, self.slab.posterior(message, fit, chain.log_odds))
