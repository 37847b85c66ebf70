"""
Activity detection from pilots
==============================

Before any data is decoded, a base station must find out which of its many devices have woken up. We go from
one frame to the usual figure of this field: missed detections against pilot length.
"""

import os
from dataclasses import replace

import matplotlib.pyplot as plt

import unrolled

SCALE = float(os.environ.get("TUTORIAL_SCALE", 1))  # raise it for more frames and steps


def scaled(count: int) -> int:
    return max(2, round(SCALE * count))


# %%
# One frame
# ---------
# Each of :math:`K` devices has its own *pilot*, a known sequence of :math:`N` chips. So the library's
# ``chips`` is the pilot length, and its ``codes`` :math:`S` are the pilots. At :math:`M` antennas the base
# station receives
#
# .. math:: Y = SX + W,
#
# where a device's row of :math:`X` is its unknown fading if it is active, and 0 if not. The receiver
# ``pilot`` returns each device's probability of being active.

link = unrolled.FadingScenario(
    users=100, chips=18, slots=1, antennas=8, activity="fixed", p_active=0.1, snr_db=5
)
frame = link.draw(1, stream="validation")
receiver = unrolled.accelerate(unrolled.load("pilot"))
found = receiver(frame.y, frame.codes, frame.noise_var, frame.gains)

_, axes = plt.subplots(figsize=(7, 2.6), layout="constrained")
axes.bar(range(link.users), found.activity[0, :, 0], label="P(active)")
active = frame.symbols[0, :, 0].nonzero()[:, 0]
axes.plot(active, [1.05] * len(active), "kv", label="Truly active")
axes.set(xlabel="Device")
axes.legend(loc="center left")
plt.show()

# %%
# Two kinds of error
# ------------------
# A threshold turns probabilities into decisions. A high one *misses* active devices, and a low one raises
# *false alarms* about silent ones. The receiver operating characteristic (ROC) shows all thresholds at
# once. Beside ours run the two usual baselines: approximate message passing, and maximum likelihood on the
# sample covariance.

detectors = ["pilot", "mmv-amp", "covariance-ml"]
settings = {"prior": "scenario", "max_frames": scaled(600)}
results = unrolled.evaluate(detectors, link, target_errors=None, **settings)
results.draw(plt.subplots(layout="constrained")[1], "roc")
plt.show()

# %%
# Missed detections against pilot length
# --------------------------------------
# To compare receivers by one number, fix the false-alarm rate, here at 1%. Each receiver's threshold is set
# on validation frames, and its misses are counted on test frames. ``target`` adds a search for the shortest
# pilot with at most 5% missed.

settings |= {"false_alarm_rate": 0.01, "metric": "missed_at_threshold"}
results = unrolled.evaluate(detectors, link, "chips", [8, 12, 16, 24], target=0.05, **settings)
for limit in results.limits():
    print(f"{limit.detector}: pilots of {limit.value} chips are enough, and {limit.beyond} are not")

_, axes = plt.subplots(layout="constrained")
results.draw(axes, "missed_at_threshold")
axes.set(xlabel="Pilot length")
plt.show()

# %%
# Devices that stay active
# ------------------------
# So far a frame had one slot. If devices stay active for several, our receiver pools their evidence through
# its Markov chain. The baselines treat each slot alone, and gain nothing.

bursts = replace(link, chips=12, activity="partial", p_off=0.2)
results = unrolled.evaluate(detectors, bursts, "slots", [1, 3, 6], **settings)
results.draw(plt.subplots(layout="constrained")[1], "missed_at_threshold")
plt.show()
