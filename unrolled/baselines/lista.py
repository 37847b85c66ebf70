"""LISTA: Gregor and LeCun, "Learning fast approximations of sparse coding", ICML 2010.

    X ← shrink(S·X + B·Y, θ)

S and B serve all layers, and each layer has its own θ. It starts as ISTA, with B = Aᴴ/L and S = I − BA, where
L is the largest eigenvalue of AᴴA. A user's antennas are shrunk together, and real symbols stay real.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from unrolled.baselines.fixed_codes import MATRIX_RATE, ForFixedCodes, Given, Recovered
from unrolled.detector.observation import squared
from unrolled.link.transmit.constellation import ConstellationLike


class Lista(ForFixedCodes):
    NAME = "lista"

    def __init__(
        self, codes: Tensor, layers: int = 16, constellation: ConstellationLike | None = None
    ) -> None:
        super().__init__(codes, layers, constellation)
        chips, users = self.codes.shape
        self.b_change, self.s_change = (
            nn.Parameter(self.codes.new_zeros(users, size)) for size in (chips, users)
        )
        # θ has one part that follows the noise, and one that follows the signal, which the first layers need.
        self.log_noise_threshold = nn.Parameter(torch.zeros(layers))
        self.log_signal_threshold = nn.Parameter(torch.linspace(-2, -5, layers))
        self.log_step, self.log_gain = nn.Parameter(torch.zeros(layers)), nn.Parameter(torch.zeros(layers))
        self.to_activity = nn.Parameter(torch.tensor([2.0, 2.0]))

    def unroll(self, given: Given) -> Iterator[Recovered]:
        codes, largest = self.codes, torch.linalg.matrix_norm(self.codes, 2).square()
        b = (codes.mH + MATRIX_RATE / 2 * squared(codes).mean().sqrt() * self.b_change) / largest
        interference = b @ codes + MATRIX_RATE / codes.shape[1] * self.s_change  # I − S
        matched, power = b @ given.y, given.gains.mean(2, keepdim=True)
        noise = (given.noise_var * squared(codes).sum(0)[:, None]).sqrt() / largest
        weight = (power / given.gains.clamp_min(1e-6 * power)) ** 0.25  # a weak user explains less of y
        x = torch.zeros_like(matched)
        for layer in range(self.layers):
            r = x + self.log_step[layer].exp() * (matched - interference @ x)
            r = r.real.to(r.dtype) if self.points and self.points.is_real else r
            size = (squared(r).mean(1, keepdim=True) + 1e-12 * power).sqrt()
            threshold = (
                noise * self.log_noise_threshold[layer].exp()
                + power.sqrt() * self.log_signal_threshold[layer].exp()
            )
            x = r * (1 - weight * threshold / size).relu()
            slope, offset = self.to_activity
            log_odds = slope * (torch.log(size.square() / given.gains.clamp_min(1e-6 * power)) + offset)[:, 0]
            if given.p_active is not None:
                log_odds = log_odds + given.p_active.logit(1e-6) - given.p_active.mean().logit(1e-6)
            yield Recovered(self.log_gain[layer].exp() * x, log_odds.sigmoid())
