"""To which of a study's detectors its flags apply. A flag must not be recorded where it did nothing."""

import warnings
from collections.abc import Mapping
from typing import Any

from unrolled.common.checks import InputError
from unrolled.detector.outputs import takes_offsets, wants_channel_prior
from unrolled.link.base import Link

WITHHOLDING = ("estimate_noise", "estimate_gains")
OFDM_ONLY = {"estimate_channel_prior": wants_channel_prior, "estimate_offsets": takes_offsets}


def unaffected(detectors: Mapping[str, Any], settings: Mapping[str, Any], link: Link) -> dict[str, list[str]]:
    """By flag: the labels that run just as they would without it."""
    references = [label for label, detector in detectors.items() if isinstance(detector, str)]
    found = {flag: references for flag in WITHHOLDING if settings.get(flag) and references}
    for flag in found:
        if len(references) == len(detectors) and not link.is_recorded:
            warnings.warn(f"{flag} changes nothing: baselines and bounds are told all the same", stacklevel=3)
    for flag in (flag for flag in OFDM_ONLY if settings.get(flag)):
        others = [
            label for label, own in detectors.items() if isinstance(own, str) or not OFDM_ONLY[flag](own)
        ]
        if len(others) == len(detectors):
            raise InputError(
                f"{flag} would change nothing for {', '.join(others)}: it is for the ofdm receivers"
            )
        if others:
            found[flag] = others
            warnings.warn(
                f"{flag} is for the ofdm receivers, so {', '.join(others)} ran without it", stacklevel=3
            )
    return found
