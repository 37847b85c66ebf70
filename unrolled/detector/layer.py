"""One iteration: a linear stage, a slab and the chain, in a row."""

from torch import nn

from unrolled.detector.chain import MarkovChain
from unrolled.detector.ep import EpSystem, ExpectationPropagation
from unrolled.detector.gamp import Gamp, GampSystem
from unrolled.detector.slabs import Slab
from unrolled.detector.state import State

System = GampSystem | EpSystem


class Layer(nn.Module):
    """With `Gamp`, `GaussianSlab` and a per-user chain, one pass of the paper's Algorithm 1.

    The slab and the chain hold the priors, so all layers share them.
    """

    def __init__(self, linear: Gamp | ExpectationPropagation, slab: Slab, chain: MarkovChain | None) -> None:
        super().__init__()
        self.linear, self.slab, self.chain = linear, slab, chain

    def forward(self, system: System, last: State) -> State:
        message = self.linear(system, last.message, last.posterior)
        fit = self.slab.fit(message, last.posterior.beliefs)
        chain = last.chain if self.chain is None else self.chain(fit.evidence, last.chain)
        return State(message, fit.evidence, chain, self.slab.posterior(message, fit, chain.log_odds))
