"""A check for users to run on their own part or detector."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.adapter import Adapter, call_on_copies, estimate_of
from unrolled.common.checks import InputError, require_choice
from unrolled.common.copying import copied
from unrolled.common.devices import CPU, DeviceLike, as_device, device_for, is_limited, moved
from unrolled.common.seeding import seeded
from unrolled.detector.assembly import ROLES, is_layer_class
from unrolled.detector.base import LastStage, LinearStage
from unrolled.detector.inputs import Inputs
from unrolled.detector.losses import Target
from unrolled.detector.stack import UnrolledDetector
from unrolled.detector.state import ChainState, Decision, Fit, Message, Posterior, State
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.link.side_information import SideInformation
from unrolled.link.simulation.likelihood_checks import LIKELIHOOD_CHECKS
from unrolled.link.simulation.noise import Likelihood
from unrolled.receiver.base import FadingSlab
from unrolled.receiver.stack import UnrolledReceiver

LAYERS = 3
FRAMES = 4
SMALL = {"users": 5, "chips": 7, "slots": 3}  # no two axes alike, so that a swap shows
TOLERANCE, STEP = 1e-5, 1e-7  # in double precision
LONG_FRAME, OWN_OVER_FAR = (
    256,
    5,
)  # slots, and how much more its own evidence may move a slot than a far one's

FIELDS: dict[type, dict[str, str]] = {
    Message: {"q": "D, K, J, F", "v_q": "D or 1, K, J, F", "noise_var": "F"},
    Fit: {"evidence": "K, J or 1, F", "mean": "D, K, J, F", "variance": "D or 1, K, J, F"},
    ChainState: {"log_odds": "K, J or 1, F"},
    Posterior: {"mean": "D, K, J, F", "variance": "D or 1, K, J, F", "log_odds": "K, J or 1, F"},
    Decision: {"indices": "K, J, F", "activity": "K, J, F"},
    State: {"evidence": "K, J or 1, F"},
}


def require_contract(detector: UnrolledDetector, frames: Any, inputs: Inputs) -> None:
    """Call each part in turn, so that a wrong shape is caught before it is broadcast into the next."""
    count, users, slots = frames.symbols.shape
    observation, antennas = detector.observe(inputs), getattr(inputs, "antennas", 0)
    dims = 2 * antennas or detector.parts
    sizes = {"D": [dims], "D or 1": [dims, 1], "K": [users], "J": [slots], "F": [count], "J or 1": [slots]}
    if antennas:  # they share one variance, and activity may hold for the frame
        sizes |= {"D or 1": [1], "J or 1": [slots, 1]}

    def held(kind: type, result: Any, source: str) -> Any:
        if not isinstance(result, kind):
            raise InputError(f"{source} must return a {kind.__name__}, not a {type(result).__name__}")
        for field, axes in FIELDS[kind].items():
            values, allowed = getattr(result, field), [sizes[axis] for axis in axes.split(", ")]
            shape = list(values.shape) if isinstance(values, Tensor) else []
            if len(shape) != len(allowed) or any(n not in ns for n, ns in zip(shape, allowed, strict=True)):
                expected = [options[0] for options in allowed]
                named = axes if antennas else axes.replace("J or 1", "J")
                raise InputError(f"{source} gave {field} the shape {shape}, not [{named}] = {expected}")
            if field != "indices" and values.dtype != torch.float32:
                raise InputError(f"{source} gave {field} as {values.dtype}, though its input was float32")
        return result

    system, state = detector.start(observation)
    held(ChainState, state.chain, "the chain's start")
    held(Posterior, state.posterior, "the slab's start")
    held(Message, state.message, "the linear stage's start")
    for layer in detector.layers:
        message = held(Message, layer.linear(system, state.message, state.posterior), "the linear stage")
        fit = held(Fit, layer.slab.fit(message, state.posterior.beliefs), "the slab's fit")
        chain = (
            state.chain
            if layer.chain is None
            else held(ChainState, layer.chain(fit.evidence, state.chain), "the chain")
        )
        held(Posterior, layer.slab.posterior(message, fit, chain.log_odds), "the slab's posterior")
        state = held(State, layer(system, state), "the layer")
        for kind, result in (
            (Message, state.message),
            (ChainState, state.chain),
            (Posterior, state.posterior),
        ):
            held(kind, result, "the layer")
    state = held(State, detector.finish(observation, state), "the last stage")
    held(Posterior, state.posterior, "the last stage")
    if isinstance(layer.slab, FadingSlab):
        held(Decision, layer.slab.read(state.posterior, detector.constellation).decision, "the slab's read")
    else:
        held(Decision, layer.slab.read_out(state.posterior, detector.constellation), "the slab's read_out")
    target = Target.of(frames, detector.constellation, getattr(observation, "unit", None))
    if (loss := layer.slab.loss(state.posterior, target)).ndim:
        raise InputError(f"the slab's loss must be a scalar, but has the shape {list(loss.shape)}")


@torch.no_grad()
def _draw(scenario: Link, device: torch.device) -> Any:
    return moved(scenario.draw(FRAMES, stream="validation"), device)


def _at(scenario: Link, snr_db: float) -> Link:
    return scenario if scenario.nominal_snr_db is None else scenario.changed({"snr_db": snr_db})


def _in_double(
    detector: nn.Module, scenario: Link, device: torch.device
) -> tuple[Any, tuple[Tensor, Tensor, Tensor]]:
    """A copy and its arguments, on the CPU if the device has no double precision."""
    device = CPU if is_limited(device) else device
    detector, frames = copied(detector).cpu(), _draw(scenario, device)
    for values in (*detector.parameters(), *detector.buffers()):
        if values.is_floating_point() or values.is_complex():
            values.data = values.data.to(torch.promote_types(values.dtype, torch.float64))
    return detector.to(device), (
        frames.y.to(torch.complex128),
        frames[1].to(torch.complex128),
        frames.noise_var.double(),
    )


def _require_close(actual: Tensor, expected: Tensor, change: str) -> None:
    if not torch.allclose(actual, expected, rtol=TOLERANCE, atol=TOLERANCE):
        raise InputError(f"the result moves by {(actual - expected).abs().max():.2g} when {change}")


def _hard_cases(scenario: Link, device: torch.device) -> Iterator[tuple[Any, ...]]:
    for snr_db in (-10, 20, 60):
        yield f"at {snr_db} dB", *_draw(_at(scenario, snr_db), device)[:3]
    y, h, noise_var = _draw(scenario, device)[:3]
    yield "when y is 0", 0 * y, h, noise_var
    yield "when a column of H is 0", y, h * (torch.arange(h.shape[2], device=device) > 0), noise_var


@torch.no_grad()
def shapes(detector: nn.Module, scenario: Link, device: torch.device) -> None:
    """Check the shapes, and for a stack also at odd sizes, such as one slot or more users than chips."""
    kind, is_stack = kind_of(scenario), isinstance(detector, UnrolledDetector)
    for changes in ({}, *(kind.odd_sizes(scenario) if is_stack else [])):
        frames = _draw(scenario.changed(changes), device)
        for matrix, side_information in (
            (frames[1], {}),
            (frames[1][:1], Adapter(detector).arguments(SideInformation.of({}, frames))),
        ):
            if isinstance(detector, UnrolledDetector):
                require_contract(
                    detector, frames, detector.inputs(frames.y, matrix, frames.noise_var, **side_information)
                )
            output = call_on_copies(detector, frames.y, matrix, frames.noise_var, **side_information)
            kind.estimate(output, frames.y, matrix, scenario.constellation)
    if not is_stack:
        Adapter(detector).count_layers(scenario)


@torch.no_grad()
def finite(detector: nn.Module, scenario: Link, device: torch.device) -> None:
    for case, *arguments in _hard_cases(scenario, device):
        try:
            output = call_on_copies(detector, *arguments)
        except FloatingPointError:
            raise InputError(f"it gives NaN or infinity {case}") from None
        results = output.tensors() if hasattr(output, "tensors") else {"estimate": estimate_of(output)}
        for name, values in results.items():
            if not values.isfinite().all() or (name == "variance" and (values < 0).any()):
                raise InputError(f"its {name} is NaN, infinite or a negative variance {case}")


@torch.enable_grad()
def gradients(detector: nn.Module, scenario: Link, device: torch.device) -> None:
    """Check that gradients reach every parameter, stay finite, and match finite differences."""
    learned = {name: value for name, value in detector.named_parameters() if value.requires_grad}
    for case, y, h, noise_var in _hard_cases(scenario, device):
        wanted = {**learned, "y": y.requires_grad_()}
        mean = estimate_of(call_on_copies(detector, y, h, noise_var))
        if not mean.requires_grad:
            raise InputError("its result has no gradient")
        found = torch.autograd.grad((mean * mean.conj()).real.sum(), list(wanted.values()), allow_unused=True)
        for name, gradient in zip(wanted, found, strict=True):
            if gradient is None:
                raise InputError(f"no gradient reaches {name}")
            if not gradient.isfinite().all():
                raise InputError(f"the gradient of {name} is NaN or infinite {case}")

    precise, (y, h, noise_var) = _in_double(detector, _at(scenario, 3), device)

    point = [values.detach() for values in (y, *map(precise.get_parameter, learned))]
    directions = [torch.randn(values.shape, dtype=values.dtype).to(values.device) for values in point]

    def along_a_line(step: Tensor) -> Tensor:
        """One random direction in and one out, as a whole Jacobian would take minutes."""
        shifted, *values = (
            start + step.to(start.device) * direction
            for start, direction in zip(point, directions, strict=True)
        )
        arguments = shifted, h.clone(), noise_var.clone()
        result = estimate_of(
            torch.func.functional_call(precise, dict(zip(learned, values, strict=True)), arguments)
        )
        probe = torch.randn(result.shape, dtype=result.dtype, generator=torch.Generator().manual_seed(0))
        return (probe.to(result.device) * result).real.sum()

    start = torch.zeros((), dtype=torch.float64, requires_grad=True)
    options: dict[str, Any] = {
        "raise_exception": False,
        "check_undefined_grad": False,
        "nondet_tol": TOLERANCE,
    }
    if not torch.autograd.gradcheck(along_a_line, start, eps=STEP, atol=TOLERANCE, **options):
        raise InputError("they differ from finite differences: is something detached?")


@torch.no_grad()
def scale(detector: nn.Module, scenario: Link, device: torch.device) -> None:
    """Path loss, which scales y, H and the noise alike, changes nothing."""
    detector, (y, h, noise_var) = _in_double(detector, scenario, device)
    expected = estimate_of(call_on_copies(detector, y, h, noise_var))
    for factor in (1e-6, 1e3):
        scaled = estimate_of(detector(factor * y, factor * h, factor**2 * noise_var))
        _require_close(scaled, expected, f"y, H and the noise are scaled by {factor:g}")
    if isinstance(detector, UnrolledDetector):
        # The stack divides by H's largest entry, which would hide a part that counts on any one scale.
        unit = detector.observe(detector.inputs(y, h, noise_var))
        tripled = unit._replace(y=3 * unit.y, matrix=3 * unit.matrix, noise_var=9 * unit.noise_var)
        means = [
            detector.finish(one, list(detector.unroll(one))[-1]).posterior.mean for one in (tripled, unit)
        ]
        _require_close(means[0], means[1], "the observation is scaled by 3")


@torch.no_grad()
def frames(detector: nn.Module, scenario: Link, device: torch.device) -> None:
    """A frame's result does not depend on the others in its batch."""
    detector, arguments = _in_double(detector, scenario, device)
    together = estimate_of(call_on_copies(detector, *arguments))
    alone = estimate_of(detector(*(values[-1:] for values in arguments)))
    _require_close(alone, together[-1:], "a frame runs without the others of its batch")


