"""What the chains that are fitted to a history of activity have in common."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError
from unrolled.common.console import Progress
from unrolled.common.tensors import as_booleans

HELD_OUT = 0.2
FEWEST_SLOTS = 20  # of a history, over all its frames
WINDOW, ENTRIES_IN_A_STEP = 192, 40_000  # slots, and users times slots
STRENGTHS, FADING = (0.3, 20.0), 0.7  # for evidence that is N(±s, 2s): the ends of s, and the scatter of ln s
STEPS, CHECK_EVERY, PATIENCE, RATE = 1200, 50, 5, 0.01
MOST_ENTRIES, SURE = 200_000, 12.0  # of a history, for a logistic model, and the evidence of the truth
PENALTY = 40.0  # on each square, in nats. It predicted held-out slots of a real log best

Predict = Callable[[Tensor], Tensor]


def as_history(active: Any) -> Tensor:
    """Booleans [K, J] or [F, K, J] as [F, K, J] on the CPU, checked."""
    history = as_booleans("active", active, (2, 3), "[K, J] or [F, K, J]").cpu()
    history = history.reshape(-1, *history.shape[-2:])
    if history.shape[2] < 2 or len(history) * history.shape[2] < FEWEST_SLOTS:
        raise InputError(
            f"the history is too short to learn from: it needs {FEWEST_SLOTS} slots, two in a row"
        )
    if not history.any():
        raise InputError("nobody is ever active in this history, so there is nothing to learn from it")
    return history


def held_out(history: Tensor) -> tuple[Tensor, Tensor]:
    """A history [F, K, J] in two parts. The second is the last fifth of its frames, or else of its slots."""
    axis = 0 if len(history) >= 1 / HELD_OUT else 2
    last = max(1, round(HELD_OUT * history.shape[axis]))
    first, second = history.split([history.shape[axis] - last, last], dim=axis)
    return first, second


def joint_onsets(history: Tensor, count: int) -> Tensor:
    """The main patterns in which the users of a history switch on together, [K, count]."""
    onsets = (history[..., 1:] & ~history[..., :-1]).transpose(0, 1).flatten(1).float()
    powers, patterns = torch.linalg.eigh(torch.atleast_2d(onsets.corrcoef()).nan_to_num())
    main = (patterns * (powers - 1).clamp_min(0).sqrt()).flip(1)[:, :count] / 2
    return nn.functional.pad(main, (0, count - main.shape[1]))


def require_users(chain: nn.Module, fitted: int | None, users: int) -> None:
    if fitted not in (None, users):
        raise InputError(f"this {type(chain).__name__} is for {fitted} users, but the link has {users}")


@torch.enable_grad()
def fit_to_true_past(
    predict: Predict, history: Tensor, parameters: Sequence[Tensor], penalised: Tensor
) -> None:
    """Fit a logistic model that predicts each slot from the true earlier ones.

    `predict` maps evidence [K, F, J] to log odds. The `penalised` parameters are held near 0.
    """
    frames = math.ceil(MOST_ENTRIES / history[0].numel())
    active = history[:frames, :, -MOST_ENTRIES // history.shape[1] :].transpose(0, 1).float()
    optimizer = torch.optim.LBFGS(parameters, max_iter=80, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        log_odds = predict(SURE * (2 * active - 1))
        misfit = nn.functional.binary_cross_entropy_with_logits(log_odds, active, reduction="sum")
        total = (misfit + PENALTY * penalised.square().sum()) / active.sum().clamp_min(1)
        total.backward()
        return total

    optimizer.step(loss)


def _examples(history: Tensor, generator: torch.Generator, entries: int) -> tuple[Tensor, Tensor]:
    """Stretches of a history, with evidence of all strengths about them. Both are [K, J, F].

    Gaussian log odds are calibrated if their variance is twice their mean.
    """
    windows = history.unfold(2, min(WINDOW, history.shape[2]), 1)
    count = math.ceil(entries / windows[0, :, 0].numel())
    frames, starts = (torch.randint(windows.shape[axis], (count,), generator=generator) for axis in (0, 2))
    active = windows[frames, :, starts].permute(1, 2, 0).float()
    low, high = STRENGTHS
    strength = low * (high / low) ** torch.rand(count, generator=generator)
    strength = strength * torch.exp(FADING * torch.randn(active.shape, generator=generator))
    noise = torch.randn(active.shape, generator=generator)
    return (2 * active - 1) * strength + (2 * strength).sqrt() * noise, active


@torch.enable_grad()
def fit_by_gradient(
    chain: nn.Module, parameters: Sequence[Tensor], predict: Predict, history: Tensor, progress: bool
) -> None:
    """Train a chain on made-up evidence about a history, and keep the weights that held-out data like best.

    `predict` maps evidence [K, J, F] to log odds. The loss is the cross-entropy without a slot's own
    evidence, plus that with it.
    """

    def loss(evidence: Tensor, active: Tensor) -> Tensor:
        prior, misfit = predict(evidence), nn.functional.binary_cross_entropy_with_logits
        return misfit(prior, active) + misfit(prior + evidence, active)

    training, validation = held_out(history)
    generator = torch.Generator().manual_seed(0)
    unseen = _examples(validation, generator, 4 * ENTRIES_IN_A_STEP)
    optimizer = torch.optim.Adam(parameters, RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    best, best_step, weights = math.inf, 0, chain.state_dict()
    with closing(Progress("Fitting the chain" if progress else None, STEPS, "step")) as bar:
        for step in range(STEPS + 1):
            if step % CHECK_EVERY == 0:
                with torch.no_grad():
                    score = float(loss(*unseen))
                if score < best:
                    best, best_step, weights = score, step, deepcopy(chain.state_dict())
                if step - best_step >= PATIENCE * CHECK_EVERY or step == STEPS:
                    break
            chain.zero_grad()
            loss(*_examples(training, generator, ENTRIES_IN_A_STEP)).backward(inputs=parameters)
            optimizer.step()
            schedule.step()
            bar.advance(1, f"held-out loss {best:.4f}")
    chain.load_state_dict(weights)
    chain.zero_grad()


def lags(values: Tensor, reach: int) -> Tensor:
    """For each slot of [..., J], the slots from `reach` before it to `reach` after it, as a last axis."""
    return nn.functional.pad(values, (reach, reach)).unfold(-1, 2 * reach + 1, 1)


def filtered(values: Tensor, taps: Tensor) -> Tensor:
    """Each user's earlier slots of [K, F, J], weighted by its taps [K, lags], as [K, F, J]."""
    earlier = nn.functional.pad(values.transpose(0, 1), (taps.shape[1], -1))
    return nn.functional.conv1d(earlier, taps[:, None], groups=len(taps)).transpose(0, 1)
