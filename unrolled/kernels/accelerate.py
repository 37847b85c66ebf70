"""The fast path: fused kernels where they win, and PyTorch in bounded chunks elsewhere."""

from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.checks import InputError
from unrolled.detector.anatomy import Wrapper, evaluating, has_global_hooks, unwrapped
from unrolled.detector.copying import copied
from unrolled.detector.detection import Detection
from unrolled.detector.inputs import Inputs, NoiseVar
from unrolled.detector.outputs import call_on_copies
from unrolled.detector.stack import UnrolledDetector, is_stock
from unrolled.kernels.loading import try_compiled
from unrolled.memory import require_memory

MAX_FUSED_MATRIX = 2**18  # real entries; eight lanes of a larger matrix leave the cache, and BLAS wins
MAX_FUSED_SOLVE = 128  # likewise for EP's factorisation and LAPACK
CHUNK_VALUES = 2**26  # real numbers that PyTorch may hold at once
WORTH_COMPILING = 2e8  # N·K·J·layers·frames: a few seconds of eager PyTorch


class Frozen(Wrapper):
    """A copy of any detector, for inference. It runs the modules."""

    fused = False

    def __init__(self, detector: nn.Module) -> None:
        self.detector = copied(detector).requires_grad_(False).eval()

    @torch.no_grad()
    def __call__(self, *arguments: Any, **options: Any) -> Detection:
        return self.detector(*arguments, **options)


class Accelerated(Frozen):
    """A copy of a stock detector, which the kernels can stand in for."""

    fused = True
    detector: UnrolledDetector

    def __init__(self, detector: UnrolledDetector) -> None:
        super().__init__(detector)
        self._runners: dict[torch.dtype, Any] = {}

    @torch.no_grad()
    def __call__(self, y: Tensor, h: Tensor, noise_var: NoiseVar = None) -> Detection:
        """y [..., N, J] and h [..., N, K] to a `Detection`, as `UnrolledDetector.forward`."""
        if has_global_hooks():
            return self.detector(y, h, noise_var)
        inputs = Inputs.of(y, h, noise_var)
        output = self._allocate(inputs)
        if self._suits_kernels(inputs) and (runner := self._runner(inputs, output)):
            runner(inputs, output)
        else:
            self._run_in_chunks(inputs, output)
        return Detection(**{name: inputs.unfold(values) for name, values in output.items() if values.numel()})

    def _suits_kernels(self, inputs: Inputs) -> bool:
        _, chips, users, _ = inputs.sizes
        rows, columns = 2 * chips, self.detector.parts * users
        solved = min(rows, columns) if self.detector.config.linear == "ep" else 0
        return (
            inputs.y.device.type == "cpu" and rows * columns <= MAX_FUSED_MATRIX and solved <= MAX_FUSED_SOLVE
        )

    def _allocate(self, inputs: Inputs) -> dict[str, Tensor]:
        frames, _, users, slots = inputs.sizes
        constellation, is_soft = self.detector.constellation, self.detector.config.slab == "constellation"
        choices, bits = is_soft * (len(constellation.points) + 1), is_soft * constellation.bits
        y, shape = inputs.y, (frames, users, slots)
        if y.device.type == "cpu":
            needed = frames * users * slots * (6 + choices + bits) * y.element_size() / 2
            require_memory(needed, f"The result for {frames} frames with K={users}, J={slots}")
        real = y.dtype.to_real()
        return {
            "mean": y.new_empty(shape),
            "variance": y.new_empty(shape, dtype=real),
            "activity": y.new_empty(shape, dtype=real),
            "symbols": y.new_empty(shape),
            "diverged": y.new_empty(frames, dtype=torch.bool),
            "noise_var": y.new_empty(frames, dtype=real),
            "probabilities": y.new_empty((*shape, choices), dtype=real),
            "llr": y.new_empty((*shape, bits), dtype=real),
        }

    def _runner(self, inputs: Inputs, output: dict[str, Tensor]) -> Any:
        """None where the kernels cannot run."""

        def load() -> Any:
            from unrolled.kernels.runner import Runner

            return Runner(self.detector, inputs, output)

        if self._runners.get(inputs.y.dtype) is None:
            self._runners[inputs.y.dtype] = try_compiled(load)
        return self._runners[inputs.y.dtype]

    def _run_in_chunks(self, inputs: Inputs, output: dict[str, Tensor]) -> None:
        frames, chips, users, slots = inputs.sizes
        groups = len(inputs.h)

        def frames_that_fit(channels: int) -> int:
            return max(
                1, CHUNK_VALUES // self.detector.working_values(1, chips, users, slots, channels, False)
            )

        group_step = min(groups, frames_that_fit(channels=1))
        share_step = max(1, frames_that_fit(channels=0) // group_step)

        for share, group in product(range(0, frames // groups, share_step), range(0, groups, group_step)):
            where = slice(share, share + share_step), slice(group, group + group_step)
            noise_var = (
                None if inputs.noise_var is None else inputs.noise_var.unflatten(0, (-1, groups))[where]
            )
            detection = self.detector(
                inputs.y.unflatten(0, (-1, groups))[where], inputs.h[where[1]], noise_var
            )
            for name, values in detection.tensors().items():
                output[name].unflatten(0, (-1, groups))[where] = values


def accelerate(detector: nn.Module) -> Callable[..., Detection]:
    """A callable with the detector's arguments and results, without gradients, and much faster if `fused`.

    It takes y [..., N, J], h [..., N, K] and noise_var, and keeps the weights as they are now. The kernels
    stand in for stock parts only: with a subclass, a part of your own, a hook or a parametrisation, the
    modules run. The first fused call on a machine compiles the kernels and caches them on disk.
    """
    module = unwrapped(detector)
    if not isinstance(module, nn.Module):
        raise InputError(f"accelerate takes a detector that is an nn.Module, got {type(detector).__name__}")
    return Accelerated(module) if is_stock(module) else Frozen(module)


def fastest(detector: Callable[..., Any], entries: int) -> Callable[..., Any]:
    """For a job with this N·K·J·frames: the kernels if they apply and repay loading, else the modules."""
    if is_stock(detector) and not has_global_hooks():
        return Accelerated(detector) if entries * len(detector.layers) >= WORTH_COMPILING else detector
    if isinstance(detector, Accelerated):
        return detector

    def call(*arguments: Any) -> Any:
        with evaluating(detector):
            return call_on_copies(detector, *arguments)

    return call
