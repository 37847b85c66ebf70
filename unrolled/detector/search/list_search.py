"""List search: a last stage that weighs several whole answers for each slot, where EP settles on one."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.common.checks import InputError, require_count
from unrolled.common.devices import is_limited
from unrolled.common.tensors import constant
from unrolled.detector.base import Chain, Job, LastStage, Slab
from unrolled.detector.linear.lmmse import LOADING
from unrolled.detector.observation import Observation, squared
from unrolled.detector.search.tree_search import FAR, search
from unrolled.detector.slabs.constellation import ConstellationSlab
from unrolled.detector.state import Posterior, State

MIN_VARIANCE = 1e-3  # of the Gaussian that stands in for a user who is all but surely silent
MIN_PROBABILITY = 1e-30  # so an LLR stays within ±70


def _by_slot(values: Tensor) -> Tensor:
    """Make each slot a row of its own: [..., K, J, F] to [F·J, K, ...]."""
    return values.permute(*reversed(range(values.ndim))).flatten(0, 1)


def _normal_equations(observation: Observation, dims: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """HᴴH [F, K, K] and Hᴴy [F, J, K]: complex, or their real parts for real symbols."""
    matrix, y = observation.matrix.to(dtype), observation.y.to(dtype).permute(2, 0, 1)
    if dims == 2:
        matrix, y = (torch.complex(*rows.chunk(2, dim=1)) for rows in (matrix.chunk(2, dim=2)[0], y))
    matched = (matrix.mH @ y.unflatten(0, (-1, matrix.shape[0]))).flatten(0, 1)
    return (matrix.mH @ matrix).repeat(y.shape[0] // matrix.shape[0], 1, 1), matched.mT


def _costs(log_odds: Tensor, from_decoder: Tensor | None, points: int) -> Tensor:
    """−ln prior of silence and each point, [S, K, A], from π← [S, K] and a decoder's logs [Q, K, J, F]."""
    silent, active = functional.softplus(log_odds)[..., None], functional.softplus(-log_odds)[..., None]
    if from_decoder is None:
        return torch.cat([silent, (active + math.log(points)).expand(-1, -1, points)], dim=-1)
    return torch.cat([silent, active - _by_slot(from_decoder)], dim=-1)


def _layers_belief(posterior: Posterior, points: int, from_decoder: Tensor | None) -> Tensor:
    """The layers' log probability of silence and each point, without a decoder's part in it, [S, K, A]."""
    point_logs = posterior.beliefs[:points]
    if from_decoder is not None:
        point_logs = point_logs - from_decoder - math.log(points)
    logs = torch.cat([torch.zeros_like(point_logs[:1]), posterior.log_odds + point_logs])
    return _by_slot(logs).log_softmax(-1)


def _log_priors(costs: Tensor, answers: Tensor) -> Tensor:
    return -costs.mT.gather(1, answers).sum(-1)


def _is_counted_before(answers: Tensor) -> Tensor:
    """Whether an earlier answer gives all other users the same symbols: [S, W, K] to the same."""
    differs = answers[:, :, None] != answers[:, None]
    is_earlier = torch.ones_like(differs[0, ..., 0]).tril(-1)[..., None]
    return ((differs.sum(-1, keepdim=True) == differs) & is_earlier).any(2)


def listed_likelihoods(
    gram: Tensor, matched: Tensor, costs: Tensor, alphabet: Tensor, answers: Tensor
) -> tuple[Tensor, Tensor]:
    """ln p(y, the other users' symbols are listed | this symbol), [S, K, A], and ln p(y | answer), [S, W].

    Both lack the same constant. The arguments are `search`'s and its `answers` [S, W, K]. An answer tells
    only what the other users send, so every symbol gets a likelihood, also one that no answer holds.
    """
    symbols = alphabet[answers]
    left = matched[:, None] - symbols @ gram.mT
    of_answer = (symbols.conj() * (matched[:, None] + left)).real.sum(-1) / 2
    energy = gram.diagonal(dim1=1, dim2=2).real[:, None, :, None]
    alone = left[..., None] + energy * symbols[..., None]
    of_symbol = (alphabet.conj() * alone).real - energy * squared(alphabet) / 2
    own_share = (of_symbol - costs[:, None]).gather(-1, answers[..., None])[..., 0]
    of_others = (of_answer + _log_priors(costs, answers))[..., None] - own_share
    of_others = of_others.masked_fill(_is_counted_before(answers), -FAR)
    return (of_others[..., None] + of_symbol).logsumexp(1), of_answer


