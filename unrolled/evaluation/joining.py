"""Several studies as one. They must be of one link, and no curve may mix two versions of the code."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import Any

from unrolled.common.checks import InputError, same_setting
from unrolled.common.console import shown
from unrolled.earlier import may_be_same
from unrolled.evaluation.auto import run_of, with_all_choices
from unrolled.evaluation.axis import LINK_KEYS, LINKS, PROBES, joined_links, require_effect
from unrolled.evaluation.measuring import Study
from unrolled.evaluation.methods import resolve
from unrolled.evaluation.noises import NOISES, noise_record
from unrolled.evaluation.options import STORED, Options, with_defaults
from unrolled.evaluation.planning import fingerprints
from unrolled.evaluation.points import OWN_METRICS, SAMPLER, UNAFFECTED, Measurements, Point
from unrolled.evaluation.replay import Move, are_apart, has_other_frames, replay
from unrolled.kernels.audit import shared_audits
from unrolled.kinds.registry import stored_kind
from unrolled.link.base import Link
from unrolled.link.prior import Prior
from unrolled.saving.catalogue import is_fingerprint_of
from unrolled.saving.names import AUTO, ENTRIES

SAME_STUDY = ("scenario", "channels", *(name for name, role in STORED.items() if not role.joins))


def _joined_settings(studies: Sequence[Measurements]) -> dict[str, Any]:
    first = studies[0].settings
    whole = {**first, "detectors": dict(first["detectors"])}
    for settings in (study.settings for study in studies[1:]):
        ours, theirs = with_defaults(first), with_defaults(settings)
        different = [key for key in SAME_STUDY if not same_setting(ours.get(key), theirs.get(key))]
        if not may_be_same(first.get("ingredients", ""), settings.get("ingredients", "")):
            different.append("ingredients")
        if LINKS in first:  # whole links are compared name by name
            different = [key for key in different if key not in LINK_KEYS]
        if different:
            raise InputError(f"these results differ in their {different[0]}, so they cannot share a figure")
        whole |= joined_links(whole, settings)
        for label, fingerprint in settings["detectors"].items():
            if not may_be_same(whole["detectors"].setdefault(label, fingerprint), fingerprint):
                raise InputError(f"these results have different detectors called {label!r}")
        for flag, labels in settings.get(UNAFFECTED, {}).items():
            others = whole.get(UNAFFECTED, {})
            whole[UNAFFECTED] = others | {flag: list(dict.fromkeys([*others.get(flag, []), *labels]))}
        for name, metric in settings.get(OWN_METRICS, {}).items():
            if not may_be_same(whole.get(OWN_METRICS, {}).get(name, metric)["digest"], metric["digest"]):
                raise InputError(f"these results have different metrics called {name!r}")
        if PROBES in settings:
            whole[PROBES] = whole.get(PROBES, {}) | settings[PROBES]
    require_effect(first["axis"], whole.get(PROBES, {}))
    samplers = [study.settings.get("sampler", 1) for study in studies if study.sampler_starts()]
    return whole | {"sampler": min(samplers, default=SAMPLER)}


def merged(studies: Sequence[Measurements]) -> tuple[dict[str, Any], list[Point]]:
    """The settings and the points of studies on one link. Where a point is in two, the longer counts."""
    if not studies:
        raise InputError("there are no results to join")
    points: dict[tuple[str, float], Point] = {}
    for point in (point for study in studies for point in study.points):
        if point.frames > points.setdefault((run_of(point), point.value), point).frames:
            points[run_of(point), point.value] = point
    return _joined_settings(studies), with_all_choices(list(points.values()))


def _built_in_link(settings: Mapping[str, Any]) -> Link | None:
    """A study's link from its record, if that says all about it."""
    if settings.keys() & {"ingredients", "channels", "kind"} or "recorded" in settings["scenario"]:
        return None
    given = {name: value for name, value in settings["scenario"].items() if value is not None}
    try:
        return stored_kind(settings).link(**given)
    except InputError:  # the default of the setting that the study varied does not suit the others
        return None


