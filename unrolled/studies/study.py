"""A study: any detectors on the same frames, along one axis."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import EllipsisType
from typing import Any

from unrolled.adapter import Adapter
from unrolled.common.checks import InputError
from unrolled.common.devices import DeviceLike, placed
from unrolled.common.memory import explaining_memory
from unrolled.common.modules import unwrapped
from unrolled.common.storage import as_path, locked
from unrolled.evaluation.methods import (
    DetectorLike,
    resolve,
)
from unrolled.evaluation.options import Options
from unrolled.evaluation.points import SAMPLER, UNAFFECTED
from unrolled.kernels.audit import shared_audits
from unrolled.kinds.metric import Metric
from unrolled.kinds.registry import kind_of, kind_record
from unrolled.link.base import Link
from unrolled.link.seen import count_seen
from unrolled.link.simulation.idle import warn_of_idle_settings
from unrolled.link.simulation.scenario import Scenario
from unrolled.saving.digests import digest
from unrolled.saving.names import OPTIMAL, OPTIMAL_COLD
from unrolled.saving.paper import edit_mark
from unrolled.studies.axis import (
    AXES,
    PROBES,
    RECORDED,
    links_along,
    probe,
    require_effect,
    setting_behind,
)
from unrolled.studies.completing import complete
from unrolled.studies.fingerprints import fingerprints, metrics_record
from unrolled.studies.flags import unaffected
from unrolled.studies.measuring import Study
from unrolled.studies.priors import PriorLike, assign, record
from unrolled.studies.results import Results
from unrolled.studies.resuming import resume

Detectors = Mapping[str, DetectorLike] | Iterable[DetectorLike] | DetectorLike


class UnmetRequest(UserWarning):
    """One of a study's `warnings()`, which matters even to a program that does not ask for them."""


def label_of(detector: Any) -> str:
    """In a list: a name or a path as it is, and else the function's or the class's name."""
    return getattr(detector, "__name__", type(detector).__name__) if callable(detector) else str(detector)


def by_label(detectors: Detectors) -> dict[str, DetectorLike]:
    if isinstance(detectors, Mapping):
        labelled = {str(label): detector for label, detector in detectors.items()}
    else:
        labelled = {}
        is_list = (
            isinstance(detectors, Iterable) and not isinstance(detectors, str) and not callable(detectors)
        )
        for detector in detectors if is_list else [detectors]:  # type: ignore[union-attr]
            if (label := label_of(detector)) in labelled:
                raise InputError(
                    f"two detectors are called {label!r}; give a mapping from labels to detectors, "
                    "as in {first: ..., second: ...}"
                )
            labelled[label] = detector
    if not labelled:
        raise InputError("detectors is empty")
    for label in [label for label, detector in labelled.items() if detector == OPTIMAL]:
        labelled[f"{label}-cold"] = OPTIMAL_COLD
    return labelled


def _warn_of_what_was_trained_on(label: str, detector: Any, link: Link) -> None:
    trained = getattr(unwrapped(detector), "training_record", {})
    if seen := count_seen(trained, link):
        advice = 'Measure it on data.split("test"), or with scenario.split=test'
        warnings.warn(f"{label} was trained or chosen on {seen} of these frames. {advice}", stacklevel=3)
    own = {role: piece.state_dict() for role, piece in link.learnable.items()}
    if trained.get("pieces") and digest(trained["pieces"]) != digest(own):
        advice = "Take link.with_pieces_of(detector), or pieces_from=ITS_PATH"
        roles = " and ".join(trained["pieces"])
        warnings.warn(
            f"{label} was trained together with {roles} that this link lacks. {advice}", stacklevel=3
        )


def _warn_of_other_points(label: str, detector: Any, link: Link) -> None:
    """A name is adapted to the link or refused. A module runs as it is, since a wrong model may be meant."""
    points = Adapter(detector).constellation
    if points and points != link.constellation and kind_of(link).has_symbols:
        warnings.warn(
            f"{label} detects {points.spec}, but the link's modulation is {link.constellation.spec}. "
            "Build it for that one, as with unrolled.load(name, constellation)",
            stacklevel=3,
        )


def _settings(study: Study, links: Mapping[float, Link]) -> dict[str, Any]:
    """All that a study stores beside its points."""
    scenario, options, axis = study.scenario, study.options, study.options.axis
    resolved = study.resolved
    settings = {
        **options.record(kind_of(scenario)),
        "scenario": scenario.record(setting_behind(axis)),
        "detectors": fingerprints(study.labelled, resolved),
        "priors": {label: record(known) for label, known in study.priors.items()},
        "sampler": SAMPLER,
        **kind_record(kind_of(scenario)),
        **metrics_record(options.metrics),
    }
    if scenario.own_matrices is not None:
        settings["channels"] = digest(scenario.own_matrices.matrices)
    settings |= {"ingredients": digest(own)} if (own := scenario.ingredients()) else {}
    settings |= {"caveat": scenario.caveat} if scenario.caveat else {}
    if axis not in (*AXES, RECORDED):
        settings[PROBES] = {
            repr(float(value)): probe(link, resolved.values()) for value, link in links.items()
        }
        require_effect(axis, settings[PROBES])
    settings |= {UNAFFECTED: labels} if (labels := unaffected(resolved, options, scenario)) else {}
    return settings


