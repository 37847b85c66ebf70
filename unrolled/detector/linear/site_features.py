"""What EP's learned correction sees of each site."""

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.functional import hardtanh

from unrolled.detector.linear.guards import MIN_SHARE
from unrolled.detector.state import Message, Posterior


def activity_of_sites(posterior: Posterior, like: Tensor) -> Tensor:
    """A user has a site for each mode of its channel."""
    return posterior.log_odds.sigmoid().tile(like.shape[1] // len(posterior.log_odds), 1, 1).expand_as(like)


def site_features(last: Message, posterior: Posterior, share: Tensor) -> Tensor:
    """[6, D or 1, K, J, F]. `share` is the posterior's variance over the cavity's."""

    def gap(mean: Tensor) -> Tensor:
        squares = functional.mse_loss(posterior.mean, mean, reduction="none")  # in one pass
        return squares if len(squares) == len(share) else squares.mean(0, keepdim=True)

    features = [
        hardtanh(share, MIN_SHARE, 10).log() / 3,
        hardtanh(last.v_q, 1e-3, 10).log() / 3,
        hardtanh(last.input_variance / last.v_q, MIN_SHARE, 100).log() / 3,
        (1 + hardtanh(gap(last.q) / last.v_q, 0, 100)).log(),
        (1 + hardtanh(gap(last.input_mean) / (last.input_variance + last.v_q), 0, 100)).log(),
        activity_of_sites(posterior, share),
    ]
    return torch.stack(features)
