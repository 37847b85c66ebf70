"""Slabs: what an active user sends. A slab turns a Gaussian message into evidence, then into a posterior."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unrolled.detector.chain import MIN_COUNT
from unrolled.detector.learned import Positive
from unrolled.detector.state import Message, Posterior
from unrolled.link.constellation import Constellation


class Fit(NamedTuple):
    """A symbol's posterior if its user is active, and the evidence that the user is."""

    evidence: Tensor  # [K, J, F]: the log of the paper's `temp`
    mean: Tensor  # [D, K, J, F]
    variance: Tensor  # [D or 1, K, J, F]
    beliefs: Tensor


class Slab(nn.Module):
    parts = 2

    def start(self, log_odds: Tensor) -> Posterior:
        """The moments before any message, given the log odds of activity [K, J, F]."""
        raise NotImplementedError

    def fit(self, message: Message, beliefs: Tensor) -> Fit:
        raise NotImplementedError

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        """Mix the fit with silence, given π← as log odds [K, J, F]."""
        log_odds = fit.evidence + prior_log_odds
        on, off = torch.sigmoid(log_odds), torch.sigmoid(-log_odds)
        energy = fit.mean.square()
        if len(fit.variance) == 1:
            energy = energy.mean(0, keepdim=True)
        return Posterior(on * fit.mean, on * (fit.variance + off * energy), log_odds, fit.beliefs)


def _zero_mean(variance: Tensor, parts: int, log_odds: Tensor, beliefs: Tensor) -> Posterior:
    return Posterior(log_odds.new_zeros(parts, *log_odds.shape), variance, log_odds, beliefs)


class GaussianSlab(Slab):
    """The paper's slab: CN(0, 1/v), with Gamma beliefs (ε̂, η̂) about each symbol's precision v."""

    def __init__(self, prior: Sequence[float], learn: bool) -> None:
        super().__init__()
        self.epsilon, self.eta = Positive(prior[:1], learn, MIN_COUNT), Positive(prior[1:], learn)

    def prior(self, like: Tensor) -> Tensor:
        """(ε, η) as [2, 1, 1, 1]."""
        return torch.cat([self.epsilon(like), self.eta(like)]).view(2, 1, 1, 1)

    def start(self, log_odds: Tensor) -> Posterior:
        beliefs = self.prior(log_odds).expand(2, *log_odds.shape)
        return _zero_mean((log_odds.sigmoid() * beliefs[1] / beliefs[0] / 2)[None], 2, log_odds, beliefs)

    def fit(self, message: Message, beliefs: Tensor) -> Fit:
        epsilon, eta = beliefs
        v_q, spread = 2 * message.v_q.mean(0), eta / epsilon
        total = v_q + spread
        gain = spread / total
        evidence = message.q.square().sum(0) * gain / v_q + torch.log(v_q / total) - 0.5 / epsilon
        return Fit(evidence, gain * message.q, (gain * v_q / 2)[None], beliefs)

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        activity = torch.sigmoid(fit.evidence + prior_log_odds)
        energy = fit.mean.square().sum(0) + 2 * fit.variance[0]
        beliefs = self.prior(activity) + torch.stack([activity, activity * energy])
        return super().posterior(message, self.fit(message, beliefs), prior_log_odds)


class ConstellationSlab(Slab):
    """Equally likely points. Its beliefs are the points' log probabilities if active, [M, K, J, F]."""

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        self.parts = 1 if constellation.is_real else 2
        self.coordinates = tuple((point.real, point.imag)[: self.parts] for point in constellation.points)

    def start(self, log_odds: Tensor) -> Posterior:
        points = log_odds.new_tensor(self.coordinates)
        variance = points.square().mean(0).view(-1, 1, 1, 1) * log_odds.sigmoid()
        beliefs = log_odds.new_full((len(points), *log_odds.shape), -math.log(len(points)))
        return _zero_mean(variance, self.parts, log_odds, beliefs)

    def fit(self, message: Message, beliefs: Tensor) -> Fit:
        points = message.q.new_tensor(self.coordinates)[..., None, None, None]
        precision = 1 / message.v_q
        # Each point's log likelihood over that of silence.
        scores = (points * (message.q * precision) - points.square() / 2 * precision).sum(1)
        best = scores.detach().amax(0)
        weights = torch.exp(scores - best)
        total = weights.sum(0)
        weights = (weights / total)[:, None]
        mean = (weights * points).sum(0)
        variance = (weights * (points - mean).square()).sum(0)
        log_total = total.log()
        return Fit(best + log_total - math.log(len(points)), mean, variance, scores - best - log_total)


class SparseBayesSlab(Slab):
    """The baselines' prior: CN(0, 1/δ) with no spike, δ learned per symbol and coupled along time.

    δ = α + β·(α's neighbours), α = a/(w + β·(w's neighbours) + b), w = |mean|² + variance. β = 0 is SBL.
    """

    FIRST_PRECISION = 2.0  # the same first variance as the paper's detector

    def __init__(self, prior: Sequence[float]) -> None:
        super().__init__()
        self.shape, self.rate, self.coupling = prior

    def _coupled(self, values: Tensor) -> Tensor:
        padded = nn.functional.pad(values, (0, 0, 1, 1))
        return values + self.coupling * (padded[:, :-2] + padded[:, 2:])

    def start(self, log_odds: Tensor) -> Posterior:
        precision = torch.full_like(log_odds, self.FIRST_PRECISION)[None]
        return _zero_mean(0.5 / precision, 2, log_odds, precision)

    def fit(self, message: Message, beliefs: Tensor) -> Fit:
        v_q = message.v_q.mean(0, keepdim=True)
        gain = 1 / (1 + 2 * v_q * beliefs)
        return Fit(torch.zeros_like(beliefs[0]), gain * message.q, gain * v_q, beliefs)

    def posterior(self, message: Message, fit: Fit, prior_log_odds: Tensor) -> Posterior:
        energy = fit.mean.square().sum(0) + 2 * fit.variance[0]
        precision = self._coupled(self.shape / (self._coupled(energy) + self.rate))
        return Posterior(fit.mean, fit.variance, prior_log_odds, precision[None])
