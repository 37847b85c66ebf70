"""The loss of a batch, eager or through `torch.compile`."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from unrolled.detector.inputs import Inputs
from unrolled.detector.layer import Layer
from unrolled.detector.losses import Target
from unrolled.detector.observation import Observation
from unrolled.detector.stack import UnrolledDetector
from unrolled.detector.state import State
from unrolled.training.data import Batch

log = logging.getLogger(__name__)
MAX_GRAPHS = 64  # one for each shape of batch in a mix of scenarios
COMPILER_OPTIONS: dict[str, Any] = {"cpp.enable_floating_point_contract_flag": "fast"}  # fused multiply-add

Step = Callable[[Layer, Any, State, Target], tuple[State, Tensor]]


def layer_step(layer: Layer, system: Any, last: State, target: Target) -> tuple[State, Tensor]:
    """One layer and its loss: the unit that is compiled once and run for every layer."""
    state = layer(system, last)
    return state, layer.slab.loss(state.posterior, target)


def _uniform(value: Tensor) -> Tensor:
    """Make the first state look like the later ones to the compiler."""
    value = value.contiguous()
    return value if value.requires_grad else value.detach().requires_grad_()


class Objective:
    """The last layer's loss plus `earlier_layers` times the mean of the others'."""

    def __init__(self, detector: UnrolledDetector, earlier_layers: float, compile: bool = False) -> None:
        self.detector, self.earlier_layers = detector, earlier_layers
        self._compiled = None
        if compile:
            self._compiled = torch.compile(
                layer_step, fullgraph=True, dynamic=False, options=COMPILER_OPTIONS
            )

    def __call__(self, batch: Batch) -> Tensor:
        observation = self.detector.observe(Inputs.of(batch.frames.y, batch.frames.h, batch.noise_var))
        target = Target.of(batch.frames, self.detector.constellation)
        if self._compiled is not None and torch.is_grad_enabled():
            try:
                return self._run_compiled(self._compiled, observation, target)
            except torch._dynamo.exc.BackendCompilerFailed as error:
                reason = str(error.inner_exception).strip().splitlines()[0]
                log.warning("torch.compile failed, so training runs in eager mode: %s", reason)
                self._compiled = None
        return self._run(layer_step, observation, target)

    def _run_compiled(self, compiled: Step, observation: Observation, target: Target) -> Tensor:
        def step(layer: Layer, system: Any, last: State, target: Target) -> tuple[State, Tensor]:
            return compiled(layer, system, tree_map_only(Tensor, _uniform, last), target)

        frames_innermost = observation.matrix.permute(1, 2, 0).contiguous().permute(2, 0, 1)
        with torch._dynamo.config.patch(recompile_limit=MAX_GRAPHS):
            return self._run(step, observation._replace(matrix=frames_innermost), target)

    def _run(self, step: Step, observation: Observation, target: Target) -> Tensor:
        (system, state), losses = self.detector.start(observation), []
        for layer in self.detector.layers:
            state, loss = step(layer, system, state, target)
            losses.append(loss)
        *earlier, last = losses
        return last + self.earlier_layers * torch.stack(earlier).mean() if earlier else last
