"""Calling the fused kernel on tensors."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unrolled.detector.inputs import Inputs
from unrolled.detector.stack import OVERFLOW_MESSAGE, UnrolledDetector
from unrolled.kernels.detection import Output
from unrolled.kernels.lanes import LANES
from unrolled.kernels.loading import announcing
from unrolled.kernels.stack import detect
from unrolled.kernels.state import allocate, model_of
from unrolled.link.prior import Prior
from unrolled.threads import split_in_threads


class Runner:
    """A stock detector's values in one precision. Making one compiles the kernel, or loads it."""

    def __init__(self, detector: UnrolledDetector, inputs: Inputs, output: dict[str, Tensor]) -> None:
        self.dtype = np.dtype(np.float64 if inputs.y.dtype == torch.complex128 else np.float32)
        self.model = model_of(detector, self.dtype)
        self.alphabet = detector.constellation.alphabet(inputs.y.dtype).numpy()
        with announcing("the fast path", seconds=30):
            self._detect(inputs, output, 0, 0)

    def _detect(self, inputs: Inputs, output: dict[str, Tensor], begin: int, end: int) -> bool:
        _, chips, users, slots = inputs.sizes
        arrays = Output(**{name: values.numpy() for name, values in output.items()})
        given = inputs.y, inputs.h, output["noise_var"] if inputs.noise_var is None else inputs.noise_var
        y, h, noise_var = (values.detach().contiguous().numpy() for values in given)
        work = allocate(
            self.model, chips, users, slots, inputs.noise_var is not None, inputs.prior or Prior(), self.dtype
        )
        return detect(self.model, work, self.alphabet, y, h, noise_var, arrays, begin, end)

    def __call__(self, inputs: Inputs, output: dict[str, Tensor]) -> None:
        inputs = replace(inputs, y=inputs.y.contiguous(), h=inputs.h.contiguous())  # once, not in each thread

        def run(begin: int, end: int) -> None:
            if not self._detect(inputs, output, begin, end):
                inputs.require_finite()
                raise FloatingPointError(OVERFLOW_MESSAGE)

        split_in_threads(run, len(inputs.y), multiple=LANES)
