"""The end of a run: the trained detector against the paper's, on frames that neither has seen."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from unrolled.common.console import printable
from unrolled.common.devices import placed
from unrolled.common.storage import write_text
from unrolled.detector.built_in import is_built_in
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.cautions import divergence_warning
from unrolled.evaluation.methods import as_method
from unrolled.evaluation.metrics import Tally
from unrolled.evaluation.monte_carlo import Budget, run_point
from unrolled.evaluation.points import Point, ratio_of
from unrolled.evaluation.report import print_side_by_side
from unrolled.evaluation.tables import (
    FEW_FRAMES_NOTE,
)
from unrolled.kinds.base import Kind, Method
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link
from unrolled.link.simulation.spans import ends
from unrolled.saving.digests import digest
from unrolled.saving.paper import EDITED
from unrolled.training.data import validation_batches
from unrolled.training.optimizers import LOWER_THE_RATES
from unrolled.training.resuming import describe_links
from unrolled.training.settings import Recipe

FILE_NAME, VERSION = "comparison.json", 1
ANALYTIC = "analytic"
LEARNING = ("learn_", "tie_")  # begin the settings that only say what is learned
FLAGGED_SLACK = 0.01  # of the frames
FEW_FLAGGED = 3  # frames, which may be chance

TestPoints = Mapping[float | None, Sequence[Point]]  # by SNR: the analytic detector, the start, the trained


def tally_by_snr(
    detectors: Mapping[str, nn.Module], recipe: Recipe, stream: str, frames: int, device: torch.device
) -> dict[float | None, dict[str, Tally]]:
    """The detectors' tallies on the same frames of a stream, at each SNR of the closing table."""
    tallies = {}
    with placed(detectors.values(), device):
        for scenario in recipe.tests:
            methods = {run: as_method(detectors[run], scenario, frames, device=device) for run in detectors}
            snr_db = None if scenario.nominal_snr_db is None else ends(scenario.nominal_snr_db)[0]
            label = stream if snr_db is None else f"{stream} at {snr_db:g} dB"
            tallies[snr_db] = run_point(
                cast(dict[str, Method], methods),
                scenario,
                Budget(None, frames),
                recipe.frames_seed,
                stream,
                label,
            )
    return tallies


def measure_tests(detectors: Mapping[str, nn.Module], recipe: Recipe, device: torch.device) -> TestPoints:
    """The detectors' points on the test frames, as a study would measure them."""
    by_snr = tally_by_snr(detectors, recipe, "test", recipe.test_frames, device)
    points = {}
    for link, (snr_db, tallies) in zip(recipe.tests, by_snr.items(), strict=True):
        noise_var = link.tested_noise_var(recipe.test_frames)
        points[snr_db] = [Point.of(run, snr_db or 0, noise_var, tally) for run, tally in tallies.items()]
    return points


def _stored_row(snr_db: float | None, points: Sequence[Point]) -> dict[str, Any]:
    *baselines, trained = points
    ratios = {point.detector: ratio_of(trained, point, "ser") for point in baselines}
    return {
        "snr_db": snr_db,
        "noise_var": trained.noise_var,
        **{point.detector: point.ser._asdict() for point in points},
        "flagged": {point.detector: point.flagged for point in points},
        "few_frames": [point.detector for point in points if point.few_frames],
        "ratios": {run: [found.ratio, found.low, found.high] for run, found in ratios.items()},
    }


def _validation(frames: Any, rows: Iterable[Mapping[str, Tally]]) -> dict[str, Any]:
    """Each detector's errors and total. Runs with the same digest of the `frames` can be ranked."""
    counts: dict[str, np.ndarray] = {}
    for tallies in rows:
        for run, tally in tallies.items():
            rate = tally.rate("ser")
            counts[run] = counts.get(run, 0) + np.array([rate.errors, rate.total])
    return {"frames": digest(frames), "counts": {run: sums.tolist() for run, sums in counts.items()}}


def _validations(
    recipe: Recipe, on_training_links: Mapping[str, Tally], on_tested_links: Iterable[Mapping[str, Tally]]
) -> list[dict[str, Any]]:
    """The errors on the training links and on the tested ones, by which a sweep ranks its runs."""
    batches, data = validation_batches(recipe, as_shown=True), recipe.data
    trained_on = [describe_links(recipe.scenarios), batches.seed, batches.sizes, data.estimate_gains_every]
    tested_on = [describe_links(recipe.tests), batches.seed, data.validation_frames]
    return [_validation(trained_on, [on_training_links]), _validation(tested_on, on_tested_links)]


