"""The slab of the paper's baselines, GAMP-SBL and GAMP-PCSBL."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unrolled.common.checks import as_prior
from unrolled.detector.base import Slab
from unrolled.detector.state import Fit, Message, Posterior


class SparseBayesSlab(Slab):
    """The baselines' prior: CN(0, 1/δ) with no spike, δ learned per symbol and coupled along time.

    δ = α + β·(α's neighbours), α = a/(w + β·(w's neighbours) + b), w = |mean|² + variance. β = 0 is SBL.

    Args:
        sbl_prior: (a, b, β): the Gamma prior's shape and rate, and the weight of the neighbouring slots.

    Example:
        >>> import unrolled
        >>> from unrolled import parts
        >>> pcsbl = unrolled.UnrolledDetector(50, slab=parts.SparseBayesSlab((1.0, 1e-4, 1.0)))
        >>> pcsbl.layers[0].chain is None
        True
    """

    FIRST_PRECISION = 2.0  # the same first variance as the paper's detector
    has_silence = False

    def __init__(self, sbl_prior: Sequence[float] = (1.0, 1e-4, 0.0)) -> None:
        super().__init__()
        prior = as_prior("sbl_prior", sbl_prior, [0.0, 0.0, None])
        self.settings = {"slab": "sbl", "sbl_prior": prior}
        self.shape, self.offset, self.coupling = prior

    def _coupled(self, values: Tensor) -> Tensor:
        padded = nn.functional.pad(values, (0, 0, 1, 1))
        return values + self.coupling * (padded[:, :-2] + padded[:, 2:])

    def start(self, log_odds: Tensor) -> Posterior:
        precision = torch.full_like(log_odds, self.FIRST_PRECISION)[None]
        return self.zero_mean(0.5 / precision, log_odds, precision)

    def fit(self, message: Message, beliefs: Tensor) -> Fit:
        v_q = message.v_q.mean(0, keepdim=True)
        gain = 1 / (1 + 2 * v_q * beliefs)
        return Fit(torch.zeros_like(beliefs[0]), gain * message.q, gain * v_q, beliefs)

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        energy = fit.mean.square().sum(0) + 2 * fit.variance[0]
        precision = self._coupled(self.shape / (self._coupled(energy) + self.offset))
        return Posterior(fit.mean, fit.variance, prior_log_odds, precision[None])
