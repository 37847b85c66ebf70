"""A study: any detectors on the same frames, along one axis."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from unrolled.checks import InputError, require_choice, require_count, require_flag, require_number
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.contenders import (
    OPTIMAL,
    OPTIMAL_COLD,
    DetectorLike,
    as_contender,
    bound_contender,
    fingerprint,
    resolve,
)
from unrolled.evaluation.metrics import METRICS
from unrolled.evaluation.monte_carlo import Budget, Contender, run_point
from unrolled.evaluation.results import AXES, Point, Results
from unrolled.link.channels import ChannelSet
from unrolled.link.scenario import Scenario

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
            label = (
                getattr(detector, "__name__", type(detector).__name__)
                if callable(detector)
                else str(detector)
            )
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


def _scenario_at(scenario: Scenario, axis: str, value: Any) -> Scenario:
    require_number(f"each value of the axis {axis}", value)
    if axis == "layers":
        require_count("layers", value)
        return scenario
    if axis in ("users", "chips") and isinstance(scenario.channel, ChannelSet):
        raise InputError(f"the axis cannot be {axis}: your channels fix it")
    return replace(scenario, **{axis: value})


def _contenders(
    labelled: Mapping[str, DetectorLike], scenario: Scenario, layers: int | None, settings: Mapping[str, Any]
) -> dict[str, Contender]:
    contenders = {}
    for label, given in labelled.items():
        detector = resolve(given, scenario)
        if layers is not None and isinstance(detector, UnrolledDetector):
            if layers > detector.config.layers and detector.learns_per_layer:
                continue  # its curve ends at the depth it was trained for
            detector = detector.altered(layers=layers)
        if isinstance(detector, str):
            contenders[label] = bound_contender(
                detector, scenario, settings["max_frames"], settings["sweeps"]
            )
        else:
            contenders[label] = as_contender(
                detector, scenario, settings["max_frames"], settings["estimate_noise"]
            )
    return contenders


def _resume(folder: Path | None, settings: dict[str, Any]) -> Results:
    if folder is None or not (folder / "results.json").exists():
        return Results(settings)
    results = Results.read(folder / "results.json")
    for key, value in results.settings.items():
        if settings.get(key) != value:
            raise InputError(
                f"{folder} holds results with another setting of {key}: {value}. Choose another output"
            )
    return results


def evaluate(
    detectors: Detectors,
    scenario: Scenario | None = None,
    axis: str = "snr_db",
    values: Iterable[float] | None = None,
    *,
    target_errors: int | None = 200,
    max_frames: int = 100_000,
    seed: int = 0,
    estimate_noise: bool = False,
    sweeps: int = 100,
    output: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Results:
    """Measure error rates on the same test frames.

    Args:
        detectors: A list, or a mapping from labels, of names, checkpoint paths, bounds ("oracle-lmmse",
            "genie", "optimal"), "kbest", or callables. A callable takes y [F, N, J], h [F or 1, N, K] and
            noise_var [F], and returns a `Detection` or an estimate of B, [F, K, J].
        scenario: The link; by default the paper's.
        axis: "snr_db", "p_active", "layers", "users", "chips" or "slots".
        values: Where on the axis to measure; by default at the scenario's own value.
        target_errors: A point ends once every detector has made this many symbol errors. None never does.
        max_frames: A point ends after this many frames at the latest.
        seed: Picks the frames. No seed gives training or validation frames.
        estimate_noise: Give the detectors None for noise_var.
        sweeps: Of the Gibbs sampler behind "optimal".
        output: A folder for results.json and results.csv, written after each point. Points that it holds
            already are not run again.
        progress: Show a progress bar.
    """
    scenario, labelled, budget = (
        scenario or Scenario(),
        _labelled(detectors),
        Budget(target_errors, max_frames),
    )
    require_choice("axis", axis, AXES)
    require_count("seed", seed, least=0)
    require_count("sweeps", sweeps)
    require_flag("estimate_noise", estimate_noise)
    if values is None:
        values = [getattr(scenario, axis)] if axis != "layers" else range(1, 11)
    numbers = [value.item() if hasattr(value, "item") else value for value in values]
    scenarios = [_scenario_at(scenario, axis, value) for value in numbers]
    if not scenarios:
        raise InputError("values is empty")
    settings = {
        "axis": axis,
        "scenario": {**scenario.record(), **({} if axis == "layers" else {axis: None})},
        "detectors": {label: fingerprint(resolve(given, scenario)) for label, given in labelled.items()},
        "seed": int(seed),
        "estimate_noise": estimate_noise,
        "sweeps": int(sweeps),
        **{key: count and int(count) for key, count in asdict(budget).items()},
    }
    folder = None if output is None else Path(output)
    results = _resume(folder, settings)

    for value, link in zip(numbers, scenarios, strict=True):
        if any(point.value == value for point in results.points):
            continue
        contenders = _contenders(labelled, link, int(value) if axis == "layers" else None, settings)
        if not contenders:
            raise InputError(f"none of the detectors was trained for {value} layers")
        tallies = run_point(
            contenders, link, budget, seed, progress=f"{axis}={value:g}" if progress else None
        )
        for label, tally in tallies.items():
            rates = {metric: tally.rate(metric) for metric in METRICS}
            results.points.append(
                Point(label, value, link.mean_noise_var, tally.frames, tally.flagged, rates)
            )
        if folder is not None:
            results.save(folder)
    return results
