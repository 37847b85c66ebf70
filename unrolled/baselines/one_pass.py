"""What the baselines without layers share: the checks, and the read-out of their estimate."""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.tensors import without_autocast
from unrolled.detector.base import Detector
from unrolled.detector.inputs import Inputs, NoiseVar
from unrolled.detector.observation import Observation, as_complex, observe
from unrolled.detector.readout.detection import Detection, of_symbols, read_out
from unrolled.detector.state import Decision, Posterior
from unrolled.link.side_information import KNOWN
from unrolled.link.transmit.constellation import Constellation, ConstellationLike


class Estimates(NamedTuple):
    """Each is [D, K, J, F]. A `mean` may be shrunk towards 0, which the `unbiased` estimate is not."""

    mean: Tensor
    variance: Tensor
    unbiased: Tensor


class OnePass(Detector):
    """A baseline without layers.

    It decides on whichever of silence and the points is nearest to its `estimate`.
    """

    link_kind = KNOWN
    NAME: str

    def __init__(self, constellation: ConstellationLike) -> None:
        super().__init__()
        self.constellation = Constellation.of(constellation)

    def real_parts(self, all_active: bool) -> int:
        """D: how many real numbers it estimates for a symbol."""
        return 1 if self.constellation.is_real else 2

    def estimate(self, observation: Observation, all_active: bool) -> Estimates:
        raise NotImplementedError

    def forward(
        self, y: Tensor, h: Tensor, noise_var: NoiseVar = None, *, all_active: bool = False
    ) -> Detection:
        """y [..., N, J] and h [..., N, K] to a `Detection` with [..., K, J] entries.

        With `all_active`, which a study sets where its link has p_a = 1, no user is taken to be silent.
        """
        if noise_var is None:
            raise InputError(f"{self.NAME} needs noise_var: it has no layers in which to estimate it")
        inputs = Inputs.of(y, h, noise_var)
        inputs.require_finite()
        with without_autocast(inputs.y.device):
            observation = observe(inputs, self.real_parts(all_active))
            mean, variance, unbiased = self.estimate(observation, all_active)
            posterior = Posterior(mean, variance, torch.zeros_like(mean[0]), mean.new_empty(0))
            if all_active:
                indices = self.constellation.nearest_point(as_complex(unbiased))
            else:
                indices = self.constellation.nearest(as_complex(mean))
            decision = Decision(indices, (indices > 0).to(mean.dtype))
            readout = of_symbols(observation, posterior, decision, self.constellation)
            return read_out(observation, posterior, observation.noise_var, readout, posterior).map(
                inputs.unfold
            )
