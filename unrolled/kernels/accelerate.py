"""The fast path: fused kernels where they win, and PyTorch in bounded chunks elsewhere."""

from collections.abc import Callable
from importlib import import_module
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError
from unrolled.common.copying import copied
from unrolled.common.memory import require_memory
from unrolled.common.modules import Wrapper, evaluating, has_global_hooks, unwrapped
from unrolled.common.precision import without_autocast
from unrolled.detector.inputs import Inputs, NoiseVar
from unrolled.detector.linear.inverses import MIN_LARGE
from unrolled.detector.outputs import call_on_copies
from unrolled.detector.readout.detection import Detection
from unrolled.detector.readout.suspicion import Cause, Symptoms, findings, verdict
from unrolled.detector.readout.whiteness import is_structured
from unrolled.detector.stack import UnrolledDetector, is_stock
from unrolled.kernels.chunked import receive_in_chunks
from unrolled.kernels.loading import try_compiled
from unrolled.link.prior import Prior

# A matrix's size is its real entries. The kernels take as long for one frame as for all their lanes.
MAX_FUSED_MATRIX, MAX_FUSED_SOLVE = 2**18, 128  # up to which they win even so
FULL_LANES = 16  # from this many frames on, they win at any solve
MAX_FULL_MATRIX = 2**20  # and without one, up to this size
MIN_SHARED_MATRIX, MIN_SHARING_FRAMES = 2**13, 8  # below these BLAS has too little to do, or most lanes idle
CHUNK_VALUES = 2**26  # real numbers that PyTorch may hold at once
JUDGED = ("diverged", "suspect", "expected_errors", "cause")  # what follows from the kernels' symptoms
WORTH_COMPILING = 2e8  # N·K·J·layers·frames: a few seconds of eager PyTorch


def _solved(detector: UnrolledDetector, chips: int, users: int) -> int:
    """The size of the system that each slot solves in each layer."""
    return min(2 * chips, detector.parts * users) if detector.config.linear == "ep" else 0


def fits_kernels(detector: UnrolledDetector, chips: int, users: int, frames: int = 1) -> bool:
    entries, solved = 2 * chips * detector.parts * users, _solved(detector, chips, users)
    if frames < FULL_LANES:
        return entries <= MAX_FUSED_MATRIX and solved <= MAX_FUSED_SOLVE
    return entries <= (MAX_FUSED_MATRIX if solved else MAX_FULL_MATRIX)


def _has_blas() -> bool:
    return bool(try_compiled(lambda: import_module("unrolled.kernels.blas").is_available()))


def _leaves_structure(inputs: Inputs, mean: Tensor) -> Tensor:
    with without_autocast(mean.device):
        signal = torch.einsum("gnk,sgkj->sgnj", inputs.h, mean.unflatten(0, (-1, len(inputs.h))))
        return is_structured((inputs.y - signal.flatten(0, 1)).mT, inputs.y.mT)


class Frozen(Wrapper):
    """A copy of any detector, for inference. It runs the modules."""

    fused = False

    def __init__(self, detector: nn.Module) -> None:
        self.detector = copied(detector).requires_grad_(False).eval()

    @torch.no_grad()
    def __call__(self, *arguments: Any, **options: Any) -> Detection:
        return self.detector(*arguments, **options)


class Chunked(Frozen):
    """A copy of a stock receiver."""

    detector: UnrolledDetector

    @torch.no_grad()
    def __call__(self, *arguments: Any, **options: Any) -> Detection:
        return receive_in_chunks(self.detector, *arguments, **options)


