"""The end of a run: the trained detector against the paper's, on frames that neither has seen."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from unrolled.common.console import printable
from unrolled.common.devices import placed
from unrolled.common.storage import write_text
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.cautions import divergence_warning
from unrolled.evaluation.methods import as_method
from unrolled.evaluation.metrics import Rate, Tally, rests_on_few_frames
from unrolled.evaluation.monte_carlo import Budget, run_point
from unrolled.evaluation.tables import (
    FEW_FRAMES_MARK,
    FEW_FRAMES_NOTE,
    format_noise,
    format_rate,
    format_ratio,
    print_table,
)
from unrolled.kinds.base import Kind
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
FLAGGED_SLACK, DIVERGED_SHARE = 0.01, 0.1  # shares of the frames
FEW_FLAGGED = 3  # frames, which may be chance


def tally_by_snr(
    detectors: Mapping[str, nn.Module], recipe: Recipe, stream: str, frames: int, device: torch.device
) -> dict[float | None, dict[str, Tally]]:
    tallies = {}
    with placed(detectors.values(), device):
        for scenario in recipe.tests:
            methods = {
                run: method
                for run, own in detectors.items()
                if (method := as_method(own, scenario, frames, device=device))
            }
            snr_db = None if scenario.nominal_snr_db is None else ends(scenario.nominal_snr_db)[0]
            label = stream if snr_db is None else f"{stream} at {snr_db:g} dB"
            tallies[snr_db] = run_point(
                methods, scenario, Budget(None, frames), recipe.frames_seed, stream, label
            )
    return tallies


def _gains(tallies: Mapping[str, Tally]) -> dict[str, list[float | None]]:
    """The trained detector's errors over each baseline's, and the ends of that ratio's interval."""
    return {run: [*tallies["trained"].over(own)[1:4]] for run, own in tallies.items() if run != "trained"}


def _validation(frames: Any, rows: Iterable[Mapping[str, Tally]]) -> dict[str, Any]:
    """Each detector's errors and total. Runs with the same digest of the `frames` can be ranked."""
    counts: dict[str, np.ndarray] = {}
    for run, own in (pair for tallies in rows for pair in tallies.items()):
        counts[run] = counts.get(run, 0) + np.array(own.rate("ser")[3:])
    return {"frames": digest(frames), "counts": {run: own.tolist() for run, own in counts.items()}}


def _validations(
    recipe: Recipe, on_training_links: Mapping[str, Tally], on_tested_links: Iterable[Mapping[str, Tally]]
) -> list[dict[str, Any]]:
    """The second serves a sweep whose runs train on different links."""
    batches, data = validation_batches(recipe, as_shown=True), recipe.data
    trained_on = [describe_links(recipe.scenarios), batches.seed, batches.sizes, data.estimate_gains_every]
    tested_on = [describe_links(recipe.tests), batches.seed, data.validation_frames]
    return [_validation(trained_on, [on_training_links]), _validation(tested_on, on_tested_links)]


def compare(
    detectors: Mapping[str, nn.Module],
    recipe: Recipe,
    validation: Mapping[str, Tally],
    validation_by_snr: Iterable[Mapping[str, Tally]],
    folder: Path,
    device: torch.device,
) -> dict[str, Any]:
    """Run the test frames, then write and return the comparison."""
    by_snr = tally_by_snr(detectors, recipe, "test", recipe.test_frames, device)
    points = [
        {
            "snr_db": snr_db,
            "noise_var": scenario.tested_noise_var(recipe.test_frames),
            **{run: tally.rate("ser")._asdict() for run, tally in tallies.items()},
            "flagged": {run: tally.flagged for run, tally in tallies.items()},
            "few_frames": [
                run
                for run, tally in tallies.items()
                if rests_on_few_frames(tally.worst_frames, tally.errors, tally.frames)
            ],
            "ratios": _gains(tallies),
        }
        for scenario, (snr_db, tallies) in zip(recipe.tests, by_snr.items(), strict=True)
    ]
    comparison = {
        "version": VERSION,
        "seed": recipe.seed,
        "frames": int(min(recipe.test_frames, recipe.tests[0].available("test"))),
        "overrides": recipe.record.get("overrides", []),
        "validation": validation["trained"].rate("ser")._asdict(),
        "points": points,
        "frames_seed": recipe.frames_seed,
        "swept": list(recipe.swept),
        "validations": _validations(recipe, validation, validation_by_snr),
    }
    # In the file its key stays the same for the programs that read it, and one more key says the rest.
    stored = _renamed(comparison, ANALYTIC + EDITED, ANALYTIC)
    stored |= {"edited": [ANALYTIC]} if ANALYTIC + EDITED in detectors else {}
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


def format_gain(comparison: Mapping[str, Any], point: Mapping[str, Any], run: str) -> str:
    """The trained detector's errors over this baseline's. An earlier release stored no interval."""
    if point["flagged"][run] > DIVERGED_SHARE * comparison["frames"]:
        return f"none: {run} diverged"
    plain = point["trained"]["errors"] / point[run]["errors"] if point[run]["errors"] else None
    return format_ratio(*point.get("ratios", {}).get(run, (plain, None, None)))


def print_comparison(comparison: Mapping[str, Any], link: Link, analytic: nn.Module) -> None:
    runs = list(comparison["points"][0]["flagged"])
    rival, start, _ = runs
    rows = [
        [
            format_snr(point["snr_db"]),
            format_noise(point["noise_var"]),
            *(
                format_rate(Rate(**point[run]), "count") + FEW_FRAMES_MARK * (run in point["few_frames"])
                for run in runs
            ),
            *(format_gain(comparison, point, run) for run in (start, rival)),
        ]
        for point in comparison["points"]
    ]
    title = f"{error_rate_name(link)} (errors) on {comparison['frames']:,} held-out frames a row"
    print_table(title, ["SNR, dB", "σ²", *runs, f"trained/{start}", f"trained/{rival}"], rows)
    depth = f" with {len(analytic.layers)} layers" if isinstance(analytic, UnrolledDetector) else ""
    notes = [
        f"{rival}: {rival_in_words(rival, kind_of(link))}{depth}, which learns nothing.",
        f"{start}: your detector as this run began. So trained/{start} is what training it gained.",
        "The ratios have 95% intervals, paired by frame.",
        f"All three ran with the learned {' and '.join(link.learnable)}." if link.learnable else None,
        FEW_FRAMES_NOTE if any(point["few_frames"] for point in comparison["points"]) else None,
        link.caveat,
    ]
    print(printable("\n".join(filter(None, notes))))


def format_snr(snr_db: float | None) -> str:
    return "as it is" if snr_db is None else f"{snr_db:g}"


def training_warnings(
    comparison: Mapping[str, Any], at_start: Tally, at_end: Tally, recipe: Recipe
) -> Iterator[str]:
    """The tallies are on the validation frames. They tell harm by training from a hard link."""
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
