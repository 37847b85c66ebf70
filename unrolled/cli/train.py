"""`unrolled train`."""

import logging
import shlex
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from unrolled.catalogue import load_for
from unrolled.checks import InputError, build, require_number
from unrolled.cli.config import announce, as_list, build_scenario, overrides, section
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.results import divergence_warning
from unrolled.link.scenario import Scenario
from unrolled.training.comparison import print_comparison
from unrolled.training.run import train
from unrolled.training.settings import DataSettings, OptimizerSettings, Recipe

# Lightning's advice is for data sets on disk; frames are drawn on the fly.
IRRELEVANT_WARNINGS = (".*does not have many workers.*", ".*exists and is not empty.*", ".*LeafSpec.*")


def _build_detector(settings: dict[str, Any], scenario: Scenario) -> UnrolledDetector:
    if settings["start_from"] is None:
        options = {"constellation": scenario.modulation, **section("detector", settings["detector"])}
        return build("detector", UnrolledDetector, options)
    if any(override.lstrip("+").startswith("detector") for override in overrides()):
        raise InputError(
            "start_from brings its own detector, so the detector settings cannot be changed with it"
        )
    detector = load_for(str(settings["start_from"]), scenario.modulation)
    if not isinstance(detector, UnrolledDetector) or not list(detector.parameters()):
        raise InputError(f"start_from={settings['start_from']} has nothing to learn; take a trained detector")
    return detector


def build_recipe(settings: dict[str, Any]) -> Recipe:
    scenario = build_scenario(settings["scenario"])
    data, test = section("data", settings["data"]), section("test", settings["test"])
    mix = [build_scenario(settings["scenario"], changes) for changes in as_list(data.pop("mix") or [])]
    tested = scenario if test["p_active"] is None else replace(scenario, p_active=test["p_active"])
    snrs = as_list(test["snr_db"])
    for snr_db in snrs or [None]:
        require_number("each value of test.snr_db", snr_db)
    detector = _build_detector(settings, scenario)
    return Recipe(
        detector=detector,
        scenarios=mix or [scenario],
        tests=[replace(tested, snr_db=snr_db) for snr_db in dict.fromkeys(snrs)],
        test_frames=test["frames"],
        data=build("data", DataSettings, data),
        optimizer=build("optimizer", OptimizerSettings, section("optimizer", settings["optimizer"])),
        seed=settings["seed"],
        compile=settings["compile"],
        trainer=section("trainer", settings["trainer"]),
        record={
            "seed": settings["seed"],
            "scenario": scenario.record(),
            "config": {**settings, "detector": detector.config.record()},
            "overrides": overrides(),
        },
    )


def run(settings: dict[str, Any], folder: Path) -> float | None:
    """Train and report. Returns the validation SER, which a hyperparameter search minimises."""
    recipe = build_recipe(settings)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    for message in IRRELEVANT_WARNINGS:
        warnings.filterwarnings("ignore", message)
    announce(folder)
    comparison = train(recipe, folder)
    if comparison is None:
        return None
    print_comparison(comparison)
    for name in comparison["points"][0]["flagged"]:
        flagged = sum(point["flagged"][name] for point in comparison["points"])
        if flagged:
            frames = comparison["frames"] * len(comparison["points"])
            print(divergence_warning(f"the {name} detector", flagged, frames), file=sys.stderr)
    board = Path(sys.executable).with_name("tensorboard")
    command = [str(board) if board.exists() else "tensorboard", "--logdir", str(folder)]
    print(f"Detector:    {folder / 'detector.pt'}\nTensorBoard: {shlex.join(command)}")
    return comparison["validation"]["estimate"]
