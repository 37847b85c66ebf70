"""From a detector's arguments to its layers. A part comes by name, or ready-made from the user."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields
from functools import partial
from typing import Any

from unrolled.common.checks import InputError, require_choice
from unrolled.detector.base import Chain, LastStage, LinearStage, Part, Slab
from unrolled.detector.chains.duration import DurationChain
from unrolled.detector.chains.independent import IndependentSlots
from unrolled.detector.chains.markov import MarkovChain
from unrolled.detector.chains.network import NetworkChain
from unrolled.detector.layer import Layer
from unrolled.detector.linear.ep import ExpectationPropagation
from unrolled.detector.linear.gamp import Gamp
from unrolled.detector.linear.vamp import Vamp
from unrolled.detector.rivals.cespedes import CespedesEp
from unrolled.detector.rivals.gepnet import GraphEp
from unrolled.detector.rivals.oamp_net import OampNet
from unrolled.detector.search.caution import Caution
from unrolled.detector.search.list_search import ListSearch
from unrolled.detector.slabs.constellation import ConstellationSlab
from unrolled.detector.slabs.gaussian import GaussianSlab
from unrolled.detector.slabs.sparse_bayes import SparseBayesSlab
from unrolled.link.transmit.constellation import Constellation

ROLES: dict[str, type[Part]] = {"linear": LinearStage, "slab": Slab, "chain": Chain, "last": LastStage}
# A named part takes those of the detector's arguments that its constructor names, and keeps them, with its
# own name, as `settings`. The receivers add their parts.
NAMED: dict[str, dict[str, Callable[..., Any]]] = {
    "linear": {
        "gamp": Gamp,
        "ep": ExpectationPropagation,
        "vamp": Vamp,
        "cespedes": CespedesEp,
        "oamp-net": OampNet,
        "gepnet": GraphEp,
    },
    "slab": {
        "gaussian": GaussianSlab,
        "constellation": ConstellationSlab,
        "sbl": SparseBayesSlab,
    },
    "chain": {
        "per-user": partial(MarkovChain, pooled=False),
        "pooled": partial(MarkovChain, pooled=True),
        "independent": IndependentSlots,
        "duration": DurationChain,
        "network": NetworkChain,
    },
    "last": {"list": ListSearch, "caution": Caution},
}

FADING_SLABS = ("pilot", "joint", "ofdm", "ofdm-pilot", "network")


@dataclass(frozen=True, repr=False)
class DetectorConfig:
    layers: int
    linear: str
    slab: str
    chain: str
    constellation: str | list[list[float]]
    damping: float | None
    learn_damping: bool
    tie_damping: bool
    beta_prior: Sequence[float]
    first_prior: Sequence[float]
    learn_beta: bool
    gamma_prior: Sequence[float]
    learn_gamma: bool
    learn_calibration: bool
    correction: int
    sbl_prior: Sequence[float]
    last: str | None = None
    list_size: int = 16
    gain_prior: Sequence[float] = (6.0, 2.0)
    _: KW_ONLY  # what follows leaves no trace in the `record` while it has its default
    damping_power: float | None = None
    watch_fit: bool = False
    ages: int | None = None
    chain_users: int | None = None

    def record(self) -> dict[str, Any]:
        """The arguments that build this detector, as plain values.

        Checkpoints and stored results know a detector by them, so a later argument appears only when used.
        """
        unused = [] if self.last else ["last", "list_size"]
        unused += [] if self.slab in FADING_SLABS else ["gain_prior"]
        unused += [one.name for one in fields(self) if one.kw_only and getattr(self, one.name) is one.default]
        return {key: value for key, value in asdict(self).items() if key not in unused}

    def __repr__(self) -> str:
        return f"DetectorConfig({', '.join(f'{key}={value!r}' for key, value in self.record().items())})"


def _settings_of(factory: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {key: arguments[key] for key in inspect.signature(factory).parameters if key in arguments}


def _is_named(role: str, part: Part) -> bool:
    return any(type(part) is getattr(factory, "func", factory) for factory in NAMED[role].values())


def _require_used(role: str, arguments: Mapping[str, Any], defaults: Mapping[str, Any], absent: bool) -> None:
    """Refuse a setting that asks for something and would be ignored."""
    given = arguments[role]
    by_name = {name: _settings_of(factory, arguments) for name, factory in NAMED[role].items()}
    used = by_name[given] if isinstance(given, str) and not absent else {}
    for key in dict.fromkeys(key for settings in by_name.values() for key in settings):
        if key in used or key == "constellation" or arguments[key] == defaults[key]:
            continue
        if isinstance(given, Part):
            raise InputError(f"{key} is a setting of a named {role} part; give it to {type(given).__name__}")
        if not isinstance(arguments[key], list):  # a prior that no part has does no harm
            owners = " or ".join(f"{role}={name}" for name, settings in by_name.items() if key in settings)
            raise InputError(f"{key} needs {'a chain, and this slab has none' if absent else owners}")


def _require_part(role: str, given: Any) -> None:
    if isinstance(given, str):
        require_choice(role, given, NAMED[role])
    elif not isinstance(given, ROLES[role]) and (role, given) != ("last", None):
        raise InputError(
            f"{role} must be one of {', '.join(NAMED[role])}, or an instance of "
            f"unrolled.parts.{ROLES[role].__name__}; got {given!r}"
        )


def _constellation(given: Any, slab: Any) -> Constellation:
    of_slab = getattr(slab, "constellation", None)
    wanted = (of_slab or Constellation.of("bpsk")) if given is None else Constellation.of(given)
    if of_slab not in (None, wanted):
        raise InputError(f"the slab is built on {of_slab.spec}, but the constellation is {wanted.spec}")
    return wanted


def choose_parts(
    arguments: Mapping[str, Any], defaults: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each role's part, and the arguments as plain values, with a user's part as `<its class>`."""
    for role in ROLES:
        _require_part(role, arguments[role])
    constellation = _constellation(arguments["constellation"], arguments["slab"])
    record = {**arguments, "constellation": constellation.spec}
    parts: dict[str, Any] = {}
    for role in ROLES:
        part, absent = arguments[role], role == "chain" and not parts["slab"].has_silence
        if absent and not isinstance(part, str):
            raise InputError(f"{type(parts['slab']).__name__} models no silence, so it takes no chain")
        _require_used(role, arguments, defaults, absent)
        if isinstance(part, str):
            part = NAMED[role][part](**_settings_of(NAMED[role][part], record))
        if part is not None:
            record |= part.settings if _is_named(role, part) else {role: f"<{type(part).__name__}>"}
        parts[role] = None if absent else part
    if parts["last"] is not None:
        parts["last"].require_slab(parts["slab"])
    return parts, record


def settings_replaced_by(arguments: Mapping[str, Any]) -> set[str]:
    """The settings of the named parts in whose place these arguments put ready-made ones."""
    roles = (role for role in ROLES if isinstance(arguments.get(role), Part))
    factories = (factory for role in roles for factory in NAMED[role].values())
    return {key for factory in factories for key in inspect.signature(factory).parameters} - {
        "constellation",
        "pooled",
    }


def own_roles(record: Mapping[str, Any]) -> list[str]:
    """The roles that a user's part fills in this record of arguments."""
    return [role for role in ROLES if str(record.get(role)).startswith("<")]


def is_layer_class(given: Any) -> bool:
    kind = getattr(given, "func", given)  # Hydra's _partial_ wraps the class
    return isinstance(kind, type) and issubclass(kind, Layer)


def build_layers(
    count: int, layer: Callable[..., Layer], linear: LinearStage, slab: Slab, chain: Chain | None
) -> Iterator[Layer]:
    if not is_layer_class(layer):
        raise InputError(f"layer must be unrolled.parts.Layer or a subclass, not an instance; got {layer!r}")
    for _ in range(count):
        linear = linear.for_next_layer()
        yield layer(linear, slab, chain)
