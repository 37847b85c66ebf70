"""Turning names, checkpoints, bounds and users' own callables into contenders for a Monte Carlo point."""

import os
from collections.abc import Callable
from typing import Any

from unrolled.baselines.bounds import decide, genie_marginals, gibbs_marginals
from unrolled.baselines.kbest import KBest
from unrolled.baselines.lmmse import oracle_lmmse
from unrolled.catalogue import NAMES, load_for
from unrolled.checks import InputError
from unrolled.detector.anatomy import Wrapper, evaluating, unwrapped
from unrolled.detector.depth import at_depth, count_layers
from unrolled.detector.outputs import Estimate, as_estimate
from unrolled.detector.stack import UnrolledDetector, is_stock
from unrolled.evaluation.monte_carlo import Contender
from unrolled.kernels.accelerate import MAX_FUSED_SOLVE, accelerate, fastest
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
    detector: Callable[..., Any], scenario: Scenario, frames: int, estimate_noise: bool = False
) -> Contender:
    """Run `detector(y, h, noise_var)`, on the fast path if this many frames repay loading it."""
    call = fastest(detector, frames * scenario.rows * scenario.users * scenario.slots)
    return lambda batch: as_estimate(
        call(batch.y, batch.h, None if estimate_noise else batch.noise_var),
        batch.symbols,
        scenario.constellation,
    )


def contender_at_depth(
    detector: Any, layers: int, scenario: Scenario, frames: int, estimate_noise: bool
) -> Contender | None:
    """The detector cut short or run deeper. None beyond the depth that it was trained for."""
    module = unwrapped(detector)
    if isinstance(module, UnrolledDetector):
        if layers > len(module.layers) and module.learns_per_layer:
            return None
        if is_stock(module):
            cut = module.altered(layers=layers)
            return as_contender(
                accelerate(cut) if isinstance(detector, Wrapper) else cut, scenario, frames, estimate_noise
            )

        def call(*arguments: Any) -> Any:
            with evaluating(module), at_depth(module, layers):
                return module(*arguments)

    else:
        y, h, noise_var = scenario.draw(2, stream="validation")[:3]
        if layers > count_layers(module, y, h, None if estimate_noise else noise_var):
            return None

        def call(*arguments: Any) -> Any:
            with evaluating(module):
                return list(module.layer_outputs(*arguments))[layers - 1]

    return as_contender(call, scenario, frames, estimate_noise)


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
    if name == OPTIMAL:
        return lambda batch: Estimate(
            *decide(gibbs_marginals(batch, scenario, batch.indices, sweeps), scenario)
        )

    # The second start knows nothing of the truth: it is an untrained detector's decisions.
    linear = "ep" if min(scenario.rows, scenario.users) <= MAX_FUSED_SOLVE else "gamp"
    starter = UnrolledDetector(
        20, linear=linear, slab="constellation", chain="pooled", constellation=scenario.modulation
    )
    guess = as_contender(starter, scenario, frames)

    def from_guess(batch: Frames) -> Estimate:
        start = scenario.constellation.nearest(guess(batch._replace(h=batch.true_h)).symbols)
        return Estimate(*decide(gibbs_marginals(batch, scenario, start, sweeps), scenario))

    return from_guess
