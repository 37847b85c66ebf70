"""Links whose detector is given the channel."""

import sys
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn

from unrolled.adapter import Adapter
from unrolled.baselines.bounds import MAX_LISTED_USERS
from unrolled.common.checks import build
from unrolled.detector.stack import UnrolledDetector
from unrolled.diagnosis.residual import misfit_warnings
from unrolled.files.captures.capture import Capture
from unrolled.kernels.accelerate import fits_kernels
from unrolled.kinds.base import Arrays, Kind
from unrolled.kinds.estimate import Estimate
from unrolled.link.base import Link
from unrolled.link.frames import Frames
from unrolled.link.payloads import KNOWN
from unrolled.link.simulation.scenario import Scenario
from unrolled.link.transmit.constellation import Constellation
from unrolled.saving.catalogue import NAMES, RECOMMENDED, load

CORRELATED = 3.0
QUICK_CHECK = 10**5  # entries of H, up to which checking the model takes no more than seconds


def _alignment(h: np.ndarray) -> float:
    """How much more the columns of H [N, K] overlap than independent ones would."""
    columns = h[:, np.abs(h).max(0) > 0][:, :MAX_LISTED_USERS].astype(complex)
    columns /= np.linalg.norm(columns, axis=0)
    users = columns.shape[1]
    return len(h) * (np.linalg.norm(columns.conj().T @ columns) ** 2 - users) / max(users * (users - 1), 1)


class Known(Kind):
    name, purpose = KNOWN, "known channels (a Scenario, such as scenario=paper)"
    columns = (*Kind.columns, "channel")
    has_roc = has_packets = True
    advice = "Check H, the modulation and the noise."
    rival = "the paper's detector, GAMP-BG-MC"

    def default_detectors(self, link: Link) -> list[str] | None:
        name = RECOMMENDED.get(str(link.modulation))
        return [name] if link.packet and name else None

    def advice_for(self, detector: Any, others: Collection[str] = ()) -> str:
        stack = Adapter(load(detector) if isinstance(detector, str) and detector in NAMES else detector).stack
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

    def hints(self, detector: Any, capture: Capture) -> Iterator[str]:
        chips, users = capture.h.shape[1:]
        is_vamp = isinstance(detector, UnrolledDetector) and detector.config.linear == "vamp"
        if is_vamp and _alignment(capture.h[0]) > CORRELATED:
            yield (
                "H is strongly correlated. There VAMP is too sure of itself, and its decisions can depend on "
                "rounding. The list detectors do best on such an H"
            )
        is_ep = isinstance(detector, UnrolledDetector) and detector.config.linear == "ep"
        if is_ep and not fits_kernels(detector, chips, users):
            spec = detector.constellation.spec
            choice = (
                f"--detector vamp-{spec}"
                if spec in ("bpsk", "qpsk")
                else "One from unrolled train detector=vamp"
            )
            yield f"EP is slow with N={chips}, K={users}. {choice} is many times faster, and nearly as good"

    def diagnose(self, capture: Capture, results: Arrays, constellation: Constellation) -> Iterator[str]:
        if capture.h[0].size > QUICK_CHECK:
            print("Checking that the model fits", file=sys.stderr)
        for fault in misfit_warnings(
            capture.y, capture.h, capture.noise_var, results["symbols"], constellation
        ):
            yield f"warning: {fault}"
