"""The parts of a layer: base classes, the messages between them, and the built-in parts.

A linear stage gives each symbol a Gaussian `Message`. The slab turns it into a `Fit`, whose evidence the
chain turns into a `ChainState`. From both the slab makes the `Posterior`, which the next layer starts from.
`UnrolledDetector` takes your parts as `linear`, `slab`, `chain` and `last`, and a `Layer` class as `layer`.

Parts work in real arithmetic, with the F frames on the last axis. A symbol has D real parts: two, or one if
the slab says so. Every variance is that of one real part, so half the complex one. G counts the different
matrices H in a batch: it is F if every frame has its own, and 1 if all share one.

Example:
    >>> import unrolled
    >>> from unrolled import parts
    >>> paper = unrolled.UnrolledDetector(linear=parts.Gamp(), slab=parts.GaussianSlab())
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from unrolled.detector.base import Chain, Job, LastStage, LinearStage, Part, Slab
from unrolled.detector.chains.duration import DurationChain
from unrolled.detector.chains.markov import MarkovChain
from unrolled.detector.chains.network import NetworkChain
from unrolled.detector.layer import Layer
from unrolled.detector.learned import Damping, Positive
from unrolled.detector.linear.ep import ExpectationPropagation
from unrolled.detector.linear.gamp import Gamp
from unrolled.detector.linear.refinement import Refinement, as_features, from_features
from unrolled.detector.linear.vamp import Vamp
from unrolled.detector.losses import Target
from unrolled.detector.observation import Observation, multiply
from unrolled.detector.search.list_search import ListSearch
from unrolled.detector.slabs.constellation import ConstellationSlab
from unrolled.detector.slabs.gaussian import GaussianSlab
from unrolled.detector.slabs.sparse_bayes import SparseBayesSlab
from unrolled.detector.state import ChainState, Decision, Fit, Message, Posterior, State
from unrolled.link.simulation.noise import Likelihood
from unrolled.link.transmit.constellation import Constellation
from unrolled.receiver.base import FadingSlab, Reading
from unrolled.receiver.slabs.joint import JointSlab
from unrolled.receiver.slabs.maps import Denoised
from unrolled.receiver.slabs.network import NetworkSlab
from unrolled.receiver.slabs.pilot import OfdmPilotSlab, PilotSlab

if TYPE_CHECKING:
    from unrolled.checking import check

__all__ = [
    "Chain",
    "ChainState",
    "Constellation",
    "ConstellationSlab",
    "Damping",
    "Decision",
    "Denoised",
    "DurationChain",
    "ExpectationPropagation",
    "FadingSlab",
    "Fit",
    "Gamp",
    "GaussianSlab",
    "Job",
    "JointSlab",
    "LastStage",
    "Layer",
    "Likelihood",
    "LinearStage",
    "ListSearch",
    "MarkovChain",
    "Message",
    "NetworkChain",
    "NetworkSlab",
    "Observation",
    "OfdmPilotSlab",
    "Part",
    "PilotSlab",
    "Positive",
    "Posterior",
    "Reading",
    "Refinement",
    "Slab",
    "SparseBayesSlab",
    "State",
    "Target",
    "Vamp",
    "as_features",
    "check",
    "from_features",
    "multiply",
]


def __getattr__(name: str) -> Any:
    """Load `check` on first use, since it brings in SciPy and Numba."""
    if name != "check":
        raise AttributeError(f"module 'unrolled.parts' has no attribute {name!r}")
    return import_module("unrolled.checking").check


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
