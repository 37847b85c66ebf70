"""One large H for all frames: it is kept once rather than in every lane, and BLAS does its products."""

import numpy as np
import torch
from torch import Tensor

from unrolled.common.tensors import without_autocast
from unrolled.detector.linear.vamp import decompose
from unrolled.detector.observation import real_form
from unrolled.kernels import blas
from unrolled.kernels.known.state import VAMP, Model, Workspace
from unrolled.kernels.simd.matrix import LaneMatrix, SharedMatrix


class SharedChannel:
    """What the kernel would otherwise load and prepare for itself, from h [1, N, K]. For GAMP and VAMP."""

    def __init__(self, h: Tensor, model: Model, dtype: np.dtype) -> None:
        gemm, users = blas.address("gemm", dtype), h.shape[2]
        with without_autocast(h.device):
            matrix, peak = real_form(h.detach(), model.dims)
            vamp = decompose(matrix) if model.linear == VAMP else None
        self.observation = {
            "matrix": SharedMatrix(matrix[0].numpy(), gemm),
            "scale": LaneMatrix.of(peak.numpy(), dtype),
        }
        self.spectrum: dict[str, LaneMatrix] = {}
        if vamp is None:
            power = matrix[0, :, :users].square().unflatten(0, (model.dims, -1)).sum(0)
            self.observation["power"] = SharedMatrix(power.numpy(), gemm)
        else:
            rotated = (vamp.matrix * vamp.norms)[0].numpy()  # the kernel's A keeps its columns' norms
            self.observation["power"] = LaneMatrix.of(torch.square(vamp.norms[0]).numpy(), dtype)
            self.spectrum = {
                "basis": SharedMatrix(vamp.basis[0].numpy(), gemm),
                "matrix": SharedMatrix(rotated, gemm),
                "adjoint": SharedMatrix(rotated.T, gemm),
                "strengths": LaneMatrix.of(vamp.strengths.numpy(), dtype),
            }

    def lent_to(self, work: Workspace) -> Workspace:
        return work._replace(
            observation=work.observation._replace(**self.observation),  # type: ignore[arg-type]
            spectrum=work.spectrum._replace(**self.spectrum),
        )
