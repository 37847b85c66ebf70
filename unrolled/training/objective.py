"""The loss of a batch, eager or through `torch.compile`."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from unrolled.detector.inputs import Inputs
from unrolled.detector.layer import Layer, System
from unrolled.detector.stack import UnrolledDetector, call_layer
from unrolled.detector.state import State
from unrolled.training.data import Batch
from unrolled.training.losses import Target, layer_loss

log = logging.getLogger(__name__)
MAX_GRAPHS = 64  # one for each shape of batch in a mix of scenarios


class Compiled:
    """A compiled function that goes on eagerly, and says so, where the compiler cannot build it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.eager = function
        self.compiled: Callable[..., Any] | None = torch.compile(function, fullgraph=True, dynamic=False)

    def __call__(self, *arguments: Any) -> Any:
        if self.compiled is not None:
            try:
                with torch._dynamo.config.patch(recompile_limit=MAX_GRAPHS):
                    return self.compiled(*arguments)
            except torch._dynamo.exc.BackendCompilerFailed as error:
                reason = str(error.inner_exception).strip().splitlines()[0]
                log.warning("torch.compile failed, so %s runs in eager mode: %s", self.eager.__name__, reason)
                self.compiled = None
        return self.eager(*arguments)


def _uniform(value: Tensor) -> Tensor:
    """Make every layer's state look alike to the compiler, so that one graph serves them all."""
    value = value.contiguous()
    return value if value.requires_grad else value.detach().requires_grad_()


class Objective:
    """The last layer's loss plus `earlier_layers` times the mean of the others'."""

    def __init__(self, detector: UnrolledDetector, earlier_layers: float, compile: bool = False) -> None:
        self.detector, self.earlier_layers = detector, earlier_layers
        self._compiled = (Compiled(call_layer), Compiled(layer_loss)) if compile else None

    def __call__(self, batch: Batch) -> Tensor:
        detector, frames = self.detector, batch.frames
        observation = detector.observe(Inputs.of(frames.y, frames.h, batch.noise_var))
        call, loss = call_layer, layer_loss
        if self._compiled is not None and torch.is_grad_enabled():
            call, loss = self._call_compiled, self._compiled[1]  # type: ignore[assignment]
            frames_innermost = observation.matrix.permute(1, 2, 0).contiguous().permute(2, 0, 1)
            observation = observation._replace(matrix=frames_innermost)
        target = Target.of(frames)
        losses = [loss(state.posterior, target, detector.config.slab) for state in detector.unroll(observation, call)]
        if len(losses) == 1:
            return losses[0]
        return losses[-1] + self.earlier_layers * torch.stack(losses[:-1]).mean()

    def _call_compiled(self, layer: Layer, system: System, state: State) -> State:
        assert self._compiled is not None
        return self._compiled[0](layer, system, tree_map_only(Tensor, _uniform, state))
