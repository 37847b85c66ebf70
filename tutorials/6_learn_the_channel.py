"""
Learn the channel
=================

A real user reaches an antenna array from a few directions, with echoes of its own. A receiver that knows what
such users look like estimates their channels far better. We go from sample channels to the error of those
estimates against the load.
"""

import os
from collections.abc import Callable

import matplotlib.pyplot as plt
from torch import Tensor

import unrolled

SCALE = float(os.environ.get("TUTORIAL_SCALE", 1))  # raise it for more users and frames


def scaled(count: int) -> int:
    return max(2, round(SCALE * count))


# %%
# Sample channels
# ---------------
# A *sample* is one user's channel at all :math:`M` antennas, on :math:`N` subcarriers and in :math:`J` slots.
# Yours may come from a sounder or a ray tracer, as an array ``[samples, M, N, J]``. Here Sionna's urban macro
# cell stands in for them. Its users do not move, so one slot is enough.

cell = unrolled.OfdmChannel("uma")
samples = unrolled.ChannelPool.drawn(cell, antennas=32, subcarriers=48, samples=64 + scaled(6000)).channels
print("samples:", list(samples.shape))

# %%
# A pool serves them to a link. It keeps a fifth of the users for validation and a fifth for tests, so no
# receiver is measured on a user that it has learned from.

pool = unrolled.ChannelPool(samples)
link = unrolled.FadingScenario(200, 48, 1, activity="fixed", snr_db=15, antennas=32, channel=pool)

# %%
# Maps
# ----
# A *beam* is a direction that the array can listen in, and a *mode* is a shape over the subcarriers. The
# first mode is nearly flat, and the later ones hold the longer echoes. A *map* says how a user's power
# spreads over the beams and the modes.
#
# The plain prior has one map, with the same power in every beam. With ``components``, it learns so many kinds
# of user, each with a map of its own.

one_map = unrolled.ChannelPrior.from_channels(pool.split("train"))
mixture = unrolled.ChannelPrior.from_channels(pool.split("train"), components=2 + scaled(62))
print(mixture)

powers = mixture.powers().detach().sum(3)  # [components, beams, modes]
figure, panels = plt.subplots(4, sharex=True, figsize=(6, 5), layout="constrained")
for axes, component in zip(panels, mixture.logits.topk(4).indices, strict=True):
    picture = axes.imshow(10 * powers[component].T.log10(), vmin=-45, vmax=0, aspect="auto", origin="lower")
    axes.set(ylabel="Mode")
axes.set(xlabel="Beam")
figure.colorbar(picture, ax=panels, label="Share of the user's power, dB")
figure.suptitle("The four most common maps")
plt.show()

# %%
# One frame
# ---------
# The receiver weighs the maps for each user. ``response()`` is its estimate of the whole channel.

frame = link.draw(1, stream="validation")
receiver = unrolled.accelerate(unrolled.load("ofdm-pilot"))
estimate = receiver(frame.y, frame.codes, frame.noise_var, frame.gains, channel_prior=mixture).response()
user = int(frame.active[0].nonzero()[0])

_, axes = plt.subplots(figsize=(6, 2.6), layout="constrained")
axes.plot(frame.response[0, :, 24, user, 0].real, label="True")
axes.plot(estimate[0, :, 24, user, 0].real, "--", label="Estimated")
axes.set(xlabel="Antenna", ylabel="Real part, on one subcarrier")
axes.legend()
plt.show()

# %%
# The error against the load
# --------------------------
# The normalised mean squared error (NMSE) is the error's energy over the channels'. ``array-pilot`` adds a
# small neural network that refines the mixture's estimate. Each function below fixes a receiver's prior, so
# that all three run on the same frames.


def with_prior(name: str, channel_prior: unrolled.ChannelPrior) -> Callable[..., unrolled.Detection]:
    fast = unrolled.accelerate(unrolled.load(name))

    def receive(y: Tensor, codes: Tensor, noise_var: Tensor, gains: Tensor) -> unrolled.Detection:
        return fast(y, codes, noise_var, gains, channel_prior=channel_prior)

    return receive


receivers = {
    "One map": with_prior("ofdm-pilot", one_map),
    "The mixture": with_prior("ofdm-pilot", mixture),
    "The mixture and the network": with_prior("array-pilot", mixture),
}
loads = [10, 20, 40, 60][: scaled(4)]
results = unrolled.evaluate(receivers, link, "active_users", loads, target_errors=None, max_frames=scaled(16))
results.draw(plt.subplots(layout="constrained")[1], "response_nmse")
plt.show()

# %%
# Keep the prior
# --------------
# It is saved like a detector. ``unrolled detect --channel-prior runs/cell.pt`` then takes it.

unrolled.save(mixture, "runs/cell.pt")
print(unrolled.load("runs/cell.pt"))
