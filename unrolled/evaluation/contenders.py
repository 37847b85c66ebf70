"""Turning names, checkpoints, bounds and users' own callables into contenders for a Monte Carlo point."""

import os
from collections.abc import Callable
from typing import Any

from unrolled.baselines.bounds import MAX_LISTED_USERS, decide, genie_marginals, gibbs_marginals
from unrolled.baselines.kbest import KBest
from unrolled.baselines.lmmse import oracle_lmmse
from unrolled.catalogue import NAMES, RECOMMENDED, load, load_for
from unrolled.checks import InputError
from unrolled.detector.anatomy import Wrapper, evaluating, unwrapped
from unrolled.detector.depth import at_depth, count_layers
from unrolled.detector.outputs import Estimate, as_estimate
from unrolled.detector.stack import UnrolledDetector, is_stock
from unrolled.evaluation.monte_carlo import Contender
from unrolled.kernels.accelerate import accelerate, fastest
from unrolled.link.prior import Prior
from unrolled.link.scenario import Frames, Scenario
from unrolled.precision import without_autocast

DetectorLike = str | os.PathLike[str] | Callable[..., Any]

OPTIMAL, OPTIMAL_COLD = "optimal", "optimal-cold"
BOUNDS = ("oracle-lmmse", "genie", OPTIMAL, OPTIMAL_COLD)


def resolve(detector: DetectorLike, scenario: Scenario) -> Any:
    """A callable `detector(y, h, noise_var)`, or the name of a bound as it stands."""
    if callable(detector) or detector in BOUNDS:
        return detector
    if not isinstance(detector, str | os.PathLike):
        raise InputError(f"a detector must be a name, a path or a callable, got {detector!r}")
    if detector == "kbest":
        if scenario.modulation != "bpsk":
            raise InputError("kbest is set up for BPSK only")
        return KBest(scenario.users)
    if detector not in NAMES and not os.path.isfile(os.path.expanduser(detector)):
        names = ", ".join([*NAMES, "kbest", *BOUNDS[:-1]])
        raise InputError(f"{os.fspath(detector)!r} is neither a file nor a detector's name ({names})")
    return load_for(detector, scenario.modulation)


def as_contender(
    detector: Callable[..., Any],
    scenario: Scenario,
    frames: int,
    estimate_noise: bool = False,
    prior: Prior | None = None,
) -> Contender:
    """Run `detector(y, h, noise_var)`, on the fast path if this many frames repay loading it."""
    call = fastest(detector, frames * scenario.rows * scenario.users * scenario.slots)
    told = {"prior": prior} if prior else {}

    def run(batch: Frames) -> Estimate:
        output = call(batch.y, batch.h, None if estimate_noise else batch.noise_var, **told)
        return as_estimate(output, batch.symbols, scenario.constellation)

    return run


def cut_to_depth(detector: Any, layers: int, scenario: Scenario) -> Callable[..., Any] | None:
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
        with evaluating(module):
            if not isinstance(module, UnrolledDetector):
                return list(module.layer_outputs(*arguments, **told))[layers - 1]
            with at_depth(module, layers):
                return module(*arguments, **told)

    return call


def has_depth(detector: Any) -> bool:
    return hasattr(unwrapped(detector), "layer_outputs")


def bound_contender(name: str, scenario: Scenario, frames: int, sweeps: int) -> Contender:
    bound = _bound(name, scenario, frames, sweeps)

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
