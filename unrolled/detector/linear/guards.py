"""Bounds on the sites and cavities of EP and VAMP, which keep them finite in float32."""

import torch
from torch import Tensor
from torch.nn.functional import hardtanh  # as clamp and clamp_min, with much faster gradients

from unrolled.detector.observation import MIN_PRECISION

# Bounds on the posterior's variance as a share of the cavity's. At 1 the site's precision would turn
# negative; near 0 the next cavity would be the difference of two equal numbers.
MIN_SHARE, MAX_SHARE = 1e-3, 0.8
MAX_MEAN_SHARE = 0.9  # of a variance that the parts share, which scatters less
MAX_SITE_VARIANCE = 1e2
LEAST_CURVATURE = 1e-3  # of a likelihood, over that of Gaussian noise. That of impulses can be negative
NO_MESSAGE = 1e2  # the cavity variance before the first layer


def bounded_share(share: Tensor, parts: int) -> Tensor:
    """Bound the posterior's share of the cavity's variance, [D or 1, K, J, F], for D `parts`."""
    return hardtanh(share, MIN_SHARE, MAX_SHARE if len(share) == parts else MAX_MEAN_SHARE)


def bounded_site_variance(variance: Tensor) -> Tensor:
    return hardtanh(variance, 0, MAX_SITE_VARIANCE)


def no_sharper_than_alone(v_q: Tensor, noise: Tensor, energy: Tensor, site_variance: Tensor) -> Tensor:
    """Keep a cavity's variance above that with all other symbols known. Only rounding takes it below."""
    with torch.no_grad():  # so it is a correction of the value, and the gradient stays that of the cavity
        rounding = (torch.minimum(noise / energy.clamp_min(MIN_PRECISION), site_variance) - v_q).relu_()
    return v_q + rounding
