"""
Your own recorded data
======================

From a MATLAB file to a detector that is fine-tuned on it, with a fair measure of what that gained.
"""

import os
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.io import savemat

import unrolled

SCALE = float(os.environ.get("TUTORIAL_SCALE", 1))  # raise it for more frames and steps
FOLDER = Path("runs") / time.strftime("own-data-%Y-%m-%d_%H-%M-%S")


def scaled(count: int) -> int:
    return max(2, round(SCALE * count))


# %%
# The file
# --------
# You need the received signal ``Y``, the channel estimate ``H`` and, to train, the true symbols ``B``. As a
# stand-in for your recording we simulate a receiver with a 3-bit converter and an imperfect channel
# estimate, and save it as MATLAB would, with the frames on the last axis. Put your own file's path here.

path = FOLDER / "capture.mat"
testbed = unrolled.Scenario(users=16, chips=12, snr_db=14, estimate_error=0.03, noise=unrolled.Adc(3))
drawn = testbed.draw(10 * scaled(600))
arrays = {"Y": drawn.y, "H": drawn.h, "B": drawn.symbols, "sigma2": drawn.noise_var}
FOLDER.mkdir(parents=True)
savemat(path, {name: np.moveaxis(values.numpy(), 0, -1) for name, values in arrays.items()})

plt.figure(layout="constrained")
plt.hist(arrays["Y"][0].real.flatten(), bins=40)
plt.xlabel("Real part of the samples in the first frame")
plt.show()

# %%
# Detect
# ------
# ``read_frames`` finds the variables by their names, and works out the axes. It splits the frames in file
# order: 60% to train on, 20% to validate, and the last 20% to test. On the command line, ``unrolled detect
# capture.mat -o found.mat`` detects the whole file and warns if the model does not fit.
#
# A detector also says how many errors it expects. Here it makes far more than that, because the file's
# :math:`\sigma^2` is only the thermal noise: it leaves out the converter and the error of ``H``.

data = unrolled.read_frames(path)
frames, shipped = data.draw(scaled(600), stream="validation"), unrolled.load("ep-bpsk")


def show_errors(detector: torch.nn.Module, title: str) -> None:
    with torch.no_grad():
        found = detector(frames.y, frames.h, frames.noise_var)
    _, axes = plt.subplots(figsize=(6, 3), layout="constrained")
    axes.plot((found.symbols != frames.symbols).sum(dim=(1, 2)).cumsum(0), label="Made")
    axes.plot(found.expected_errors.cumsum(0), label="Expected")
    axes.set(title=title, xlabel="Validation frames", ylabel="Errors so far")
    axes.legend()
    plt.show()


show_errors(shipped, "ep-bpsk")

# %%
# Fine-tune
# ---------
# We start from the shipped weights, with small learning rates. The detector learns to trust its inputs
# less.

rates = {"damping_rate": 0.005, "prior_rate": 0.03, "correction_rate": 0.004}
tuned = unrolled.train(
    unrolled.load("ep-bpsk"), data, steps=scaled(200), batch_size=64, output=FOLDER / "tuned", **rates
)
show_errors(tuned, "Fine-tuned")

# %%
# Measure
# -------
# Only the test frames give a fair number. Also try the cheap remedy, which is to let the shipped detector
# estimate :math:`\sigma^2` itself. The checkpoint loads by its path, here and with ``unrolled detect
# --detector``.


def estimating(y: torch.Tensor, h: torch.Tensor, noise_var: torch.Tensor) -> unrolled.Detection:
    return shipped(y, h, None)


detectors = {
    "ep-bpsk": shipped,
    "estimating σ²": estimating,
    "fine-tuned": str(FOLDER / "tuned" / "detector.pt"),
}
results = unrolled.evaluate(detectors, data.split("test"))

_, axes = plt.subplots(layout="constrained")
for point in results.points:
    ser = point.ser
    bar = axes.bar(point.detector, ser.estimate, yerr=[[ser.estimate - ser.low], [ser.high - ser.estimate]])
    axes.bar_label(bar, [f"{ser.errors} errors"])
axes.set(ylabel="SER on the test frames, with its 95% interval")
plt.show()

# %%
# Both remove about two fifths of the errors. On this recording, then, the gain comes from allowing for more
# noise.
