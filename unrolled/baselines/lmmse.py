"""Linear MMSE detection, blind to activity or given the true support."""

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_number
from unrolled.common.precision import without_autocast
from unrolled.detector.base import Detector
from unrolled.detector.inputs import Inputs, NoiseVar
from unrolled.detector.linear.lmmse import cavities, linear_system
from unrolled.detector.observation import as_complex, observe
from unrolled.detector.readout.detection import Detection, read_out
from unrolled.detector.readout.fields import of_symbols
from unrolled.detector.state import Decision, Posterior
from unrolled.link.frames import Frames
from unrolled.link.payloads import KNOWN
from unrolled.link.simulation.scenario import Scenario
from unrolled.link.transmit.constellation import Constellation, ConstellationLike

SILENT_VARIANCE = 1e-9


class Lmmse(Detector):
    """b̂ = (HᴴH + σ²/v·I)⁻¹Hᴴy, then the nearest of silence and the points.

    Args:
        constellation: The points to decide on.
        prior_variance: v. `scripts/benchmark baselines` chose the default on validation frames.
    """

    link_kind = KNOWN

    def __init__(self, constellation: ConstellationLike = "bpsk", prior_variance: float = 0.6) -> None:
        super().__init__()
        require_number("prior_variance", prior_variance, 0, ends="()")
        self.constellation, self.prior_variance = Constellation.of(constellation), prior_variance

    def forward(self, y: Tensor, h: Tensor, noise_var: NoiseVar = None) -> Detection:
        """y [..., N, J] and h [..., N, K] to a `Detection` with [..., K, J] entries."""
        if noise_var is None:
            raise InputError("lmmse needs noise_var: it has no layers in which to estimate it")
        inputs = Inputs.of(y, h, noise_var)
        inputs.require_finite()
        with without_autocast(inputs.y.device):
            return self._detect(inputs)

    def _detect(self, inputs: Inputs) -> Detection:
        observation = observe(inputs, dims=2)
        frames, _, users, slots = inputs.sizes
        prior = observation.y.new_full((2, users, slots, frames), self.prior_variance / 2)
        q, v_q = cavities(linear_system(observation), torch.zeros_like(prior), prior, observation.noise_var)
        gain = prior / (prior + v_q)
        posterior = Posterior(gain * q, gain * v_q, torch.zeros_like(q[0]), q.new_empty(0))
        indices = self.constellation.nearest(as_complex(posterior.mean))
        decision = Decision(indices, (indices > 0).to(q.dtype))
        readout = of_symbols(observation, posterior, decision, self.constellation)
        return read_out(observation, posterior, observation.noise_var, readout, posterior).map(inputs.unfold)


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
    points = constellation.alphabet()[1:]
    decisions = points[(unbiased[..., None] - points).abs().argmin(-1)]
    mean = unbiased * (prior / (prior + v_q)).mean(0)
    return (decisions * active).permute(2, 0, 1), (mean * active).permute(2, 0, 1)
