"""All that exists only so that the programs and files of earlier releases keep working.

A reader of the library's algorithms can skip this module.
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar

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

ONCE_ABSENT = ("damping_power", "layer_bias")  # of an EP stage, which had no such attributes while unused


def as_once_hashed(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a user's subclass of one of our modules, as stored digests have them."""
    settings = attributes.get("settings")
    is_a_stage = isinstance(settings, dict) and "linear" in settings
    absent = [name for name in ONCE_ABSENT if is_a_stage and attributes.get(name) is None]
    return {name: value for name, value in attributes.items() if name not in absent}


# Studies


def with_tested_noise(points: list[Any], link: Any) -> list[Any]:
    """Points of recorded frames with the σ² of the frames that they ran. They once stated the whole set's."""
    if not link.is_recorded:
        return points
    return [replace(point, noise_var=link.tested_noise_var(point.frames)) for point in points]


# Training runs


def stored_ratio(row: Mapping[str, Any], baseline: str) -> list[float | None]:
    """The trained detector's errors over a baseline's in a row of comparison.json, and that ratio's interval.

    The first releases stored neither.
    """
    if baseline in row.get("ratios", {}):
        return list(row["ratios"][baseline])
    errors = row[baseline]["errors"]
    return [row["trained"]["errors"] / errors if errors else None, None, None]
