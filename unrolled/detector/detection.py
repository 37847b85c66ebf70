"""A detector's result, and how it is read from the last layer's state."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from unrolled.detector.observation import Observation, as_complex, multiply
from unrolled.detector.state import Decision, Posterior
from unrolled.link.constellation import Constellation

# A frame is flagged when its residual exceeds what noise can explain by this share of y's power.
UNEXPLAINED_SHARE = 0.25
NEGLIGIBLE_POWER = 1e-6


@dataclass(frozen=True)
class Detection:
    """What a detector returns. `...` is the batch shape, and M the number of constellation points.

    Attributes:
        mean: [..., K, J] complex posterior mean of each symbol.
        variance: [..., K, J] posterior variance.
        activity: [..., K, J] probability that the user is active; 0 or 1 where a detector has no such model.
        symbols: [..., K, J] complex decisions, 0 for silence.
        diverged: [...] true where the result plainly does not explain y.
        noise_var: [...] the noise variance, as given or as estimated.
        probabilities: [..., K, J, M + 1] of silence and then each point. Constellation slab only.
        llr: [..., K, J, log₂M] log P(bit = 1)/P(bit = 0) if the user is active. Constellation slab only.
        channel: From an `UnrolledReceiver` only, whose `forward` gives the shapes. 0 for a silent user.
        gains: [..., K] likewise: each user's mean power, as given or as estimated.
    """

    mean: Tensor
    variance: Tensor
    activity: Tensor
    symbols: Tensor
    diverged: Tensor
    noise_var: Tensor
    probabilities: Tensor | None = None
    llr: Tensor | None = None
    channel: Tensor | None = None
    gains: Tensor | None = None

    def tensors(self) -> dict[str, Tensor]:
        """The fields that this detector filled, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def map(self, function: Callable[[Tensor], Tensor]) -> "Detection":
        """A copy with `function` applied to each tensor."""
        return Detection(**{name: function(value) for name, value in self.tensors().items()})


def noise_allowance(samples: int) -> float:
    """A multiple of σ² that the mean power of this many real noise samples all but never exceeds."""
    return 2 + 40 / samples


def leaves_unexplained(
    error: Tensor, power: Tensor, noise_var: Tensor, samples: int, knows_noise: bool
) -> Tensor:
    """From the residual's and y's mean power and the noise variance, all [F] and as in `Observation`."""
    noise = noise_var * noise_allowance(samples)
    if not knows_noise:
        noise = torch.minimum(noise, power)  # a diverging run inflates its own estimate
    return ~(error <= noise + UNEXPLAINED_SHARE * power + NEGLIGIBLE_POWER)


def has_diverged(observation: Observation, mean: Tensor, noise_var: Tensor) -> Tensor:
    """Whether `mean` [D, K, J, F] leaves much of y unexplained, [F]."""
    y, noise_var = observation.y, observation.noise_var if observation.noise_is_known else noise_var
    error = (y - multiply(observation.matrix, mean.detach())).square().mean(dim=(0, 1))
    power = y.square().mean(dim=(0, 1))
    return leaves_unexplained(error, power, noise_var, y.shape[0] * y.shape[1], observation.noise_is_known)


def read_out(
    observation: Observation,
    posterior: Posterior,
    noise_var: Tensor,
    decision: Decision,
    constellation: Constellation,
) -> Detection:
    """The result with one leading axis of frames, in the caller's units."""

    def frames_first(values: Tensor) -> Tensor:
        values = values.movedim(-1, 0)
        return (values.movedim(1, -1) if values.ndim == 4 else values).contiguous()

    mean = frames_first(as_complex(posterior.mean))
    return Detection(
        mean=mean,
        variance=frames_first(len(posterior.mean) * posterior.variance.mean(0)),
        activity=frames_first(decision.activity),
        symbols=constellation.alphabet(mean.dtype, mean.device)[frames_first(decision.indices)],
        diverged=has_diverged(observation, posterior.mean, noise_var),
        noise_var=2 * noise_var * observation.scale * observation.scale,
        probabilities=None if decision.probabilities is None else frames_first(decision.probabilities),
        llr=None if decision.llr is None else frames_first(decision.llr),
    )
