"""The fast path: fused kernels where they win, and PyTorch in bounded chunks elsewhere."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError
from unrolled.common.chunks import in_chunks
from unrolled.common.copying import copied
from unrolled.common.memory import require_memory
from unrolled.common.modules import Wrapper, evaluating, has_global_hooks, unwrapped
from unrolled.common.precision import without_autocast
from unrolled.detector.inputs import Inputs
from unrolled.detector.linear.inverses import MIN_LARGE
from unrolled.detector.observation import squared
from unrolled.detector.outputs import call_on_copies
from unrolled.detector.readout.detection import Detection
from unrolled.detector.readout.suspicion import Cause, Symptoms, findings, verdict
from unrolled.detector.readout.whiteness import is_structured
from unrolled.detector.stack import UnrolledDetector, is_stock
from unrolled.kernels.loading import try_compiled

FUSED_PARTS = {
    "linear": ("gamp", "ep", "vamp"),
    "slab": ("gaussian", "constellation", "sbl"),
    "chain": ("per-user", "pooled"),
    "last": (None, "list"),
}
# A matrix's size is its real entries. The kernels take as long for one frame as for all their lanes.
MAX_FUSED_MATRIX, MAX_FUSED_SOLVE = 2**18, 128  # up to which they win even so
FULL_LANES = 16  # from this many frames on, they win at any solve
MAX_FULL_MATRIX = 2**20  # and without one, up to this size
MIN_SHARED_MATRIX, MIN_SHARING_FRAMES = 2**13, 8  # below these BLAS has too little to do, or most lanes idle
WORTH_COMPILING = 2e8  # N·K·J·layers·frames: a few seconds of eager PyTorch


def has_kernels(detector: UnrolledDetector) -> bool:
    """Whether each part of a stock detector has one. A part that has a name needs none."""
    return all(getattr(detector.config, role) in names for role, names in FUSED_PARTS.items())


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


def _residual(inputs: Inputs, mean: Tensor) -> Tensor:
    """y − H·mean, [F, N, J]."""
    with without_autocast(mean.device):
        return inputs.y - torch.einsum(
            "gnk,sgkj->sgnj", inputs.h, mean.unflatten(0, (-1, len(inputs.h)))
        ).flatten(0, 1)


def _after_search(layers: Symptoms, inputs: Inputs, output: dict[str, Tensor]) -> Symptoms:
    residual, y = (
        squared(values.to(torch.complex128)).sum(dim=(1, 2))
        for values in (_residual(inputs, output["mean"]), inputs.y)
    )
    return layers._replace(
        doubt=(1 - output["probabilities"].amax(-1)).clamp_min(0).sum(dim=(1, 2)),
        sent=(output["symbols"] != 0).sum(dim=(1, 2)),
        movement=torch.zeros_like(layers.movement),
        error=torch.where(y > 0, layers.power * residual / y, layers.error),
    )


class Frozen(Wrapper):
    """A copy of any detector, for inference. It runs the modules."""

    fused = False

    def __init__(self, detector: nn.Module) -> None:
        self.detector = copied(detector).requires_grad_(False).eval()

    @torch.no_grad()
    def __call__(self, *arguments: Any, **options: Any) -> Detection:
        return self.detector(*arguments, **options)


class Accelerated(Frozen):
    """A copy of a stock detector, which runs as kernels or in chunks of bounded memory."""

    detector: UnrolledDetector

    def __init__(self, detector: UnrolledDetector) -> None:
        super().__init__(detector)
        self.fused = has_kernels(detector)
        self._runners: dict[torch.dtype, Any] = {}

    @torch.no_grad()
    def __call__(self, *arguments: Any, **told: Any) -> Detection:
        """As the detector's `forward`."""
        if has_global_hooks():
            return self.detector(*arguments, **told)
        inputs = self.detector.inputs(*arguments, **told)
        output = self._run_kernels(inputs) if self.fused and self._suits_kernels(inputs) else None
        return Detection(**(output or self._run_in_chunks(inputs))).map(inputs.unfold)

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

    def _run_kernels(self, inputs: Inputs) -> dict[str, Tensor] | None:
        """None if they cannot run."""
        config, (_, chips, _, slots) = self.detector.config, inputs.sizes
        output = self._allocate(inputs)
        if (runner := self._runner(inputs, output)) is None:
            return None
        runner(inputs, output, self._shares_h(inputs))
        odds, symptoms = output.pop("odds"), Symptoms(*output.pop("symptoms").T.contiguous())
        if config.last:
            search = inputs, output, odds, self.detector.constellation, config.list_size
            if not try_compiled(lambda: import_module("unrolled.kernels.list_runner").refine(*search)):
                return None
            symptoms = _after_search(symptoms, inputs, output)
        found = findings(symptoms, 2 * chips * slots, inputs.noise_var is not None)
        if config.slab == "constellation":
            output["expected_errors"] = symptoms.doubt
            if inputs.noise_var is None:
                found[Cause.STRUCTURE] = is_structured(_residual(inputs, output["mean"]).mT, inputs.y.mT)
        return {name: values for name, values in output.items() if values.numel()} | verdict(found)

    def _allocate(self, inputs: Inputs) -> dict[str, Tensor]:
        """The arrays of the kernels' `Output`."""
        (frames, _, users, slots), config = inputs.sizes, self.detector.config
        constellation, is_soft = self.detector.constellation, config.slab == "constellation"
        choices, bits = is_soft * (len(constellation.points) + 1), is_soft * constellation.bits
        y, shape, real = inputs.y, (frames, users, slots), inputs.y.dtype.to_real()
        needed = frames * users * slots * (6 + choices + bits) * y.element_size() / 2
        require_memory(needed, f"The result for {frames} frames with K={users}, J={slots}")
        return {
            "mean": y.new_empty(shape),
            "variance": y.new_empty(shape, dtype=real),
            "activity": y.new_empty(shape, dtype=real),
            "symbols": y.new_empty(shape),
            "symptoms": y.new_empty(frames, len(Symptoms._fields), dtype=real),
            "noise_var": y.new_empty(frames, dtype=real),
            "probabilities": y.new_empty((*shape, choices), dtype=real),
            "llr": y.new_empty((*shape, bits), dtype=real),
            "odds": y.new_empty(frames, users, slots if config.last else 0, dtype=real),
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

    def _run_in_chunks(self, inputs: Inputs) -> dict[str, Tensor]:
        detector = self._modules_for(inputs) if self.fused else self.detector
        step = detector._frames_at_once(inputs)
        return in_chunks(lambda chunk: inputs.call(detector, chunk).tensors(), len(inputs.y), step)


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
        is_brief = has_kernels(detector) and entries * len(detector.layers) < WORTH_COMPILING
        return detector if is_brief else Accelerated(detector)
    if isinstance(detector, Accelerated):
        return detector

    def call(*arguments: Any, **told: Any) -> Any:
        with evaluating(detector):
            return call_on_copies(detector, *arguments, **told)

    return call
