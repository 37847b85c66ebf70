"""
Your first paper
================

From an idea to its figure. The idea is that of GEPNet (Kosasih et al., IEEE JSAC, 2022): expectation
propagation (EP) treats the users' errors as independent, so let a graph network pass messages between users
who interfere.
"""

import os
import time
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import unrolled
from unrolled.parts import LinearStage, Message, Observation, Posterior, Refinement

SCALE = float(os.environ.get("TUTORIAL_SCALE", 1))  # raise it for more frames and steps
FOLDER = Path("runs") / time.strftime("first-paper-%Y-%m-%d_%H-%M-%S")


def scaled(count: int) -> int:
    return max(2, round(SCALE * count))


# %%
# Your own link
# -------------
# Users stand in pairs whose channels are nearly the same, which is hard for EP. A channel is a function
# that returns :math:`H` for a number of frames. It must draw from the ``generator``, so that a seed repeats
# its frames.


def paired(link: unrolled.Scenario, frames: int, generator: torch.Generator, overlap: float = 0.95) -> Tensor:
    shape = (2, frames, link.chips, link.users // 2)
    first, other = torch.randn(shape, dtype=torch.complex64, generator=generator) / link.chips**0.5
    return torch.stack([first, overlap * first + (1 - overlap**2) ** 0.5 * other], dim=-1).flatten(2)


link = unrolled.Scenario(users=12, chips=10, channel=paired, snr_db=(6, 14))
h = link.draw(1, stream="validation").h[0]
plt.figure(layout="constrained")
plt.colorbar(plt.imshow((h.mH @ h).abs()), label="Overlap of two users' channels")
plt.show()

# %%
# A learned stage
# ---------------
# A layer's *linear stage* gives each symbol an estimate ``q`` and its variance ``v_q``. A ``Refinement``
# wraps that stage and may change both. Ours keeps a small state for each symbol in a GRU, which also hears
# the states of the other users, weighted by their overlap. Inside the layers, tensors are real and have the
# F frames last: for BPSK, ``q`` is [1, K, J, F].


class GraphStage(Refinement):
    def __init__(self, stage: LinearStage, width: int = 8) -> None:
        super().__init__(stage)
        self.cell, self.read = nn.GRUCell(4 + 2 * width, width), nn.Linear(width, 2)
        nn.init.zeros_(self.read.weight)  # so that it starts as no change
        nn.init.zeros_(self.read.bias)

    def start(self, observation: Observation, prior: Posterior) -> Message:
        """The first memory: the overlaps [F, K, K], and states of 0, [F, K, J, width]."""
        first, columns = super().start(observation, prior), nn.functional.normalize(observation.matrix, dim=1)
        _, users, slots, frames = first.q.shape
        overlaps = columns.mT @ columns - torch.eye(users)
        states = first.q.new_zeros(frames, users, slots, self.cell.hidden_size)
        return first._replace(residual=(first.residual[0], (overlaps.expand(frames, -1, -1), states)))

    def refine(self, message: Message, posterior: Posterior, memory: tuple) -> tuple[Tensor, Tensor, tuple]:
        (overlaps, states), q, v_q = memory, message.q, message.v_q
        own = torch.cat([q.tanh(), v_q.log().tanh(), posterior.mean, posterior.variance]).permute(3, 1, 2, 0)
        messages = [torch.einsum("fkl,fljw->fkjw", edges, states) for edges in (overlaps, overlaps.square())]
        states = self.cell(torch.cat([own, *messages], -1).flatten(0, 2), states.flatten(0, 2)).view_as(
            states
        )
        shift, log_factor = self.read(states).tanh().permute(3, 1, 2, 0)
        return q + shift * v_q.sqrt(), v_q * (2 * log_factor).exp(), (overlaps, states)


def build(width: int) -> unrolled.UnrolledDetector:
    """ep-bpsk with our stage, and with all that ep-bpsk has learned."""
    torch.manual_seed(0)
    shipped = unrolled.load("ep-bpsk")
    return shipped.altered(linear=GraphStage(shipped.layers[0].linear, width)).take_weights(shipped)


# %%
# ``check`` looks for the usual faults, such as wrong shapes, infinities, and frames that affect each other.
# Before training, the new detector is exactly ``ep-bpsk``, layer by layer.

unrolled.parts.check(build(4).altered(layers=3), skip=["gradients"])  # it starts with none for the GRU
at_10_db = replace(link, snr_db=10)
start = unrolled.evaluate(
    {"ep-bpsk": "ep-bpsk", "untrained": build(4)}, at_10_db, "layers", [2, 4, 16], max_frames=scaled(300)
)
start.draw(plt.subplots(layout="constrained")[1])
plt.show()

# %%
# A sweep
# -------
# We train two widths. Choose between them on *validation* frames, and keep the test frames for the figure.
# On the command line, ``unrolled train --multirun`` runs such a sweep and draws it.

trained, errors = {}, {}
validation = link.draw(scaled(2000), stream="validation", index=1000)
rates = {"damping_rate": 0.005, "prior_rate": 0.03, "correction_rate": 0.006}
sizes = {"steps": scaled(200), "batch_size": 64, "validation_frames": scaled(500), "test_frames": scaled(500)}
for width in (4, 12):
    trained[width] = unrolled.train(
        build(width), link, test_snr_db=10, output=FOLDER / str(width), **rates, **sizes
    )
for name, detector in {"ep-bpsk": unrolled.load("ep-bpsk"), **trained}.items():
    with torch.no_grad():
        errors[name] = int((detector(*validation[:3]).symbols != validation.symbols).sum())

_, axes = plt.subplots(layout="constrained")
axes.bar_label(axes.bar([str(name) for name in errors], list(errors.values())))
axes.set(xlabel="Width", ylabel=f"Errors in {validation.symbols.numel():,} validation symbols")
plt.show()

# %%
# The figure
# ----------
# All detectors see the same test frames, and each point runs until the best has made 200 errors.
# ``list-bpsk`` is the strongest rival that the library has, and ``optimal`` is what no detector can beat on
# average. A reviewer will ask for both. ``plot`` also writes a PDF that is one column wide, and
# ``results.csv`` holds every number.

best = trained[min(trained, key=errors.get)]
detectors = {"Proposed": best} | {name: name for name in ("paper", "ep-bpsk", "list-bpsk", "optimal")}
results = unrolled.evaluate(
    detectors, link, "snr_db", [6, 10, 14], max_frames=scaled(4000), output=FOLDER / "study"
)
results.plot(FOLDER / "figure", title="")
results.draw(plt.subplots(layout="constrained")[1])
plt.show()

# %%
# After so short a training, the new stage gains a few percent over ``ep-bpsk``, and the list search gains
# more. It is better to learn that now than from a reviewer. A grey band stands for the optimum where its
# sampler is unsure. To give the idea a fair chance, set ``TUTORIAL_SCALE=10``, or add ``last="list"`` to
# your detector.
