"""Telling whether today's code still computes what a stored run did, by its loss on a few frames."""

from collections.abc import Mapping
from copy import copy, deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.common.copying import copied
from unrolled.common.devices import device_of, move_module, moved
from unrolled.common.rounding import Nudge, real_differences, unchanged
from unrolled.common.seeding import seeded
from unrolled.link.base import Link
from unrolled.saving import checkpoint
from unrolled.training.data import Batch
from unrolled.training.objective import objective_for
from unrolled.training.settings import Recipe

WITNESS = "witness"  # in a checkpoint's training record: a loss for each of the run's links
FRAMES_SHARE = 8  # of the usual batch: 16 frames with known channels
TOLERANCE = 1e-4


def _losses(recipe: Recipe, detector: nn.Module, nudge: Nudge) -> Tensor:
    """The loss on each link's first validation frames, [links]."""
    losses, device = [], device_of(detector)
    for link in recipe.scenarios:
        link = _with_stored_pieces(link, detector)
        count = min(max(2, recipe.kind.sizes["batch_size"] // FRAMES_SHARE), link.available("validation"))
        frames = link.take(int(count), recipe.seed, "validation", 0, 0)
        frames = moved(frames._make([nudge(frames[0]), *frames[1:]]), device)
        objective = objective_for(detector, link, recipe.optimizer.earlier_layers)
        with seeded(0, device):
            losses.append(objective(Batch(frames, frames.noise_var, known=link.common_knowledge)).item())
    return torch.tensor(losses, dtype=torch.float64)


def _with_stored_pieces(link: Link, detector: Any) -> Link:
    """A copy of the link whose learned pieces have the weights in the detector's record."""
    pieces, link = deepcopy(link.learnable), copy(link)
    for role, piece in pieces.items():
        piece.cpu().load_state_dict(detector.training_record["pieces"][role])
    vars(link).update(pieces)
    return link


def _stored_detector(start: nn.Module, record: Mapping[str, Any], device: torch.device) -> nn.Module:
    """A copy of the run's start with the record's weights. The trainer's precision then does not count."""
    detector = copied(start).eval()
    detector.load_state_dict(record["weights"], strict=record["format"] == checkpoint.OWN)
    detector.training_record = record["training"]
    move_module(detector, device)
    return detector


@torch.no_grad()
def witness_of(
    recipe: Recipe, start: nn.Module, device: torch.device, record: Mapping[str, Any]
) -> list[float] | None:
    """The losses of the weights in a checkpoint's record. None if those weights have diverged."""
    try:
        losses = _losses(recipe, _stored_detector(start, record, device), unchanged)
    except FloatingPointError:
        return None
    return losses.tolist() if losses.isfinite().all() else None


@torch.no_grad()
def moved_loss(
    recipe: Recipe, start: nn.Module, device: torch.device, record: Mapping[str, Any]
) -> str | None:
    """Say how today's loss differs from the record's, if it does. Earlier releases stored none."""
    if not (witness := record["training"].get(WITNESS)):
        return None
    stored, detector = torch.tensor(witness, dtype=torch.float64), _stored_detector(start, record, device)
    different = real_differences(
        lambda _: {"loss": stored},
        lambda nudge: {"loss": _losses(recipe, detector, nudge)},
        lambda _, values: TOLERANCE * values.abs().clamp_min(1),
    )
    if not different:
        return None
    link = int(different["loss"].nonzero()[0])
    now = _losses(recipe, detector, unchanged)[link]
    return f"its loss on a few validation frames was {stored[link]:.5g} and is now {now:.5g}"