class Accelerated(Frozen):
    """A copy of a stock detector, which runs as kernels or in chunks of bounded memory."""

    detector: UnrolledDetector
    fused = True

    def __init__(self, detector: UnrolledDetector) -> None:
        super().__init__(detector)
        self._runners: dict[torch.dtype, Any] = {}

    @torch.no_grad()
    def __call__(
        self,
        y: Tensor,
        h: Tensor,
        noise_var: NoiseVar = None,
        *,
        prior: Prior | None = None,
        prior_llr: Tensor | None = None,
    ) -> Detection:
        """y [..., N, J] and h [..., N, K] to a `Detection`, as `UnrolledDetector.forward`."""
        if has_global_hooks():
            return self.detector(y, h, noise_var, prior=prior, prior_llr=prior_llr)
        inputs = Inputs.of(y, h, noise_var, prior, prior_llr)
        output = self._allocate(inputs)
        if not (self._suits_kernels(inputs) and self._run_kernels(inputs, output)):
            self._run_in_chunks(inputs, output)
        return Detection(**{name: inputs.unfold(values) for name, values in output.items() if values.numel()})

    def _suits_kernels(self, inputs: Inputs) -> bool:
        frames, chips, users, _ = inputs.sizes
        if inputs.prior and (inputs.prior.lengths or self.detector.layers[0].chain is None):
            return False  # the kernels hold one prior for all users, and leave refusing one to the modules
        is_supported = inputs.prior_llr is None and inputs.y.device.type == "cpu"
        return is_supported and (fits_kernels(self.detector, chips, users, frames) or self._shares_h(inputs))

    def _shares_h(self, inputs: Inputs) -> bool:
        """Whether the kernels should keep one H for all lanes. EP has another matrix for each."""
        frames, chips, users, _ = inputs.sizes
        is_worth_it = (
            frames >= MIN_SHARING_FRAMES and 2 * chips * self.detector.parts * users >= MIN_SHARED_MATRIX
        )
        return len(inputs.h) == 1 and self.detector.config.linear != "ep" and is_worth_it and _has_blas()

    def _run_kernels(self, inputs: Inputs, output: dict[str, Tensor]) -> bool:
        """Returns whether they could run."""
        config, (frames, chips, users, slots) = self.detector.config, inputs.sizes
        arrays = {name: values for name, values in output.items() if name not in JUDGED}
        arrays["odds"] = output["variance"].new_empty(frames, users, slots if config.last else 0)
        arrays["symptoms"] = output["variance"].new_empty(frames, len(Symptoms._fields))
        if (runner := self._runner(inputs, arrays)) is None:
            return False
        runner(inputs, arrays, self._shares_h(inputs))
        symptoms: Symptoms | None = Symptoms(*arrays["symptoms"].T.contiguous())

        def search() -> Symptoms:
            from unrolled.kernels.list_runner import refine

            return refine(inputs, output, arrays["odds"], self.detector.constellation, config.list_size)

        if (symptoms := try_compiled(search) if config.last else symptoms) is None:
            return False
        found = findings(symptoms, 2 * chips * slots, inputs.noise_var is not None)
        if config.slab == "constellation":
            output["expected_errors"] = symptoms.doubt
            if inputs.noise_var is None:
                found[Cause.STRUCTURE] = _leaves_structure(inputs, output["mean"])
        output |= verdict(found)
        return True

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
            "suspect": y.new_empty(frames, dtype=torch.bool),
            "expected_errors": y.new_empty(frames * is_soft, dtype=real),
            "cause": y.new_empty(frames, dtype=torch.uint8),
        }

    def _runner(self, inputs: Inputs, output: dict[str, Tensor]) -> Any:
        """None where the kernels cannot run."""

        def load() -> Any:
            from unrolled.kernels.runner import Runner

            return Runner(self.detector, inputs, output)

        if self._runners.get(inputs.y.dtype) is None:
            self._runners[inputs.y.dtype] = try_compiled(load)
        return self._runners[inputs.y.dtype]

    def _modules_for(self, inputs: Inputs) -> UnrolledDetector:
        """For a large solve, a copy whose EP stages use BLAS."""
        if _solved(self.detector, *inputs.sizes[1:3]) < MIN_LARGE or not (inputs.y.is_cpu and _has_blas()):
            return self.detector
        from unrolled.kernels.triangular import BY_TRIANGLES

        detector = copied(self.detector)
        for layer in detector.layers:
            layer.linear._solvers = BY_TRIANGLES  # type: ignore[assignment]
        return detector

    def _run_in_chunks(self, inputs: Inputs, output: dict[str, Tensor]) -> None:
        frames, chips, users, slots = inputs.sizes
        detector, groups = self._modules_for(inputs), len(inputs.h)

        def frames_that_fit(channels: int) -> int:
            return max(
                1, CHUNK_VALUES // self.detector.working_values(1, chips, users, slots, channels, False)
            )

        group_step = min(groups, frames_that_fit(channels=1))
        share_step = max(1, frames_that_fit(channels=0) // group_step)

        for share, group in product(range(0, frames // groups, share_step), range(0, groups, group_step)):
            where = slice(share, share + share_step), slice(group, group + group_step)
            y, noise_var, llr = (
                None if values is None else values.unflatten(0, (-1, groups))[where]
                for values in (inputs.y, inputs.noise_var, inputs.prior_llr)
            )
            detection = detector(y, inputs.h[where[1]], noise_var, prior=inputs.prior, prior_llr=llr)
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
    if not is_stock(module):
        return Frozen(module)
    return Accelerated(module) if module.knows_channel else Chunked(module)


def fastest(detector: Callable[..., Any], entries: int) -> Callable[..., Any]:
    """For a job with this N·K·J·frames: the kernels if they apply and repay loading, else the modules."""
    if is_stock(detector) and not has_global_hooks():
        if not detector.knows_channel:
            return Chunked(detector)
        return Accelerated(detector) if entries * len(detector.layers) >= WORTH_COMPILING else detector
    if isinstance(detector, Accelerated | Chunked):
        return detector

    def call(*arguments: Any, **told: Any) -> Any:
        with evaluating(detector):
            return call_on_copies(detector, *arguments, **told)

    return call
