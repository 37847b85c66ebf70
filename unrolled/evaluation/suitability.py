"""Whether a detector and a link belong together."""

from typing import Any

from unrolled.baselines.lmmse import Lmmse
from unrolled.common.checks import InputError
from unrolled.common.modules import unwrapped
from unrolled.detector.stack import UnrolledDetector
from unrolled.link.base import Link
from unrolled.link.frames import DATA, PILOTS

KNOWN = "known"
PURPOSES = {
    KNOWN: "known channels (a Scenario, such as scenario=paper)",
    PILOTS: "pilots over unknown channels (a FadingScenario, such as scenario=pilot)",
    DATA: "data over unknown channels (a FadingScenario, such as scenario=joint)",
}


def require_suited(name: str, detector: Any, link: Link) -> None:
    """A user's own module may serve any link."""
    module, wanted = unwrapped(detector), getattr(link, "payload", KNOWN)
    if isinstance(module, UnrolledDetector | Lmmse):
        own = getattr(getattr(module, "slab", None), "payload", KNOWN)
        if own != wanted:
            raise InputError(f"{name} is for {PURPOSES[own]}, but the link has {PURPOSES[wanted]}")
