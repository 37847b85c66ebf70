"""Which detector of a study is told what about the noise."""

import warnings
from collections.abc import Mapping
from typing import Any

from unrolled.adapter import Adapter
from unrolled.common.checks import InputError
from unrolled.evaluation.methods import DetectorLike, resolve
from unrolled.evaluation.priors import SCENARIO
from unrolled.link.base import Link
from unrolled.link.simulation.noise import Likelihood, as_likelihood
from unrolled.link.simulation.pieces import describe
from unrolled.saving.names import AUTO

NOISES = "noises"  # in a study's settings, by label, if any detector is told

Told = Likelihood | str
NoiseLike = Told | Mapping[str, Told | None] | None


def told_as(given: Any) -> Told | None:
    if isinstance(given, str) and given != SCENARIO:
        raise InputError(f"noise must be {SCENARIO}, for the link's own, or a likelihood; got {given!r}")
    return given if given == SCENARIO else as_likelihood("noise", given)


def assign_noises(noise: NoiseLike, labelled: Mapping[str, DetectorLike], link: Link) -> dict[str, Told]:
    """The noise that each label is told. One goes to all that take it, and a mapping to those it names."""
    is_asked_for = noise is not None
    if not is_asked_for and link.likelihood is None:
        return {}
    adapters = {label: Adapter(resolve(given, link)) for label, given in labelled.items()}
    able = [label for label in labelled if labelled[label] == AUTO or adapters[label].uses("noise")]
    wanted = noise if isinstance(noise, Mapping) else dict.fromkeys(able, noise if is_asked_for else SCENARIO)
    if (is_asked_for and not able) or wanted.keys() - set(able):
        unable = ", ".join(map(str, wanted.keys() - set(able))) or "any of the detectors"
        raise InputError(
            f"the noise cannot be given to {unable}. The ep, mimo and gamp detectors take it, and the "
            "receivers. Your own needs an argument called noise"
        )
    left_out = [label for label in labelled if label not in able and adapters[label].stack]
    if left_out and not isinstance(noise, Mapping):
        warnings.warn(f"{', '.join(left_out)} can only assume Gaussian noise, and ran so", stacklevel=4)
    return {label: told for label, given in wanted.items() if (told := told_as(given))}


def noise_at(told: Told | None, link: Link) -> Likelihood | None:
    """What a detector is given on this link."""
    if not isinstance(told, str):
        return told
    if link.known_noise is None and "noise" in link.departures:
        raise InputError(
            "this link's noise has no known likelihood. Give the link one as `likelihood`, or give its noise "
            "piece the base parts.Likelihood and a score"
        )
    known: Likelihood | None = link.known_noise
    return known


def noise_record(told: Told) -> str:
    return told if isinstance(told, str) else describe(told)


def noise_label(told: Told | None) -> str:
    """What follows a detector's name."""
    return "" if told is None else f" (told {'the noise' if told == SCENARIO else describe(told)})"
