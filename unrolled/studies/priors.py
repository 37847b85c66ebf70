"""Which detector of a study is told what about the users' activity."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch

from unrolled.common.checks import InputError
from unrolled.common.modules import unwrapped
from unrolled.detector.outputs import common_knowledge, takes
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.methods import DetectorLike, resolve
from unrolled.evaluation.monte_carlo import batches
from unrolled.link.base import Link
from unrolled.link.prior import Prior

SCENARIO, FITTED = "scenario", "fitted"
FITTING_FRAMES = 1000

Knowledge = Prior | str
PriorLike = Knowledge | Mapping[str, Any] | None


def takes_prior(detector: Any) -> bool:
    module = unwrapped(detector)
    if isinstance(module, str) or (isinstance(module, UnrolledDetector) and module.layers[0].chain is None):
        return False
    return takes(module, "prior")


def _is_statistics(given: Any) -> bool:
    return isinstance(given, Mapping) and given.keys() <= {"p_active", "p_off"}


def _knowledge(given: Any) -> Knowledge | None:
    given = Prior(**given) if _is_statistics(given) else given
    if not (given is None or isinstance(given, Prior) or given in (SCENARIO, FITTED)):
        raise InputError(f"a prior must be {SCENARIO}, {FITTED}, or p_active and p_off; got {given!r}")
    return given or None


def assign(prior: PriorLike, labelled: Mapping[str, DetectorLike], scenario: Link) -> dict[str, Knowledge]:
    """By label: one prior goes to every detector that takes one, and a mapping to those that it names."""
    if prior is None:
        return {}
    able = [label for label, given in labelled.items() if takes_prior(resolve(given, scenario))]
    wanted = prior if isinstance(prior, Mapping) and not _is_statistics(prior) else dict.fromkeys(able, prior)
    if not able or wanted.keys() - set(able):
        unable = ", ".join(map(str, wanted.keys() - set(able))) or "any of the detectors"
        raise InputError(
            f"a prior cannot be given to {unable}; those with a chain are: {', '.join(able) or 'none'}"
        )
    return {label: known for label, given in wanted.items() if (known := _knowledge(given))}


def record(known: Knowledge) -> Any:
    """As plain values."""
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
    known: Knowledge | None, detector: Any, link: Link, seed: int, estimate_noise: bool
) -> Prior | None:
    """What a detector is told on this link. A prior is fitted on validation frames, never on the test's."""
    if not isinstance(known, str):
        return known
    if known == SCENARIO:
        return Prior.of(link)
    drawn = list(batches(link, FITTING_FRAMES, seed, "validation"))
    y, is_told = (
        torch.cat([batch.y for batch in drawn]),
        not estimate_noise and drawn[0].noise_var is not None,
    )
    matrices = [batch[1] for batch in drawn]  # H, or the codes
    h = matrices[0] if len(matrices[0]) < len(drawn[0].y) else torch.cat(matrices)
    noise_var = torch.cat([batch.noise_var for batch in drawn]) if is_told else None
    return Prior.fit(detector, y, h, noise_var, **common_knowledge(detector, link.common_knowledge))
