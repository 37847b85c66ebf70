"""What the baselines without layers share: the checks, and the read-out of their estimate."""

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.precision import without_autocast
from unrolled.detector.base import Detector
from unrolled.detector.inputs import Inputs, NoiseVar
from unrolled.detector.observation import Observation, as_complex, observe
from unrolled.detector.readout.detection import Detection, read_out
from unrolled.detector.readout.fields import of_symbols
from unrolled.detector.state import Decision, Posterior
from unrolled.link.payloads import KNOWN
from unrolled.link.transmit.constellation import Constellation, ConstellationLike


class OnePass(Detector):
    """It decides on whichever of silence and the points is nearest to its `estimate`."""

    link_kind = KNOWN
    NAME: str

    def __init__(self, constellation: ConstellationLike) -> None:
        super().__init__()
        self.constellation = Constellation.of(constellation)

    @property
    def parts(self) -> int:
        """D."""
        return 2

    def estimate(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """The means and their variances, both [D, K, J, F]."""
        raise NotImplementedError

    def forward(self, y: Tensor, h: Tensor, noise_var: NoiseVar = None) -> Detection:
        """y [..., N, J] and h [..., N, K] to a `Detection` with [..., K, J] entries."""
        if noise_var is None:
            raise InputError(f"{self.NAME} needs noise_var: it has no layers in which to estimate it")
        inputs = Inputs.of(y, h, noise_var)
        inputs.require_finite()
        with without_autocast(inputs.y.device):
            observation = observe(inputs, self.parts)
            mean, variance = self.estimate(observation)
            posterior = Posterior(mean, variance, torch.zeros_like(mean[0]), mean.new_empty(0))
            indices = self.constellation.nearest(as_complex(mean))
            decision = Decision(indices, (indices > 0).to(mean.dtype))
            readout = of_symbols(observation, posterior, decision, self.constellation)
            return read_out(observation, posterior, observation.noise_var, readout, posterior).map(
                inputs.unfold
            )
