"""Holding the kernels to the modules on the user's own frames.

The kernels are a second copy of the maths, and would not follow an edit of the first. So a few of a call's
frames run both ways. If the results differ, the modules take over.
"""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from unrolled.common.rounding import Nudge, norms, real_differences
from unrolled.detector.inputs import MAX_PRIOR_LLR, Inputs

MOST_FRAMES, FEWEST_FRAMES = 16, 2
AUDIT_ENTRIES = 2**25  # M·N·K·J·layers·frames, beyond which a link gets fewer frames
TOLERANCE = 1e-3  # of the norm of a field in one frame
# These are in the caller's units. Of any other field, a frame's norm counts as at least 1.
SCALED_FIELDS = ("noise_var", "gains", "channel", "delay", "frequency_offset")

Run = Callable[[Inputs], Mapping[str, Tensor]]


@dataclass
class Audits:
    """What the audits have found so far, in one accelerated detector or in a whole study.

    Attributes:
        passed: For each kind of call, the most frames on which it has passed.
        faults: By a detector's config: why it may not use the kernels.
        kernel_calls: How many calls the kernels have served.
        frames_due: How many frames an audit of the latest such call takes.
        is_strict: Whether every call is audited, even if one of its kind has passed.
    """

    passed: dict[Hashable, int] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    kernel_calls: int = 0
    frames_due: int = 0
    is_strict: bool = False

    def add_fault(self, config: str, reason: str) -> None:
        """Keep the detectors of this config from the kernels. Only the first fault is announced."""
        if not self.faults:
            warnings.warn(
                f"the fast kernels do not follow what you have edited ({reason}). "
                "So the modules run, which is slower",
                stacklevel=3,
            )
        self.faults[config] = reason

    @contextmanager
    def strictly(self) -> Iterator[None]:
        """Audit every call for a while."""
        self.is_strict = True
        try:
            yield
        finally:
            self.is_strict = False


_shared: ContextVar[Audits | None] = ContextVar("audits", default=None)


def current_audits() -> Audits | None:
    """Those of the innermost `shared_audits`, if there is one."""
    return _shared.get()


@contextmanager
def shared_audits() -> Iterator[Audits]:
    """Let all detectors within a study or a run share their audits. Earlier ones do not count there."""
    audits = current_audits() or Audits()
    token = _shared.set(audits)
    try:
        yield audits
    finally:
        _shared.reset(token)


def frames_to_audit(inputs: Inputs, layers: int) -> int:
    """How many of a call's frames an audit runs."""
    entries = inputs.y[0].numel() * inputs.h.shape[2] * layers
    return min(len(inputs.y), MOST_FRAMES, max(FEWEST_FRAMES, AUDIT_ENTRIES // entries))


def telling_frames(output: Mapping[str, Tensor], count: int) -> Tensor:
    """The frames to audit, [count]: the first ones, and those that the detector doubts most."""
    first = count // 2
    doubt = output["variance"][first:].flatten(1).sum(1)
    doubt = doubt.masked_fill(output["diverged"][first:], torch.inf)
    return torch.cat([torch.arange(first), first + doubt.topk(count - first).indices.cpu()])


def _public_fields(run: Run, inputs: Inputs, nudge: Nudge) -> dict[str, Tensor]:
    output = run(replace(inputs, y=nudge(inputs.y), h=nudge(inputs.h)))
    fields = {name: values.cpu() for name, values in output.items() if not name.startswith("_")}
    if "llr" in fields:  # the two put different floors under a probability that is as good as 0
        fields["llr"] = fields["llr"].clamp(-MAX_PRIOR_LLR, MAX_PRIOR_LLR) * fields["activity"][..., None]
    return fields


def _tolerance(name: str, values: Tensor) -> Tensor:
    return TOLERANCE * norms(values).clamp_min(0 if name in SCALED_FIELDS else 1)


def disagreement(modules: Run, kernels: Run, inputs: Inputs) -> str | None:
    """In words: how the kernels' result on these frames differs from the modules', if it does."""
    by_modules, by_kernels = (partial(_public_fields, run, inputs) for run in (modules, kernels))
    different = real_differences(by_modules, by_kernels, _tolerance)
    if not different:
        return None
    frames = int(torch.stack(list(different.values())).any(0).sum())
    return f"on {frames} of {len(inputs.y)} frames the modules give other {', '.join(list(different)[:3])}"
