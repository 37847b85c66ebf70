"""
Learn the traffic
=================

From a log of who sent when, to missed detections against the pilot length.
"""

import csv
import os
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import unrolled

SCALE = float(os.environ.get("TUTORIAL_SCALE", 1))  # raise it for more frames
FOLDER = Path("runs") / time.strftime("traffic-%Y-%m-%d_%H-%M-%S")

# %%
# The log
# -------
# A gateway's log has a time and a device in each row. As a stand-in for yours, we write that of 100 meters.
# Each reports for two slots of 2 s, at a period of its own. Put your own file's path here.

path = FOLDER / "log.csv"
meters = unrolled.Scenario(users=100, slots=4000, activity=unrolled.PeriodicActivity())
FOLDER.mkdir(parents=True)
with path.open("w", newline="") as file:
    reports = meters.draw(1).symbols[0].nonzero().tolist()
    csv.writer(file).writerows([("time", "device"), *((2 * slot, f"meter-{user}") for user, slot in reports)])

log = unrolled.Traffic.read(path, slot=2.0)
plt.figure(layout="constrained")
plt.imshow(log.active[:30, :120].numpy(), cmap="Greys")
plt.xlabel("Slot")
plt.ylabel("Device")
plt.show()

# %%
# Fit a chain
# -----------
# The log is the activity of a link, whose codes, fading and noise are simulated. Its first 60% is the
# *history* that we learn from, and the frames of a study come from its last 20%.
#
# A ``DurationChain`` counts how long each device stays silent. A second peak comes from skipped reports.

link = unrolled.FadingScenario(slots=28, activity=log)
history = link.activity_history()
chain = unrolled.parts.DurationChain.from_activity(history)

plt.figure(layout="constrained")
plt.plot(range(1, 65), chain.durations(64)[0, :, :3], label=log.devices[:3])
plt.xlabel("Slots of silence")
plt.ylabel("Probability")
plt.legend()
plt.show()

# %%
# A fair control
# --------------
# The default receiver knows nothing of these devices, so beating it proves little. The control is the paper's
# two-state chain with each device's own rates, counted in the same history.

before, after = history[..., :-1], history[..., 1:]
p_off = (before & ~after).sum(dim=(0, 2)) / before.sum(dim=(0, 2))
counted = unrolled.Prior(p_active=history.to(torch.float64).mean(dim=(0, 2)), p_off=p_off)

# %%
# Missed detections
# -----------------
# Each receiver's threshold is set on the log's validation part, for one false alarm in a hundred. The
# *stream* receives each slot before it sees the next, and starts every frame without a memory.

default = unrolled.load("pilot-analytic")
durations = default.altered(chain=chain)
results = unrolled.evaluate(
    {"default": default, "control": default, "durations": durations, "stream": unrolled.Stream(durations)},
    link,
    axis="chips",
    values=[10, 14, 18] if SCALE >= 1 else [12],
    prior={"control": counted},
    false_alarm_rate=0.01,
    max_frames=max(2, round(SCALE * 24)),
    target_errors=None,
)
_, axes = plt.subplots(layout="constrained")
results.draw(axes, "missed_at_threshold")
axes.set(xlabel="Pilot length")
plt.show()

# %%
# The chain is only as good as its history. When the traffic changes, fit it again.
