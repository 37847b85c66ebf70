"""All that exists only so that the programs and files of earlier releases keep working.

A reader of the library's algorithms can skip this module.
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar

from unrolled.common.modules import Wrapper

T = TypeVar("T")

# Programs

FORMER_HOOKS = {
    "with_prior": "told",
    "start_with_llrs": "told",
    "with_llrs": "advised",
    "alternative_llrs": "second_guess",
}


def _through(former_name: str, hook: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(hook)
    def call(part: Any, *arguments: Any, **options: Any) -> Any:
        return getattr(part, former_name)(*arguments, **options)

    return call


def keep_former_hooks(part_class: type) -> None:
    """Give one of our parts its hooks under their former names too, and route each call through those.

    A user may then override either name. A user's class stays untouched, since stored runs hold its digest.
    """
    for name, former_name in FORMER_HOOKS.items():
        if hook := vars(part_class).get(name):
            setattr(part_class, former_name, hook)
            setattr(part_class, name, _through(former_name, hook))


def overrides_hook(part: Any, base: type, name: str) -> bool:
    """Whether a part has another hook of this name than its base class, under either of the hook's names."""
    return any(getattr(type(part), alias) is not getattr(base, alias) for alias in (name, FORMER_HOOKS[name]))


def with_former_fields(observation_class: T) -> T:
    """Let the observation of a known channel answer for the receivers' fields, which it once had."""
    unset = {"antennas": 0, "noise_is_floor": False, "least_noise": 0.0}
    for name, value in (unset | dict.fromkeys(("unit", "gains", "grid", "by_slot"))).items():
        setattr(observation_class, name, value)
    return observation_class


# Users were told to copy the network's file, which imports from two of these.
MOVED_MODULES = {
    "detector.receiver": "receiver.stack",
    **{f"detector.slabs.{name}": f"receiver.slabs.{name}" for name in ("joint", "maps", "network", "pilot")},
}


def keep_moved_modules() -> None:
    """Let the receivers' modules be imported from where they were."""
    for former, present in MOVED_MODULES.items():
        sys.modules[f"unrolled.{former}"] = sys.modules[f"unrolled.{present}"]


# Digests

BY_SETTINGS = "s"  # begins a digest that knows one of our objects by its settings. No other begins so
ONCE_ABSENT = ("damping_power", "layer_bias")  # of an EP stage, which had no such attributes while unused


