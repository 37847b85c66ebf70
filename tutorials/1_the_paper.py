"""
The paper
=========

We build the link of Song et al. (arXiv:2401.14611), follow one layer of their detector equation by
equation, train it, and compare the result with the original.
"""

import os
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import unrolled

SCALE = float(os.environ.get("TUTORIAL_SCALE", 1))  # raise it for more frames and steps
FOLDER = Path("runs") / time.strftime("paper-%Y-%m-%d_%H-%M-%S")


def scaled(count: int) -> int:
    return max(2, round(SCALE * count))


# %%
# The system model
# ----------------
# :math:`K` users share :math:`N` *chips*, such as subcarriers, for :math:`J` time *slots*. One such block
# is a *frame*. The base station receives
#
# .. math:: Y = HB + W.
#
# Column :math:`k` of :math:`H` is user :math:`k`'s spreading code times its fading, and :math:`W` is noise
# of variance :math:`\sigma^2`. :math:`B` holds the symbols, with 0 for silence. Nobody announces a
# transmission, so the detector must find out who is active as well as what was sent. It helps that users
# stay active for several slots, as the rows of :math:`B` show.

link = unrolled.Scenario(users=20, chips=30, slots=6, p_active=0.3, snr_db=6)
frame = link.draw(1, stream="validation")
y, h, b, noise_var = frame.y[0], frame.h[0], frame.symbols[0], frame.noise_var[0]


def show(**matrices: torch.Tensor) -> None:
    """Matrices with a row for each user, side by side."""
    _, row = plt.subplots(1, len(matrices), figsize=(7, 3.2), sharey=True, layout="constrained")
    for axes, (title, values) in zip(row, matrices.items(), strict=True):
        axes.imshow(values.real, cmap="RdBu", vmin=-1.5, vmax=1.5, aspect="auto")
        axes.set(title=title.replace("_", " "), xlabel="Slot")
    row[0].set(ylabel="User", yticks=range(0, link.users, 5))
    plt.show()


show(sent=b, matched_filter=h.mH @ y)

# %%
# One layer, part 1: GAMP
# -----------------------
# A *layer* is one iteration of the paper's Algorithm 1. It starts from a mean :math:`\hat b` and a variance
# :math:`v_b` for each symbol, at first 0 and 1/2. GAMP (generalised approximate message passing) takes the
# other users out, and leaves for each symbol an estimate :math:`q` with Gaussian noise of variance
# :math:`v_q`:
#
# .. math:: v_s = \frac{1}{|H|^2 v_b + \sigma^2}, \quad \hat s = v_s \cdot (Y - H \hat b)
#
# .. math:: v_q = \frac{1}{(|H|^2)^T v_s}, \quad q = \hat b + v_q \cdot H^H \hat s
#
# Here :math:`|H|^2` and the dots act entry by entry. Later layers also correct :math:`H \hat b` by the last
# :math:`\hat s`.

b_hat, v_b = torch.zeros_like(b), torch.full(b.shape, 0.5)
power = h.abs().square()
v_s = 1 / (power @ v_b + noise_var)
s_hat = v_s * (y - h @ b_hat)
v_q = 1 / (power.T @ v_s)
q = b_hat + v_q * (h.mH @ s_hat)
show(sent=b, q=q, its_variance=v_q)

# %%
# Part 2: the evidence of activity
# --------------------------------
# The paper takes an active symbol as Gaussian, with a precision that has a Gamma prior of shape
# :math:`\epsilon` and rate :math:`\eta`. This prior on active symbols is called the *slab*. How much better
# activity explains :math:`q` than silence does is the log of the paper's ``temp``, equations (12) and (13):
#
# .. math:: \ln \frac{\epsilon v_q}{\eta + \epsilon v_q} + \frac{|q|^2}{v_q}
#     \cdot \frac{\eta}{\eta + \epsilon v_q} - \frac{1}{2 \epsilon}

epsilon = eta = 1.0
shrinkage = eta / (eta + epsilon * v_q)
evidence = torch.log(1 - shrinkage) + q.abs().square() / v_q * shrinkage - 1 / (2 * epsilon)
show(active=b.abs(), from_this_slot_alone=evidence.sigmoid())

# %%
# Part 3: the Markov chain
# ------------------------
# A user who is active in the slots before and after is likely to be active now. The *chain* sweeps over
# each user's slots in both directions, equations (14) to (23), and learns how often that user switches. It
# returns what the *other* slots say, as log odds. We call the library's own, whose tensors have the frames
# last.

chain, one_frame = unrolled.parts.MarkovChain(), evidence[..., None]
from_other_slots = chain(one_frame, chain.start(link.users, one_frame)).log_odds[..., 0]
activity = (evidence + from_other_slots).sigmoid()
show(active=b.abs(), from_other_slots=from_other_slots.sigmoid(), together=activity)

# %%
# Part 4: the new estimate
# ------------------------
# Equations (24) to (27) update the Gamma prior from what was seen, and the evidence with it. Equation (28)
# then gives the next layer's mean: the probability of activity times the mean if active. It equals what the
# library's first layer returns.

energy = (shrinkage * q).abs().square() + shrinkage * v_q
epsilon, eta = epsilon + activity, eta + activity * energy
shrinkage = eta / (eta + epsilon * v_q)
evidence = torch.log(1 - shrinkage) + q.abs().square() / v_q * shrinkage - 1 / (2 * epsilon)
b_hat = (evidence + from_other_slots).sigmoid() * shrinkage * q

layers = unrolled.load("paper").layer_outputs(y, h, noise_var)
print("Largest difference from the library:", float((b_hat - layers[0].mean).abs().max()))
show(sent=b, layer_1=b_hat, layer_3=layers[2].mean, layer_10=layers[9].mean)

# %%
# Training
# --------
# The paper fixes its priors by hand, and takes full steps. Because every layer is differentiable, we can
# learn the priors, and a *damping* step for each layer, by gradient descent on simulated frames. We then
# measure the symbol error rate (SER) of both detectors on the same test frames. The bars are 95% confidence
# intervals.

detector = unrolled.UnrolledDetector(layers=10, learn_damping=True, learn_beta=True, learn_gamma=True)
sizes = {"steps": scaled(150), "validation_frames": scaled(1000), "test_frames": scaled(5000)}
unrolled.train(detector, unrolled.Scenario(snr_db=(2, 9)), output=FOLDER, **sizes)

detectors = {"paper": "paper", "trained here": detector, "ep-bpsk": "ep-bpsk"}
results = unrolled.evaluate(detectors, link, "snr_db", [0, 3, 6, 9], max_frames=scaled(30_000))
results.draw(plt.subplots(layout="constrained")[1])
plt.show()

# %%
# The comparison in TensorBoard
# -----------------------------
# ``tensorboard --logdir runs`` shows three runs on the same validation frames: ``trained``, the same
# detector ``untrained``, and ``analytic``, which is the paper's. Here the last two are the same. This is the
# chart ``comparison/ser``, read from TensorBoard's files.

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator  # noqa: E402

_, axes = plt.subplots(layout="constrained")
for run in ("analytic", "trained"):
    events = EventAccumulator(str(FOLDER / "tensorboard" / run)).Reload().Scalars("comparison/ser")
    axes.plot([event.step for event in events], [event.value for event in events], "o-", label=run)
axes.set(xlabel="Training step", ylabel="SER on the validation frames")
axes.legend()
plt.show()

# %%
# Training helps, but ``ep-bpsk`` above is far better still. It knows that the symbols are ±1, and it
# replaces GAMP with expectation propagation (EP). The next tutorial builds on it.
