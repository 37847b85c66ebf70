"""The stack for unknown channels. Its layers and loop are the detector's; its inputs and read-out differ."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from unrolled.common.checks import require_known
from unrolled.detector.base import Chain, FadingSlab, LinearStage, Slab
from unrolled.detector.config import FADING_SLABS
from unrolled.detector.inputs import Inputs, NoiseVar
from unrolled.detector.observation import Observation
from unrolled.detector.readout.detection import Detection, Readout
from unrolled.detector.readout.fields import of_data, of_pilots
from unrolled.detector.stack import UnrolledDetector
from unrolled.detector.state import Posterior, State
from unrolled.link.frames import DATA, PILOTS
from unrolled.link.prior import Prior

READOUTS = {PILOTS: of_pilots, DATA: of_data}
GAMP_STEP = 0.5  # undamped, GAMP diverges even on light loads


class UnrolledReceiver(UnrolledDetector):
    """Recovers activity, channels and data from Y = SX + W at M antennas, knowing only the codes S.

    Args:
        layers: The number of iterations.
        linear: As for `UnrolledDetector`, like `chain` and every other setting.
        slab: "pilot" for activity and channels, "joint" for data as well, or a `FadingSlab`.
    """

    knows_channel = False
    _is_built_in = True

    def __init__(
        self,
        layers: int = 16,
        *,
        linear: str | LinearStage = "ep",
        slab: str | Slab = "pilot",
        chain: str | Chain = "pooled",
        **settings: Any,
    ) -> None:
        if linear == "gamp" and settings.get("damping") is None:
            settings["damping"] = GAMP_STEP
        super().__init__(layers, linear=linear, slab=slab, chain=chain, **settings)

    @property
    def slab(self) -> FadingSlab:
        slab = self.layers[-1].slab
        assert isinstance(slab, FadingSlab)
        return slab

    @property
    def link_kind(self) -> str:
        return self.slab.payload

    def forward(  # type: ignore[override]
        self,
        y: Tensor,
        codes: Tensor,
        noise_var: NoiseVar = None,
        gains: Tensor | None = None,
        prior: Prior | None = None,
    ) -> Detection:
        """Receive. Batch axes broadcast; precision and device follow y and the codes.

        Args:
            y: [..., M, N, J] received chips at each antenna.
            codes: [..., N, K].
            noise_var: σ² per complex chip, a number or a tensor of the batch shape. None estimates it.
            gains: [..., K] each user's mean power β, or one number for all. None estimates them.
            prior: What is known of the users' activity.

        Returns:
            A `Detection` with `activity` and `symbols` [..., K, J], and `gains` [..., K]. From pilots, `mean`
            and `channel` are both X, [..., M, K, J]. From data, `channel` is [..., M, K], and `mean`,
            `variance`, `probabilities` and `llr` are the symbols'.
        """
        return self._run(self.inputs(y, codes, noise_var, gains, prior))

    def inputs(  # type: ignore[override]
        self, y: Any, codes: Any, noise_var: Any = None, gains: Any = None, prior: Any = None
    ) -> Inputs:
        inputs = Inputs.at_antennas(y, codes, noise_var, gains, prior)
        self.slab.require_slots(inputs.y.shape[2] // inputs.antennas)
        return inputs

    def _first_posterior(self, observation: Observation, log_odds: Tensor) -> Posterior:
        return self.slab.begin(observation, log_odds)

    def _readout(self, observation: Observation, state: State) -> Readout:
        reading = self.slab.read(state.posterior, self.constellation)
        return READOUTS[self.slab.payload](observation, state, reading, self.constellation)


def stack_class(settings: Mapping[str, Any]) -> Callable[..., UnrolledDetector]:
    slab = settings.get("slab")
    return UnrolledReceiver if isinstance(slab, FadingSlab) or slab in FADING_SLABS else UnrolledDetector


def build_stack(name: str, settings: Mapping[str, Any]) -> UnrolledDetector:
    """A detector or a receiver, whichever the slab asks for, from settings that a file or a command gave."""
    require_known(name, UnrolledDetector, settings)
    return stack_class(settings)(**settings)
