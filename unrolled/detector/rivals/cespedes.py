"""The textbook EP detector: Céspedes et al., IEEE Trans. Commun. 62(8), 2014, whose numbers these are.

It differs from our `ExpectationPropagation` only in how it updates a site.
"""

from typing import Any

import torch
from torch import Tensor

from unrolled.detector.linear.ep import ExpectationPropagation
from unrolled.detector.observation import Observation
from unrolled.detector.state import Message, Posterior
from unrolled.link.transmit.constellation import Constellation, ConstellationLike

MIN_VARIANCE = 1e-6  # of a posterior, as in Sionna's EPDetector
NO_CAVITY = 1e12


class CespedesEp(ExpectationPropagation):
    """Damps the natural parameters, and keeps the old site where the new precision would be negative."""

    NAME, DEFAULT_STEPS = "cespedes", (0.1,)

    def __init__(
        self,
        damping: float | None = None,
        learn_damping: bool = False,
        constellation: ConstellationLike = "bpsk",
    ) -> None:
        super().__init__(damping, learn_damping)
        levels = len({point.real for point in Constellation.of(constellation).points})
        self.widening = levels / max(levels - 1, 1)

    def start(self, observation: Observation, prior: Posterior) -> Message:
        """Sionna's first sites are wider than the prior, and with that it makes up to 40% fewer errors."""
        first = super().start(observation, prior)
        no_cavity = torch.full_like(first.v_q, NO_CAVITY)
        return first._replace(v_q=no_cavity, input_variance=self.widening * first.input_variance)

    def sites(self, last: Message, posterior: Posterior, *_: Tensor) -> tuple[Tensor, Tensor, Tensor, Any]:
        variance, step = posterior.variance.clamp_min(MIN_VARIANCE), self.damping(last.q).clamp_max(1)
        precision = 1 / variance - 1 / last.v_q  # Λ, eq. (35)
        weighted_mean = posterior.mean / variance - last.q / last.v_q  # γ, eq. (36)

        step = step * ((precision > 0) & (last.v_q < NO_CAVITY))
        precision = torch.lerp(1 / last.input_variance, precision, step)  # eq. (38)
        weighted_mean = torch.lerp(last.input_mean / last.input_variance, weighted_mean, step)  # eq. (37)
        return weighted_mean / precision, 1 / precision, self.calibration(last.q), last.residual
