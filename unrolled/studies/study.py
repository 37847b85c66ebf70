"""A study: any detectors on the same frames, along one axis."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from types import EllipsisType
from typing import Any, NamedTuple

from unrolled.common.checks import InputError, require_count, require_flag
from unrolled.common.modules import unwrapped
from unrolled.evaluation.methods import (
    DetectorLike,
    as_method,
    cut_to_depth,
    has_depth,
    reference_method,
    resolve,
)
from unrolled.evaluation.monte_carlo import Budget, run_point
from unrolled.evaluation.points import SAMPLER, Point
from unrolled.kinds.base import Method
from unrolled.kinds.known import OPTIMAL, OPTIMAL_COLD
from unrolled.kinds.registry import kind_of, kind_record
from unrolled.link.base import Link
from unrolled.link.scenario import Scenario
from unrolled.saving.digests import digest
from unrolled.studies.axis import RECORDED, links_along, setting_behind
from unrolled.studies.priors import Knowledge, PriorLike, assign, full_label, prior_at, record
from unrolled.studies.results import Results
from unrolled.studies.resuming import AFTER_RUNNING, fingerprints, resume

Detectors = Mapping[str, DetectorLike] | Iterable[DetectorLike] | DetectorLike


def _labelled(detectors: Detectors) -> dict[str, DetectorLike]:
    if isinstance(detectors, Mapping):
        labelled = {str(label): detector for label, detector in detectors.items()}
    else:
        labelled = {}
        is_list = (
            isinstance(detectors, Iterable) and not isinstance(detectors, str) and not callable(detectors)
        )
        for detector in detectors if is_list else [detectors]:  # type: ignore[union-attr]
            name = getattr(detector, "__name__", type(detector).__name__)
            label = name if callable(detector) else str(detector)
            if label in labelled:
                raise InputError(
                    f"two detectors are called {label!r}; give a mapping from labels to detectors"
                )
            labelled[label] = detector
    if not labelled:
        raise InputError("detectors is empty")
    for label in [label for label, detector in labelled.items() if detector == OPTIMAL]:
        labelled[f"{label}-cold"] = OPTIMAL_COLD
    return labelled


def _warn_of_what_was_trained_on(label: str, detector: Any, link: Link, record: Mapping[str, Any]) -> None:
    trained = getattr(unwrapped(detector), "training_record", {})
    then, now = (side.get("recorded", {}) for side in (trained.get("scenario", {}), record))
    if now and then.get("digest") == now["digest"]:
        seen = range(
            max(then["trained_on"][0], now["frames"][0]), min(then["trained_on"][1], now["frames"][1])
        )
        if seen:
            advice = 'Measure it on data.split("test"), or with scenario.split=test'
            warnings.warn(
                f"{label} was trained or chosen on {len(seen)} of these frames. {advice}", stacklevel=3
            )
    own = {role: piece.state_dict() for role, piece in link.learnable.items()}
    if trained.get("pieces") and digest(trained["pieces"]) != digest(own):
        advice = "Take link.with_pieces_of(detector), or pieces_from=ITS_PATH"
        roles = " and ".join(trained["pieces"])
        warnings.warn(
            f"{label} was trained together with {roles} that this link lacks. {advice}", stacklevel=3
        )


class Study(NamedTuple):
    labelled: Mapping[str, DetectorLike]
    told: Mapping[str, Knowledge]
    settings: Mapping[str, Any]

    def method(self, label: str, link: Link, layers: int | None) -> Method | None:
        """None beyond the depth that the detector was trained for."""
        detector, settings = resolve(self.labelled[label], link), self.settings
        if isinstance(detector, str):
            return reference_method(detector, link, settings["max_frames"], settings["sweeps"])
        cut = cut_to_depth(detector, layers, link) if layers is not None and has_depth(detector) else detector
        if cut is None:
            return None
        prior = prior_at(self.told.get(label), detector, link, settings["seed"], settings["estimate_noise"])
        flags = {name: settings.get(name, False) for name in ("estimate_gains", *kind_of(link).options)}
        return as_method(cut, link, settings["max_frames"], settings["estimate_noise"], prior, **flags)

    def measure(self, link: Link, value: float, progress: bool) -> list[Point]:
        """Every detector at one value of the axis."""
        axis, settings = self.settings["axis"], self.settings
        methods = {
            full_label(label, self.told.get(label), link): method
            for label in self.labelled
            if (method := self.method(label, link, int(value) if axis == "layers" else None))
        }
        if not methods:
            raise InputError(f"none of the detectors was trained for {value} layers")
        budget, bar = Budget(settings["target_errors"], settings["max_frames"]), f"{axis}={value:g}"
        tallies = run_point(methods, link, budget, settings["seed"], progress=bar if progress else None)
        return [Point.of(label, value, link.mean_noise_var, tally) for label, tally in tallies.items()]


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
    sweeps: int = 100,
    output: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Results:
    """Measure error rates on the same test frames.

    Args:
        detectors: A list, or a mapping from labels, of names, checkpoint paths, bounds ("oracle-lmmse",
            "genie", "optimal"), "kbest", or callables. A callable takes y [F, N, J], h [F or 1, N, K] and
            noise_var [F], and returns a `Detection` or an estimate of B, [F, K, J].
        scenario: The link; by default the paper's. docs/unknown-channels.md has the detectors for a
            `FadingScenario`. A `FrameSet` has no axis but "layers".
        axis: "layers", "active_users", any setting of the scenario such as "snr_db", or one of a piece such
            as "channel.k_factor".
        values: Where on the axis to measure; by default at the scenario's own value.
        target_errors: A point ends once every detector has made this many symbol errors: by default 200.
            None never does, and that is the default on a `FrameSet`.
        max_frames: A point ends after this many frames at the latest: by default 100,000, or a whole set.
        seed: Picks the frames. No seed gives training or validation frames.
        estimate_noise: Give the detectors None for noise_var.
        estimate_gains: On a `FadingScenario`, withhold the users' gains from the receivers.
        estimate_channel_prior: Withhold the link's `ChannelPrior` from the ofdm receivers.
        estimate_offsets: Let them estimate each user's timing and frequency offset.
        prior: For every detector with a chain: a `Prior`, "scenario" for each point's true statistics, or
            "fitted" for those fitted on 1,000 validation frames. Or a mapping from labels to these. A
            detector's label then says what it was told.
        sweeps: Of the Gibbs sampler behind "optimal".
        output: A folder for results.json and results.csv, written after each point. Points that it holds
            already are not run again.
        progress: Show a progress bar.
    """
    if not isinstance(scenario, Link | None):
        hint = "Put recorded frames in an unrolled.FrameSet"
        raise InputError(
            f"scenario must be a Scenario or a FadingScenario, got {type(scenario).__name__}. {hint}"
        )
    scenario, labelled = (Scenario() if scenario is None else scenario).whole(), _labelled(detectors)
    is_recorded = scenario.is_recorded
    budget = Budget(
        (None if is_recorded else 200) if target_errors is ... else target_errors,
        (int(scenario.available("test")) if is_recorded else 100_000) if max_frames is ... else max_frames,
    )
    axis = RECORDED if is_recorded and axis == "snr_db" and values is None else axis
    if scenario.mean_noise_var is None:
        estimate_noise = True
    require_count("seed", seed, least=0)
    require_count("sweeps", sweeps)
    require_flag("estimate_noise", estimate_noise)
    require_flag("estimate_gains", estimate_gains)
    kind = kind_of(scenario)
    if estimate_gains and "estimate_gains" not in kind.withheld:
        raise InputError("estimate_gains is for unknown channels; here H holds the gains")
    options = {"estimate_channel_prior": estimate_channel_prior, "estimate_offsets": estimate_offsets}
    for name, is_set in options.items():
        require_flag(name, is_set)
        if is_set and name not in kind.options:
            raise InputError(f"{name} is not for {kind.purpose}")
    links = links_along(scenario, axis, values)
    told = assign(prior, labelled, scenario)
    settings = {
        "axis": axis,
        "scenario": scenario.record(setting_behind(axis)),
        "detectors": fingerprints(labelled, scenario),
        "priors": {label: record(known) for label, known in told.items()},
        "sampler": SAMPLER,
        "seed": int(seed),
        "estimate_noise": estimate_noise,
        "sweeps": int(sweeps),
        **{key: count and int(count) for key, count in asdict(budget).items()},
        **kind_record(kind),
        **{name: True for name, is_set in options.items() if is_set},
    }
    if "estimate_gains" in kind.withheld:
        settings["estimate_gains"] = estimate_gains or "gains" in scenario.departures
    if scenario.own_matrices is not None:
        settings["channels"] = digest(scenario.own_matrices.matrices)
    settings |= {"ingredients": digest(own)} if (own := scenario.ingredients()) else {}
    settings |= {"caveat": scenario.caveat} if is_recorded else {}
    for label, given in labelled.items():
        _warn_of_what_was_trained_on(label, resolve(given, scenario), scenario, settings["scenario"])
        if axis == "layers" and callable(given) and not has_depth(given):
            warnings.warn(f"{label} has no layer_outputs, so it runs the same at every depth", stacklevel=2)
    folder = None if output is None else Path(output)
    results = resume(folder, settings, labelled)

    for value, link in links.items():
        if any(point.value == value for point in results.points):
            continue
        try:
            results.points += Study(labelled, told, settings).measure(link, value, progress)
        finally:  # a point that is interrupted has run the detectors too
            if folder is not None and results.points:
                results.settings[AFTER_RUNNING] = fingerprints(labelled, scenario)
                results.save(folder)
    return results