@torch.no_grad()
def extrinsic(detector: nn.Module, scenario: Link, device: torch.device) -> None:
    """Check that a slot's own evidence stays out of what the chain returns for that slot.

    It may come back through statistics of the whole frame, as in the paper's chain. But in a long frame it
    then counts no more than the evidence of a slot far away.
    """
    if not isinstance(detector, UnrolledDetector) or detector.layers[0].chain is None:
        return
    precise, (y, _, _) = _in_double(detector, scenario, device)
    chain, slot, far_slot = precise.layers[0].chain, LONG_FRAME // 4, 3 * LONG_FRAME // 4
    for parameter in chain.parameters():  # a network that starts at zero would hide the fault
        parameter += 0.1 * torch.randn_like(parameter)
    evidence = 2 * torch.randn(scenario.users, LONG_FRAME, 4 * FRAMES, dtype=torch.float64, device=y.device)

    def effect_of(changed: int) -> float:
        """How far the first user's result for `slot` moves with its evidence in this slot."""
        results = []
        for value in (-2, 2):
            given = evidence.clone()
            given[0, changed] = value
            results.append(
                chain(given, chain.start(scenario.users, given)).log_odds.expand_as(given)[0, slot]
            )
        return (results[1] - results[0]).abs().mean().item()

    if (direct := effect_of(slot)) > TOLERANCE + OWN_OVER_FAR * effect_of(far_slot):
        raise InputError(
            f"the chain's log odds for a slot move by {direct:.2g} when that slot's own evidence moves by 4. "
            "The slab adds that evidence again, so it counts twice. Use only the other slots' evidence"
        )


