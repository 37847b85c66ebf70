"""The bounds for known channels, as a study calls them."""

from functools import partial

from torch import Tensor

from unrolled.baselines import lmmse
from unrolled.baselines.bounds import MAX_LISTED_USERS, decide, genie_marginals, gibbs_marginals
from unrolled.kernels.accelerate import fastest
from unrolled.kinds.estimate import Estimate
from unrolled.link.frames import Frames
from unrolled.link.prior import Prior
from unrolled.link.simulation.scenario import Scenario
from unrolled.saving.catalogue import RECOMMENDED, load_detector


def oracle_lmmse(batch: Frames, link: Scenario, *_: int) -> Estimate:
    return Estimate(*lmmse.oracle_lmmse(batch, link), activity=batch.indices.sign().float())


def genie(batch: Frames, link: Scenario, *_: int) -> Estimate:
    return _of_marginals(genie_marginals(batch, link), link)


def _of_marginals(marginals: Tensor, link: Scenario) -> Estimate:
    return Estimate(*decide(marginals, link), activity=marginals[..., 1:].sum(-1))


def optimal(batch: Frames, link: Scenario, frames: int, sweeps: int, is_cold: bool = False) -> Estimate:
    """The sampler's estimate.

    Its lists and its cold start come from a detector that knows nothing of the truth.
    """
    if link.users <= MAX_LISTED_USERS:
        starter = load_detector(RECOMMENDED.get(str(link.modulation), "ep-qpsk"), link.modulation).altered(
            last="list"
        )
    else:
        starter = load_detector("vamp-qpsk", link.modulation)
    detect = fastest(starter, frames * link.rows * link.users * link.slots)
    guess = link.constellation.nearest(
        detect(batch.y, batch.true_h, batch.noise_var, prior=Prior.of(link)).symbols
    )
    marginals = gibbs_marginals(batch, link, guess if is_cold else batch.indices, sweeps, guess)
    return _of_marginals(marginals, link)


optimal_cold = partial(optimal, is_cold=True)
