"""Unrolled message-passing detectors for grant-free NOMA.

Start with `Scenario` for frames, `recommend` and `load` for a detector, `evaluate` for error rates, and
`train`. In shapes, K counts users, N chips, J slots, M antennas and F frames; `...` is any batch shape.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from unrolled import parts
from unrolled.common.modules import remember_constants
from unrolled.detector.readout.detection import Detection
from unrolled.detector.stack import UnrolledDetector
from unrolled.earlier import keep_moved_modules
from unrolled.kernels import constants as _constants  # noqa: F401  before a user can replace any
from unrolled.kinds.metric import Metric
from unrolled.link.channels.models import Rayleigh, Rician
from unrolled.link.channels.ofdm import OfdmChannel
from unrolled.link.channels.pool import ChannelPool
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.channels.recorded import ChannelSet
from unrolled.link.channels.sionna import SionnaChannel
from unrolled.link.frame_set import FrameSet
from unrolled.link.prior import Prior
from unrolled.link.simulation.adc import Adc
from unrolled.link.simulation.fading import FadingScenario
from unrolled.link.simulation.impulses import MixtureNoise
from unrolled.link.simulation.noise import GaussianNoise
from unrolled.link.simulation.scenario import Scenario
from unrolled.link.transmit.activity import GroupActivity, MarkovActivity
from unrolled.link.transmit.codes import Codes, FixedCodes, LearnedCodes
from unrolled.link.transmit.packet import Packet
from unrolled.link.transmit.starts import PacketActivity
from unrolled.link.transmit.traffic import AlarmActivity, PeriodicActivity, UnequalActivity
from unrolled.link.transmit.traffic_log import Traffic
from unrolled.receiver.stack import UnrolledReceiver
from unrolled.saving.catalogue import load
from unrolled.saving.checkpoint import save
from unrolled.sionna_detector import SionnaDetector
from unrolled.stream import Stream

if TYPE_CHECKING:
    from unrolled.detect.recorded import read_frames
    from unrolled.evaluation.auto import recommend
    from unrolled.evaluation.complexity import complexity
    from unrolled.evaluation.prediction.evolution import fewest_chips, state_evolution
    from unrolled.evaluation.results import Results
    from unrolled.evaluation.study import evaluate
    from unrolled.kernels.accelerate import accelerate
    from unrolled.training.api import train
    from unrolled.training.objective import loss

__all__ = [
    "Adc",
    "AlarmActivity",
    "ChannelPool",
    "ChannelPrior",
    "ChannelSet",
    "Codes",
    "Detection",
    "FadingScenario",
    "FixedCodes",
    "FrameSet",
    "GaussianNoise",
    "GroupActivity",
    "LearnedCodes",
    "MarkovActivity",
    "Metric",
    "MixtureNoise",
    "OfdmChannel",
    "Packet",
    "PacketActivity",
    "PeriodicActivity",
    "Prior",
    "Rayleigh",
    "Results",
    "Rician",
    "Scenario",
    "SionnaChannel",
    "SionnaDetector",
    "Stream",
    "Traffic",
    "UnequalActivity",
    "UnrolledDetector",
    "UnrolledReceiver",
    "accelerate",
    "complexity",
    "evaluate",
    "fewest_chips",
    "load",
    "loss",
    "parts",
    "read_frames",
    "recommend",
    "save",
    "state_evolution",
    "train",
]

remember_constants()
keep_moved_modules()

# These bring in Numba and Lightning, so they load on first use.
_LAZY = {
    "Results": "unrolled.evaluation.results",
    "accelerate": "unrolled.kernels.accelerate",
    "complexity": "unrolled.evaluation.complexity",
    "evaluate": "unrolled.evaluation.study",
    "fewest_chips": "unrolled.evaluation.prediction.evolution",
    "state_evolution": "unrolled.evaluation.prediction.evolution",
    "loss": "unrolled.training.objective",
    "read_frames": "unrolled.detect.recorded",
    "recommend": "unrolled.evaluation.auto",
    "train": "unrolled.training.api",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'unrolled' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
