"""Turning names, checkpoints, bounds and users' own callables into contenders for a Monte Carlo point."""

import os
from collections.abc import Callable
from typing import Any

from unrolled.baselines.bounds import MAX_LISTED_USERS, decide, genie_marginals, gibbs_marginals
from unrolled.baselines.kbest import KBest
from unrolled.baselines.lmmse import oracle_lmmse
from unrolled.common.checks import InputError
from unrolled.common.modules import Wrapper, evaluating, unwrapped
from unrolled.common.precision import without_autocast
from unrolled.detector.depth import at_depth, count_layers
from unrolled.detector.outputs import Estimate, estimate_on, gains_for, takes
from unrolled.detector.stack import UnrolledDetector, is_stock
from unrolled.evaluation.monte_carlo import Contender
from unrolled.evaluation.references import REFERENCE_NAMES, reference
from unrolled.evaluation.suitability import require_suited
from unrolled.kernels.accelerate import accelerate, fastest
from unrolled.link.base import Link
from unrolled.link.fading import FadingScenario
from unrolled.link.frames import FadingFrames, Frames
from unrolled.link.prior import Prior
from unrolled.link.scenario import Scenario
from unrolled.saving.catalogue import NAMES, RECEIVERS, RECOMMENDED, load, load_for

DetectorLike = str | os.PathLike[str] | Callable[..., Any]

OPTIMAL, OPTIMAL_COLD = "optimal", "optimal-cold"
BOUNDS = ("oracle-lmmse", "genie", OPTIMAL, OPTIMAL_COLD)


def resolve(detector: DetectorLike, scenario: Link) -> Any:
    """A callable `detector(y, h, noise_var)`, or the name of a bound or reference as it stands."""
    if callable(detector):
        require_suited(type(unwrapped(detector)).__name__, detector, scenario)
        return detector
    if not isinstance(detector, str | os.PathLike):
        raise InputError(f"a detector must be a name, a path or a callable, got {detector!r}")
    is_fading = isinstance(scenario, FadingScenario)
    if detector in BOUNDS or (is_fading and detector in (*REFERENCE_NAMES, "kbest")):
        return detector
    if detector == "kbest":
        if scenario.modulation != "bpsk":
            raise InputError("kbest is set up for BPSK only")
        return KBest(scenario.users)
    if detector not in NAMES + RECEIVERS and not os.path.isfile(os.path.expanduser(detector)):
        if detector in REFERENCE_NAMES:
            raise InputError(f"{detector} is for unknown channels: take scenario=pilot or scenario=joint")
        names = ", ".join([*RECEIVERS, *REFERENCE_NAMES] if is_fading else [*NAMES, "kbest", *BOUNDS[:-1]])
        raise InputError(f"{os.fspath(detector)!r} is neither a file nor a detector's name ({names})")
    if detector in (RECEIVERS, NAMES)[is_fading]:  # before its modulation could be blamed
        require_suited(str(detector), load(detector), scenario)
    loaded = load_for(detector, scenario.modulation)
    require_suited(os.fspath(detector), loaded, scenario)
    return loaded


def as_contender(
    detector: Callable[..., Any],
    scenario: Link,
    frames: int,
    estimate_noise: bool = False,
    prior: Prior | None = None,
    estimate_gains: bool = False,
) -> Contender:
    """Run `detector(y, h, noise_var)`, on the fast path if this many frames repay loading it."""
    call = fastest(detector, frames * getattr(scenario, "rows", 0) * scenario.users * scenario.slots)
    told = {"prior": prior} if prior else {}

    def run(batch: Frames | FadingFrames) -> Estimate:
        gains = {} if estimate_gains else gains_for(detector, batch)
        output = call(*batch[:2], None if estimate_noise else batch.noise_var, **told, **gains)
        return estimate_on(batch, output, scenario.constellation)

    return run


def cut_to_depth(detector: Any, layers: int, scenario: Link) -> Callable[..., Any] | None:
    """The detector cut short or run deeper. None beyond the depth that it was trained for."""
    module = unwrapped(detector)
    if isinstance(module, UnrolledDetector):
        if layers > len(module.layers) and module.learns_per_layer:
            return None
        if is_stock(module):
            cut = module.altered(layers=layers)
            return accelerate(cut) if isinstance(detector, Wrapper) else cut
    elif layers > count_layers(module, *scenario.draw(2, stream="validation")[:3]):
        return None

    def call(*arguments: Any, **told: Any) -> Any:
        if not takes(module, "gains"):
            told.pop("gains", None)
        with evaluating(module):
            if not isinstance(module, UnrolledDetector):
                return list(module.layer_outputs(*arguments, **told))[layers - 1]
            with at_depth(module, layers):
                return module(*arguments, **told)

    return call


def has_depth(detector: Any) -> bool:
    return hasattr(unwrapped(detector), "layer_outputs")


def bound_contender(name: str, scenario: Any, frames: int, sweeps: int) -> Contender:
    is_fading = isinstance(scenario, FadingScenario)
    bound = reference(name, scenario) if is_fading else _bound(name, scenario, frames, sweeps)

    def run(batch: Frames) -> Estimate:
        with without_autocast(batch.y.device):
            return bound(batch)

    return run


def _bound(name: str, scenario: Scenario, frames: int, sweeps: int) -> Contender:
    if name == "oracle-lmmse":
        return lambda batch: Estimate(*oracle_lmmse(batch, scenario))
    if name == "genie":
        return lambda batch: Estimate(*decide(genie_marginals(batch, scenario), scenario))

    # The sampler's lists, and its second start, come from a detector that knows nothing of the truth.
    if scenario.users <= MAX_LISTED_USERS:
        trained = load(RECOMMENDED.get(str(scenario.modulation), "ep-qpsk"), scenario.modulation)
        starter = trained.altered(last="list")
    else:
        starter = load("vamp-qpsk", scenario.modulation)
    detect = as_contender(starter, scenario, frames, prior=Prior.of(scenario))

    def sample(batch: Frames) -> Estimate:
        guess = scenario.constellation.nearest(detect(batch._replace(h=batch.true_h)).symbols)
        start = batch.indices if name == OPTIMAL else guess
        return Estimate(*decide(gibbs_marginals(batch, scenario, start, sweeps, guess), scenario))

    return sample
