"""Telling whether a folder's checkpoints belong to the run that is asked for."""

import re
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch.optim import Optimizer

from unrolled.common.checks import InputError, same_setting
from unrolled.common.modules import difference, outline
from unrolled.earlier import as_it_ran, identity_of, may_be_same, revision_of
from unrolled.link.base import Link
from unrolled.saving import checkpoint
from unrolled.saving.digests import code_digest, digest
from unrolled.training.replay import moved_loss
from unrolled.training.settings import Recipe, with_defaults

# These change how a run is carried out or tested, not what it learns...
FREE = ("compile", "trainer.", "test.", "data.workers")
# ...but for these.
BOUND = (
    "precision",
    "accumulate_grad_batches",
    "gradient_clip",
    "limit_",
    "overfit_batches",
    "sync_batchnorm",
)
DIGEST = re.compile(r"[0-9a-fs][0-9a-f]{15}\b")
MEANINGS = {
    "ingredients": "other pieces or settings in its link",
    "ranks": "another number of ranks",
    "channels": "other channels",
    "learned": "other parameters to learn",
    "code": "other code in the detector",
    "start": "other weights to start from",
    "algorithm": "other settings in its optimizer.algorithm",
    "scheduler": "other settings in its optimizer.scheduler",
}

# By an object's id: its digest as the last run left it, and the one that it had before that run.
_used: dict[int, tuple[str, str]] = {}


def _digest_now(built: Any, recipe: Recipe) -> str:
    """The module's weights are left out: they may start at random, and the checkpoint replaces them."""
    modules = [module for top in (recipe.detector, *recipe.pieces.values()) for module in top.modules()]
    parameters = [parameter for module in modules for parameter in module.parameters(recurse=False)]
    # Lightning lends each callback the module's two methods for logging.
    attributes = {name: value for name, value in vars(built).items() if name not in ("log", "log_dict")}
    state = built.param_groups if isinstance(built, Optimizer) else [type(built), attributes]
    return digest(state, by_place=[built, getattr(built, "optimizer", built), *modules, *parameters])


def as_given(built: Any, recipe: Recipe) -> str:
    """An object's digest. One that an earlier call has used, as in a notebook, keeps the one that it had."""
    now = _digest_now(built, recipe)
    left, before = _used.get(id(built), (None, now))
    return before if now == left else now


@contextmanager
def using(objects: Iterable[Any], recipe: Recipe) -> Iterator[None]:
    """Let training change these objects, and have `as_given` know them afterwards."""
    before = [(built, as_given(built, recipe)) for built in objects]
    try:
        yield
    finally:
        for built, given in before:
            _used[id(built)] = _digest_now(built, recipe), given
            weakref.finalize(built, _used.pop, id(built), None)


def _ingredients_digest(link: Link) -> str:
    """Learned pieces count by their code, as the checkpoint replaces their parameters."""
    return digest(link.ingredients() | {role: code_digest(piece) for role, piece in link.learnable.items()})


def describe_links(links: Sequence[Link]) -> list[Any]:
    """All that decides the links' frames, but for the seed."""
    return [
        [link.record(), _ingredients_digest(link), link.own_matrices and digest(link.own_matrices.matrices)]
        for link in links
    ]


def identify(recipe: Recipe, ranks: int) -> dict[str, Any]:
    """What decides a run's result and is not in its settings."""
    detector, record = recipe.detector, getattr(recipe.detector, "training_record", {})
    channels = [link.own_matrices.matrices for link in recipe.scenarios if link.own_matrices is not None]
    return {
        "ranks": ranks,
        "channels": [digest(matrices) for matrices in channels],
        "ingredients": [_ingredients_digest(link) for link in recipe.scenarios if link.ingredients()],
        "learned": [name for name, parameter in detector.named_parameters() if parameter.requires_grad],
        "code": code_digest(detector),
        # An untrained module may start at random, and the checkpoint replaces its weights anyway.
        "start": digest(checkpoint.weights_of(detector)) if record else None,
        **{name: as_given(built, recipe) for name, built in recipe.optimizer.built.items()},
    }


def _may_be_same(stored: Any, now: Any) -> bool:
    """Whether two settings, digests or lists of digests may be of the same thing."""
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(map(_may_be_same, stored, now))
    is_digest = all(isinstance(value, str) and DIGEST.match(value) for value in (stored, now))
    return may_be_same(stored, now) if is_digest else same_setting(stored, now)


def _changed_setting(before: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    before, now = with_defaults(before), with_defaults(now)
    for key in {**before, **now}:
        is_free = key.startswith(FREE) and not key.removeprefix("trainer.").startswith(BOUND)
        if not is_free and not _may_be_same(before[key], now[key]):
            return f"{key}={before[key]}, not {now[key]}"
    return None


def _change(saved: Mapping[str, Any], recipe: Recipe, identity: Mapping[str, Any]) -> str | None:
    training = saved["training"]
    config = training.get("config", {})
    setting = _changed_setting(config, recipe.record["config"])
    if setting and _changed_setting(as_it_ran(config, revision_of(saved)), recipe.record["config"]):
        return setting
    if not same_setting(training["scenario"], recipe.record["scenario"]):
        return MEANINGS["channels"]
    for key, value in identity_of(training, saved["weights"]).items():
        if not _may_be_same(value, identity.get(key)):
            return MEANINGS[key]
    now = checkpoint.pack(recipe.detector, {})
    if saved["format"] != now["format"]:
        return "another detector"
    mismatch = "outline" in saved and difference(saved["outline"], outline(recipe.detector))
    return f"another detector ({mismatch})" if mismatch else None


def require_same_run(
    folder: Path, saved: Mapping[str, Any], recipe: Recipe, identity: dict[str, Any], device: torch.device
) -> None:
    """A module that this very run has trained so far, as in a notebook, takes over the run's start."""
    stored = saved["training"].get("identity")
    if stored and getattr(recipe.detector, "training_record", {}).get("identity") == stored:
        identity["start"] = stored["start"]
    change = _change(saved, recipe, identity)
    if not change and (moved := moved_loss(recipe, recipe.detector, device, saved)):
        change = f"other code in the detector, the link or the loss: {moved}"
    if change:
        raise InputError(
            f"{folder} holds a run with {change}. Repeat its settings to resume it, or choose another output"
        )
