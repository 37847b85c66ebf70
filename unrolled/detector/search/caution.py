"""A last stage that calibrates EP's probabilities of the points. Who is active stays as it was.

EP can lock on to a wrong answer. Each symbol of it then looks certain, but it does not explain y, so this
stage widens the cavities of such a slot. Layers that could hedge in this way would learn to make more such
errors, so it comes after them and takes no part in training. Trained layers do keep all cavities a little
wide. With more chips than unknowns that is needless, and this stage takes it back.
"""

from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.detector.base import Chain, LastStage, Slab
from unrolled.detector.linear.site_features import misfit_of_slots
from unrolled.detector.observation import Observation, for_each_frame
from unrolled.detector.slabs.constellation import ConstellationSlab
from unrolled.detector.state import State

# `scripts/benchmark mimo --only caution` fits them to mimo-* on validation frames.
BASE, PER_SPARE, PER_MISFIT, ONSET = 0.07, -1.13, 5.44, 0.6
MAX_WIDTH = 100.0


def symptoms(observation: Observation, state: State) -> tuple[Tensor, Tensor]:
    """Each slot's misfit [J, F], and how much of each cavity's log width is needless, [D, K, J, F]."""
    v_q, noise_var, matrix = state.message.v_q, state.message.noise_var, observation.matrix
    energy = for_each_frame(matrix.square().sum(1).T, noise_var.shape[0])
    effective = observation.effective_noise(state.posterior.mean, noise_var)
    width = (
        v_q * energy.view(len(state.message.q), -1, 1, noise_var.shape[0]) / effective
    )  # 1 for a user alone
    spare = max(0, 1 - matrix.shape[2] / matrix.shape[1])
    return misfit_of_slots(observation, state.posterior, noise_var), spare * width.clamp(1, MAX_WIDTH).log()


class Caution(LastStage):
    takes_likelihood = True

    def __init__(self) -> None:
        super().__init__()
        self.settings = {"last": "caution"}

    def require_slab(self, slab: Slab) -> None:
        if not isinstance(slab, ConstellationSlab):
            raise InputError("last=caution softens probabilities, so it needs slab=constellation")

    def forward(self, observation: Observation, state: State, slab: Slab, chain: Chain | None) -> State:
        misfit, needless = symptoms(observation, state)
        log_factor = BASE + PER_SPARE * needless + PER_MISFIT * (misfit - ONSET).relu()
        message = state.message._replace(v_q=state.message.v_q * log_factor.exp())
        fit = slab.fit(message, state.posterior.beliefs)._replace(evidence=state.evidence)
        return state._replace(message=message, posterior=slab.posterior(message, fit, state.chain.log_odds))
