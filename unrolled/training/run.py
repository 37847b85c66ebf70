"""A whole training run: fit or resume, export the best weights, and compare with the paper's detector."""

import shlex
import sys
from functools import partial
from pathlib import Path
from typing import Any

from lightning import Trainer

from unrolled.common.checks import InputError
from unrolled.common.console import printable
from unrolled.common.copying import copied
from unrolled.common.devices import placed
from unrolled.common.memory import explaining_memory
from unrolled.common.modules import outline
from unrolled.common.storage import locked
from unrolled.detector.built_in import is_plain_stack
from unrolled.detector.stack import UnrolledDetector
from unrolled.earlier import CHAINS_AS_PRIORS, REVISION_NOTES, SHARES_RATES, revision_of
from unrolled.kernels.audit import shared_audits
from unrolled.link.seen import seen_record
from unrolled.link.simulation.idle import warn_of_idle_settings
from unrolled.plots.learned import drawings_of, save_learned
from unrolled.saving import checkpoint
from unrolled.saving.paper import edit_mark
from unrolled.training.board import Board
from unrolled.training.callbacks import CALLBACKS, UsersCallbacks
from unrolled.training.checkpoints import BestAndLast, saved_run
from unrolled.training.comparison import (
    ANALYTIC,
    error_rate_name,
    measure_tests,
    print_comparison,
    rival_in_words,
    tally_by_snr,
    training_warnings,
    write_comparison,
)
from unrolled.training.data import FrameData
from unrolled.training.fitting import build_trainer, fit, users_callbacks
from unrolled.training.module import STOPPED_EARLY, DetectorTraining, tally
from unrolled.training.optimizers import LOWER_THE_RATES, learning_rates
from unrolled.training.replay import witness_of
from unrolled.training.resuming import identify, require_same_run, using
from unrolled.training.settings import Recipe


def _print_paths(folder: Path) -> None:
    board = Path(sys.executable).with_name("tensorboard")
    command = [str(board) if board.exists() else "tensorboard", "--logdir", str(folder)]
    print(printable(f"Detector:    {folder / 'detector.pt'}\nTensorBoard: {shlex.join(command)}"))


def _conclude(recipe: Recipe, folder: Path, board: Board) -> dict[str, Any]:
    detectors, measure = board.detectors, error_rate_name(recipe.tests[0])
    analytic, start, _ = detectors
    print(f"Comparing it with its start and {rival_in_words(analytic, recipe.kind)}", file=sys.stderr)
    by_snr = tally_by_snr(detectors, recipe, "validation", recipe.data.validation_frames, board.device)
    layers, validation = {}, {}
    for run, detector in detectors.items():
        count = partial(tally, detector, board.validation, board.link, board.device)
        layers[run] = count(every_layer=True)
        validation[run] = layers[run][-1] if is_plain_stack(detector) else count()[0]
    board.log_curves("layers", {run: dict(enumerate(layers[run], start=1)) for run in layers}, measure)
    if snrs := [snr_db for snr_db in by_snr if snr_db is not None]:
        board.log_curves(
            "snr_db", {run: {snr: by_snr[snr][run] for snr in snrs} for run in detectors}, measure
        )
    for run in detectors:
        board.log_settings(run, validation[run])
    at_start, depth = detectors[start], len(layers["trained"])
    board.log_learned(drawings_of(at_start, recipe.detector, depth))
    save_learned(at_start, recipe.detector, depth, folder / "learned")

    tests = measure_tests(detectors, recipe, board.device)
    comparison = write_comparison(tests, recipe, validation, by_snr.values(), folder)
    print_comparison(tests, recipe.tests[0], detectors[analytic], at_start)
    for warning in training_warnings(comparison, validation[start], validation["trained"], recipe):
        print(warning, file=sys.stderr)
    _print_paths(folder)
    return comparison


def run_recipe(recipe: Recipe, folder: Path) -> dict[str, Any] | None:
    """Train into `folder`, resuming what is there, and leave the best weights in the recipe's detector.

    Returns the comparison, or None on a rank above 0.
    """
    board, checkpoints = Board(folder / "tensorboard", recipe), BestAndLast(folder / "checkpoints")
    warn_of_idle_settings(recipe.scenarios)
    users = users_callbacks(recipe)
    trainer = build_trainer(recipe, folder, users, [board, checkpoints])
    board.device, modules = trainer.strategy.root_device, [recipe.detector, *recipe.pieces.values()]
    with (
        locked(folder if trainer.is_global_zero else None),
        explaining_memory("This training"),
        placed(modules, None),
        shared_audits(),
        using([*users.watched, *recipe.optimizer.built.values()], recipe),
    ):
        return _run(recipe, folder, trainer, board, checkpoints, users)


def _run(
    recipe: Recipe,
    folder: Path,
    trainer: Trainer,
    board: Board,
    checkpoints: BestAndLast,
    users: UsersCallbacks,
) -> dict[str, Any] | None:
    detector = recipe.detector
    identity = identify(recipe, trainer.num_devices * trainer.num_nodes)
    saved = saved_run(folder)
    if saved is None and (folder / "detector.pt").exists():
        raise InputError(f"{folder} holds a detector.pt, but no run to resume. Choose another output")
    at_start, start, done = outline(detector), copied(detector), 0
    has_stopped = saved and saved["training"].get(STOPPED_EARLY) and trainer.early_stopping_callbacks
    if saved is not None:
        require_same_run(folder, saved, recipe, identity, board.device)
        at_start, done = saved.get("outline", at_start), saved["training"]["step"]
        users.resume(folder, saved["training"], bool(has_stopped) or done >= recipe.optimizer.steps)
        print(f"Resuming from step {done} of {recipe.optimizer.steps}", file=sys.stderr)
        if checkpoints.start.exists():
            checkpoint.restore(start, checkpoint.read_record(checkpoints.start))
    record = {**recipe.record, "identity": identity, "revision": revision_of(saved)}
    record[CALLBACKS] = users.has_acted  # which the run goes on filling in
    record |= seen_record(recipe.scenarios, getattr(detector, "training_record", {}))
    rates = partial(learning_rates, detector, recipe.optimizer)
    if record["revision"] == SHARES_RATES and rates(SHARES_RATES) != rates(CHAINS_AS_PRIORS):
        print(f"note: {REVISION_NOTES[SHARES_RATES]}", file=sys.stderr)
    if record["revision"] <= CHAINS_AS_PRIORS and rates(CHAINS_AS_PRIORS) != rates():
        print(f"note: {REVISION_NOTES[CHAINS_AS_PRIORS]}", file=sys.stderr)
    depth = {"layers": len(detector.layers)} if isinstance(detector, UnrolledDetector) else {}
    analytic = recipe.kind.analytic(recipe.scenarios[0], **depth)
    board.detectors = {
        ANALYTIC + edit_mark(analytic): analytic,
        "untrained" if identity["start"] is None else "before": start,
        "trained": detector,
    }
    try:
        if has_stopped:
            print(f"EarlyStopping ended this run at step {done}. Leave it out to go on", file=sys.stderr)
        elif done < recipe.optimizer.steps:
            training = DetectorTraining(
                recipe, record, at_start, partial(witness_of, recipe, start, board.device)
            )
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
        weights = checkpoint.weights_of(detector)  # in its own precision, whatever the trainer's was
        best["weights"] = {name: weights[name] for name in best["weights"]}
        checkpoint.write_record(best, folder / "detector.pt")
        if "channel_prior" in recipe.pieces:
            checkpoint.save(recipe.pieces["channel_prior"], folder / "channel_prior.pt")
        return _conclude(recipe, folder, board)
    finally:
        board.close()
