"""List search: a last stage that weighs several whole answers for each slot, where EP settles on one."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.checks import InputError, require_count
from unrolled.detector.base import Chain, Job, LastStage, Slab
from unrolled.detector.lmmse import LOADING
from unrolled.detector.observation import Observation, squared
from unrolled.detector.slabs import ConstellationSlab
from unrolled.detector.state import State
from unrolled.detector.tree_search import HORIZON, search

MIN_VARIANCE = 1e-3  # of the Gaussian that stands in for a user who is all but surely silent
MIN_PROBABILITY = 1e-30  # so an LLR stays within ±70


def _by_slot(values: Tensor) -> Tensor:
    """[..., K, J, F] to [F·J, K, ...]."""
    return values.permute(*range(values.ndim - 1, -1, -1)).flatten(0, 1)


def _normal_equations(observation: Observation, parts: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """HᴴH [F, K, K] and Hᴴy [F, J, K]: complex, or their real parts for real symbols."""
    matrix, y = observation.matrix.to(dtype), observation.y.to(dtype).permute(2, 0, 1)
    if parts == 2:
        matrix, y = (torch.complex(*rows.chunk(2, dim=1)) for rows in (matrix.chunk(2, dim=2)[0], y))
    matched = (matrix.mH @ y.unflatten(0, (-1, len(matrix)))).flatten(0, 1)
    return (matrix.mH @ matrix).repeat(len(y) // len(matrix), 1, 1), matched.mT


def _costs(log_odds: Tensor, from_decoder: Tensor | None, points: int) -> Tensor:
    """−ln prior of silence and each point, [S, K, A], from π← [S, K] and a decoder's logs [M, K, J, F]."""
    silent, active = functional.softplus(log_odds)[..., None], functional.softplus(-log_odds)[..., None]
    if from_decoder is None:
        return torch.cat([silent, (active + math.log(points)).expand(-1, -1, points)], dim=-1)
    return torch.cat([silent, active - _by_slot(from_decoder)], dim=-1)


def marginals(gram: Tensor, matched: Tensor, costs: Tensor, alphabet: Tensor, answers: Tensor) -> Tensor:
    """Each symbol's log probability [S, K, A], from `answers` [S, W, K] and `search`'s arguments.

    Each answer contributes not its own symbols, but each user's exact posterior given its other users'. So
    every symbol gets a probability, also one that no answer holds.
    """
    symbols = alphabet[answers]
    left = matched[:, None] - symbols @ gram.mT
    scores = (symbols.conj() * (matched[:, None] + left)).real.sum(-1) / 2
    scores = scores - costs.mT.gather(1, answers).sum(-1)
    is_repeat = (answers[:, :, None] == answers[:, None]).all(-1).tril(-1).any(-1)
    is_out = is_repeat | (scores < scores.amax(1, keepdim=True) - HORIZON)
    weights = scores.masked_fill(is_out, -1e30).log_softmax(1)

    energy = gram.diagonal(dim1=1, dim2=2).real[:, None, :, None]
    alone = left[..., None] + energy * symbols[..., None]
    given_others = (
        (alphabet.conj() * alone).real - energy * squared(alphabet) / 2 - costs[:, None]
    ).log_softmax(-1)
    return (weights[..., None, None] + given_others).logsumexp(1).clamp_min(math.log(MIN_PROBABILITY))


class ListSearch(LastStage):
    """Finds each slot's `list_size` likeliest answers under the chain's π←, and adds the layers' own."""

    def __init__(self, list_size: int = 16) -> None:
        super().__init__()
        require_count("list_size", list_size)
        self.width = int(list_size)
        self.settings = {"last": "list", "list_size": self.width}

    def require_slab(self, slab: Slab) -> None:
        if not isinstance(slab, ConstellationSlab):
            raise InputError("last=list needs slab=constellation: it searches over the points")

    def working_values(self, job: Job) -> int:
        per_symbol = 6 * job.parts * job.users + 40 * self.width + self.width**2
        return 2 * per_symbol * job.frames * job.slots * job.users  # in double precision

    def forward(self, observation: Observation, state: State, slab: Slab, chain: Chain | None) -> State:
        assert isinstance(slab, ConstellationSlab)
        _, slots, frames = state.evidence.shape
        # Scores are small differences of large sums, so they get double precision where there is any.
        dtype = torch.float32 if state.evidence.device.type == "mps" else torch.float64
        gram, matched = _normal_equations(observation, slab.parts, dtype)
        gram, matched = gram.repeat_interleave(slots, 0), matched.flatten(0, 1)
        noise = state.message.noise_var.to(dtype).repeat_interleave(slots)[:, None]
        points = [point if slab.parts == 2 else point.real for point in slab.constellation.points]
        alphabet, log_odds = gram.new_tensor([0, *points]), _by_slot(state.chain.log_odds).to(dtype)
        costs = _costs(log_odds, slab.point_prior(state.posterior.beliefs), len(points))

        with torch.no_grad():
            variance = log_odds.sigmoid().clamp_min(MIN_VARIANCE) * slab.constellation.energy / slab.parts
            received = (gram.diagonal(dim1=1, dim2=2).real * variance).sum(-1, keepdim=True)
            loaded = noise + LOADING * received
            found = search(gram / loaded[..., None], matched / loaded, variance, costs, alphabet, self.width)
            own = _by_slot(slab.read_out(state.posterior, slab.constellation).indices)
        answers = torch.cat([found, own[:, None]], dim=1)
        likelihoods = marginals(gram / noise[..., None], matched / noise, costs, alphabet, answers) + costs

        over_silence = likelihoods[..., 1:] - likelihoods[..., :1]
        scores = over_silence.unflatten(0, (frames, slots)).permute(3, 2, 1, 0).to(state.evidence.dtype)
        fit = slab.weigh(scores, state.posterior.beliefs)
        posterior = slab.posterior(state.message, fit, state.chain.log_odds)
        return state._replace(evidence=fit.evidence, posterior=posterior)
