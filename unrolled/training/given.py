"""Knowing an optimizer, a scheduler or a callback that the user has built, although training changes it."""

import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch.optim import Optimizer

from unrolled.saving.digests import digest
from unrolled.training.settings import Recipe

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
