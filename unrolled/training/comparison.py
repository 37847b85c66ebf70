"""The end of a run: the trained detector against the paper's, on frames that neither has seen."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from unrolled.common.console import printable
from unrolled.common.storage import write_text
from unrolled.evaluation.doubts import divergence_warning
from unrolled.evaluation.methods import as_method
from unrolled.evaluation.metrics import Rate, Tally, rests_on_few_frames
from unrolled.evaluation.monte_carlo import Budget, run_point
from unrolled.evaluation.report import OWN_MATRICES
from unrolled.evaluation.tables import FEW_FRAMES_MARK, FEW_FRAMES_NOTE, format_rate, print_table
from unrolled.kinds.registry import kind_of
from unrolled.link.base import Link, ends
from unrolled.training.module import LOWER_THE_RATES
from unrolled.training.settings import Recipe

FILE_NAME, VERSION = "comparison.json", 1
FLAGGED_SLACK = 0.01  # a share of the frames


def tally_by_snr(
    detectors: Mapping[str, nn.Module], recipe: Recipe, stream: str, frames: int
) -> dict[float, dict[str, Tally]]:
    tallies = {}
    for scenario in recipe.tests:
        methods = {run: as_method(detector, scenario, frames) for run, detector in detectors.items()}
        snr_db = ends(scenario.snr_db)[0]
        label = f"{stream} at {snr_db:g} dB"
        tallies[snr_db] = run_point(methods, scenario, Budget(None, frames), recipe.seed, stream, label)
    return tallies


def compare(
    detectors: Mapping[str, nn.Module], recipe: Recipe, validation: Tally, folder: Path
) -> dict[str, Any]:
    """Run the test frames, then write and return the comparison."""
    by_snr = tally_by_snr(detectors, recipe, "test", recipe.test_frames)
    points = [
        {
            "snr_db": snr_db,
            "noise_var": scenario.mean_noise_var,
            **{run: tally.rate("ser")._asdict() for run, tally in tallies.items()},
            "flagged": {run: tally.flagged for run, tally in tallies.items()},
            "few_frames": [
                run
                for run, tally in tallies.items()
                if rests_on_few_frames(tally.worst_frames, tally.errors, tally.frames)
            ],
        }
        for scenario, (snr_db, tallies) in zip(recipe.tests, by_snr.items(), strict=True)
    ]
    comparison = {
        "version": VERSION,
        "seed": recipe.seed,
        "frames": recipe.test_frames,
        "overrides": recipe.record.get("overrides", []),
        "validation": validation.rate("ser")._asdict(),
        "points": points,
    }
    write_text(folder / FILE_NAME, json.dumps(comparison, indent=1))
    return comparison


def error_rate_name(link: Link) -> str:
    name = kind_of(link).metrics["ser"]
    return name[0].upper() + name[1:]


def print_comparison(comparison: Mapping[str, Any], link: Link) -> None:
    runs = list(comparison["points"][0]["flagged"])
    rows = []
    for point in comparison["points"]:
        rates = {run: Rate(**point[run]) for run in runs}
        trained, analytic = rates["trained"].errors, rates["analytic"].errors
        ratio = f"{trained / analytic:.2f}" if analytic else "n/a"
        cells = (
            format_rate(rates[run], "count") + FEW_FRAMES_MARK * (run in point["few_frames"]) for run in runs
        )
        rows.append([f"{point['snr_db']:g}", f"{point['noise_var']:.3g}", *cells, ratio])
    title = f"{error_rate_name(link)} (errors) on {comparison['frames']:,} held-out frames a row"
    print_table(title, ["SNR, dB", "σ²", *runs, "trained/analytic"], rows)
    if any(point["few_frames"] for point in comparison["points"]):
        print(printable(FEW_FRAMES_NOTE))
    if link.own_matrices is not None:
        print(OWN_MATRICES)


def training_warnings(
    comparison: Mapping[str, Any], at_start: Tally, at_end: Tally, advice: str
) -> Iterator[str]:
    """The tallies are on the validation frames. They tell harm by training from a hard link."""
    start, end = at_start.rate("ser"), at_end.rate("ser")
    began_to_diverge = at_end.flagged > 2 * at_start.flagged + FLAGGED_SLACK * at_end.frames
    is_harmed = began_to_diverge or (end.low or 0) > (start.high or 1)
    if is_harmed:
        yield (
            f"warning: training made the detector worse. On the validation frames its errors went from "
            f"{start.errors:,} to {end.errors:,}, and the frames on which it diverged from "
            f"{at_start.flagged:,} to {at_end.flagged:,}. Train again, and {LOWER_THE_RATES}."
        )
    points = comparison["points"]
    for name in points[0]["flagged"]:
        flagged = sum(point["flagged"][name] for point in points)
        if flagged and not (name == "trained" and is_harmed):
            frames = comparison["frames"] * len(points)
            yield divergence_warning(f"the {name} detector", flagged, frames, advice)
