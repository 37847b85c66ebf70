"""A whole training run: fit or resume, export the best weights, and compare with the paper's detector."""

import shlex
import sys
from pathlib import Path
from typing import Any

from lightning import Trainer
from torch import nn

from unrolled.common.checks import InputError
from unrolled.common.console import printable
from unrolled.common.copying import copied
from unrolled.common.edits import warn_of_edits
from unrolled.common.memory import explaining_memory
from unrolled.common.modules import outline
from unrolled.common.storage import locked
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.metrics import Tally
from unrolled.link.seen import seen_record
from unrolled.link.simulation.idle import warn_of_idle_settings
from unrolled.saving import checkpoint
from unrolled.training.board import Board
from unrolled.training.checkpoints import BestAndLast, saved_run
from unrolled.training.comparison import (
    compare,
    error_rate_name,
    print_comparison,
    tally_by_snr,
    training_warnings,
)
from unrolled.training.data import FrameData
from unrolled.training.fitting import build_trainer, fit
from unrolled.training.module import LOWER_THE_RATES, DetectorTraining, learning_rates
from unrolled.training.resuming import identify, require_same_run
from unrolled.training.revisions import NOTES, SHARES_RATES, revision_of
from unrolled.training.settings import Recipe, describe


def _log_summaries(board: Board, recipe: Recipe) -> None:
    by_snr = tally_by_snr(board.detectors, recipe, "validation", recipe.data.validation_frames)
    curves: dict[str, dict[str, dict[float, Tally]]] = {"layers": {}, "snr_db": {}}
    for run, detector in board.detectors.items():
        by_layer = board.tally(detector, every_layer=True)
        curves["layers"][run] = dict(enumerate(by_layer, start=1))
        curves["snr_db"][run] = {
            snr_db: tallies[run] for snr_db, tallies in by_snr.items() if snr_db is not None
        }
        board.log_settings(run, {**recipe.record["config"], "detector": describe(detector)}, by_layer[-1])
    for axis, tallies in curves.items():
        if tallies["trained"]:
            board.log_curves(axis, tallies, error_rate_name(recipe.tests[0]), recipe.optimizer.steps)


def _print_paths(folder: Path) -> None:
    board = Path(sys.executable).with_name("tensorboard")
    command = [str(board) if board.exists() else "tensorboard", "--logdir", str(folder)]
    print(printable(f"Detector:    {folder / 'detector.pt'}\nTensorBoard: {shlex.join(command)}"))


def _conclude(
    recipe: Recipe, folder: Path, board: Board, start: nn.Module, was_trained: bool
) -> dict[str, Any]:
    print(f"Comparing it with its start and {recipe.kind.rival}", file=sys.stderr)
    _log_summaries(board, recipe)
    at_start, at_end = (board.tally(detector)[0] for detector in (start, recipe.detector))
    detectors = {
        "analytic": board.detectors["analytic"],
        "before" if was_trained else "untrained": start,
        "trained": recipe.detector,
    }
    comparison = compare(detectors, recipe, at_end, folder)
    print_comparison(comparison, recipe.tests[0], board.detectors["analytic"])
    for warning in training_warnings(comparison, at_start, at_end, recipe.kind.advice):
        print(warning, file=sys.stderr)
    _print_paths(folder)
    return comparison


def run_recipe(recipe: Recipe, folder: Path) -> dict[str, Any] | None:
    """Train into `folder`, resuming what is there, and leave the best weights in the recipe's detector.

    Returns the comparison, or None on a rank above 0.
    """
    detector, checkpoints, data = recipe.detector, BestAndLast(folder / "checkpoints"), FrameData(recipe)
    depth = {"layers": len(detector.layers)} if isinstance(detector, UnrolledDetector) else {}
    detectors = {"analytic": recipe.kind.analytic(recipe.scenarios[0], **depth), "trained": detector}
    warn_of_idle_settings(recipe.scenarios)
    warn_of_edits(detectors.values())
    board = Board(folder / "tensorboard", detectors, data.val_dataloader(), recipe.scenarios[0])
    trainer = build_trainer(recipe, folder, [board, checkpoints])
    with locked(folder if trainer.is_global_zero else None), explaining_memory("This training"):
        return _run(recipe, folder, trainer, board, checkpoints)


def _run(
    recipe: Recipe, folder: Path, trainer: Trainer, board: Board, checkpoints: BestAndLast
) -> dict[str, Any] | None:
    detector = recipe.detector
    identity = identify(recipe, trainer.num_devices * trainer.num_nodes)
    saved = saved_run(folder)
    if saved is None and (folder / "detector.pt").exists():
        raise InputError(f"{folder} holds a detector.pt, but no run to resume. Choose another output")
    at_start, start, done = outline(detector), copied(detector), 0
    if saved is not None:
        require_same_run(folder, saved, recipe, identity)
        at_start, done = saved.get("outline", at_start), saved["training"]["step"]
        print(f"Resuming from step {done} of {recipe.optimizer.steps}", file=sys.stderr)
        for fault in {fault for link in recipe.scenarios for fault in link.corrections.values()}:
            if "corrections" not in saved["training"]:
                print(
                    f"note: this run goes on with corrected frames. When it began, {fault}", file=sys.stderr
                )
        if checkpoints.start.exists():
            checkpoint.restore(start, checkpoint.read_record(checkpoints.start))
    record = {**recipe.record, "identity": identity, "revision": revision_of(saved)}
    if corrections := sorted({name for link in recipe.scenarios for name in link.corrections}):
        record["corrections"] = corrections
    record |= seen_record(recipe.scenarios, getattr(detector, "training_record", {}))
    if learning_rates(detector, recipe.optimizer, revision_of(saved)) != learning_rates(
        detector, recipe.optimizer
    ):
        print(f"note: {NOTES[SHARES_RATES]}", file=sys.stderr)
    try:
        if done < recipe.optimizer.steps:
            training = DetectorTraining(recipe, record, at_start)
            checkpoints.start_record = (
                None if saved else checkpoint.pack(start, getattr(start, "training_record", {}))
            )
            detector.training_record = record  # type: ignore[assignment]
            fit(trainer, training, FrameData(recipe), checkpoints.last if saved else None)
        if not trainer.is_global_zero:
            return None
        if not checkpoints.best.exists():
            raise InputError(f"no validation gave a finite loss, so there is no detector: {LOWER_THE_RATES}")
        best = checkpoint.read_record(checkpoints.best)
        checkpoint.restore(detector.eval(), best)
        for role, piece in recipe.pieces.items():
            piece.load_state_dict(best["training"]["pieces"][role])
        checkpoint.write_record(best, folder / "detector.pt")
        return _conclude(recipe, folder, board, start, was_trained=identity["start"] is not None)
    finally:
        board.close()
