"""LISTA: Gregor and LeCun, "Learning fast approximations of sparse coding", ICML 2010.

    X ← shrink(S·X + B·Y, θ)

S and B serve all layers, and each layer has its own θ. It starts as ISTA, with B = Aᴴ/L and S = I − BA, where
L is the largest eigenvalue of AᴴA. A user's antennas are shrunk together, and real symbols stay real.

Where ISTA converges slowly, its authors' code needs many thousands of steps for each layer. There `for_link`
first tries starts whose B is the LMMSE filter, which is near what such training ends at, and takes the best.
"""

import math
from collections.abc import Iterator
from copy import deepcopy
from itertools import product
from typing import Self

import torch
from torch import Tensor, nn

from unrolled.baselines.fixed_codes import MATRIX_RATE, ForFixedCodes, Given, Recovered
from unrolled.detector.observation import squared
from unrolled.link.base import Link
from unrolled.link.transmit.constellation import ConstellationLike

# The starts that are tried. Thresholds are logarithms, of a share of an active user's magnitude.
RIDGES, STEPS, FIRST_THRESHOLD, LAST_THRESHOLDS = (0.1, 1.0), (0.25, 0.5, 1.0), -0.7, (-3.0, -6.0)
TRIAL_FRAMES = 32
DEEP = 100  # layers: with more, ISTA converges by itself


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

    @classmethod
    @torch.no_grad()
    def for_link(cls, link: Link, layers: int = 16) -> Self:
        """LISTA for a link's one matrix, from the start with the least error on its training frames."""
        frames, ista = link.draw(TRIAL_FRAMES, stream="train"), super().for_link(link, layers)
        if ista._converges() or frames.noise_var is None:
            return ista
        starts = [ista, *(ista._whitened(*choice) for choice in product(RIDGES, STEPS, LAST_THRESHOLDS))]

        def error(start: Self) -> float:
            try:
                found = start(*frames[:3], **frames.side_information).channel
            except FloatingPointError:
                return math.inf
            return (found - frames.sent).norm().item()

        return min(starts, key=error)

    @property
    def _is_real(self) -> bool:
        return bool(self.points and self.points.is_real)

    def _matrix(self) -> Tensor:
        """A, in real form where the symbols are real."""
        return torch.cat([self.codes.real, self.codes.imag]) if self._is_real else self.codes

    def _converges(self) -> bool:
        """Whether ISTA does within the layers. It needs about as many as the condition number of AᴴA."""
        a = self._matrix()
        is_tall = a.shape[0] >= a.shape[1]
        return self.layers > DEEP or (is_tall and bool(torch.linalg.cond(a).square() <= self.layers))

    def _whitened(self, ridge: float, step: float, last_threshold: float) -> Self:
        """A copy with B = Aᴴ(AAᴴ + ridge·I)⁻¹, scaled so that the diagonal of BA is `step` on the mean."""
        other, codes, a = deepcopy(self), self.codes, self._matrix()
        energy, largest = squared(codes).sum(0).mean(), torch.linalg.matrix_norm(codes, 2).square()
        b = torch.linalg.solve(a @ a.mH + ridge * energy * torch.eye(len(a)), a).mH
        b = b * step / (b * a.T).sum(1).real.mean()
        b = torch.complex(*b.chunk(2, dim=1)).conj() if self._is_real else b
        other.b_change.copy_((largest * b - codes.mH) / self._matrix_unit())
        # The noise's part of θ grows with the noise that this B lets through.
        other.log_noise_threshold.fill_((largest * (squared(b).sum(1).mean() / energy).sqrt()).log())
        other.log_signal_threshold.copy_(torch.linspace(FIRST_THRESHOLD, last_threshold, self.layers))
        return other

    def _matrix_unit(self) -> Tensor:
        """What a `b_change` of 1 adds to Aᴴ."""
        return MATRIX_RATE / 2 * squared(self.codes).mean().sqrt()

    def unroll(self, given: Given) -> Iterator[Recovered]:
        codes, largest = self.codes, torch.linalg.matrix_norm(self.codes, 2).square()
        b = (codes.mH + self._matrix_unit() * self.b_change) / largest
        interference = b @ codes + MATRIX_RATE / codes.shape[1] * self.s_change  # I − S
        matched, power = b @ given.y, given.gains.mean(2, keepdim=True)
        noise = (given.noise_var * squared(codes).sum(0)[:, None]).sqrt() / largest
        weight = (power / given.gains.clamp_min(1e-6 * power)) ** 0.25  # a weak user explains less of y
        x = torch.zeros_like(matched)
        for layer in range(self.layers):
            r = x + self.log_step[layer].exp() * (matched - interference @ x)
            r = r.real.to(r.dtype) if self._is_real else r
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