def as_once_hashed(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a user's subclass of one of our modules, as stored digests have them."""
    settings = attributes.get("settings")
    is_a_stage = isinstance(settings, dict) and "linear" in settings
    absent = [name for name in ONCE_ABSENT if is_a_stage and attributes.get(name) is None]
    return {name: value for name, value in attributes.items() if name not in absent}


def without_edit(fingerprint: str) -> str:
    """A fingerprint without the mark of edited code, which followed it up to version 6 of the results."""
    return fingerprint.partition("+edited-")[0]


def may_be_same(first: str, second: str) -> bool:
    """Whether two digests, or two fingerprints that end in one, may be of the same thing.

    Earlier releases hashed our objects' private attributes too. Against their digests only a replay can tell.
    """
    name, _, digest = without_edit(first).rpartition("-")
    other_name, _, other_digest = without_edit(second).rpartition("-")
    are_digests = len(digest) == len(other_digest) == 16
    are_of_two_methods = digest.startswith(BY_SETTINGS) != other_digest.startswith(BY_SETTINGS)
    return name == other_name and (digest == other_digest or (are_digests and are_of_two_methods))


# Studies

VERSION_1_SETTINGS = {"priors": {}, "sampler": 1}  # which that version of the results did not store
UNREAD_SETTINGS = ("corrections",)  # of versions 5 and 6


def passes_as_version_1(
    stored: str, detector: Any, stack_class: type, fingerprint: Callable[..., str]
) -> bool:
    """Whether a detector has the fingerprint that version 1 of the results stored, where that proves enough.

    That version could not tell accelerated detectors apart, and ran the built-in parts in a changed stack.
    """
    is_unsound = isinstance(detector, Wrapper) or type(detector) is stack_class
    return callable(detector) and not is_unsound and stored == fingerprint(detector)


def count_seen_of_whole_set(trained: Mapping[str, Any], link: Any) -> int:
    """How many of a link's test frames a detector was trained on, if its record knows only the whole set."""
    then = trained.get("scenario", {}).get("recorded")
    now = link.is_recorded and link.record()["recorded"]
    if not then or not now or then["digest"] != now["digest"]:
        return 0
    (first_trained, trained_end), (first_tested, tested_end) = then["trained_on"], now["frames"]
    return len(range(max(first_trained, first_tested), min(trained_end, tested_end)))


def with_tested_noise(points: list[Any], link: Any) -> list[Any]:
    """Points of recorded frames with the σ² of the frames that they ran. They once stated the whole set's."""
    if not link.is_recorded:
        return points
    return [replace(point, noise_var=link.tested_noise_var(point.frames)) for point in points]


# Training runs. A run keeps the rules under which it began, so that it ends as if it had never stopped.

IGNORES_LEARN = 1  # with `start_from`, everything is learned, whatever `learn` says
SHARES_RATES = 2  # a module that the layers share takes the rate of the stage around it, not its own
CHAINS_AS_PRIORS = 3  # up to this one, a chain of the user's takes the rate of the priors
CURRENT_REVISION = 4

REVISION_NOTES = {
    IGNORES_LEARN: "this run began when start_from ignored learn, so it goes on learning everything",
    SHARES_RATES: "this run began when the correction took optimizer.damping_rate, so it goes on doing so",
    CHAINS_AS_PRIORS: "this run began when your chain took optimizer.prior_rate, so it goes on doing so",
}


def rate_setting_of(module: Any, chain_class: type, revision: int) -> str | None:
    """The setting that gives a module its learning rate in a run of this revision."""
    classes = type(module).__mro__
    owner = next((holder for holder in (module, *classes) if "rate_setting" in vars(holder)), None)
    if owner is chain_class and revision <= CHAINS_AS_PRIORS:
        return "prior_rate"
    return getattr(module, "rate_setting", None)


def revision_of(saved: Mapping[str, Any] | None) -> int:
    """The revision of the run in a checkpoint's record. None is a new run."""
    if saved is None:
        return CURRENT_REVISION
    training = saved["training"]
    return training.get("revision", SHARES_RATES if "identity" in training else IGNORES_LEARN)


def identity_of(training: Mapping[str, Any], weights: Mapping[str, Any]) -> Mapping[str, Any]:
    """A run's identity. The first release recorded none, so it is what the other records imply."""
    trainer = training.get("config", {}).get("trainer", {})
    devices = trainer.get("devices", 1)
    ranks = (
        {"ranks": devices * trainer.get("num_nodes", 1)} if isinstance(devices, int) and devices > 0 else {}
    )
    return training.get("identity") or {**ranks, "learned": list(weights)}


def as_it_ran(config: Mapping[str, Any], revision: int) -> Mapping[str, Any]:
    """A run's config with the rate that the correction really had, as the shipped recipes state it."""
    if revision != SHARES_RATES:
        return config
    optimizer = config["optimizer"]
    return {**config, "optimizer": {**optimizer, "correction_rate": optimizer["damping_rate"]}}


def stored_ratio(row: Mapping[str, Any], baseline: str) -> list[float | None]:
    """The trained detector's errors over a baseline's in a row of comparison.json, and that ratio's interval.

    The first releases stored neither.
    """
    if baseline in row.get("ratios", {}):
        return list(row["ratios"][baseline])
    errors = row[baseline]["errors"]
    return [row["trained"]["errors"] / errors if errors else None, None, None]
