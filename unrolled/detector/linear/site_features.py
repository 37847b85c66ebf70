"""What EP's learned correction sees of each site."""

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.functional import hardtanh

from unrolled.common.tensors import constant
from unrolled.detector.linear.guards import MIN_SHARE
from unrolled.detector.observation import Observation
from unrolled.detector.state import Message, Posterior

MAX_MISFIT = 1e3


def activity_of_sites(posterior: Posterior, like: Tensor) -> Tensor:
    """P(active) for each site, shaped `like` them. A user may have several columns of the matrix."""
    activity, columns = posterior.log_odds.sigmoid(), like.shape[1] // len(posterior.log_odds)
    return (activity if columns == 1 else activity.tile(columns, 1, 1)).expand_as(like)


def misfit_of_slots(observation: Observation, posterior: Posterior, noise_var: Tensor) -> Tensor:
    """How much more the estimate leaves of y than noise would, [J, F]: standard deviations, on a log scale.

    Where EP has locked on to a wrong answer, each site looks sure. Only this shows it.
    """
    squares = observation.residual(posterior.mean, noise_var).square()
    excess = (squares.mean(0) / noise_var - 1) * (len(squares) / 2) ** 0.5
    return hardtanh(excess, -MAX_MISFIT, MAX_MISFIT).asinh() / 3


def site_features(last: Message, posterior: Posterior, share: Tensor, *of_slots: Tensor) -> Tensor:
    """What the correction sees of each site, [6 or more, D or 1, K, J, F].

    `share` is the posterior's variance over the cavity's.
    """

    def gap(mean: Tensor) -> Tensor:
        squares = functional.mse_loss(posterior.mean, mean, reduction="none")  # in one pass
        return squares if len(squares) == len(share) else squares.mean(0, keepdim=True)

    precision, one, third = last.v_q.reciprocal(), constant(1, share), constant(1 / 3, share)
    features = [
        hardtanh(share, MIN_SHARE, 10).log() * third,
        hardtanh(last.v_q, 1e-3, 10).log() * third,
        hardtanh(last.input_variance * precision, MIN_SHARE, 100).log() * third,
        (one + hardtanh(gap(last.q) * precision, 0, 100)).log(),
        (one + hardtanh(gap(last.input_mean) / (last.input_variance + last.v_q), 0, 100)).log(),
        activity_of_sites(posterior, share),
        *(values.expand_as(share) for values in of_slots),
    ]
    return torch.stack(features)
