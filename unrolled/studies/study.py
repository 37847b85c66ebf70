"""A study: any detectors on the same frames, along one axis."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from unrolled.common.checks import InputError, require_choice, require_count, require_flag, require_number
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
from unrolled.studies.priors import Knowledge, PriorLike, assign, full_label, prior_at, record
from unrolled.studies.results import AXES, Results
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


def _scenario_at(scenario: Link, axis: str, value: Any) -> Link:
    require_number(f"each value of the axis {axis}", value)
    if axis == "layers":
        require_count("layers", value)
        return scenario
    if axis in ("users", "chips") and scenario.own_matrices is not None:
        raise InputError(f"the axis cannot be {axis}: your channels fix it")
    if axis == "active_users":
        require_number("active_users", value, 0, scenario.users, ends="(]")
        if scenario.pattern.is_counted:
            require_count("active_users", value)
        return replace(scenario, p_active=value / scenario.users)
    return replace(scenario, **{axis: value})


def _own_value(scenario: Link, axis: str) -> Any:
    if axis != "active_users":
        return getattr(scenario, axis)
    require_number("p_active, on the axis active_users without values,", scenario.p_active)
    count = round(scenario.users * scenario.active_share(scenario.p_active), 9)
    return int(count) if count == int(count) else count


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
        frames, hides_gains = settings["max_frames"], settings.get("estimate_gains", False)
        return as_method(cut, link, frames, settings["estimate_noise"], prior, hides_gains)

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
    target_errors: int | None = 200,
    max_frames: int = 100_000,
    seed: int = 0,
    estimate_noise: bool = False,
    estimate_gains: bool = False,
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
            `FadingScenario`.
        axis: "snr_db", "p_active", "active_users", "layers", "users", "chips", "slots" or "antennas".
        values: Where on the axis to measure; by default at the scenario's own value.
        target_errors: A point ends once every detector has made this many symbol errors. None never does.
        max_frames: A point ends after this many frames at the latest.
        seed: Picks the frames. No seed gives training or validation frames.
        estimate_noise: Give the detectors None for noise_var.
        estimate_gains: On a `FadingScenario`, withhold the users' gains from the receivers.
        prior: For every detector with a chain: a `Prior`, "scenario" for each point's true statistics, or
            "fitted" for those fitted on 1,000 validation frames. Or a mapping from labels to these. A
            detector's label then says what it was told.
        sweeps: Of the Gibbs sampler behind "optimal".
        output: A folder for results.json and results.csv, written after each point. Points that it holds
            already are not run again.
        progress: Show a progress bar.
    """
    scenario, labelled = scenario or Scenario(), _labelled(detectors)
    budget = Budget(target_errors, max_frames)
    require_choice("axis", axis, AXES)
    require_count("seed", seed, least=0)
    require_count("sweeps", sweeps)
    require_flag("estimate_noise", estimate_noise)
    require_flag("estimate_gains", estimate_gains)
    kind = kind_of(scenario)
    if estimate_gains and "estimate_gains" not in kind.withheld:
        raise InputError("estimate_gains is for unknown channels; here H holds the gains")
    if values is None:
        values = [_own_value(scenario, axis)] if axis != "layers" else range(1, 11)
    numbers = [value.item() if hasattr(value, "item") else value for value in values]
    scenarios = [_scenario_at(scenario, axis, value) for value in numbers]
    if not scenarios:
        raise InputError("values is empty")
    told = assign(prior, labelled, scenario)
    settings = {
        "axis": axis,
        "scenario": {
            **scenario.record(),
            **({} if axis == "layers" else {"p_active" if axis == "active_users" else axis: None}),
        },
        "detectors": fingerprints(labelled, scenario),
        "priors": {label: record(known) for label, known in told.items()},
        "sampler": SAMPLER,
        "seed": int(seed),
        "estimate_noise": estimate_noise,
        "sweeps": int(sweeps),
        **{key: count and int(count) for key, count in asdict(budget).items()},
        **kind_record(kind),
    }
    if "estimate_gains" in kind.withheld:
        settings["estimate_gains"] = estimate_gains
    if scenario.own_matrices is not None:
        settings["channels"] = digest(scenario.own_matrices.matrices)
    for label, given in labelled.items():
        if axis == "layers" and callable(given) and not has_depth(given):
            warnings.warn(f"{label} has no layer_outputs, so it runs the same at every depth", stacklevel=2)
    folder = None if output is None else Path(output)
    results = resume(folder, settings, labelled)

    for value, link in zip(numbers, scenarios, strict=True):
        if any(point.value == value for point in results.points):
            continue
        try:
            results.points += Study(labelled, told, settings).measure(link, value, progress)
        finally:  # a point that is interrupted has run the detectors too
            if folder is not None and results.points:
                results.settings[AFTER_RUNNING] = fingerprints(labelled, scenario)
                results.save(folder)
    return results
