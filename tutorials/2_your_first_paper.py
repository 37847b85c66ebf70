"""
Your first paper
================

From an idea to its figure. The idea is that of GEPNet (Kosasih et al., IEEE JSAC, 2022): expectation
propagation (EP) treats the users' errors as independent, so let a graph network pass messages between users
who interfere.
"""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import unrolled
from unrolled.parts import (
    LinearStage,
    Message,
    Observation,
    Posterior,
    Refinement,
    as_features,
    from_features,
)

SCALE = float(os.environ.get("TUTORIAL_SCALE", 1))  # raise it for more frames and steps
FOLDER = Path("runs") / f"first-paper-{SCALE:g}"  # run again, the script resumes from here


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
# the states of the other users, weighted by their overlap. The *memory* carries these states from layer to
# layer. Inside the layers, tensors are real and have the F frames last: for BPSK, ``q`` is [1, K, J, F].
# ``as_features`` stacks such tensors as [F, J, K, features], which is what PyTorch's own layers expect.


class GraphStage(Refinement):
    def __init__(self, stage: LinearStage, width: int = 8) -> None:
        super().__init__(stage)
        self.cell, self.read = nn.GRUCell(4 + 2 * width, width), nn.Linear(width, 2)
        nn.init.zeros_(self.read.weight)  # so that it starts as no change
        nn.init.zeros_(self.read.bias)

    def first_memory(self, observation: Observation, prior: Posterior) -> tuple[Tensor, Tensor]:
        """The overlaps [F, 1, K, K], and states of 0, [F, J, K, width]."""
        columns = nn.functional.normalize(observation.matrix, dim=1)
        overlaps = columns.mT @ columns - torch.eye(columns.shape[-1])
        return overlaps[:, None], as_features(*[torch.zeros_like(prior.mean)] * self.cell.hidden_size)

    def refine(self, message: Message, posterior: Posterior, memory: tuple) -> tuple[Tensor, Tensor, tuple]:
        (overlaps, states), q, v_q = memory, message.q, message.v_q
        own = as_features(q.tanh(), v_q.log().tanh(), posterior.mean, posterior.variance)
        heard = torch.cat([own, overlaps @ states, overlaps.square() @ states], dim=-1)
        states = self.cell(heard.flatten(0, 2), states.flatten(0, 2)).view(states.shape)  # a row for a symbol
        shift, log_factor = from_features(self.read(states).tanh())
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
# A sweep, and its control
# ------------------------
# We train two widths. Training also adapts the rest of ``ep-bpsk`` to our link, and that gain is not the
# graph's. So we train a *control* in just the same way: ``ep-bpsk`` without the new stage. Choose between the
# widths on *validation* frames, and keep the test frames for the figure. On the command line,
# ``unrolled train --multirun`` runs such a sweep and draws it.

candidates = {"fine-tuned": unrolled.load("ep-bpsk"), "width 4": build(4), "width 12": build(12)}
rates = {"damping_rate": 0.005, "prior_rate": 0.03, "correction_rate": 0.006}
sizes = {"steps": scaled(200), "batch_size": 64, "validation_frames": scaled(500), "test_frames": scaled(500)}
for name, detector in candidates.items():
    unrolled.train(detector, link, test_snr_db=10, output=FOLDER / name, **rates, **sizes)

validation, errors = link.draw(scaled(2000), stream="validation", index=1000), {}
for name, detector in {"ep-bpsk": unrolled.load("ep-bpsk"), **candidates}.items():
    with torch.no_grad():
        errors[name] = int((detector(*validation[:3]).symbols != validation.symbols).sum())

_, axes = plt.subplots(layout="constrained")
axes.bar_label(axes.bar(list(errors), list(errors.values())))
axes.set(ylabel=f"Errors in {validation.symbols.numel():,} validation symbols")
plt.show()

# %%
# The figure
# ----------
# All detectors see the same test frames. ``list-bpsk`` is the strongest rival that the library has, and
# ``optimal`` is what no detector can beat on average. A reviewer will ask for both. A grey band stands for
# the optimum where its sampler is unsure. ``plot`` also writes a PDF that is one column wide, and
# ``results.csv`` holds every number.

best = candidates[min(("width 4", "width 12"), key=errors.get)]
detectors = {"Proposed": best, "fine-tuned": candidates["fine-tuned"]}
detectors |= {name: name for name in ("paper", "ep-bpsk", "list-bpsk")}
study = partial(unrolled.evaluate, scenario=link, values=[6, 10, 14], target_errors=None)
ours = study(detectors, max_frames=scaled(8000), output=FOLDER / "study")
bound = study("optimal", max_frames=scaled(1000), output=FOLDER / "bound")  # which is slow
results = unrolled.Results.joined([ours, bound])
results.plot(FOLDER / "figure", title="")
results.draw(plt.subplots(layout="constrained")[1])
plt.show()

# %%
# What the new stage gains
# ------------------------
# The best curves lie too close to tell apart, and their intervals overlap. But a frame that is hard for one
# detector is hard for the others, so the *ratio* of two detectors' errors is much more certain than either
# rate. ``compare`` gives it with a 95% interval that is *paired* over the frames. A gain is shown only where
# that whole interval lies below 1.

for detector, reference in ("fine-tuned", "ep-bpsk"), ("Proposed", "ep-bpsk"), ("Proposed", "fine-tuned"):
    for found in results.compare(detector, reference):
        if found.high is not None:  # which needs errors
            interval = f"[{found.low:.3f}, {found.high:.3f}]"
            counts = f"{found.errors} and {found.reference_errors} errors"
            print(f"{detector} over {reference}, {found.value} dB: {found.ratio:.3f} {interval}, {counts}")
shown = ["Proposed", "ep-bpsk", "list-bpsk"]
results.draw(plt.subplots(layout="constrained")[1], only=shown, reference="fine-tuned")
plt.show()

# %%
# Against ``ep-bpsk``, the proposed detector gains about 2% at 6 dB and 6% at 14 dB. But the control gains
# most of that with no graph at all. What is left for the new stage is about 1% or less, and the list search
# gains more. It is better to learn that now than from a reviewer. The intervals also cover only the frames:
# another training seed may move so small a gain. To give the idea a fair chance, set ``TUTORIAL_SCALE=10``.
