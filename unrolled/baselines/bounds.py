"""The genie bound and the Bayes-optimal detector. Both know the true channel and activity statistics."""

import math
from importlib import import_module

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.chunks import split_in_threads
from unrolled.common.memory import require_memory
from unrolled.kernels.loading import announcing, failure, try_compiled
from unrolled.link.frames import Frames
from unrolled.link.simulation.scenario import Scenario

LIST_WIDTH, LIST_HORIZON = 48, 22.0  # wider than a detector's, since the search knows the prior only roughly
MAX_LISTED_USERS = 128  # the search is cubic in them
NEIGHBOURS_WEIGHT = 0.7
MAX_EVIDENCE = 100.0  # so that products of a few likelihoods stay within double precision


def _lists(frames: Frames, scenario: Scenario, guess: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's likely columns and their count, given a detector's decisions as indices [F, K, J]."""
    count, users, slots = frames.indices.shape
    if guess is None or users > MAX_LISTED_USERS:
        return np.zeros((count, slots, 0, users), np.int16), np.zeros((count, slots), np.int64)
    from unrolled.kernels.search.backend import lists_of

    p_active = frames.p_active.view(-1, 1, 1).clamp(0.01, 0.99)
    edge = p_active.expand(-1, users, 1)
    active = torch.cat([edge, (guess > 0).to(edge), edge], dim=2)
    likely = torch.lerp(p_active, (active[..., :-2] + active[..., 2:]) / 2, NEIGHBOURS_WEIGHT)
    constellation = scenario.constellation
    guessed = constellation.alphabet()[guess]
    return lists_of(
        frames.y,
        frames.true_h,
        frames.noise_var,
        likely / (1 - likely),
        guessed,
        constellation,
        LIST_WIDTH,
        LIST_HORIZON,
    )


def _marginals(
    frames: Frames,
    scenario: Scenario,
    start: Tensor,
    burn_in: int,
    sweeps: int,
    sample: bool,
    guess: Tensor | None = None,
) -> Tensor:
    rows = try_compiled(lambda: import_module("unrolled.baselines.rows"))
    if rows is None:
        raise InputError(f"this bound needs Numba, which cannot run here ({failure()})")
    count, users, _ = start.shape
    alphabet = scenario.constellation.alphabet(torch.complex128)
    h, noise_var = frames.true_h, frames.noise_var.double().view(-1, 1, 1)
    gram = torch.empty(0, 0, 0, dtype=torch.complex128)
    if sample:
        require_memory(32 * count * users**2, f"Sampling {count} frames with K={users}")
        h = h.to(torch.complex128)
        gram = h.mT @ h.conj() / noise_var
    matched = h.mH @ (frames.y - h @ alphabet.to(h.dtype)[start])
    energy = torch.view_as_real(h).square().sum(1).sum(-1) / noise_var[:, 0]
    assert scenario.pattern is not None
    chain = scenario.pattern.chain(frames.p_active.double())
    arrays = alphabet, *chain, energy, gram, start.clone(), matched.to(torch.complex128) / noise_var
    problem = rows.Problem(*(part.contiguous().numpy() for part in arrays), *_lists(frames, scenario, guess))
    marginals = torch.zeros(*start.shape, len(alphabet), dtype=torch.float64)
    with announcing("the sampler", seconds=10):
        split_in_threads(
            lambda begin, end: rows.sweep_rows(problem, begin, end, burn_in, sweeps, marginals.numpy()), count
        )
    return marginals


def _genie_of_states(frames: Frames, scenario: Scenario) -> Tensor:
    """`genie_marginals`, where each user has a chain of its own: forward-backward over its `states`."""
    first, transitions, is_active = scenario.piece("activity").states(scenario.users, frames.p_active)
    count, users, slots = frames.symbols.shape
    require_memory(24 * count * users * slots * len(is_active), f"The genie for {count} frames")
    h, symbols = frames.true_h.to(torch.complex128), frames.symbols.to(torch.complex128)
    points = scenario.constellation.alphabet(torch.complex128)[1:]
    energy = h.abs().square().sum(1)[..., None]
    alone = h.mH @ (frames.y - h @ symbols) + energy * symbols  # matched, with all other users removed
    scores = 2 * (points.conj() * alone[..., None]).real - energy[..., None] * points.abs().square()
    scores = scores / frames.noise_var.view(-1, 1, 1, 1)
    evidence = (scores.logsumexp(-1) - math.log(len(points))).clamp(-MAX_EVIDENCE, MAX_EVIDENCE)
    seen = torch.where(is_active, evidence[..., None], -evidence[..., None]).sigmoid().unbind(2)

    def step(weights: Tensor, matrix: Tensor) -> Tensor:
        return torch.einsum("fka,fkab->fkb", weights / weights.sum(-1, keepdim=True), matrix)

    earlier, later = [first.expand_as(seen[0])], [torch.ones_like(seen[0])]
    for slot in range(1, slots):
        earlier.append(step(earlier[-1] * seen[slot - 1], transitions))
        later.append(step(later[-1] * seen[-slot], transitions.mT))
    weights = torch.stack(earlier, 2) * torch.stack(seen, 2) * torch.stack(later[::-1], 2)
    activity = (weights[..., is_active].sum(-1) / weights.sum(-1))[..., None]
    return torch.cat([1 - activity, activity * scores.softmax(-1)], dim=-1)


def genie_marginals(frames: Frames, scenario: Scenario) -> Tensor:
    """P(symbol | y, every other user's symbols), exactly: [F, K, J, Q + 1] with silence first."""
    if scenario.pattern is None:
        return _genie_of_states(frames, scenario)
    return _marginals(frames, scenario, frames.indices, burn_in=0, sweeps=1, sample=False)


def gibbs_marginals(
    frames: Frames, scenario: Scenario, start: Tensor, sweeps: int, guess: Tensor | None = None
) -> Tensor:
    """P(symbol | y), [F, K, J, Q + 1], by redrawing one user's row at a time.

    `start` holds the first B as indices, [F, K, J]. The first fifth of the sweeps is discarded, and the rest
    average the rows' conditional marginals. With a detector's `guess` [F, K, J], which must not depend on
    the truth, every third sweep also lets each slot jump between the answers of a list search.
    """
    return _marginals(frames, scenario, start, sweeps // 5, sweeps - sweeps // 5, sample=True, guess=guess)


def decide(marginals: Tensor, scenario: Scenario) -> tuple[Tensor, Tensor]:
    """The most probable symbols and the means: [F, K, J, Q + 1] to twice [F, K, J]."""
    alphabet = scenario.constellation.alphabet()
    return alphabet[marginals.argmax(-1)], torch.view_as_complex(
        marginals.float() @ torch.view_as_real(alphabet)
    )
