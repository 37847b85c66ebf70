"""A slab of discrete points, and the LLRs of their bits."""

import math
from itertools import product

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError
from unrolled.common.tensors import constant
from unrolled.detector.base import Job, Slab
from unrolled.detector.losses import Target, cross_entropy_loss
from unrolled.detector.observation import squared
from unrolled.detector.state import Decision, Fit, Message, Posterior
from unrolled.link.transmit.constellation import Constellation, ConstellationLike


def bit_llrs(log_weights: Tensor, bits: int) -> Tensor:
    """The points' log probabilities [Q, ...] to LLRs [bits, ...]."""
    halves = (log_weights.unflatten(0, (2**bit, 2, -1)).logsumexp(dim=(0, 2)) for bit in range(bits))
    return torch.stack([one - zero for zero, one in halves])


def point_logs_of(llrs: Tensor, bits: int) -> Tensor:
    """The reverse, for independent bits: [bits, K, J, F] to [Q, K, J, F]."""
    if len(llrs) != bits:
        raise InputError(f"prior_llr has {len(llrs)} bits for each symbol, but the constellation has {bits}")
    signs = constant(tuple(product((-1, 1), repeat=bits)), llrs)[..., None, None, None]
    return nn.functional.logsigmoid(signs * llrs).sum(1)


class ConstellationSlab(Slab):
    """The slab for known points, which are equally likely unless a decoder says otherwise.

    Its beliefs are the points' log probabilities if active, [Q, K, J, F], and below them the decoder's.

    Args:
        constellation: "bpsk", "qpsk", "16qam", "64qam", or points [Q].

    Example:
        >>> import torch
        >>> import unrolled
        >>> from unrolled import parts
        >>> detector = unrolled.UnrolledDetector(slab=parts.ConstellationSlab("qpsk"))
        >>> detector(*unrolled.Scenario(modulation="qpsk").draw(2)[:3]).llr.shape
        torch.Size([2, 20, 6, 2])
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
        points = constant(self.coordinates, log_odds)
        variance = points.square().mean(0).view(-1, 1, 1, 1) * log_odds.sigmoid()
        beliefs = log_odds.new_full((len(points), *log_odds.shape), -math.log(len(points)))
        return self.zero_mean(variance, log_odds, beliefs)

    def start_with_llrs(self, start: Posterior, bit_llrs: Tensor) -> Posterior:
        point_logs = point_logs_of(bit_llrs, self.constellation.bits)
        fit = self.weigh(torch.zeros_like(point_logs), torch.cat([point_logs, point_logs]))
        return self.mix(fit._replace(evidence=torch.zeros_like(fit.evidence)), start.log_odds)

    def with_llrs(self, posterior: Posterior, bit_llrs: Tensor) -> Posterior:
        prior = point_logs_of(bit_llrs, self.constellation.bits)
        return posterior._replace(beliefs=torch.cat([posterior.beliefs[: len(prior)], prior]))

    def point_prior(self, beliefs: Tensor) -> Tensor | None:
        """The points' log probabilities from a decoder, [Q, K, J, F], if there is one."""
        return beliefs[len(self.coordinates) :] if len(beliefs) > len(self.coordinates) else None

    def fit(self, message: Message, beliefs: Tensor) -> Fit:
        points, precision = constant(self.coordinates, message.q), message.v_q.reciprocal()
        # Σ (a·q − a²/2)/v_q over the parts, for all points a in one product.
        moments = torch.cat([message.q * precision, precision.expand_as(message.q)])
        scores = torch.cat([points, points * points / -2], dim=1) @ moments.flatten(1)
        return self.weigh(scores.view(-1, *moments.shape[1:]), beliefs)

    def weigh(self, scores: Tensor, beliefs: Tensor) -> Fit:
        """The fit from each point's log likelihood over that of silence, [Q, K, J, F]."""
        points, prior = constant(self.coordinates, scores), self.point_prior(beliefs)
        if prior is not None:
            scores = scores + prior + math.log(len(points))
        best = scores.detach().amax(0)
        below_best = scores - best
        log_total = below_best.exp().sum(0).log()
        point_logs = below_best - log_total
        weights = point_logs.exp()
        mean = (points.T @ weights.flatten(1)).view(-1, *best.shape)
        variance = (weights[:, None] * squared(points[..., None, None, None] - mean)).sum(0)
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
