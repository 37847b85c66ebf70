"""The fast path: fused kernels where they win, and PyTorch in bounded chunks elsewhere."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.adapter import call_on_copies
from unrolled.common.causes import Cause
from unrolled.common.checks import InputError, require_flag
from unrolled.common.chunks import in_chunks
from unrolled.common.copying import copied
from unrolled.common.memory import require_memory
from unrolled.common.modules import (
    Wrapper,
    changed_constants,
    evaluating,
    has_global_hooks,
    replaced_on_class,
    unwrapped,
)
from unrolled.common.tensors import without_autocast
from unrolled.detector.built_in import departure_from_built_in
from unrolled.detector.inputs import Inputs
from unrolled.detector.linear.inverses import MIN_LARGE
from unrolled.detector.observation import squared
from unrolled.detector.readout.detection import Detection
from unrolled.detector.readout.suspicion import Symptoms, findings, verdict
from unrolled.detector.readout.whiteness import is_structured
from unrolled.detector.stack import UnrolledDetector
from unrolled.kernels.audit import Audits, Run, current_audits, disagreement, frames_to_audit, telling_frames
from unrolled.kernels.backends import Backend, for_a_large_channel, for_a_receiver, has_blas
from unrolled.kernels.early_stopping import may_stop_early
from unrolled.kernels.loading import failure, try_compiled
from unrolled.link.transmit.packet import Packet

FUSED_PARTS = {
    "linear": ("gamp", "ep", "vamp"),
    "slab": ("gaussian", "constellation", "sbl"),
    "chain": ("per-user", "pooled"),
    "last": (None, "list", "caution"),
}
# A setting that is not listed here sends a detector to the modules, so a new one needs no kernel.
FUSED_SETTINGS = {
    *FUSED_PARTS,
    *(
        "layers",
        "constellation",
        "damping",
        "learn_damping",
        "tie_damping",
        "learn_calibration",
        "correction",
    ),
    *("beta_prior", "first_prior", "learn_beta", "gamma_prior", "learn_gamma", "sbl_prior", "gain_prior"),
    *("list_size", "damping_power", "watch_fit"),
}
# A matrix's size is its real entries. The kernels take as long for one frame as for all their lanes.
MAX_FUSED_MATRIX, MAX_FUSED_SOLVE = 2**18, 128  # up to which they win even so
FULL_LANES = 16  # from this many frames on, they win at any solve
MAX_FULL_MATRIX = 2**20  # and without one, up to this size
MIN_SHARED_MATRIX, MIN_SHARING_FRAMES = 2**13, 8  # below these BLAS has too little to do, or most lanes idle
WORTH_COMPILING = 2e8  # N·K·J·layers·frames: a few seconds of eager PyTorch


def _without_kernels(detector: UnrolledDetector) -> str | None:
    """Why a built-in detector cannot be fused, if so. A part that has a name needs no kernel."""
    if not detector.knows_channel:
        return "a receiver runs as modules, with kernels only for EP and for the joint slab"
    for role, names in FUSED_PARTS.items():
        if (name := getattr(detector.config, role)) not in names:
            return f"{role}={name} has no kernel"
    if detector.config.last == "caution" and detector.config.linear != "ep":
        return "last=caution has a kernel only after EP"
    return None


def _solved(detector: UnrolledDetector, chips: int, users: int) -> int:
    """The size of the system that each slot solves in each layer."""
    return min(2 * chips, detector.parts * users) if detector.config.linear == "ep" else 0


def fits_kernels(detector: UnrolledDetector, chips: int, users: int, frames: int = 1) -> bool:
    entries, solved = 2 * chips * detector.parts * users, _solved(detector, chips, users)
    if frames < FULL_LANES:
        return entries <= MAX_FUSED_MATRIX and solved <= MAX_FUSED_SOLVE
    return entries <= (MAX_FUSED_MATRIX if solved else MAX_FULL_MATRIX)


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
        expected_errors=(1 - output["probabilities"].amax(-1)).clamp_min(0).sum(dim=(1, 2)),
        sent=(output["symbols"] != 0).sum(dim=(1, 2)),
        movement=torch.zeros_like(layers.movement),
        error=torch.where(y > 0, layers.power * residual / y, layers.error),
    )


def _reason_for_forward(side_information: dict[str, Any]) -> str | None:
    """Why a call must reach the modules whole, if so. A user's code may count on the caller's batch."""
    if has_global_hooks():
        return "PyTorch has a hook on all modules"
    if not isinstance(side_information.get("decoder"), Packet | None):
        return "a decoder of your own runs between the layers"
    return None


class Frozen(Wrapper):
    """A copy of any detector, for inference. It runs the modules."""

    fused, settle = False, False

    def __init__(self, detector: nn.Module, why_not_fused: str | None) -> None:
        self.detector, self.why_not_fused = copied(detector).requires_grad_(False).eval(), why_not_fused

    @torch.no_grad()
    def __call__(self, *arguments: Any, **options: Any) -> Detection:
        return self.detector(*arguments, **options)


class Accelerated(Frozen):
    """A copy of a built-in detector, which runs as kernels or in chunks of bounded memory."""

    detector: UnrolledDetector

    def __init__(self, detector: UnrolledDetector, settle: bool = True, is_brief: bool = False) -> None:
        """A receiver's job that `is_brief` is not worth compiling for."""
        super().__init__(detector, _without_kernels(detector))
        self.fused, self.settle, self._is_brief = self.why_not_fused is None, settle, is_brief
        self._kernels: dict[torch.dtype, Any] = {}
        self._backends: dict[torch.dtype | None, Backend] = {}
        self._by_backend: dict[Backend, UnrolledDetector] = {Backend(): self.detector}
        self._audits, self._config = Audits(), repr(detector.config)

    @torch.no_grad()
    def __call__(self, *arguments: Any, **side_information: Any) -> Detection:
        """As the detector's `forward`."""
        audits = current_audits() or self._audits
        if reason := _reason_for_forward(side_information) or audits.faults.get(self._config):
            self.why_not_fused = reason
            return self.detector(*arguments, **side_information)
        inputs = self.detector.inputs(*arguments, **side_information)
        # A strict audit has few frames, but is to try the kernels that many frames get.
        frames = max(len(inputs.y), FULL_LANES) if audits.is_strict else len(inputs.y)
        output, stand_in = self._run(inputs, frames)
        if stand_in is not None:
            audits.kernel_calls += 1
            if reason := self._audit(stand_in, inputs, output, audits):
                audits.add_fault(self._config, reason)
                return self(*arguments, **side_information)
        return Detection(**output).map(inputs.unfold)

    def _run(self, inputs: Inputs, frames: int) -> tuple[dict[str, Tensor], Run | None]:
        """The result, in the way that suits a call of so many frames, and what stood in for the modules."""
        self.why_not_fused = _without_kernels(self.detector) or self._obstacle(inputs, frames)
        if self.why_not_fused is None:
            fused = partial(self._run_kernels, shares_h=self._shares_h(inputs, frames))
            if output := fused(inputs):
                return output, fused
            self.why_not_fused = f"Numba cannot run here ({failure()})"
        backend = self._backend(inputs)
        output = self._run_in_chunks(inputs, backend)
        if not (backend.has_kernels or (backend.unroll and may_stop_early(inputs))):
            return output, None
        return output, partial(self._run_in_chunks, backend=backend.for_an_audit())

    def _audit(self, stand_in: Run, inputs: Inputs, output: dict[str, Tensor], audits: Audits) -> str | None:
        """How the `stand_in` differs from the modules on a few frames, unless such a call has passed."""
        # A guard may act at one level of noise alone.
        noise_decade = output["noise_var"].median().log10().round().item()
        given = inputs.noise_var is None, *inputs.side.arguments()
        kind = self._config, inputs.y.dtype, inputs.y.shape[1:], inputs.h.shape[2], given
        count = audits.frames_due = frames_to_audit(inputs, len(self.detector.layers))
        if audits.passed.get((kind, noise_decade), 0) >= count and not audits.is_strict:
            return None
        chosen = torch.arange(count) if audits.is_strict else telling_frames(output, count)
        some = inputs.call(self.detector.inputs, chosen)
        if reason := disagreement(self._run_modules, stand_in, some):
            return reason
        audits.passed[kind, noise_decade] = count
        return None

    def _run_modules(self, inputs: Inputs) -> dict[str, Tensor]:
        detection: Detection = inputs.call(self.detector, slice(None))
        return detection.tensors()

    def _obstacle(self, inputs: Inputs, frames: int) -> str | None:
        """Why the kernels do not suit this call, if so."""
        _, chips, users, _ = inputs.sizes
        if inputs.side.prior and (inputs.side.prior.lengths or self.detector.layers[0].chain is None):
            return "the kernels hold one prior for all users"  # and leave refusing one to the modules
        if inputs.side.without("prior").arguments():
            return "the kernels take no decoder, no prior_llr and no noise"
        if not inputs.y.is_cpu:
            return f"the kernels run on a CPU, but y is on {inputs.y.device}"
        if not (fits_kernels(self.detector, chips, users, frames) or self._shares_h(inputs, frames)):
            return f"with N={chips}, K={users} and {frames} frames in a call, the modules are faster"
        return None

    def _shares_h(self, inputs: Inputs, frames: int) -> bool:
        """Whether the kernels should keep one H for all lanes. EP has another matrix for each."""
        _, chips, users, _ = inputs.sizes
        is_worth_it = (
            frames >= MIN_SHARING_FRAMES and 2 * chips * self.detector.parts * users >= MIN_SHARED_MATRIX
        )
        return len(inputs.h) == 1 and self.detector.config.linear != "ep" and is_worth_it and has_blas()

    def _run_kernels(self, inputs: Inputs, shares_h: bool) -> dict[str, Tensor]:
        """Empty if they cannot run."""
        config, (_, chips, _, slots) = self.detector.config, inputs.sizes
        output = self._allocate(inputs)
        if (kernel := self._kernel(inputs, output)) is None:
            return {}
        kernel(inputs, output, shares_h)
        odds, symptoms = output.pop("odds"), Symptoms(*output.pop("symptoms").T.contiguous())
        if config.last == "list":
            search = inputs, output, odds, self.detector.constellation, config.list_size
            if not try_compiled(lambda: import_module("unrolled.kernels.search.backend").refine(*search)):
                return {}
            symptoms = _after_search(symptoms, inputs, output)
        found = findings(symptoms, 2 * chips * slots, inputs.noise_var is not None)
        if config.slab == "constellation":
            output["expected_errors"] = symptoms.expected_errors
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
            "odds": y.new_empty(frames, users, slots if config.last == "list" else 0, dtype=real),
        }

    def _kernel(self, inputs: Inputs, output: dict[str, Tensor]) -> Any:
        """None where the kernels cannot run."""

        def load() -> Any:
            from unrolled.kernels.known.backend import StackKernel

            return StackKernel(self.detector, inputs, output)

        if self._kernels.get(inputs.y.dtype) is None:
            self._kernels[inputs.y.dtype] = try_compiled(load)
        return self._kernels[inputs.y.dtype]

    def _backend(self, inputs: Inputs) -> Backend:
        if self.detector.knows_channel:
            is_large = _solved(self.detector, *inputs.sizes[1:3]) >= MIN_LARGE and inputs.y.is_cpu
            return for_a_large_channel() if is_large else Backend()
        dtype = inputs.y.dtype.to_real() if inputs.y.is_cpu and not self._is_brief else None
        if dtype not in self._backends:
            self._backends[dtype] = for_a_receiver(self.detector, dtype, self.settle and not inputs.y.is_meta)
        return self._backends[dtype]

    def _run_in_chunks(self, inputs: Inputs, backend: Backend) -> dict[str, Tensor]:
        if backend not in self._by_backend:
            self._by_backend[backend] = backend.applied_to(self.detector)
        detector, frames = self._by_backend[backend], len(inputs.y)
        step = detector._frames_at_once(inputs)

        @torch.no_grad()  # in each thread
        def run(chunk: slice) -> dict[str, Tensor]:
            return inputs.call(detector, chunk)._all_tensors()

        # A receiver's operations are too small to be worth splitting, so each thread takes frames of its own.
        return in_chunks(run, frames, step, side_by_side=inputs.y.is_cpu and not detector.knows_channel)