CHECKS: dict[str, Callable[[nn.Module, Link, torch.device], None]] = {
    test.__name__: test for test in (shapes, finite, gradients, scale, frames, extrinsic)
}


def _detectors_around(part: Any) -> list[nn.Module]:
    if is_layer_class(part):
        return [UnrolledDetector(LAYERS, layer=part, linear=linear) for linear in ("gamp", "ep")]
    if not isinstance(part, nn.Module):
        raise InputError(f"check takes a part, a Layer class or a detector module; got {part!r}")
    given: dict[str, Any] = {role: copied(part) for role, base in ROLES.items() if isinstance(part, base)}
    if not given:
        return [copied(part)]
    if isinstance(part, FadingSlab):
        return [UnrolledReceiver(LAYERS, linear=linear, **given) for linear in ("ep", "vamp")]
    if isinstance(part, LastStage):
        return [
            UnrolledDetector(LAYERS, linear="ep", slab="constellation", constellation=points, **given)
            for points in ("bpsk", "qpsk")
        ]
    # A linear stage must serve real symbols too; the other parts must bear EP's much sharper messages.
    other: dict[str, Any] = {"slab": "constellation"} if isinstance(part, LinearStage) else {"linear": "ep"}
    return [UnrolledDetector(LAYERS, **given), UnrolledDetector(LAYERS, **given | other)]


