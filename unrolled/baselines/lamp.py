"""LAMP: Borgerding, Schniter and Rangan, IEEE Trans. Signal Processing 65(16), 2017.

    V = Y − A·X + b·V        with Onsager's b, from the last denoiser's slope
    X = η(X + B·V; ‖V‖²/N)

B serves all layers, and starts as the matched filter, so that the untrained network is AMP. Each layer learns
factors on b, on its step and on the variance. η is the posterior mean for the link's own signal, which that
paper finds better than soft thresholding. A user's antennas share their activity.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from unrolled.baselines.fixed_codes import MATRIX_RATE, ForFixedCodes, Given, Recovered
from unrolled.detector.observation import squared
from unrolled.link.transmit.constellation import ConstellationLike


def denoise(
    r: Tensor, v: Tensor, points: Tensor, spread: Tensor, log_odds: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Estimate x.

    For r = x + CN(0, v), [F, M, K, J], where an active x is one of the points plus CN(0, spread).

    Returns the mean, its slope in r, and the probability of activity.
    """
    points, antennas, shrinkage = points.view(-1, 1, 1, 1, 1), r.shape[1], spread / (spread + v)
    evidence = (squared(r) / v - squared(r - points) / (v + spread)).sum(2, keepdim=True)
    logs = evidence - antennas * torch.log1p(spread / v) + log_odds - r.real.new_tensor(len(points)).log()
    shares = torch.cat([logs, torch.zeros_like(logs[:1])]).softmax(0)[:-1]  # the rest is silence's
    means, activity = points + shrinkage * (r - points), shares.sum(0)
    mean = (shares * means).sum(0)
    variance = (
        (shares * squared(means - mean)).sum(0) + (1 - activity) * squared(mean) + activity * shrinkage * v
    )
    return mean, variance / v, activity.clamp_max(1)


class Lamp(ForFixedCodes):
    NAME = "lamp"

    def __init__(
        self, codes: Tensor, layers: int = 16, constellation: ConstellationLike | None = None
    ) -> None:
        super().__init__(codes, layers, constellation)
        self.b_change = nn.Parameter(torch.zeros_like(self.codes.T))
        self.log_onsager, self.log_step, self.log_variance, self.log_odds_change = (
            nn.Parameter(torch.zeros(layers)) for _ in range(4)
        )
        self.log_odds = nn.Parameter(torch.tensor(-1.5))  # of activity, unless a prior is given

    def unroll(self, given: Given) -> Iterator[Recovered]:
        codes, chips = self.codes, len(self.codes)
        energy = squared(codes).sum(0)[:, None].clamp_min(1e-20)
        b = (codes.mH + MATRIX_RATE * (energy / chips).sqrt() * self.b_change) / energy
        own_gain = (b * codes.T).sum(1, keepdim=True).real  # the diagonal of BA
        points = self.points.alphabet(codes.dtype, codes.device)[1:] if self.points else codes.new_zeros(1)
        spread = 0 * given.gains if self.points else given.gains
        log_odds = self.log_odds if given.p_active is None else given.p_active.logit(1e-6)

        x, v, onsager = b @ torch.zeros_like(given.y), torch.zeros_like(given.y), given.noise_var * 0
        for layer in range(self.layers):
            v = given.y - codes @ x + self.log_onsager[layer].exp() * onsager * v
            power = torch.maximum(squared(v).mean(dim=(1, 2), keepdim=True), given.noise_var)
            variance = (
                self.log_variance[layer].exp() * power * squared(b).sum(1, keepdim=True).clamp_min(1e-20)
            )
            r = x + self.log_step[layer].exp() * b @ v
            x, slope, activity = denoise(r, variance, points, spread, log_odds + self.log_odds_change[layer])
            onsager = (own_gain * slope).mean(1, keepdim=True).sum(2, keepdim=True) / chips
            yield Recovered(x, activity[:, 0])