def accelerate(detector: nn.Module, settle: bool = True) -> Callable[..., Detection]:
    """A callable with the detector's arguments and results, without gradients, and much faster.

    It takes y [..., N, J], h [..., N, K] and noise_var, and keeps the weights as they are now. The kernels
    stand in for built-in parts only: with a subclass, a part of your own, a hook or a parametrisation, the
    modules run. So they do if a few frames of a call give another result there, as after an edit of our code.
    Its `fused` says whether one kernel can run all layers, and its `why_not_fused` what kept the last call
    from that, or None. The first call on a machine compiles the kernels and caches them.

    Args:
        detector: Any module.
        settle: For a built-in receiver: a frame whose estimate has stopped moving skips to the last layer.
            With False, every frame runs all layers.

    Returns:
        A callable that gives the detector's `Detection`, and works through any number of frames in chunks.

    Example:
        >>> import torch
        >>> import unrolled
        >>> fast, frames = unrolled.accelerate(unrolled.load("ep-bpsk")), unrolled.Scenario().draw(100)
        >>> fast(frames.y, frames.h, frames.noise_var).symbols.shape
        torch.Size([100, 20, 6])
    """
    module = unwrapped(detector)
    if not isinstance(module, nn.Module):
        raise InputError(f"accelerate takes a detector that is an nn.Module, got {type(detector).__name__}")
    require_flag("settle", settle)
    return accelerated(module, settle)


