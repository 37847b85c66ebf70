"""The loss of a batch, eager or through `torch.compile`."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from threading import Lock
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from unrolled.adapter import Adapter, call_on_copies
from unrolled.common.checks import InputError
from unrolled.common.chunks import map_in_threads
from unrolled.common.modules import unwrapped
from unrolled.common.tensors import without_autocast
from unrolled.detector.built_in import is_built_in, is_plain_stack
from unrolled.detector.layer import Layer
from unrolled.detector.losses import Target
from unrolled.detector.observation import Observation
from unrolled.detector.stack import UnrolledDetector
from unrolled.detector.state import State
from unrolled.kinds.registry import kind_of, require_suited
from unrolled.link.base import Link
from unrolled.receiver.access_points import truth_by_antenna
from unrolled.training.data import Batch

log = logging.getLogger(__name__)
MAX_GRAPHS = 64  # one for each shape of batch in a mix of scenarios
COMPILER_OPTIONS: dict[str, Any] = {"cpp.enable_floating_point_contract_flag": "fast"}  # fused multiply-add

Loss = Tensor | Callable[[], Tensor]  # or what computes it
Step = Callable[[Layer, Any, State, Target], tuple[State, Loss]]


def sum_in_threads(losses: Iterator[Callable[[], Tensor]], parameters: Sequence[nn.Parameter]) -> Tensor:
    """A scalar with the value and the gradient of the losses' sum. Their graphs must share only `parameters`.

    The threads take turns to run the next span, and each finds its own span's loss and gradient meanwhile.
    """
    lock, numbered = Lock(), enumerate(losses)
    values: dict[int, Tensor] = {}
    gradients: dict[int, Sequence[Tensor | None]] = {}

    def work(_: int) -> None:
        while True:
            with lock:
                span, find_loss = next(numbered, (0, None))
            if find_loss is None:
                return
            loss = find_loss()
            values[span] = loss.detach()
            if loss.requires_grad:
                gradients[span] = torch.autograd.grad(loss, parameters, allow_unused=True)

    map_in_threads(work, range(torch.get_num_threads()))
    # Both sums are in the spans' order, so that the result does not depend on which thread was faster.
    total = torch.stack([values[span] for span in sorted(values)]).sum()
    for place, parameter in enumerate(parameters):
        if found := [own for span in sorted(gradients) if (own := gradients[span][place]) is not None]:
            total = total + ((parameter - parameter.detach()) * torch.stack(found).sum(0)).sum()
    return total


def layer_step(layer: Layer, system: Any, last: State, target: Target) -> tuple[State, Tensor]:
    """One layer and its loss: the unit that is compiled once and run for every layer."""
    state = layer(system, last)
    return state, layer.slab.loss(state.posterior, target)


def _step_with_later_loss(layer: Layer, system: Any, last: State, target: Target) -> tuple[State, Loss]:
    """The next layer does not need the loss, so it need not wait for it."""
    state = layer(system, last)
    return state, partial(layer.slab.loss, state.posterior, target)


def _weighted_sum(terms: Sequence[tuple[float, Loss]]) -> Tensor:
    return torch.stack([weight * (loss() if callable(loss) else loss) for weight, loss in terms]).sum()


def _uniform(value: Tensor) -> Tensor:
    """Make the first state look like the later ones to the compiler."""
    value = value.contiguous()
    return value if value.requires_grad else value.detach().requires_grad_()


def _weights(losses: int, earlier_layers: float) -> list[float]:
    """The last layer's loss counts once, and the mean of the others' `earlier_layers` times."""
    return [earlier_layers / (losses - 1) for _ in range(losses - 1)] + [1.0]


def _announce_compiling() -> None:
    print("Compiling the training step, about a minute for each shape of batch", file=sys.stderr)


def _warn_of_eager_mode(error: Exception) -> None:
    reason = str(getattr(error, "inner_exception", error)).strip().splitlines()[0]
    log.warning("torch.compile failed, so training runs in eager mode: %s", reason)


class Objective:
    """The loss for a plain stack: each layer's slab gives that layer's loss."""

    def __init__(
        self,
        detector: UnrolledDetector,
        earlier_layers: float,
        compile: bool = False,
        span: int | None = None,
    ) -> None:
        self.detector, self.earlier_layers, self.span = detector, earlier_layers, span
        self._is_built_in, self._compiled = bool(span) and is_built_in(detector), None
        if compile:
            _announce_compiling()
            self._compiled = torch.compile(
                layer_step, fullgraph=True, dynamic=False, options=COMPILER_OPTIONS
            )

    def __call__(self, batch: Batch) -> Tensor:
        with without_autocast(batch.frames.y.device):
            return self._loss(batch)

    def _loss(self, batch: Batch) -> Tensor:
        inputs = self.detector.inputs(
            batch.frames[0], batch.frames[1], batch.noise_var, **batch.side_information(self.detector)
        )
        observation = self.detector.observe(inputs)
        truth = batch.frames if inputs.side.antenna_gains is None else truth_by_antenna(batch.frames)
        target = Target.of(truth, self.detector.constellation, getattr(observation, "unit", None))
        if self._compiled is not None and torch.is_grad_enabled():
            try:
                return self._run_compiled(self._compiled, observation, target)
            except (
                torch._dynamo.exc.TorchDynamoException
            ) as error:  # no compiler, or a part that it cannot trace
                _warn_of_eager_mode(error)
                self._compiled = None
        return self._run(layer_step, observation, target)

    def _run_compiled(self, compiled: Step, observation: Observation, target: Target) -> Tensor:
        def step(layer: Layer, system: Any, last: State, target: Target) -> tuple[State, Loss]:
            return compiled(layer, system, tree_map_only(Tensor, _uniform, last), target)

        frames_innermost = observation.matrix.permute(1, 2, 0).contiguous().permute(2, 0, 1)
        with torch._dynamo.config.patch(recompile_limit=MAX_GRAPHS):
            return self._run(step, observation._replace(matrix=frames_innermost), target)

    def _run(self, step: Step, observation: Observation, target: Target) -> Tensor:
        if step is layer_step and self._suits_threads(observation, target):
            spans = self._span_losses(_step_with_later_loss, observation, target)
            return sum_in_threads(
                spans, [parameter for parameter in self.detector.parameters() if parameter.requires_grad]
            )
        return torch.stack([span() for span in self._span_losses(step, observation, target)]).sum()

    def _suits_threads(self, observation: Observation, target: Target) -> bool:
        """A link's learned pieces are in every span's graph, and a user's part may be too."""
        given = (leaf for leaf in tree_leaves((observation, target)) if isinstance(leaf, Tensor))
        is_plain = all(values.is_cpu and not values.requires_grad for values in given)
        return bool(self.span) and self._is_built_in and is_plain and torch.is_grad_enabled()

    def _span_losses(
        self, step: Step, observation: Observation, target: Target
    ) -> Iterator[Callable[[], Tensor]]:
        """What gives each span's part of the loss. The spans are counted from the last layer."""
        (system, state), last = self.detector.start(observation), self.detector.last
        layers = self.detector.layers
        learns_last = last is not None and bool(list(last.parameters()))
        weights = _weights(len(layers) + learns_last, self.earlier_layers)
        terms: list[tuple[float, Loss]] = []
        for done, layer in enumerate(layers):
            if self.span and done and (len(layers) - done) % self.span == 0:
                yield partial(_weighted_sum, terms)
                state, terms = tree_map_only(Tensor, Tensor.detach, state), []
            state, loss = step(layer, system, state, target)
            terms.append((weights[done], loss))
        if learns_last:
            terms.append((1.0, layer.slab.loss(self.detector.finish(observation, state).posterior, target)))
        yield partial(_weighted_sum, terms)


