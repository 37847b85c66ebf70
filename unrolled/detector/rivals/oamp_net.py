"""OAMP-Net2: He, Wen, Jin and Li, "Model-driven deep learning for MIMO detection", IEEE TSP 68, 2020.

    x = φ·(E[x | r, τ²] − ξ·r)                    from the last layer's r
    v² = (‖y − Ax‖² − n·σ²)/tr(AᵀA)               for n rows of A
    W = Ŵ·u/tr(ŴA), Ŵ = v²Aᵀ(v²AAᵀ + σ²I)⁻¹       for u unknowns
    r = x + γ·W(y − Ax)
    τ² = (‖I − θ·WA‖²·v² + θ²·‖W‖²·σ²)/u

Each layer learns γ, θ, φ and ξ. Untrained, with 1, 1, 1 and 0, it is that paper's OAMP detector.
One singular value decomposition of A serves all slots and layers.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unrolled.common.checks import as_flags
from unrolled.common.devices import with_fallback
from unrolled.common.tensors import constant
from unrolled.detector.base import LinearStage
from unrolled.detector.observation import MIN_PRECISION, Observation, for_each_frame, limited, multiply
from unrolled.detector.state import Message, Posterior

MIN_VARIANCE = 1e-9
START = {"gamma": 1.0, "theta": 1.0, "phi": 1.0, "xi": 0.0}


class Decomposed(NamedTuple):
    observation: Observation
    left: Tensor  # [G, n, R]
    singular: Tensor  # [R, 1, F]
    right: Tensor  # [G, R, u]


class OampNet(LinearStage):
    """`learn_damping` says whether its four values are learned."""

    def __init__(self, learn_damping: bool = False) -> None:
        super().__init__()
        self.settings = {"linear": "oamp-net", **as_flags(learn_damping=learn_damping)}
        self.change = nn.Parameter(torch.zeros(len(START))) if learn_damping else None

    def values(self, like: Tensor) -> Tensor:
        start = constant(tuple(START.values()), like)
        return start if self.change is None else start + self.change.to(like)

    def learned_values(self) -> dict[str, float]:
        return dict(zip(START, self.values(torch.zeros(())).tolist(), strict=True))

    def prepare(self, observation: Observation, parts: int) -> Decomposed:
        left, singular, right = with_fallback(
            lambda matrix: tuple(torch.linalg.svd(matrix, full_matrices=False)), observation.matrix
        )
        by_frame = for_each_frame(singular.T, observation.y.shape[-1])
        return Decomposed(observation, left, by_frame[:, None], right)

    def forward(self, system: Decomposed, last: Message, posterior: Posterior) -> Message:
        (observation, left, singular, right), noise_var = system, last.noise_var
        gamma, theta, phi, xi = self.values(last.q)
        x, unknowns, energy = phi * (posterior.mean - xi * last.q), right.shape[-1], singular.square()
        error = observation.y - multiply(observation.matrix, x)
        v = (error.square().sum(0) - len(error) * noise_var) / energy.sum(0).clamp_min(MIN_PRECISION)
        v = v.clamp_min(MIN_VARIANCE)

        lmmse = singular / (energy + noise_var / v)  # the singular values of Ŵ
        w = lmmse * unknowns / (lmmse * singular).sum(0).clamp_min(MIN_PRECISION**2)
        r = x + gamma * multiply(right.mT, w * multiply(left.mT, error)).view_as(x)
        interference = (1 - theta * w * singular).square().sum(0) + unknowns - len(singular)
        tau = (interference * v + theta**2 * w.square().sum(0) * noise_var) / unknowns
        return last._replace(q=limited(r), v_q=tau.clamp_min(MIN_VARIANCE).expand_as(r[:1]), input_mean=x)
