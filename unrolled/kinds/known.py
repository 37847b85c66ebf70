"""Links whose detector is given the channel."""

from collections.abc import Collection
from typing import Any

from torch import Tensor, nn

from unrolled.adapter import Adapter
from unrolled.common.checks import build
from unrolled.detector.stack import UnrolledDetector
from unrolled.kinds.base import Kind
from unrolled.kinds.choosing import Recommendation, Sample, for_known_channels
from unrolled.kinds.estimate import Estimate
from unrolled.link.base import Link
from unrolled.link.frames import Frames
from unrolled.link.side_information import KNOWN
from unrolled.link.simulation.scenario import Scenario
from unrolled.saving.catalogue import NAMES, RECOMMENDED, load_detector


class Known(Kind):
    name, purpose = KNOWN, "known channels (a Scenario, such as scenario=paper)"
    columns = (*Kind.columns, "channel")
    has_roc = has_packets = True
    advice = "Check H, the modulation and the noise."
    rival = "the paper's detector, GAMP-BG-MC"

    def default_detectors(self, link: Link) -> list[str] | None:
        name = RECOMMENDED.get(str(link.modulation))
        return [name] if link.packet and name else None

    def recommend(self, sample: Sample) -> Recommendation:
        return for_known_channels(sample)

    def advice_for(self, detector: Any, others: Collection[str] = ()) -> str:
        stack = Adapter(
            load_detector(detector) if isinstance(detector, str) and detector in NAMES else detector
        ).stack
        if stack is None or stack.config.linear != "gamp":
            return self.advice
        cause = "GAMP needs nearly independent entries in H."
        if any(other.startswith(("ep-", "list-", "mimo-")) for other in others):
            return cause
        names = ", ".join(name for name in RECOMMENDED.values() if name.startswith("ep-"))
        return f"{cause} Try an EP detector ({names}), or check the modulation and noise."

    def roc_scores(self, frames: Frames, estimate: Estimate) -> tuple[Tensor, Tensor]:
        assert estimate.activity is not None
        return frames.indices, estimate.activity

    def analytic(self, link: Link, **depth: Any) -> nn.Module:
        return UnrolledDetector(**depth, constellation=link.modulation)

    def link(self, **settings: Any) -> Link:
        return build("scenario", Scenario, settings)

    def odd_sizes(self, link: Link) -> list[dict[str, int]]:
        return [{"slots": 1}, {"chips": 2}] if link.own_matrices is None else []