def evaluate(
    detectors: Detectors,
    scenario: Link | None = None,
    axis: str = "snr_db",
    values: Iterable[float] | None = None,
    *,
    target_errors: int | EllipsisType | None = ...,
    max_frames: int | EllipsisType = ...,
    seed: int = 0,
    estimate_noise: bool = False,
    estimate_gains: bool = False,
    estimate_channel_prior: bool = False,
    estimate_offsets: bool = False,
    prior: PriorLike = None,
    feedback: bool | str = False,
    metrics: Sequence[Metric] | None = None,
    metric: str | Metric | None = None,
    false_alarm_rate: float | None = None,
    target: float | None = None,
    resolution: float | None = None,
    sweeps: int = 100,
    output: str | os.PathLike[str] | None = None,
    progress: bool = True,
    device: DeviceLike = None,
) -> Results:
    """Measure error rates on the same test frames.

    Args:
        detectors: A list, or a mapping from labels, of names, checkpoint paths, bounds ("oracle-lmmse",
            "genie", "optimal"), "kbest", or callables. A callable takes y [F, N, J], h [F or 1, N, K] and
            noise_var [F], and returns a `Detection` or an estimate of B, [F, K, J].
        scenario: The link; by default the paper's. docs/guides/choosing.md has the detectors for a
            `FadingScenario`. A `FrameSet` has no axis but "layers".
        axis: "layers", "active_users", "ebn0_db", any setting of the scenario such as "snr_db", or one of a
            piece such as "channel.k_factor".
        values: Where on the axis to measure; by default at the scenario's own value.
        target_errors: A point ends once every detector has made this many errors in `metric`: by default
            200. None never does, and that is the default on a `FrameSet`.
        max_frames: A point ends after this many frames at the latest: by default 100,000, or a whole set.
        seed: Picks the frames. No seed gives training or validation frames.
        estimate_noise: Give the detectors None for noise_var.
        estimate_gains: On a `FadingScenario`, withhold the users' gains from the receivers.
        estimate_channel_prior: Withhold the link's `ChannelPrior` from the ofdm receivers.
        estimate_offsets: Let them estimate each user's timing and frequency offset.
        prior: For every detector with a chain: a `Prior`, "scenario" for each point's true statistics, or
            "fitted" for those fitted on 1,000 validation frames. Or a mapping from labels to these. A
            detector's label then says what it was given.
        feedback: On a link with packets: put the decoder into the loop of every detector that takes one.
            "both" measures each with and without.
        metrics: Your own, each a `Metric`, to measure beside the built-in ones.
        metric: Whose errors end a point: a name, or a `Metric`. By default "ser", and "packet_loss" on a link
            with packets.
        false_alarm_rate: Also measure the missed detections at this rate, with each detector's threshold
            set on validation frames.
        target: Search between the `values` for where each detector's `metric` crosses this rate. The result's
            `limits()` are then the most users, or the least SNR, that meet it.
        resolution: Of that search. By default 1 for whole numbers, 0.1 for dB, and else at most a twentieth
            of the range.
        sweeps: Of the Gibbs sampler behind "optimal".
        output: A folder for results.json and results.csv, written after each point. Points that it holds
            already are kept, if a few of their frames still give the same results.
        progress: Show a progress bar.
        device: Where the detectors run, such as "cuda". By default a module runs where its parameters are,
            and all else on the CPU. The frames are always drawn there, and bounds are found there.
    """
    if not isinstance(scenario, Link | None):
        hint = "Put recorded frames in an unrolled.FrameSet"
        raise InputError(
            f"scenario must be a Scenario or a FadingScenario, got {type(scenario).__name__}. {hint}"
        )
    scenario, labelled = (Scenario() if scenario is None else scenario).whole(), by_label(detectors)
    axis = RECORDED if scenario.is_recorded and axis == "snr_db" and values is None else axis
    options, links = Options.of(locals(), scenario), links_along(scenario, axis, values)
    if target is not None and len(links) < 2:
        raise InputError("a search for the target needs at least two values, one on each side of it")
    folder = None if output is None else as_path(output)
    priors = assign(prior, labelled, scenario)
    resolved = {label: resolve(given, scenario) for label, given in labelled.items()}
    marks = {label: edit_mark(detector) for label, detector in resolved.items()}
    study = Study(labelled, resolved, priors, scenario, options, marks)
    settings = _settings(study, links)

    warn_of_idle_settings(links.values(), setting_behind(axis))
    for label, given in labelled.items():
        _warn_of_what_was_trained_on(label, resolved[label], scenario)
        _warn_of_other_points(label, resolved[label], scenario)
        if axis == "layers" and callable(given) and not Adapter(given).has_depth:
            warnings.warn(f"{label} has no layer_outputs, so it runs the same at every depth", stacklevel=2)

    with (
        locked(folder),
        explaining_memory("This study"),
        placed(resolved.values(), options.device),
        shared_audits(),
    ):
        results = resume(folder, settings, study, links)
        complete(study, results, folder, links)
    results._source = study
    for text in results.unmet_requests():
        warnings.warn(text, UnmetRequest, stacklevel=2)
    return results
