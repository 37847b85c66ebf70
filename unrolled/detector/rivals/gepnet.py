"""EP with a graph network, in the manner of GEPNet: Kosasih et al., IEEE JSAC 40(9), 2022.

EP's cavities take the symbols' errors as independent. A network on the graph of all pairs of real unknowns
mends them in each layer. Its sizes and its two rounds are GEPNet's. GEPNet reads the points' probabilities
off the network. Here it moves and scales the cavity, so that it starts as EP and takes any slab and prior.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unrolled.common.seeding import seeded
from unrolled.detector.base import Job
from unrolled.detector.linear.refinement import Refinement
from unrolled.detector.observation import MIN_PRECISION, Observation, multiply
from unrolled.detector.rivals.cespedes import CespedesEp
from unrolled.detector.state import Message, Posterior
from unrolled.link.transmit.constellation import ConstellationLike

NODE, WIDE, NARROW, ROUNDS = 8, 64, 32, 2
STEP, REACH = 0.2, 3.0  # EP's first damping, and the most that the network may change a cavity
EDGES_AT_ONCE = 8192  # so that their messages stay in the cache


class Graph(NamedTuple):
    edges: Tensor  # what the first layer of the edges' network makes of aᵀa′ and σ², [F, 1, U, U, WIDE]
    nodes: Tensor  # [F, J, U, NODE]
    states: Tensor | None  # the GRU's, [F·J·U, WIDE]


def _by_node(*values: Tensor) -> Tensor:
    """Tensors [D, K, J, F] to [F, J, U, features], for U = D·K unknowns."""
    return torch.stack(torch.broadcast_tensors(*values)).flatten(1, 2).permute(3, 2, 1, 0)


class GraphEp(Refinement):
    def __init__(
        self,
        damping: float | None = None,
        learn_damping: bool = False,
        constellation: ConstellationLike = "bpsk",
    ) -> None:
        super().__init__(CespedesEp(STEP if damping is None else damping, learn_damping, constellation))
        self.settings = {"linear": "gepnet", "damping": damping, "learn_damping": learn_damping}
        self.takes_antennas = self.takes_slot_codes = False
        with seeded(0):  # building a detector neither reads nor moves the seed
            self.first_node, self.from_edge = nn.Linear(3, NODE), nn.Linear(2, WIDE)
            self.from_ends = nn.Linear(NODE, 2 * WIDE, bias=False)
            self.along_edge = nn.Sequential(nn.ReLU(inplace=True), nn.Linear(WIDE, NARROW), nn.ReLU())
            self.heard, self.cell = nn.Linear(NARROW, NODE), nn.GRUCell(NODE + 4, WIDE)
            self.next_node = nn.Linear(WIDE, NODE)
            self.read = nn.Sequential(nn.Linear(NODE, WIDE), nn.ReLU(), nn.Linear(WIDE, NARROW), nn.ReLU())
            self.change = nn.Linear(NARROW, 2)
        nn.init.zeros_(self.change.weight)
        nn.init.zeros_(self.change.bias)

    def working_values(self, job: Job) -> int:
        edges = job.frames * job.slots * (job.parts * job.users) ** 2
        return self.stage.working_values(job) + 3 * WIDE * edges

    def first_memory(self, observation: Observation, prior: Posterior) -> Graph:
        matrix, like, frames = observation.matrix, self.change.weight, observation.y.shape[-1]
        gram = (matrix.mT @ matrix).repeat(frames // matrix.shape[0], 1, 1)
        energy = gram.diagonal(dim1=1, dim2=2).T.reshape(len(prior.mean), -1, 1, frames)
        unit = energy.mean(dim=(0, 1, 2)).clamp_min(MIN_PRECISION)
        matched, noise = (
            multiply(matrix.mT, observation.y).view_as(prior.mean),
            (observation.noise_var / unit).log() / 5,
        )
        nodes = self.first_node(_by_node(matched / unit, energy / unit, noise).to(like))
        edges = torch.stack(torch.broadcast_tensors(gram / unit[:, None, None], noise[:, None, None]), dim=-1)
        return Graph(self.from_edge(edges.to(like))[:, None], nodes, None)

    def _hear(self, edges: Tensor, nodes: Tensor) -> Tensor:
        """The sum of the other nodes' messages to each node, [F, J, U, NODE]."""
        receivers, senders = self.from_ends(nodes).chunk(2, dim=-1)
        messages = self.along_edge((edges + receivers[..., :, None, :]).add_(senders[..., None, :, :]))
        from_others = messages.sum(-2) - messages.diagonal(dim1=2, dim2=3).mT
        return self.heard(from_others / nodes.shape[2] ** 0.5)

    def _hear_in_chunks(self, edges: Tensor, nodes: Tensor) -> Tensor:
        if torch.compiler.is_compiling() or not nodes.is_cpu:
            return self._hear(edges, nodes)
        at_once = max(1, EDGES_AT_ONCE // (nodes.shape[1] * nodes.shape[2] ** 2))
        return torch.cat(list(map(self._hear, edges.split(at_once), nodes.split(at_once))))

    def refine(self, message: Message, posterior: Posterior, memory: Graph) -> tuple[Tensor, Tensor, Graph]:
        (edges, nodes, states), q, v_q = memory, message.q, message.v_q
        surprise = ((q - posterior.mean) / v_q.sqrt()).asinh()
        cavities = _by_node(q.asinh(), v_q.log() / 3, posterior.mean, surprise).to(nodes)
        for _ in range(ROUNDS):
            heard = self._hear_in_chunks(edges, nodes)
            states = self.cell(torch.cat([heard, cavities], dim=-1).flatten(0, 2), states)
            nodes = self.next_node(states).view(nodes.shape)
        change = REACH * torch.tanh(self.change(self.read(nodes)) / REACH)
        shift, log_factor = change.permute(3, 2, 1, 0).reshape(2, *q.shape).to(q)
        return q + shift * v_q.sqrt(), v_q * log_factor.exp(), Graph(edges, nodes, states)
