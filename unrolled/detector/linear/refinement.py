"""A learned step after another linear stage, with a memory from layer to layer."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.detector.base import Job, LinearStage, small_parameters
from unrolled.detector.observation import Observation
from unrolled.detector.state import Message, Posterior


class Refinement(LinearStage):
    """A linear stage that runs another, and then your `refine` on its message.

    `refine(message, posterior, memory)` returns q, v_q, and the memory that the next layer gets. All layers
    share your modules and parameters.

    Args:
        stage: Such as `ExpectationPropagation`. Each layer gets its own copy.

    Example:
        >>> import unrolled
        >>> from unrolled import parts
        >>> class Cautious(parts.Refinement):
        ...     def refine(self, message, posterior, memory):
        ...         return message.q, 1.2 * message.v_q, memory
        >>> shipped = unrolled.load("ep-bpsk")
        >>> mine = shipped.altered(linear=Cautious(shipped.layers[0].linear)).take_weights(shipped)
    """

    rate_setting = "correction_rate"

    def __init__(self, stage: LinearStage) -> None:
        super().__init__()
        self.stage = stage
        self.estimates_noise, self.takes_antennas = stage.estimates_noise, stage.takes_antennas
        self.takes_slot_codes, self.takes_likelihood = stage.takes_slot_codes, stage.takes_likelihood

    def refine(self, message: Message, posterior: Posterior, memory: Any) -> tuple[Tensor, Tensor, Any]:
        """New q [D, K, J, F] and v_q [D or 1, K, J, F], and the memory for the next layer.

        `memory` is what you returned in the layer before, such as a GRU's state, or your `first_memory`.
        """
        raise NotImplementedError(f"{type(self).__name__} needs refine(message, posterior, memory)")

    def first_memory(self, observation: Observation, prior: Posterior) -> Any:
        """The first layer's `memory`, by default None. It can hold what you need of y and H, too."""
        return None

    def _own(self) -> list[nn.Module | nn.Parameter]:
        return [
            *(child for child in self.children() if child is not self.stage),
            *self.parameters(recurse=False),
        ]

    def shared(self) -> Sequence[nn.Module | nn.Parameter]:
        return [*self.stage.shared(), *self._own()]

    def working_values(self, job: Job) -> int:
        widths = sum(
            len(parameter)
            for member in self._own()
            if isinstance(member, nn.Module)
            for parameter in member.parameters()
            if parameter.ndim == 1
        )
        return widths * job.parts * job.users * job.slots * job.frames

    def learned_values(self) -> dict[str, float]:
        added = {
            name: value for name, value in small_parameters(self).items() if not name.startswith("stage.")
        }
        return self.stage.learned_values() | added

    def prepare(self, observation: Observation, parts: int) -> Any:
        return self.stage.prepare(observation, parts)

    def start(self, observation: Observation, prior: Posterior) -> Message:
        first = self.stage.start(observation, prior)
        return first._replace(residual=(first.residual, self.first_memory(observation, prior)))

    def forward(self, system: Any, last: Message, posterior: Posterior) -> Message:
        residual, memory = last.residual
        message = self.stage(system, last._replace(residual=residual), posterior)
        q, v_q, memory = self.refine(message, posterior, memory)
        return message._replace(q=q, v_q=v_q, residual=(message.residual, memory))


def as_features(*values: Tensor) -> Tensor:
    """Stack the layers' tensors in the layout that PyTorch's own layers take.

    Args:
        values: Tensors [D, K, J, F], each with a D of its own.

    Returns:
        One tensor [F, J, K, features], whose features are all their D entries.

    Example:
        >>> import torch
        >>> from unrolled import parts
        >>> parts.as_features(torch.zeros(2, 20, 6, 4), torch.zeros(1, 20, 6, 4)).shape
        torch.Size([4, 6, 20, 3])
    """
    return torch.cat(values).permute(3, 2, 1, 0)


def from_features(features: Tensor) -> Tensor:
    """Return a network's output to the layers' layout, undoing `as_features`.

    Args:
        features: [F, J, K, features].

    Returns:
        The same values as [features, K, J, F].

    Example:
        >>> import torch
        >>> from unrolled import parts
        >>> parts.from_features(torch.zeros(4, 6, 20, 3)).shape
        torch.Size([3, 20, 6, 4])
    """
    return features.permute(3, 2, 1, 0)