class OutputObjective:
    """The loss of any module but a plain stack: of what it returns, or of its `layer_outputs`."""

    def __init__(self, detector: nn.Module, link: Link, earlier_layers: float, compile: bool = False) -> None:
        self.detector, self.earlier_layers = detector, earlier_layers
        self._usual_loss = partial(kind_of(link).loss, constellation=link.constellation)
        self._call, self._reports_layers = self._outputs, Adapter(detector).reports_own_layers
        if compile:
            _announce_compiling()
            self._call = torch.compile(self._outputs, dynamic=False)

    def _outputs(self, *arguments: Tensor | None, **side_information: Any) -> list[Any]:
        detector: Any = self.detector
        return (
            list(detector.layer_outputs(*arguments, **side_information))
            if self._reports_layers
            else [detector(*arguments, **side_information)]
        )

    def __call__(self, batch: Batch) -> Tensor:
        frames, arguments = batch.frames, (*batch.frames[:2], batch.noise_var)
        side_information = batch.side_information(self.detector)
        try:
            outputs = call_on_copies(
                self._call if torch.is_grad_enabled() else self._outputs, *arguments, **side_information
            )
        except torch._dynamo.exc.BackendCompilerFailed as error:
            _warn_of_eager_mode(error)
            self._call = self._outputs
            return self(batch)
        outputs = outputs[: batch.depth]
        own_loss = getattr(self.detector, "training_loss", self._usual_loss)
        weighted = zip(_weights(len(outputs), self.earlier_layers), outputs, strict=True)
        return torch.stack([weight * own_loss(output, frames) for weight, output in weighted]).sum()


def objective_for(
    detector: nn.Module,
    link: Link,
    earlier_layers: float,
    compile: bool = False,
    span: int | None = None,
) -> Callable[[Batch], Tensor]:
    if link.packet_slots:
        raise InputError("train on packets that fill the frame. The same weights then take packet_slots")
    if is_plain_stack(detector) and not hasattr(detector, "training_loss"):
        return Objective(cast(UnrolledDetector, detector), earlier_layers, compile, span)
    if span:
        raise InputError("optimizer.gradient_span cuts between layers, so it needs a plain UnrolledDetector")
    return OutputObjective(detector, link, earlier_layers, compile)


@torch.no_grad()
def require_honest_layers(detector: nn.Module, link: Link, seed: int) -> None:
    if (adapter := Adapter(detector)).reports_own_layers:
        adapter.count_layers(link, seed)


def loss(detector: nn.Module, frames: Any, link: Link, earlier_layers: float = 0.1) -> Tensor:
    """What `train` minimises, as a scalar, for a training loop of your own.

    Args:
        detector: Any module that `train` takes. It is given σ², and the gains if it takes them.
        frames: From `link.draw`, with y [F, N, J] or [F, M, N, J]. Gradients reach the link's learned pieces.
        link: The scenario or `FrameSet` that drew them.
        earlier_layers: The weight of the earlier layers' mean loss, beside the last layer's 1.

    Returns:
        A scalar, whose gradient reaches the detector's parameters.

    Example:
        >>> import torch
        >>> import unrolled
        >>> detector, link = unrolled.UnrolledDetector(3, learn_beta=True), unrolled.Scenario()
        >>> optimizer = torch.optim.Adam(detector.parameters(), lr=0.08)
        >>> unrolled.loss(detector, link.draw(16, stream="train"), link).backward()
        >>> optimizer.step()
        >>> detector.learned_values()["priors/e"] == 1
        False
    """
    require_suited("the detector", detector, link)
    return objective_for(unwrapped(detector), link, earlier_layers)(
        Batch(frames, frames.noise_var, known=link.common_knowledge)
    )