def _small_link(detector: nn.Module) -> Link:
    settings: dict[str, Any] = {**SMALL}
    if isinstance(detector, UnrolledDetector):
        settings["modulation"] = detector.constellation.spec
    kind = kind_of(detector)
    return kind.link(**settings, **kind.usual_activity)


def _tests_of(part: Any, scenario: Link | None, device: torch.device) -> Iterator[tuple[str, Any]]:
    if isinstance(part, Likelihood):
        yield from ((name, torch.no_grad()(partial(test, part))) for name, test in LIKELIHOOD_CHECKS.items())
        return
    for detector in _detectors_around(part):
        link = scenario or _small_link(detector)
        for name, test in CHECKS.items():
            yield name, partial(test, detector.to(device).eval(), link, device)


def check(
    part: Any, scenario: Link | None = None, skip: Collection[str] = (), device: DeviceLike = None
) -> None:
    """Try a part inside a small detector, or a whole detector. Raises a `ValueError` that lists the faults.

    Args:
        part: A `LinearStage`, `Slab`, `Chain` or `LastStage`, a `Layer` class, or a whole detector. Or a
            `Likelihood`, which is held to numerical integration and to the noise that it simulates.
        scenario: The link to try it on, for a module that is built for one size. By default a small one.
        skip: Any of "shapes", "finite", "gradients", "scale", "frames" and "extrinsic", and for a
            likelihood "integral" and "simulation".
        device: Where a copy of it runs, such as "cuda". By default where its parameters are.

    Raises:
        ValueError: With a line for each test that it fails. Otherwise it returns None.

    Example:
        >>> from unrolled import parts
        >>> class Echo(parts.Chain):
        ...     def forward(self, evidence, last):
        ...         return last._replace(log_odds=evidence.tanh())
        >>> parts.check(Echo())  # doctest: +IGNORE_EXCEPTION_DETAIL
        Traceback (most recent call last):
        InputError: Echo fails: extrinsic: ... so it counts twice
    """
    for name in skip:
        require_choice("each entry of skip", name, CHECKS | LIKELIHOOD_CHECKS)
    faults: dict[str, str] = {}
    cause, where = None, device_for(part, as_device(device))
    for name, test in _tests_of(part, scenario, where):
        if name in skip or "shapes" in faults:  # with wrong shapes the others would only add noise
            continue
        try:
            with seeded(0, where):
                test()
        except InputError as fault:
            faults.setdefault(name, str(fault))
        except Exception as error:  # the user's code may raise anything
            faults.setdefault(name, f"it raised {type(error).__name__}: {error}")
            cause = cause or error
    if faults:
        listing = "".join(f"\n  {name}: {fault}" for name, fault in faults.items())
        raise InputError(f"{getattr(part, '__name__', type(part).__name__)} fails:{listing}") from cause
