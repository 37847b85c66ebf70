"""Running a linear stage that was written for one antenna on several."""

# mypy: disable-error-code="override"

from typing import Any

from torch import Tensor

from unrolled.detector.base import LinearStage
from unrolled.detector.linear.systems import EpSystem
from unrolled.detector.state import Message, Posterior
from unrolled.receiver.observation import FadingObservation


def _as_slots(values: Tensor, antennas: int) -> Tensor:
    """Turn antennas into slots: [M·a, ..., J, F] to [a, ..., M·J, F]."""
    return values.unflatten(0, (antennas, -1)).movedim(0, -3).flatten(-3, -2).contiguous()


def _as_parts(values: Tensor, antennas: int) -> Tensor:
    return values.unflatten(-2, (antennas, -1)).movedim(-3, 0).flatten(0, 1).contiguous()


class EachAntenna(LinearStage):
    """Runs a stage for one antenna, with the antennas as more slots.

    Its last message travels as the `residual`.
    """

    takes_antennas = True

    def __init__(self, stage: LinearStage) -> None:
        super().__init__()
        self.stage = stage

    def learned_values(self) -> dict[str, float]:
        return self.stage.learned_values()

    def for_next_layer(self) -> "EachAntenna":
        return EachAntenna(self.stage.for_next_layer())

    def _observation(self, observation: FadingObservation) -> FadingObservation:
        return observation._replace(
            y=_as_slots(observation.y, observation.antennas), antennas=0, ep_system=EpSystem
        )

    def _posterior(self, posterior: Posterior) -> Posterior:
        mean = _as_slots(posterior.mean, len(posterior.mean) // 2)
        variance, log_odds = (
            values.expand(*values.shape[:-2], *posterior.mean.shape[-2:]).tile(len(posterior.mean) // 2, 1)
            for values in (posterior.variance, posterior.log_odds)
        )
        return Posterior(mean, variance, log_odds, posterior.beliefs)

    def _message(self, inner: Message, antennas: int) -> Message:
        q, v_q = _as_parts(inner.q, antennas), _as_parts(inner.v_q, antennas).mean(0, keepdim=True)
        return Message(q, v_q, q, v_q, inner, inner.noise_var)

    def prepare(self, observation: FadingObservation, parts: int) -> Any:
        return self.stage.prepare(self._observation(observation), parts)

    def start(self, observation: FadingObservation, prior: Posterior) -> Message:
        return self._message(
            self.stage.start(self._observation(observation), self._posterior(prior)), observation.antennas
        )

    def forward(self, system: Any, last: Message, posterior: Posterior) -> Message:
        return self._message(self.stage(system, last.residual, self._posterior(posterior)), len(last.q) // 2)
