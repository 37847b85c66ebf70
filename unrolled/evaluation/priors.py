"""Which detector of a study is given what about the users' activity."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from unrolled.adapter import Adapter
from unrolled.common.checks import InputError
from unrolled.common.devices import device_for, moved
from unrolled.evaluation.methods import DetectorLike, resolve
from unrolled.evaluation.monte_carlo import batches
from unrolled.evaluation.options import Options
from unrolled.link.base import Link
from unrolled.link.frames import joined
from unrolled.link.prior import Prior
from unrolled.link.side_information import SideInformation

SCENARIO, FITTED = "scenario", "fitted"
FITTING_FRAMES = 1000

Knowledge = Prior | str
PriorLike = Knowledge | Mapping[str, Any] | None


def _is_statistics(given: Any) -> bool:
    return isinstance(given, Mapping) and given.keys() <= {"p_active", "p_off"}


def _knowledge(given: Any) -> Knowledge | None:
    given = Prior(**given) if _is_statistics(given) else given
    if not (given is None or isinstance(given, Prior) or given in (SCENARIO, FITTED)):
        raise InputError(f"a prior must be {SCENARIO}, {FITTED}, or p_active and p_off; got {given!r}")
    return given or None


def assign(prior: PriorLike, labelled: Mapping[str, DetectorLike], scenario: Link) -> dict[str, Knowledge]:
    """The prior of each label.

    One prior goes to every detector that takes one, and a mapping to those that it names.
    """
    if prior is None:
        return {}
    able = [label for label, given in labelled.items() if Adapter(resolve(given, scenario)).uses("prior")]
    wanted = prior if isinstance(prior, Mapping) and not _is_statistics(prior) else dict.fromkeys(able, prior)
    if not able and not wanted and scenario.activity_statistics[0] == 1:
        return {}  # the baselines are told that all are active, which is all that a prior could say
    if not able or wanted.keys() - set(able):
        unable = ", ".join(map(str, wanted.keys() - set(able))) or "any of the detectors"
        raise InputError(
            f"a prior cannot be given to {unable}; those with a chain are: {', '.join(able) or 'none'}"
        )
    return {label: known for label, given in wanted.items() if (known := _knowledge(given))}


def record(known: Knowledge) -> Any:
    """The priors as plain values."""
    if isinstance(known, str):
        return known
    return {name: list(share) if isinstance(share, tuple) else share for name, share in asdict(known).items()}


def full_label(label: str, known: Knowledge | None, scenario: Link) -> str:
    """The name in every table, file and figure."""
    if known == SCENARIO:
        names = [
            name
            for name, value in zip(("p_a", "p_off"), scenario.activity_statistics, strict=True)
            if value is not None
        ]
        if not names:
            raise InputError(f"this link's activity statistics are not known: take the prior {FITTED}")
        return f"{label} (told the true {', '.join(names)})"
    if known == FITTED:
        return (
            f"{label} (prior fitted on {int(min(FITTING_FRAMES, scenario.available('validation')))} frames)"
        )
    return f"{label} (told {known})" if known else label


def prior_at(
    known: Knowledge | None, detector: Any, link: Link, options: Options, noise: Any = None
) -> Prior | None:
    """What a detector is given on this link.

    A prior is fitted on validation frames, never on the test's, and without what the study withholds.
    """
    if not isinstance(known, str):
        return known
    if known == SCENARIO:
        return Prior.of(link)
    drawn = joined(list(batches(link, FITTING_FRAMES, options.seed, "validation")))
    arguments = drawn[0], drawn[1], None if options.estimate_noise else drawn.noise_var
    given = SideInformation.of(link.common_knowledge | {"noise": noise})
    side = Adapter(detector).arguments(given.without(*options.withheld))
    return Prior.fit(detector, *moved(arguments, device_for(detector, options.device)), **side)
