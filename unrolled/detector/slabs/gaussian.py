"""The paper's slab: an active symbol is CN(0, 1/v), with Gamma beliefs (ε̂, η̂) about its precision v.

The numbers are the paper's. Variances here are those of complex numbers, so twice a message's.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled.common.checks import as_flags, as_prior
from unrolled.common.tensors import constant
from unrolled.detector.base import Slab, posterior_log_odds
from unrolled.detector.chains.markov import MIN_COUNT
from unrolled.detector.learned import Positive
from unrolled.detector.observation import over_parts
from unrolled.detector.state import Fit, Message, Posterior


def log_evidence(q: Tensor, mu: Tensor, precision: Tensor, rest: Tensor, per_epsilon: Tensor) -> Tensor:
    """Eq. (13): ln temp = ln CN(q; 0, v_q + η̂/ε̂)/CN(q; 0, v_q) + ψ(ε̂) − ln ε̂.

    It takes μ̂ from eq. (25), the `precision` 1/v_q, and the `rest` v_q/(v_q + η̂/ε̂).
    """
    log_likelihood_ratio = (q * mu).sum(0) * precision + rest.log()
    return log_likelihood_ratio.sub(per_epsilon, alpha=0.5)  # with the paper's ψ(x) = ln x − 1/(2x)


def moments_if_active(q: Tensor, v_q: Tensor, shrinkage: Tensor) -> tuple[Tensor, Tensor]:
    """Eq. (25): μ̂ = ϑ·q/v_q and ϑ = 1/(1/v_q + ε̂/η̂). The `shrinkage` is ϑ/v_q."""
    return shrinkage * q, shrinkage * v_q


def gamma_update(prior: Tensor, activity: Tensor, mu: Tensor, theta_of_part: Tensor) -> Tensor:
    """Eq. (27): ε̂ = ε + B and η̂ = η + B·(|μ̂|² + ϑ), where B is the `activity`."""
    return torch.stack([activity, activity * (mu * mu).sum(0).add(theta_of_part, alpha=2)]).add_(prior)


class GaussianSlab(Slab):
    """The paper's slab: CN(0, 1/v), with Gamma beliefs (ε̂, η̂) about each symbol's precision v.

    Args:
        gamma_prior: The shape and the rate (ε, η) of the Gamma prior on v.
        learn_gamma: Whether training moves them.

    Example:
        >>> from unrolled import parts
        >>> parts.GaussianSlab(gamma_prior=(4, 2)).learned_values()
        {'epsilon': 4.0, 'eta': 2.0}
    """

    def __init__(self, gamma_prior: Sequence[float] = (1.0, 1.0), learn_gamma: bool = False) -> None:
        super().__init__()
        prior = as_prior("gamma_prior", gamma_prior, [MIN_COUNT, 0.0])
        self.settings = {"slab": "gaussian", "gamma_prior": prior, **as_flags(learn_gamma=learn_gamma)}
        self.epsilon, self.eta = Positive(prior[:1], learn_gamma, MIN_COUNT), Positive(prior[1:], learn_gamma)

    def learned_values(self) -> dict[str, float]:
        return dict(zip(("epsilon", "eta"), self.prior(torch.zeros(())).flatten().tolist(), strict=True))

    def prior(self, like: Tensor) -> Tensor:
        """Eq. (10): (ε, η) as [2, 1, 1, 1]."""
        return torch.cat([self.epsilon(like), self.eta(like)]).view(2, 1, 1, 1)

    def start(self, log_odds: Tensor) -> Posterior:
        beliefs = self.prior(log_odds).expand(2, *log_odds.shape)
        return self.zero_mean((log_odds.sigmoid() * beliefs[1] / beliefs[0] / 2)[None], log_odds, beliefs)

    def fit(self, message: Message, beliefs: Tensor) -> Fit:
        (epsilon, eta), of_part = beliefs, over_parts(message.v_q)
        precision, per_epsilon = (of_part + of_part).reciprocal(), epsilon.reciprocal()
        snr = eta * per_epsilon * precision  # of q, if the user is active
        rest = (snr + constant(1, snr)).reciprocal()
        mu, theta_of_part = moments_if_active(message.q, of_part, shrinkage=snr * rest)
        evidence = log_evidence(message.q, mu, precision, rest, per_epsilon)
        return Fit(evidence, mu, theta_of_part[None], beliefs)

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        """Part 4: update the Gamma beliefs, and fit again with them under the same π←."""
        activity = torch.sigmoid(posterior_log_odds(fit.evidence, prior_log_odds))
        beliefs = gamma_update(self.prior(activity), activity, fit.mean, fit.variance.squeeze(0))
        return super().posterior(message, self.fit(message, beliefs), prior_log_odds)
