"""Faults of earlier releases that changed a study's numbers. Points from before and after must not mix."""

from collections.abc import Iterable, Mapping
from typing import Any

from unrolled.common.checks import InputError
from unrolled.evaluation.points import CORRECTIONS
from unrolled.link.base import Link
from unrolled.link.simulation.rebuilding import has_gained_state
from unrolled.studies.axis import links_along
from unrolled.studies.priors import was_fitted_wrongly
from unrolled.studies.results import Results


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
    if CORRECTIONS in stored.settings or stored.axis != settings["axis"] or not stored.points:
        return
    links = links_along(scenario, stored.axis, {point.value for point in stored.points})
    faults = list(corrections_of(settings, scenario, links.values()).values())
    if any(point.threshold in (-15, 15) for point in stored.points):
        faults.append("its thresholds stopped at log odds of ±15, short of the false-alarm rate")
    if faults:
        raise InputError(
            f"{folder} was begun by an earlier release, whose points for this study are wrong: {faults[0]}. "
            "They still open, but are not continued. Choose another output"
        )
