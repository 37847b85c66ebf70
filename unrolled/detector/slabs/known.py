"""The stock slabs."""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, as_flags, as_prior
from unrolled.detector.base import Job, Slab
from unrolled.detector.chains.markov import MIN_COUNT
from unrolled.detector.learned import Positive
from unrolled.detector.losses import Target, cross_entropy_loss
from unrolled.detector.state import Decision, Fit, Message, Posterior
from unrolled.link.constellation import Constellation, ConstellationLike


class GaussianSlab(Slab):
    """The paper's slab: CN(0, 1/v), with Gamma beliefs (ε̂, η̂) about each symbol's precision v."""

    def __init__(self, gamma_prior: Sequence[float] = (1.0, 1.0), learn_gamma: bool = False) -> None:
        super().__init__()
        prior = as_prior("gamma_prior", gamma_prior, [MIN_COUNT, 0.0])
        self.settings = {"slab": "gaussian", "gamma_prior": prior, **as_flags(learn_gamma=learn_gamma)}
        self.epsilon, self.eta = Positive(prior[:1], learn_gamma, MIN_COUNT), Positive(prior[1:], learn_gamma)

    def learned_values(self) -> dict[str, float]:
        return dict(zip(("epsilon", "eta"), self.prior(torch.zeros(())).flatten().tolist(), strict=True))

    def prior(self, like: Tensor) -> Tensor:
        """(ε, η) as [2, 1, 1, 1]."""
        return torch.cat([self.epsilon(like), self.eta(like)]).view(2, 1, 1, 1)

    def start(self, log_odds: Tensor) -> Posterior:
        beliefs = self.prior(log_odds).expand(2, *log_odds.shape)
        return self.zero_mean((log_odds.sigmoid() * beliefs[1] / beliefs[0] / 2)[None], log_odds, beliefs)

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


def bit_llrs(log_weights: Tensor, bits: int) -> Tensor:
    """The points' log probabilities [Q, ...] to LLRs [bits, ...]."""
    halves = (log_weights.unflatten(0, (2**bit, 2, -1)).logsumexp(dim=(0, 2)) for bit in range(bits))
    return torch.stack([one - zero for zero, one in halves])


def point_logs_of(llrs: Tensor, bits: int) -> Tensor:
    """The reverse, for independent bits: [bits, K, J, F] to [Q, K, J, F]."""
    if len(llrs) != bits:
        raise InputError(f"prior_llr has {len(llrs)} bits for each symbol, but the constellation has {bits}")
    signs = llrs.new_tensor(list(product((-1, 1), repeat=bits)))[..., None, None, None]
    return nn.functional.logsigmoid(signs * llrs).sum(1)


class ConstellationSlab(Slab):
    """Points that are equally likely, unless a decoder says otherwise.

    Its beliefs are the points' log probabilities if active, [M, K, J, F], and below them the decoder's.
    """

    constellation: Constellation

    def __init__(self, constellation: ConstellationLike = "bpsk") -> None:
        super().__init__()
        self.constellation = Constellation.of(constellation)
        self.settings = {"slab": "constellation", "constellation": self.constellation.spec}
        self.parts = 1 if self.constellation.is_real else 2
        self.coordinates = tuple(
            (point.real, point.imag)[: self.parts] for point in self.constellation.points
        )

    def working_values(self, job: Job) -> int:
        return 4 * len(self.coordinates) * job.parts * job.users * job.slots * job.frames

    def start(self, log_odds: Tensor) -> Posterior:
        points = log_odds.new_tensor(self.coordinates)
        variance = points.square().mean(0).view(-1, 1, 1, 1) * log_odds.sigmoid()
        beliefs = log_odds.new_full((len(points), *log_odds.shape), -math.log(len(points)))
        return self.zero_mean(variance, log_odds, beliefs)

    def told(self, start: Posterior, bit_llrs: Tensor) -> Posterior:
        point_logs = point_logs_of(bit_llrs, self.constellation.bits)
        fit = self.weigh(torch.zeros_like(point_logs), torch.cat([point_logs, point_logs]))
        return self.mix(fit._replace(evidence=torch.zeros_like(fit.evidence)), start.log_odds)

    def advised(self, posterior: Posterior, bit_llrs: Tensor) -> Posterior:
        prior = point_logs_of(bit_llrs, self.constellation.bits)
        return posterior._replace(beliefs=torch.cat([posterior.beliefs[: len(prior)], prior]))

    def point_prior(self, beliefs: Tensor) -> Tensor | None:
        """The points' log probabilities from a decoder, [M, K, J, F], if there is one."""
        return beliefs[len(self.coordinates) :] if len(beliefs) > len(self.coordinates) else None

    def fit(self, message: Message, beliefs: Tensor) -> Fit:
        points = message.q.new_tensor(self.coordinates)[..., None, None, None]
        precision = 1 / message.v_q
        return self.weigh(
            (points * (message.q * precision) - points.square() / 2 * precision).sum(1), beliefs
        )

    def weigh(self, scores: Tensor, beliefs: Tensor) -> Fit:
        """The fit from each point's log likelihood over that of silence, [M, K, J, F]."""
        points, prior = scores.new_tensor(self.coordinates)[..., None, None, None], self.point_prior(beliefs)
        if prior is not None:
            scores = scores + prior + math.log(len(points))
        best = scores.detach().amax(0)
        weights = torch.exp(scores - best)
        total = weights.sum(0)
        weights = (weights / total)[:, None]
        mean = (weights * points).sum(0)
        variance = (weights * (points - mean).square()).sum(0)
        log_total = total.log()
        point_logs = scores - best - log_total
        beliefs = point_logs if prior is None else torch.cat([point_logs, prior])
        return Fit(best + log_total - math.log(len(points)), mean, variance, beliefs)

    def read_out(self, posterior: Posterior, constellation: Constellation) -> Decision:
        """The most probable symbols, with every symbol's probability and the bits' extrinsic LLRs."""
        point_logs, prior = posterior.beliefs[: len(self.coordinates)], self.point_prior(posterior.beliefs)
        activity, silence = posterior.log_odds.sigmoid(), torch.sigmoid(-posterior.log_odds)
        probabilities = torch.cat([silence[None], activity * point_logs.exp()])
        llr = bit_llrs(point_logs, constellation.bits) if constellation.bits else None
        if llr is not None and prior is not None:
            llr = llr - bit_llrs(prior, constellation.bits)
        return Decision(probabilities.max(0).indices, activity, probabilities, llr)

    def loss(self, posterior: Posterior, target: Target) -> Tensor:
        """The cross-entropy of what was sent, silence included."""
        return cross_entropy_loss(posterior.log_odds, posterior.beliefs[: len(self.coordinates)], target)


class SparseBayesSlab(Slab):
    """The baselines' prior: CN(0, 1/δ) with no spike, δ learned per symbol and coupled along time.

    δ = α + β·(α's neighbours), α = a/(w + β·(w's neighbours) + b), w = |mean|² + variance. β = 0 is SBL.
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