def _runnable(results: Measurements, sources: Sequence[Study]) -> Study | None:
    """As much of a study as can run now: with the objects of the `sources`, or else by built-in names."""
    settings = results.settings
    if (link := sources[0].scenario if sources else _built_in_link(settings)) is None:
        return None
    stored = settings["detectors"]
    labelled: dict[str, Any] = {
        label: label
        for label in stored
        if label in ENTRIES and is_fingerprint_of(label, stored[label], link.modulation)
    }
    labelled |= {label: AUTO for label in stored if stored[label] == AUTO}
    for source in sources:
        now = fingerprints(source.labelled, source.resolved)
        labelled |= {
            label: source.labelled[label] for label in now if may_be_same(stored.get(label, ""), now[label])
        }
    priors = {
        label: known if isinstance(known, str) else Prior(**known)
        for label, known in settings.get("priors", {}).items()
    }
    options = Options(**{name: settings[name] for name in STORED if name in settings and name != "metric"})
    resolved = {label: resolve(given, link) for label, given in labelled.items()}
    noises = {
        label: told
        for source in sources
        for label, told in source.noises.items()
        if noise_record(told) == settings.get(NOISES, {}).get(label)
    }
    return Study(labelled, resolved, priors, link, options, dict.fromkeys(labelled, ""), {}, noises)


def _vintage(study: Measurements) -> tuple[bool, bool]:
    """Whether all its points have a witness, and whether they have blocks."""
    return all(point.witness for point in study.points), all(point.blocks for point in study.points)


def _needs_replay(first: Measurements, second: Measurements) -> bool:
    """Two that an earlier release stored are taken to be of that one release, as they always were."""
    if not (first.points and second.points):
        return False
    if not (_vintage(first)[0] and _vintage(second)[0]):
        return _vintage(first) != _vintage(second)
    shares_a_value = {point.value for point in first.points} & {point.value for point in second.points}
    return not shares_a_value or bool(set(map(run_of, first.points)) & set(map(run_of, second.points)))


def _stored_conflicts(first: Measurements, second: Measurements) -> Iterator[str]:
    """Say how two studies' records differ at the values of the axis that both hold."""
    for ours, theirs in product(first.points, second.points):
        where = f"at {first.axis}={shown(ours.value)}"
        if ours.value == theirs.value and has_other_frames(ours, theirs):
            yield f"their link drew other frames {where}"
        elif (ours.value, ours.detector) == (theirs.value, theirs.detector) and are_apart(
            ours.ser, theirs.ser
        ):
            rates = f"{ours.ser.estimate:.3g} and {theirs.ser.estimate:.3g}"
            yield f"{ours.detector} has the error rates {rates} {where}"


def _replayed_conflicts(
    moves: Mapping[str, Move | None], others: Mapping[str, Move | None], has_witness: bool
) -> Iterator[str]:
    """One study's moves that the other does not share.

    A detector that only this study has may have moved: that is how an edit is compared with the original.
    But without a witness, nothing shows that it was the detector that moved, and not the link.
    """
    is_other_on_todays_link = bool(others) and not any(
        move and move.is_of_the_link for move in others.values()
    )
    for name, move in moves.items():
        if move is None or not is_other_on_todays_link or others.get(name):
            continue
        if name in others or move.is_of_the_link or not has_witness:
            yield f"in only one of them, {move.words}"


def conflict(studies: Sequence[Measurements], sources: Sequence[Study]) -> str | None:
    """Say how the code that measured these studies differed, if it did.

    Args:
        studies: With settings that `merged` accepts.
        sources: The links and detectors of those that this process has measured.
    """
    replayed: dict[int, dict[str, Move | None]] = {}

    def moves(place: int) -> dict[str, Move | None]:
        if place not in replayed:
            study = _runnable(studies[place], sources)
            links = {name: _built_in_link(record) for name, record in studies[place].links.items()}
            known = {name: link for name, link in links.items() if link is not None}
            replayed[place] = (
                replay(study, studies[place].points, known, is_brief=True) if study and study.labelled else {}
            )
        return replayed[place]

    with shared_audits():
        for one, other in combinations(range(len(studies)), 2):
            found = list(_stored_conflicts(studies[one], studies[other]))
            if _needs_replay(studies[one], studies[other]):
                for first, second in ((one, other), (other, one)):
                    found[:0] = _replayed_conflicts(moves(first), moves(second), _vintage(studies[first])[0])
            if found:
                return found[0]
    return None