class ListSearch(LastStage):
    """A last stage that searches each slot's likeliest symbol vectors, like a K-best detector with silence.

    It weighs them by the chain's π←, and adds the layers' own answer to the list.

    Args:
        list_size: The answers that it keeps for each slot.

    Example:
        >>> import unrolled
        >>> from unrolled import parts
        >>> longer = unrolled.load("ep-bpsk").altered(last=parts.ListSearch(list_size=64))
        >>> longer.config.list_size
        64
    """

    def __init__(self, list_size: int = 16) -> None:
        super().__init__()
        require_count("list_size", list_size)
        self.width = int(list_size)
        self.settings = {"last": "list", "list_size": self.width}

    def require_slab(self, slab: Slab) -> None:
        if not isinstance(slab, ConstellationSlab):
            raise InputError("last=list needs slab=constellation: it searches over the points")

    def working_values(self, job: Job) -> int:
        per_symbol = 6 * job.parts * job.users + 40 * self.width + 2 * self.width**2
        return 2 * per_symbol * job.frames * job.slots * job.users  # in double precision

    def forward(self, observation: Observation, state: State, slab: Slab, chain: Chain | None) -> State:
        assert isinstance(slab, ConstellationSlab)
        _, slots, frames = state.evidence.shape
        # Scores are small differences of large sums, so they get double precision where there is any.
        dtype = torch.float32 if is_limited(state.evidence.device) else torch.float64
        gram, matched = _normal_equations(observation, slab.parts, dtype)
        gram, matched = gram.repeat_interleave(slots, 0), matched.flatten(0, 1)
        noise = state.message.noise_var.to(dtype).repeat_interleave(slots)[:, None]
        points = [point if slab.parts == 2 else point.real for point in slab.constellation.points]
        alphabet, log_odds = constant((0, *points), gram), _by_slot(state.chain.log_odds).to(dtype)
        from_decoder = slab.point_prior(state.posterior.beliefs)
        costs, costs_with_llrs = (_costs(log_odds, logs, len(points)) for logs in (None, from_decoder))

        # The search never sees the decoder, or the list would give a bit's own prior back in its LLR.
        variance = log_odds.sigmoid().clamp_min(MIN_VARIANCE) * slab.constellation.energy / slab.parts
        received = (gram.diagonal(dim1=1, dim2=2).real * variance).sum(-1, keepdim=True)
        loaded = noise + LOADING * received
        found, missed = search(
            gram / loaded[..., None], matched / loaded, variance, costs, alphabet, self.width
        )
        decided = _by_slot(slab.read_out(state.posterior, slab.constellation).indices)
        answers = torch.cat([found, decided[:, None]], dim=1)
        listed, of_answer = listed_likelihoods(
            gram / noise[..., None], matched / noise, costs_with_llrs, alphabet, answers
        )

        # The layers speak for the answers that the list misses. Under load, those are nearly all.
        missed = missed + (of_answer + _log_priors(costs, answers))[:, 0]
        unlisted = missed[:, None, None] + _layers_belief(state.posterior, len(points), from_decoder) + costs
        logs = (torch.logaddexp(listed, unlisted) - costs).log_softmax(-1)
        likelihoods = logs.clamp_min(math.log(MIN_PROBABILITY)) + costs

        over_silence = likelihoods[..., 1:] - likelihoods[..., :1]
        scores = torch.einsum("fjkq->qkjf", over_silence.unflatten(0, (frames, slots))).to(
            state.evidence.dtype
        )
        fit = slab.weigh(scores, state.posterior.beliefs)
        posterior = slab.posterior(state.message, fit, state.chain.log_odds)
        return state._replace(evidence=fit.evidence, posterior=posterior)
