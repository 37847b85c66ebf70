"""To which of a study's detectors its flags apply. A flag must not be recorded where it did nothing."""

import warnings
from collections.abc import Mapping
from typing import Any

from unrolled.adapter import Adapter
from unrolled.common.checks import InputError
from unrolled.evaluation.options import Options
from unrolled.link.base import Link

GENERAL = ("noise_var", "gains")  # a detector that never takes these does run without them


def unaffected(detectors: Mapping[str, Any], options: Options, link: Link) -> dict[str, list[str]]:
    """By flag: the labels that run just as they would without it."""
    references = [label for label, detector in detectors.items() if isinstance(detector, str)]
    found: dict[str, list[str]] = {}
    for flag, role in options.flags():
        if role.concerns in GENERAL:
            others = references
            if len(others) == len(detectors) and not link.is_recorded:
                warnings.warn(
                    f"{flag} changes nothing: baselines and bounds are given it all the same", stacklevel=4
                )
        else:
            others = [label for label, own in detectors.items() if not Adapter(own).uses(str(role.concerns))]
            if len(others) == len(detectors):
                raise InputError(
                    f"{flag} would change nothing for {', '.join(others)}: it is for the ofdm receivers"
                )
            if others:
                warnings.warn(
                    f"{flag} is for the ofdm receivers, so {', '.join(others)} ran without it", stacklevel=4
                )
        found |= {flag: others} if others else {}
    return found
