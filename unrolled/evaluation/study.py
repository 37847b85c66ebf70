"""A study: any detectors on the same frames, along one axis."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from types import EllipsisType
from typing import Any

from unrolled.common.checks import InputError, require_flag
from unrolled.common.devices import DeviceLike, placed
from unrolled.common.memory import explaining_memory
from unrolled.common.storage import as_path, locked
from unrolled.evaluation.auto import run_of, with_all_choices
from unrolled.evaluation.axis import (
    LINK,
    RECORDED,
    links_along,
    named_links,
    setting_behind,
    usual_resolution,
)
from unrolled.evaluation.limits import halfway
from unrolled.evaluation.measuring import Study
from unrolled.evaluation.noises import NoiseLike
from unrolled.evaluation.options import Options
from unrolled.evaluation.planning import (
    AFTER_RUNNING,
    Detectors,
    plan_study,
    settings_of,
    warn_of_unsuited_detectors,
)
from unrolled.evaluation.prediction.in_studies import with_predictions
from unrolled.evaluation.priors import PriorLike
from unrolled.evaluation.results import Results
from unrolled.evaluation.resuming import after_running, resume
from unrolled.kernels.audit import shared_audits
from unrolled.kinds.metric import Metric
from unrolled.link.base import Link
from unrolled.link.simulation.idle import warn_of_idle_settings
from unrolled.link.simulation.scenario import Scenario


class UnmetRequest(UserWarning):
    """One of a study's `warnings()`, which matters even to a program that does not ask for them."""


def evaluate(
    detectors: Detectors,
    scenario: Link | Mapping[Any, Link] | None = None,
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
    noise: NoiseLike = None,
    feedback: bool | str = False,
    metrics: Sequence[Metric] | None = None,
    metric: str | Metric | None = None,
    false_alarm_rate: float | None = None,
    target: float | None = None,
    resolution: float | None = None,
    sweeps: int = 100,
    predict: bool = False,
    output: str | os.PathLike[str] | None = None,
    progress: bool = True,
    device: DeviceLike = None,
) -> Results:
    """Measure the error rates of several detectors on the same test frames, along one axis.

    Args:
        detectors: A list, or a mapping from labels, of names, checkpoint paths, bounds ("oracle-lmmse",
            "genie", "optimal"), "kbest", or callables. "auto" is what `recommend` names for each point.
            A callable takes y [F, N, J], h [F or 1, N, K] and noise_var [F], and returns a `Detection` or an
            estimate of B, [F, K, J].
        scenario: The link; by default the paper's. A `FrameSet` has no axis but "layers". A mapping from
            names or numbers to links makes those the axis, so that several settings change together.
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
        noise: For every detector that takes a likelihood: "scenario" for the link's own noise, or an `Adc`, a
            `MixtureNoise` or your own. Or a mapping from labels to these. The labels then say so too.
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
        predict: Add what `state_evolution` predicts for each point, which figures draw as a dotted line.
        output: A folder for results.json and results.csv, written after each point. Points that it holds
            already are kept, if a few of their frames still give the same results.
        progress: Show a progress bar.
        device: Where the detectors run, such as "cuda". By default a module runs where its parameters are,
            and all else on the CPU. The frames are always drawn there, and bounds are found there.

    Returns:
        The `Results`, which print, draw and compare themselves.

    Example:
        >>> import unrolled
        >>> results = unrolled.evaluate(["auto", "paper"], values=[0, 3], max_frames=20, progress=False)
        >>> [(point.detector, point.value) for point in results.points]
        [('auto (list-bpsk)', 0), ('paper', 0), ('auto (list-bpsk)', 3), ('paper', 3)]
    """
    require_flag("predict", predict)
    link, axis, links = _axis_of(scenario, axis, values)
    whole_links = list(links.values()) if axis == LINK else [link]
    options = Options.for_links(locals(), whole_links)
    if target is not None and axis == LINK:
        raise InputError("a search for the target needs a setting as its axis, and not whole links")
    if target is not None and len(links) < 2:
        raise InputError("a search for the target needs at least two values, one on each side of it")
    study = plan_study(detectors, link, prior, options, noise)
    settings, folder = settings_of(study, links), None if output is None else as_path(output)
    warn_of_idle_settings(links.values(), setting_behind(axis))

    on_device = placed(study.resolved.values(), options.device)
    with locked(folder), explaining_memory("This study"), on_device, shared_audits():
        warn_of_unsuited_detectors(study, whole_links)
        results = resume(folder, settings, study, links)
        for value, link_at_value, names in _missing_points(study, results, links):
            try:
                measured = study.points(link_at_value, value, names)  # draw, detect and count
                results.points = with_all_choices([*results.points, *measured])
            finally:  # a point that is interrupted has run the detectors too
                _store(results, study, folder)
            if not any(point.value == value for point in results.points):
                raise InputError(f"none of the detectors was trained for {value} layers")
        if predict:
            results.points = with_predictions(results.points, study, links)
            _store(results, study, folder)
        if folder is not None:  # a full disk may have left the tables behind results.json
            results._save_tables(folder)
    results._source = study
    for text in results.unmet_requests():
        warnings.warn(text, UnmetRequest, stacklevel=2)
    return results


def _axis_of(scenario: Any, axis: str, values: Iterable[Any] | None) -> tuple[Link, str, dict[Any, Link]]:
    """The study's first link, its axis, and the link at each value."""
    if isinstance(scenario, Mapping):
        if axis not in ("snr_db", LINK) or values is not None:
            raise InputError("with a mapping of links, those are the axis: leave out axis and values")
        links = named_links(scenario)
        return next(iter(links.values())), LINK, links
    if not isinstance(scenario, Link | None):
        hint = "Put recorded frames in an unrolled.FrameSet"
        raise InputError(
            f"scenario must be a Scenario or a FadingScenario, got {type(scenario).__name__}. {hint}"
        )
    link = (Scenario() if scenario is None else scenario).whole()
    if link.is_recorded and axis == "snr_db" and values is None:
        axis = RECORDED
    return link, axis, links_along(link, axis, values)


def _missing_points(
    study: Study, results: Results, links: Mapping[float, Link]
) -> Iterator[tuple[float, Link, set[str]]]:
    """Each value that is still to be measured, its link, and the detectors that it lacks."""
    at_the_values = ((value, link, study.runs(link)) for value, link in links.items())
    for value, link, names in chain(at_the_values, _points_of_a_search(study, results, list(links))):
        done = {run_of(point) for point in results.points if point.value == value}
        if missing := set(names) - done:
            yield value, link, missing


def _points_of_a_search(
    study: Study, results: Results, values: list[float]
) -> Iterator[tuple[float, Link, list[str]]]:
    """The points that halve the gap around each detector's crossing of the target, as the results grow."""
    if study.options.target is None:
        return
    axis = study.options.axis
    step = study.options.resolution or usual_resolution(axis, values)
    for place in range(len(results.curves())):
        tried = set()
        while (middle := halfway(limit := results.limits()[place], step)) is not None and middle not in tried:
            tried.add(middle)
            run = run_of(results.curves()[limit.detector][0])
            yield middle, links_along(study.scenario, axis, [middle])[middle], [run]


def _store(results: Results, study: Study, folder: Path | None) -> None:
    if folder is not None and results.points:
        results.settings[AFTER_RUNNING] = after_running(study)
        results.save(folder)
