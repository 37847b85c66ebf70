"""`state_evolution`: a detector's own slab and chain on many users, between linear stages in the limit."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, require_count, require_number
from unrolled.common.copying import copied
from unrolled.common.memory import require_memory
from unrolled.common.modules import unwrapped, with_members
from unrolled.detector.state import State
from unrolled.evaluation.methods import DetectorLike, resolve
from unrolled.evaluation.noises import Told, noise_at, told_as
from unrolled.evaluation.prediction.population import Population
from unrolled.evaluation.prediction.spectrum import Spectrum
from unrolled.evaluation.prediction.stages import MEMORY, System
from unrolled.evaluation.prediction.theory import (
    NoPrediction,
    Recursion,
    has_values_for_each_user,
    recursion_for,
    require_link,
    require_matrix,
)
from unrolled.evaluation.priors import SCENARIO
from unrolled.link.channels.models import user_gains
from unrolled.link.prior import Prior
from unrolled.link.seeds import batch_generator
from unrolled.link.simulation.noise import GaussianNoise
from unrolled.link.simulation.pieces import PROBE_SEED

USUAL_SAMPLES = 240_000  # and fewer with many antennas or many points, so that it stays quick
MOST_LAYERS, STILL, STILL_FOR = 80, 0.01, 3  # a fixed point's NMSE moves by less than that share in so many
FEWEST_ERRORS = 10  # that a target must rest on
MOST_CHIPS = 32  # for each user


class NoFixedPoint(NoPrediction):
    """The recursion has not come to rest."""


class Prediction(NamedTuple):
    """What `state_evolution` gives. Each list has a value for each layer, or one for the fixed point alone.

    Attributes:
        ser: The symbol error rate. From pilots, that of the activity.
        nmse: Of the symbols. From pilots, that of the channels.
        errors: The count behind each `ser`, among so many `samples`.
    """

    ser: list[float]
    nmse: list[float]
    errors: list[int]
    samples: int
    is_fixed_point: bool

    def last(self) -> dict[str, Any]:
        """The fields by name, with the last value of each list."""
        return {
            name: value[-1] if isinstance(value, list) else value for name, value in self._asdict().items()
        }


def _system(detector: Any, link: Any, noise: Any, samples: int | None) -> System:
    generator, slab = batch_generator(PROBE_SEED, "validation", 0), detector.layers[0].slab
    parts = detector.parts if detector.knows_channel else 2 * link.antennas
    points = len(slab.constellation.points) if slab.constellation else 1
    symbols = samples or USUAL_SAMPLES // max(1, parts // 4, points // 4)
    require_memory(
        4 * symbols * parts * (40 + 2 * MEMORY + 6 * points), f"State evolution on {symbols} samples"
    )
    population = Population.of(
        link, parts, symbols, has_values_for_each_user(detector, link.users), generator
    )
    if not population.sent.any():
        raise InputError("nobody is active among the samples: raise p_active, or samples")

    spectrum, (users, _, frames) = Spectrum.of(link, detector.parts), population.indices.shape
    energy = spectrum.energies[torch.randint(len(spectrum.energies), (users, frames), generator=generator)]
    if link.holds_its_channel and link.power_spread_db:  # then H has the users' gains in it
        energy = energy * user_gains(frames, users, link.power_spread_db, generator).T.square()
    is_gaussian = noise is None and "noise" not in link.departures
    other_noise = None if is_gaussian else (link.piece("noise"), noise or GaussianNoise())
    energy = energy.clamp_min(1e-12 * energy.mean())[None, :, None]
    return System(population, spectrum, energy, link.mean_noise_var / 2, other_noise, generator)


def _states(detector: Any, system: System, recursion: Recursion, prior: Prior | None) -> Iterator[Any]:
    """The population in the layers' units, and then the state after each layer."""
    (users, slots, frames), gains = system.population.indices.shape, system.population.gains
    antennas = [] if gains is None else [len(system.population.sent) // 2]
    given = {} if gains is None else {"gains": gains.T}
    y, h = torch.zeros(frames, *antennas, 1, slots), torch.ones(1, 1, users)
    observation = detector.observe(detector.inputs(y, h, 1.0, prior=prior, **given))
    unit = getattr(observation, "unit", None)
    if unit is not None:  # of a receiver's channels
        population = system.population._replace(sent=system.population.sent / unit)
        system = system._replace(population=population, energy=system.energy * unit * unit)
    yield system.population

    layers = [detector.layers[0]] * MOST_LAYERS if recursion.is_fixed_point else detector.layers
    stages = recursion.stages * (len(layers) // len(recursion.stages))
    in_the_limit = (
        with_members(layer, linear=recursion.in_the_limit(system, stage))
        for layer, stage in zip(layers, stages, strict=True)
    )
    yield from with_members(detector, layers=nn.ModuleList(in_the_limit)).unroll(observation)


def _is_still(nmse: list[float]) -> bool:
    last = nmse[-1 - STILL_FOR :]
    return len(last) > STILL_FOR and max(last) - min(last) <= STILL * max(last) + 1e-9


@torch.no_grad()
def state_evolution(
    detector: DetectorLike,
    link: Any,
    *,
    prior: Prior | None = None,
    noise: Told | None = SCENARIO,
    samples: int | None = None,
) -> Prediction:
    """Predict a detector's errors after each layer, as K and N grow at the link's ratio.

    For EP and for damped GAMP, the theory gives only the fixed point: where enough layers lead. Where it
    gives nothing, a `ValueError` says why. At a small K, the measured errors can be many times as many.

    Args:
        detector: A name, a checkpoint, or a stack of GAMP, VAMP or EP layers with any slab and chain.
        link: A `Scenario`, or a `FadingScenario` with pilots alone.
        prior: What the detector is told of the users' activity.
        noise: The likelihood that it is told: by default the link's own, if any. None tells it nothing.
        samples: How many symbols stand in for infinitely many: by default up to 240,000.

    Returns:
        A named tuple with the lists `ser`, `nmse` and `errors`, which are counted among its `samples`. If it
        `is_fixed_point`, they have one value, and else one for each layer.

    Example:
        >>> import unrolled
        >>> predicted = unrolled.state_evolution("paper", unrolled.Scenario(snr_db=6))
        >>> len(predicted.ser), 3e-3 < predicted.ser[-1] < 4e-3
        (10, True)
    """
    require_count("samples", 1 if samples is None else samples)
    require_link(link)
    stack = unwrapped(resolve(detector, link))
    recursion_for(stack)  # refuses what is no stack, before it is copied as one
    stack = copied(stack).cpu().float().eval()
    if stack.knows_channel and stack.constellation != link.constellation:
        raise InputError(
            f"the detector is for {stack.constellation.spec}, but the link sends {link.modulation}"
        )
    told = None if noise == SCENARIO and link.known_noise is None else noise_at(told_as(noise), link)
    recursion, system = recursion_for(stack), _system(stack, link, told, samples)
    require_matrix(recursion, system.spectrum, system.noise is not None)

    states = _states(stack, system, recursion, prior)
    population, slab, nmse, errors = next(states), stack.layers[0].slab, [], []

    def count_errors(state: State) -> int:
        decided: Tensor = slab.read_out(state.posterior, stack.constellation).indices
        return int((decided != population.indices).sum())

    for state in states:
        nmse.append(population.nmse(state.posterior.mean))
        if not math.isfinite(nmse[-1]):
            raise NoFixedPoint("state evolution diverges here")
        if not recursion.is_fixed_point:
            errors.append(count_errors(state))
        elif _is_still(nmse):
            nmse, errors = nmse[-1:], [count_errors(state)]
            break
    if not errors:
        raise NoFixedPoint(
            f"state evolution has found no fixed point in {MOST_LAYERS} layers, as near a transition"
        )
    count = population.indices.numel()
    return Prediction([wrong / count for wrong in errors], nmse, errors, count, recursion.is_fixed_point)


def fewest_chips(detector: DetectorLike, link: Any, target: float, **options: Any) -> int | None:
    """Find the fewest chips N with which state evolution predicts at most a target error rate.

    Args:
        detector: As for `state_evolution`, whose last value counts.
        link: Whose `chips` are varied. Its SNR stays as it is. A large K gives a fine ratio N/K.
        target: The symbol error rate.
        options: For `state_evolution`.

    Returns:
        N, or None if even 32 chips for each user miss the target.

    Example:
        >>> import unrolled
        >>> 20 < unrolled.fewest_chips("paper", unrolled.Scenario(snr_db=6), target=0.01, samples=20_000) < 30
        True
    """
    require_number("target", target, 0, 1, ends="()")
    require_link(link)

    def meets(chips: int) -> bool:
        try:
            predicted = state_evolution(detector, link.changed({"chips": chips}), **options)
        except NoFixedPoint:
            return False
        if target * predicted.samples < FEWEST_ERRORS:
            raise InputError(
                f"a target of {target:g} needs samples={math.ceil(FEWEST_ERRORS / target)} or more"
            )
        return predicted.ser[-1] <= target

    too_few, enough = 0, link.chips
    while not meets(enough):
        if enough >= MOST_CHIPS * link.users:
            return None
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if meets(middle) else (middle, enough)
    return enough
