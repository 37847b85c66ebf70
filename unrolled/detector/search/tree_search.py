"""A breadth-first search for the likeliest symbol vectors of a slot.

There are S slots in all, K users and A = Q + 1 symbols. Values are real or complex, and a variance is that
of one real part.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.detector.linear.inverses import positive_inverse
from unrolled.detector.observation import squared

HORIZON = 14.0  # nats behind the best answer, beyond which one is given up
DROPPED_WEIGHT = 3.0  # all that one level drops weighs about this many times the best of it
NEGLIGIBLE = 1e-3  # of the best answer's probability: a list that misses less counts as whole
FAR = 1e30  # the score of what was given up; infinity would spoil the gradient


def _condition(covariance: Tensor, is_open: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Take the open user of smallest variance out of the covariance [S, K, K], in place.

    Returns that user [S], the variance [S], and how the others' means move with this one's symbol [S, K].
    """
    slots = torch.arange(covariance.shape[0], device=covariance.device)
    variance, user = covariance.diagonal(dim1=1, dim2=2).real.masked_fill(~is_open, torch.inf).min(1)
    variance = variance.clamp_min(torch.finfo(variance.dtype).tiny ** 0.5)
    column = covariance[slots, :, user]
    regression = column / variance[:, None]
    covariance -= regression[:, :, None] * column[:, None].conj()
    is_open.scatter_(1, user[:, None], False)
    return user, variance, regression


def search(
    gram: Tensor, matched: Tensor, variance: Tensor, costs: Tensor, alphabet: Tensor, width: int
) -> tuple[Tensor, Tensor]:
    """The `width` best answers, and how much of the posterior they miss.

    A zero-mean Gaussian stands in for each user that is still open, and is divided out when the user is
    decided. So a partial answer's score looks ahead, and a whole one's is exact. It also
    estimates the probability of all answers that begin like it, and so of all that the search drops.

    Args:
        gram: HᴴH/σ², [S, K, K].
        matched: Hᴴy/σ², [S, K].
        variance: Of the Gaussians, [S, K].
        costs: −ln prior of each symbol, [S, K, A].
        alphabet: [A].
        width: How many partial answers are kept.

    Returns:
        The answers as indices into the alphabet, [S, at most width, K]: the best first, and some may repeat.
        And the log probability of all others over that of the best, [S].
    """
    count, users = matched.shape
    slots = torch.arange(count, device=gram.device)
    covariance = positive_inverse(gram + torch.diag_embed(1 / variance))
    costs = costs - squared(alphabet) / (2 * variance[..., None])
    is_open = torch.ones_like(variance, dtype=torch.bool)
    means, scores = (covariance @ matched[..., None]).mT, variance.new_zeros(count, 1)
    covariance = covariance.clone()  # `_condition` edits it, and gradients need it as it was
    answers = torch.zeros(count, 1, users, dtype=torch.long, device=gram.device)
    # What turns a score into a log probability: the Gaussians' normalisers, which one level's answers share.
    normaliser, dims, dropped = torch.zeros_like(scores[:, 0]), 2 if gram.is_complex() else 1, []
    for _ in range(users):
        user, spread, regression = _condition(covariance, is_open)
        gaps = alphabet - means[slots, :, user][..., None]
        extended = (
            scores[..., None] + squared(gaps) / (2 * spread[:, None, None]) + costs[slots, user][:, None]
        )
        scores, best = functional.pad(extended.flatten(1), (0, 1), value=FAR).topk(
            min(width, extended[0].numel()) + 1, largest=False
        )
        is_out = scores > scores[:, :1] + HORIZON
        is_out[:, -1].fill_(True)
        normaliser = normaliser + dims / 2 * torch.log(variance[slots, user] / spread)
        dropped.append(normaliser - scores.masked_fill(~is_out, FAR).amin(1))
        # One that is given up becomes a copy of the best, and is never extended.
        scores, best = scores.masked_fill(is_out, FAR)[:, :-1], torch.where(is_out, best[:, :1], best)[:, :-1]
        parents = slots[:, None], best // len(alphabet)
        means = means[parents] + gaps.flatten(1).gather(1, best)[..., None] * regression[:, None]
        answers = answers[parents]
        answers[slots, :, user] = best % len(alphabet)
    missed = torch.stack(dropped).logsumexp(0) + math.log(DROPPED_WEIGHT)
    missed = missed - (normaliser - scores[:, 0])
    beyond_negligible = -torch.expm1((math.log(NEGLIGIBLE) - missed).clamp_max(0))
    return answers, missed + beyond_negligible.clamp_min(torch.finfo(missed.dtype).tiny).log()
