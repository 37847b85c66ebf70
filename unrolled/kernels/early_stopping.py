"""Running each frame only until it has converged. It then waits for the last layer, which reads it out."""

from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from unrolled.detector.feedback import Feedback
from unrolled.detector.stack import UnrolledDetector
from unrolled.detector.state import State
from unrolled.receiver.observation import FadingObservation

T = TypeVar("T")

FIRST_CHECK, CHECK_EVERY = 6, 2  # layers
SHARPENING = 0.75  # of the cavities' variance, from one layer to the next
STILL = 3e-4  # set on validation frames
SURELY_SILENT, CLEARLY_ACTIVE = -12.0, 3.0  # nats: of all of a user's slots, and of any one
UNLIKELY = -3.0  # log odds
SPARE_USERS = 8  # silent ones, who show the slab what the interference is like
MIN_SIZE = 20_000  # N·L·K·J. A smaller frame is cheap, and has too few users for their mean to show a move


def _has_converged(state: State, before: State) -> Tensor:
    """[F]. A change counts against the noise on that estimate, so weak users count as much as strong ones."""
    last, earlier = state.posterior, before.posterior
    moved = ((last.mean - earlier.mean).square_().mean(0) / state.message.v_q.mean(0)).mean(dim=(0, 1))
    activity = last.log_odds.sigmoid()
    switched = (activity - earlier.log_odds.sigmoid()).square().mean(dim=(0, 1))
    # While the cavities still sharpen, users may yet appear, though nothing has moved.
    narrowing = state.message.v_q.sum(dim=(0, 1, 2)) / before.message.v_q.sum(dim=(0, 1, 2))
    return (moved + switched <= STILL * activity.mean(dim=(0, 1))) & (narrowing > SHARPENING)


def not_surely_silent(evidence: Tensor, last_log_odds: Tensor) -> Tensor:
    """Each frame's users [K', F]. All keep as many as the fullest one needs.

    The `evidence` [K, J, F] is each slot's own, under one map. It can miss a user whom the mixture has found.
    """
    is_in_play = (evidence.amax(1) > CLEARLY_ACTIVE) | (last_log_odds.amax(1) > UNLIKELY)
    total = torch.where(is_in_play, 0, evidence.sum(1))
    count = int((total > SURELY_SILENT).sum(0).max()) + SPARE_USERS
    return total.topk(min(count, len(total)), dim=0).indices


def _has_frames(values: object, frames: int) -> bool:
    return isinstance(values, Tensor) and values.shape[-1:] == (frames,)


def _only(chosen: Tensor, tensors: T) -> T:
    """Those frames of nested tensors. One that all frames share has a last axis of 1."""
    places = chosen.nonzero()[:, 0]
    some: T = tree_map(
        lambda own: own.index_select(-1, places) if _has_frames(own, len(chosen)) else own, tensors
    )
    return some


def _observation_of(chosen: Tensor, observation: FadingObservation) -> FadingObservation:
    matrices = {"matrix": observation.matrix, "by_slot": observation.by_slot}
    own = chosen.nonzero()[:, 0] % len(observation.matrix)
    some: dict[str, Any] = {
        name: all_ if all_ is None or len(all_) == 1 else all_[own] for name, all_ in matrices.items()
    }
    return _only(chosen, observation._replace(matrix=torch.empty(0), by_slot=None))._replace(**some)


def _merged(whole: State, chosen: Tensor, some: State) -> State:
    places = chosen.nonzero()[:, 0]
    merged: State = tree_map(
        lambda all_, own: (
            all_.scatter(-1, places.expand_as(own), own) if _has_frames(all_, len(chosen)) else own
        ),
        whole,
        some,
    )
    return merged


def may_stop_early(inputs: Any) -> bool:
    """Whether a receiver's frames are large enough for `unroll_with_early_stopping` to run its own loop."""
    _, chips, users, slots = inputs.sizes
    return chips * inputs.grid.modes * users * slots >= MIN_SIZE


def unroll_with_early_stopping(
    detector: UnrolledDetector,
    observation: FadingObservation,
    feedback: Feedback | None = None,
    may_stop: bool = True,
) -> Iterator[State]:
    """In place of `unroll`: the last two states. Unless it `may_stop`, they must be those of `unroll`."""
    _, rows, columns = observation.matrix.shape
    is_small = rows * columns // 4 * observation.y.shape[1] < MIN_SIZE
    if is_small or feedback or observation.grid.access_points > 1:
        # A decoder can move a frame that had converged, and antennas that count as frames go together.
        yield from UnrolledDetector.unroll(detector, observation, feedback)
        return
    (whole_system, state), (*layers, last) = detector.start(observation), detector.layers
    system, waiting = whole_system, []
    for done, layer in enumerate(layers, start=1):
        earlier, state = state, layer(system, state)
        is_due = done >= FIRST_CHECK and done % CHECK_EVERY == 0 and done + CHECK_EVERY <= len(layers)
        if not (may_stop and is_due) or getattr(earlier.posterior.beliefs, "warm_up", False):
            continue
        is_moving = ~_has_converged(state, earlier)
        if not is_moving.any():
            break
        if not is_moving.all():
            waiting.append((state, is_moving))
            state, observation = _only(is_moving, state), _observation_of(is_moving, observation)
            system = layer.linear.prepare(observation, detector.parts)
    for whole, is_moving in reversed(waiting):
        state = _merged(whole, is_moving, state)
    if layers:
        yield state
    yield last(whole_system, state)
