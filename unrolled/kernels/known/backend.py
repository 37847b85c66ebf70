"""Calling the fused kernel on tensors."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unrolled.common.chunks import map_in_threads, split_in_threads
from unrolled.common.tensors import without_autocast
from unrolled.detector.inputs import Inputs
from unrolled.detector.linear.vamp import basis_of, column_norms, decompose
from unrolled.detector.observation import real_form
from unrolled.detector.stack import OVERFLOW_MESSAGE, UnrolledDetector
from unrolled.kernels import blas
from unrolled.kernels.blas import one_thread_each
from unrolled.kernels.known.detection import Output
from unrolled.kernels.known.stack import detect
from unrolled.kernels.known.state import VAMP, Model, Workspace, allocate, model_of
from unrolled.kernels.loading import announcing
from unrolled.kernels.simd.lanes import LANES
from unrolled.kernels.simd.matrix import LaneMatrix, SharedMatrix

CHUNK_ENTRIES = 2**18  # of H, so that a chunk stays in cache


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


def _bases(inputs: Inputs, dims: int) -> np.ndarray:
    """VAMP's U for each H, [G, 2N, R]."""

    def decompose(h: Tensor) -> Tensor:
        with without_autocast(h.device):
            matrix, _ = real_form(h, dims)
            unit = matrix / column_norms(matrix)
            if dims == 1:
                return basis_of(unit)
            # The complex matrix has the same spectrum at half the size.
            basis = basis_of(torch.complex(*unit[..., : h.shape[2]].chunk(2, dim=1)))
            return torch.cat(
                [torch.cat([basis.real, basis.imag], dim=1), torch.cat([-basis.imag, basis.real], dim=1)],
                dim=2,
            )

    inputs.require_finite()
    chunks = inputs.h.detach().split(max(1, CHUNK_ENTRIES // inputs.h[0].numel()))
    return torch.cat(map_in_threads(decompose, chunks)).contiguous().numpy()


class StackKernel:
    """A built-in detector's values in one precision. Making one compiles the kernel, or loads it."""

    def __init__(self, detector: UnrolledDetector, inputs: Inputs, output: dict[str, Tensor]) -> None:
        self.dtype = np.dtype(np.float64 if inputs.y.dtype == torch.complex128 else np.float32)
        self.model = model_of(detector, self.dtype)
        self.alphabet = detector.constellation.alphabet(inputs.y.dtype).numpy()
        self.no_bases = np.empty((0, 0, 0), self.dtype)
        with announcing("the fast path", seconds=25):
            self._detect(inputs, allocate(self.model, inputs, self.dtype, False), self.no_bases, output, 0, 0)

    def _detect(
        self,
        inputs: Inputs,
        work: Workspace,
        bases: np.ndarray,
        output: dict[str, Tensor],
        begin: int,
        end: int,
    ) -> bool:
        arrays = Output(**{name: values.numpy() for name, values in output.items()})
        given = inputs.y, inputs.h, output["noise_var"] if inputs.noise_var is None else inputs.noise_var
        y, h, noise_var = (values.detach().contiguous().numpy() for values in given)
        return detect(self.model, work, self.alphabet, y, h, bases, noise_var, arrays, begin, end)

    def __call__(self, inputs: Inputs, output: dict[str, Tensor], shares_h: bool = False) -> None:
        inputs = replace(inputs, y=inputs.y.contiguous(), h=inputs.h.contiguous())  # once, not in each thread
        shared, bases = None, self.no_bases
        if shares_h:
            inputs.require_finite()
            shared = SharedChannel(inputs.h, self.model, self.dtype)
        elif self.model.linear == VAMP:
            bases = _bases(inputs, self.model.dims)

        def run(begin: int, end: int) -> None:
            work = allocate(self.model, inputs, self.dtype, holds_channel=not shared)
            if not self._detect(inputs, shared.lent_to(work) if shared else work, bases, output, begin, end):
                inputs.require_finite()
                raise FloatingPointError(OVERFLOW_MESSAGE)

        with one_thread_each() if shared else nullcontext():
            split_in_threads(run, len(inputs.y), multiple=LANES)