def why_no_kernels(detector: Any) -> str | None:
    """How it differs from the code that the kernels were tested against, if it does."""
    if departure := departure_from_built_in(detector):
        return departure
    if unknown := sorted(detector.config.record().keys() - FUSED_SETTINGS):
        return f"the kernels do not know the setting {unknown[0]}"
    return next((f"{name} was changed" for name in changed_constants(detector)), None)


def _announce_patches(detector: Any) -> None:
    """Warn of a method or constant that was replaced on one of our classes, and so costs the kernels."""
    if isinstance(detector, UnrolledDetector):
        members = map(type, detector.modules())
        methods = [f"{kind.__name__}.{name}" for kind in members for name in replaced_on_class(kind)]
        for name in [*methods, *changed_constants(detector)][:1]:
            (current_audits() or Audits()).add_fault(name, f"{name} was edited")


def accelerated(module: Any, settle: bool = True) -> Frozen:
    """`accelerate`, for a module that is not wrapped."""
    if reason := why_no_kernels(module):
        _announce_patches(module)
        return Frozen(module, reason)
    return Accelerated(module, settle)


def fastest(detector: Any, entries: int, settle: bool = True) -> Callable[..., Any]:
    """For a job with this N·K·J·frames: the kernels if they apply and repay loading, else the modules."""
    if isinstance(detector, Accelerated):
        return detector
    if not why_no_kernels(detector) and not has_global_hooks():
        is_brief = entries * len(detector.layers) < WORTH_COMPILING
        return (
            detector
            if is_brief and not _without_kernels(detector)
            else Accelerated(detector, settle, is_brief)
        )
    _announce_patches(detector)

    def call(*arguments: Any, **side_information: Any) -> Any:
        with evaluating(detector):
            return call_on_copies(detector, *arguments, **side_information)

    return call
