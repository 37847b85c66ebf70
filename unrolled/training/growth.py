"""Training layer by layer: first one layer, then two, and so on, and in the remaining steps all of them."""

from collections import Counter
from collections.abc import Callable

from torch import Tensor, nn

from unrolled.adapter import Adapter
from unrolled.common.checks import InputError
from unrolled.training.batch import Batch
from unrolled.training.settings import Recipe


class Growth:
    """Without `optimizer.steps_per_layer`, every step trains all layers."""

    def __init__(self, recipe: Recipe) -> None:
        self.adapter, settings = Adapter(recipe.detector), recipe.optimizer
        self.steps_per_layer, self.freezes = settings.steps_per_layer or 0, settings.freeze_earlier
        self.layers = self._count_layers(recipe) if self.steps_per_layer else 0
        if settings.steps < (needed := self.layers * self.steps_per_layer):
            raise InputError(
                f"{self.layers} layers of {self.steps_per_layer} steps need optimizer.steps={needed} or more"
            )

    def _count_layers(self, recipe: Recipe) -> int:
        if self.adapter.stack:
            return len(self.adapter.stack.layers)
        if not self.adapter.reports_own_layers:
            raise InputError("optimizer.steps_per_layer needs a module with layer_outputs")
        if self.freezes:
            raise InputError(
                "optimizer.freeze_earlier needs an UnrolledDetector, to tell the layers' parameters"
            )
        return self.adapter.count_layers(recipe.scenarios[0], recipe.seed)

    def depth(self, step: int) -> int | None:
        """None once every layer has had its turn."""
        return step // self.steps_per_layer + 1 if step < self.layers * self.steps_per_layer else None

    def loss(self, objective: Callable[[Batch], Tensor], batch: Batch, step: int) -> Tensor:
        depth = self.depth(step)
        if depth is None or not self.adapter.stack:
            return objective(batch._replace(depth=depth))
        with self.adapter.resized(depth):
            return objective(batch)

    def resting(self, step: int) -> list[nn.Parameter]:
        """Those of a stack that this step leaves as they are. What the layers share always learns."""
        if (depth := self.depth(step)) is None or not self.adapter.stack:
            return []
        layers = list(self.adapter.stack.layers)
        owners = Counter(parameter for layer in layers for parameter in layer.parameters())
        idle = layers[: depth - 1] * bool(self.freezes) + layers[depth:]
        return [parameter for layer in idle for parameter in layer.parameters() if owners[parameter] == 1]
