"""A detector's result, and how it is read from the last layer's state."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from unrolled.detector.observation import Observation, as_complex
from unrolled.detector.readout.suspicion import (
    Cause,
    errors_to_expect,
    findings,
    movement,
    rough_probabilities,
    symptoms_of,
    verdict,
)
from unrolled.detector.readout.whiteness import data_leave_structure
from unrolled.detector.state import Decision, Posterior
from unrolled.link.constellation import Constellation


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
        suspect: [...] true where the frame should not be trusted, diverged frames included.
        expected_errors: [...] the frame's errors by the detector's own probabilities, if it has any.
        cause: [...] why a frame is suspect: 1 it diverged, 2 what it leaves of y is not white, 3 it expects
            many errors, 4 the layers had not settled, 5 it leaves more of y than the given σ². Else 0.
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
    suspect: Tensor | None = None
    expected_errors: Tensor | None = None
    cause: Tensor | None = None

    def tensors(self) -> dict[str, Tensor]:
        """The fields that this detector filled, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def map(self, function: Callable[[Tensor], Tensor]) -> "Detection":
        """A copy with `function` applied to each tensor."""
        return Detection(**{name: function(value) for name, value in self.tensors().items()})


@torch.no_grad()
def _judge(
    observation: Observation,
    posterior: Posterior,
    noise_var: Tensor,
    decision: Decision,
    alphabet: Tensor,
    earlier: Tensor | None,
) -> dict[str, Tensor]:
    probabilities, has_probabilities = decision.probabilities, decision.probabilities is not None
    if probabilities is None:
        variance = len(posterior.mean) * posterior.variance.mean(0)
        probabilities = rough_probabilities(as_complex(posterior.mean), variance, alphabet)
    doubt, sent = errors_to_expect(probabilities, decision.indices), (decision.indices > 0).sum(dim=(0, 1))
    symptoms = symptoms_of(
        observation, posterior.mean, noise_var, doubt, sent, movement(posterior.mean, earlier)
    )
    found = findings(symptoms, observation.samples, observation.noise_is_known)
    if has_probabilities and not observation.noise_is_known:  # an estimated σ² takes up any excess
        found[Cause.STRUCTURE] = data_leave_structure(observation, posterior)
    return verdict(found) | ({"expected_errors": doubt} if has_probabilities else {})


def read_out(
    observation: Observation,
    posterior: Posterior,
    noise_var: Tensor,
    decision: Decision,
    constellation: Constellation,
    earlier: Tensor | None = None,
) -> Detection:
    """With one leading axis of frames, in the caller's units. `earlier` is the mean a layer ago."""

    def frames_first(values: Tensor) -> Tensor:
        values = values.movedim(-1, 0)
        return (values.movedim(1, -1) if values.ndim == 4 else values).contiguous()

    mean = frames_first(as_complex(posterior.mean))
    alphabet = constellation.alphabet(mean.dtype, mean.device)
    return Detection(
        mean=mean,
        variance=frames_first(len(posterior.mean) * posterior.variance.mean(0)),
        activity=frames_first(decision.activity),
        symbols=alphabet[frames_first(decision.indices)],
        noise_var=2 * noise_var * observation.scale * observation.scale,
        probabilities=None if decision.probabilities is None else frames_first(decision.probabilities),
        llr=None if decision.llr is None else frames_first(decision.llr),
        **_judge(observation, posterior, noise_var, decision, alphabet, earlier),
    )
