"""Linear MMSE detection, blind to activity or given the true support."""

import torch
from torch import Tensor

from unrolled.baselines.one_pass import Estimates, OnePass
from unrolled.common.checks import require_number
from unrolled.detector.inputs import Inputs
from unrolled.detector.linear.lmmse import cavities, linear_system
from unrolled.detector.observation import Observation, as_complex, observe
from unrolled.link.frames import Frames
from unrolled.link.simulation.scenario import Scenario
from unrolled.link.transmit.constellation import ConstellationLike

SILENT_VARIANCE = 1e-9


class Lmmse(OnePass):
    """b̂ = (HᴴH + σ²/v·I)⁻¹Hᴴy, then the nearest of silence and the points.

    Where all are active it is the textbook's: v is the symbols' energy, the bias is taken out, and real
    symbols are solved as real.

    Args:
        constellation: The points to decide on.
        prior_variance: v. `scripts/benchmark baselines` chose the default on validation frames.
    """

    NAME = "lmmse"

    def __init__(self, constellation: ConstellationLike = "bpsk", prior_variance: float = 0.6) -> None:
        super().__init__(constellation)
        require_number("prior_variance", prior_variance, 0, ends="()")
        self.prior_variance = prior_variance

    def real_parts(self, all_active: bool) -> int:
        return super().real_parts(all_active) if all_active else 2

    def estimate(self, observation: Observation, all_active: bool) -> Estimates:
        y, parts = observation.y, self.real_parts(all_active)
        variance = self.constellation.energy if all_active else self.prior_variance
        prior = y.new_full((parts, observation.matrix.shape[2] // parts, *y.shape[1:]), variance / parts)
        q, v_q = cavities(linear_system(observation), torch.zeros_like(prior), prior, observation.noise_var)
        gain = prior / (prior + v_q)
        return Estimates(gain * q, gain * v_q, unbiased=q)


class RealLmmse(Lmmse):
    """`Lmmse` that solves real symbols as real, and so has twice the equations for them."""

    NAME = "lmmse-real"

    def __init__(self, constellation: ConstellationLike = "bpsk", prior_variance: float = 0.3) -> None:
        super().__init__(constellation, prior_variance)

    def real_parts(self, all_active: bool) -> int:
        return 1 if self.constellation.is_real else 2


def oracle_lmmse(frames: Frames, scenario: Scenario) -> tuple[Tensor, Tensor]:
    """LMMSE over the truly active users alone. Returns decisions and means, both [F, K, J].

    It uses what it knows: active users are never decided silent, and real symbols are solved as real.
    """
    constellation = scenario.constellation
    dims = 1 if constellation.is_real else 2
    observation = observe(Inputs.of(frames.y, frames.true_h, frames.noise_var), dims)
    active = (frames.indices > 0).permute(1, 2, 0)
    prior = (
        torch.where(active, constellation.energy / dims, SILENT_VARIANCE)
        .to(observation.y)
        .expand(dims, -1, -1, -1)
    )
    q, v_q = cavities(linear_system(observation), torch.zeros_like(prior), prior, observation.noise_var)
    unbiased = as_complex(q)
    decisions = constellation.alphabet()[constellation.nearest_point(unbiased)]
    mean = unbiased * (prior / (prior + v_q)).mean(0)
    return (decisions * active).permute(2, 0, 1), (mean * active).permute(2, 0, 1)
