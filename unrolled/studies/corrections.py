"""Faults of earlier releases that changed a study's numbers. Points from before and after must not mix."""

from collections.abc import Iterable, Mapping
from typing import Any

from unrolled.common.checks import InputError
from unrolled.detector.adapter import Adapter
from unrolled.evaluation.points import CORRECTIONS
from unrolled.link.base import Link
from unrolled.link.payloads import PILOTS
from unrolled.link.simulation.rebuilding import has_gained_state
from unrolled.studies.axis import links_along
from unrolled.studies.priors import was_fitted_wrongly
from unrolled.studies.results import Results

JOINED_SLOTS = "joined-slots"  # the one fault that was mended after studies began to record these


def _joins_slots(link: Link) -> bool:
    prior = link.common_knowledge.get("channel_prior")
    return link.link_kind == PILOTS and link.slots > 1 and prior is not None and prior.relates_slots


def _has_antenna_gains(link: Link) -> bool:
    """Then its slots stay apart, as they always did."""
    return getattr(link.draw(1), "antenna_gains", None) is not None


def corrections_to(detectors: Iterable[Any], settings: Mapping[str, Any], links: Iterable[Link]) -> list[str]:
    """The names of those that are in a study's detectors."""
    is_given = "estimate_channel_prior" not in settings and any(
        adapter.stack and adapter.uses("channel_prior") for adapter in map(Adapter, detectors)
    )
    return [JOINED_SLOTS] if is_given and any(map(_joins_slots, links)) else []


def corrections_of(settings: Mapping[str, Any], scenario: Link, links: Iterable[Link]) -> dict[str, str]:
    """Those that bear on a study with these settings, each with what the earlier release did."""
    found: dict[str, str] = {}
    for link in links:
        found |= link.corrections
        if was_fitted_wrongly(link, settings):
            found["fitted-prior"] = "it fitted the prior with other codes, or with what the study withholds"
    role, _, setting = settings["axis"].partition(".")
    if setting and has_gained_state(scenario.setting(role)):
        found["piece-state"] = f"its axis reset what the {role} piece was given after it was built"
    if getattr(scenario, "is_split", False) and "mmv-amp" in settings["detectors"].values():
        found["split-activity"] = "it told mmv-amp the activity of the whole set, not of this part"
    return found


def require_corrected(folder: object, stored: Results, settings: Mapping[str, Any], scenario: Link) -> None:
    """Refuse to go on with a study that an earlier release began, if one of its faults bears on it."""
    is_recent = CORRECTIONS in stored.settings
    lacks_joining = JOINED_SLOTS in set(settings[CORRECTIONS]) - set(stored.settings.get(CORRECTIONS, ()))
    if (is_recent and not lacks_joining) or stored.axis != settings["axis"] or not stored.points:
        return
    links = links_along(scenario, stored.axis, {point.value for point in stored.points}).values()
    faults = [] if is_recent else list(corrections_of(settings, scenario, links).values())
    if not is_recent and any(point.threshold in (-15, 15) for point in stored.points):
        faults.append("its thresholds stopped at log odds of ±15, short of the false-alarm rate")
    if lacks_joining and any(_joins_slots(link) and not _has_antenna_gains(link) for link in links):
        faults.append("its receivers for pilots took each slot as new, whatever the channel prior said")
    if faults:
        raise InputError(
            f"{folder} was begun by an earlier release, whose points for this study are wrong: {faults[0]}. "
            "They still open, but are not continued. Choose another output"
        )