def write_comparison(
    tests: TestPoints,
    recipe: Recipe,
    validation: Mapping[str, Tally],
    validation_by_snr: Iterable[Mapping[str, Tally]],
    folder: Path,
) -> dict[str, Any]:
    """Write comparison.json, and return what it says."""
    comparison = {
        "version": VERSION,
        "seed": recipe.seed,
        "frames": int(min(recipe.test_frames, recipe.tests[0].available("test"))),
        "overrides": recipe.record.get("overrides", []),
        "validation": validation["trained"].rate("ser")._asdict(),
        "points": [_stored_row(snr_db, points) for snr_db, points in tests.items()],
        "frames_seed": recipe.frames_seed,
        "swept": list(recipe.swept),
        "validations": _validations(recipe, validation, validation_by_snr),
    }
    # In the file its key stays the same for the programs that read it, and one more key says the rest.
    stored = _renamed(comparison, ANALYTIC + EDITED, ANALYTIC)
    if ANALYTIC + EDITED in validation:
        stored["edited"] = [ANALYTIC]
    write_text(folder / FILE_NAME, json.dumps(stored, indent=1))
    return comparison


def _renamed(value: Any, old: str, new: str) -> Any:
    """A comparison, or any part of one, with another name for one of its detectors."""
    if isinstance(value, dict):
        return {_renamed(key, old, new): _renamed(entry, old, new) for key, entry in value.items()}
    if isinstance(value, list):
        return [_renamed(entry, old, new) for entry in value]
    return new if value == old else value


def read_comparison(path: Path) -> dict[str, Any]:
    """A comparison.json, with the detectors under the names that tables and charts give them."""
    comparison = json.loads(path.read_text(encoding="utf-8"))
    for name in comparison.get("edited", []):
        comparison = _renamed(comparison, name, name + EDITED)
    return dict(comparison)


def rival_in_words(analytic: str, kind: Kind) -> str:
    """What the baseline of this name is."""
    return f"your edit of {kind.rival}" if analytic.endswith(EDITED) else kind.rival


def error_rate_name(link: Link) -> str:
    name = kind_of(link).labels["ser"]
    return name[0].upper() + name[1:]


def _is_untrained_form_of(start: nn.Module, analytic: nn.Module) -> bool:
    """Whether a detector is the analytic one, but for values that it may learn and has not yet moved."""

    def steps(stack: Any) -> dict[str, Any]:
        return {key: value for key, value in stack.config.record().items() if not key.startswith(LEARNING)}

    is_alike = is_built_in(start) and is_built_in(analytic) and steps(start) == steps(analytic)
    return is_alike and not any(parameter.any() for parameter in start.parameters())


def print_comparison(tests: TestPoints, link: Link, analytic: nn.Module, at_start: nn.Module) -> None:
    """Print the closing table. A start that is the analytic detector gets no column of its own."""
    first_row = next(iter(tests.values()))
    rival, start, _ = (point.detector for point in first_row)
    is_same = _is_untrained_form_of(at_start, analytic)
    references = [rival] if is_same else [start, rival]
    title = f"{error_rate_name(link)} (errors) on {first_row[0].frames:,} held-out frames a row"
    rows = {
        format_snr(snr_db): [point for point in points if point.detector in (*references, "trained")]
        for snr_db, points in tests.items()
    }
    print_side_by_side(title, "SNR, dB", rows, references)
    depth = f" with {len(analytic.layers)} layers" if isinstance(analytic, UnrolledDetector) else ""
    notes = [f"{rival}: {rival_in_words(rival, kind_of(link))}{depth}, which learns nothing."]
    if is_same:
        notes.append("Your detector began as just that, so the ratio is what training it gained.")
    else:
        notes.append(
            f"{start}: your detector as this run began. So trained/{start} is what training it gained."
        )
    notes.append("The ratios have 95% intervals, paired by frame.")
    if link.learnable:
        notes.append(f"All of them ran with the learned {' and '.join(link.learnable)}.")
    if any(point.few_frames for points in tests.values() for point in points):
        notes.append(FEW_FRAMES_NOTE)
    if link.caveat:
        notes.append(link.caveat)
    print(printable("\n".join(notes)))


def format_snr(snr_db: float | None) -> str:
    return "as it is" if snr_db is None else f"{snr_db:g}"


def training_warnings(
    comparison: Mapping[str, Any], at_start: Tally, at_end: Tally, recipe: Recipe
) -> Iterator[str]:
    """Warnings of harm and of divergence. The tallies, on validation frames, tell harm from a hard link."""
    is_worse = (at_end.over(at_start).low or 0) > 1
    began_to_diverge = at_end.flagged > 2 * at_start.flagged + max(FEW_FLAGGED, FLAGGED_SLACK * at_end.frames)
    if is_worse or began_to_diverge:
        harm = "made the detector worse" if is_worse else "made the detector diverge more often"
        yield (
            f"warning: training {harm}. On the validation frames its errors went from "
            f"{at_start.errors:,} to {at_end.errors:,}, and the frames on which it diverged from "
            f"{at_start.flagged:,} to {at_end.flagged:,}. Train again, and {LOWER_THE_RATES}."
        )
    points = comparison["points"]
    for name in points[0]["flagged"]:
        flagged = sum(point["flagged"][name] for point in points)
        if flagged and name != "untrained" and not (name == "trained" and (is_worse or began_to_diverge)):
            advice = (
                "It is only a baseline."
                if name.startswith(ANALYTIC)
                else recipe.kind.advice_for(recipe.detector)
            )
            yield divergence_warning(
                f"the {name} detector", flagged, comparison["frames"] * len(points), advice
            )
