"""
Packets over a 3GPP channel
===========================

Users send coded packets over an OFDM grid. The receiver does not know who sends, nor any channel. We count
the lost packets, with and without the channel decoder inside the receiver's loop. This tutorial needs
Sionna.
"""

import os

import matplotlib.pyplot as plt

import unrolled

SCALE = float(os.environ.get("TUTORIAL_SCALE", 1))  # raise it for more frames and steps


def scaled(count: int) -> int:
    return max(2, round(SCALE * count))


# %%
# The channel
# -----------
# In OFDM, a user spreads each symbol over 18 neighbouring subcarriers (the *chips*), and a *slot* is one
# OFDM symbol. TDL-C is a multipath model from 3GPP TR 38.901. Each user also arrives a little late, and its
# oscillator is a little off. So the fading differs from subcarrier to subcarrier, and turns from slot to
# slot.
#
# A packet is 16 bits and a CRC of 16, in a 5G LDPC codeword of 32 QPSK symbols. One pilot symbol comes
# first.

channel = unrolled.OfdmChannel(
    "tdl-c", delay_spread=300e-9, max_doppler=11, max_timing_offset=2.3e-6, max_frequency_offset=140
)
link = unrolled.FadingScenario(
    users=80,
    chips=18,
    slots=33,
    antennas=2,
    modulation="qpsk",
    activity="fixed",
    p_active=0.35,
    snr_db=12,
    payload="data",
    channel=channel,
    packet=unrolled.Packet(bits=16, code="ldpc"),
)
frame = link.draw(1, stream="validation")

_, row = plt.subplots(1, 3, figsize=(7, 2.4), sharey=True, layout="constrained")
for user, axes in enumerate(row):
    axes.imshow(frame.response[0, 0, :, user].real, cmap="RdBu", aspect="auto")
    axes.set(title=f"User {user}'s fading, real part", xlabel="OFDM symbol")
row[0].set(ylabel="Subcarrier", yticks=[0, 8, 16])
plt.show()

# %%
# One frame
# ---------
# The receiver gets the signal, the users' codes, and a *channel prior*: four rough numbers that say how
# fast any user's fading may change. It estimates activity, channels, noise and data together. With
# ``decoder``, the LDPC decoder runs between its layers, and each packet that it recovers helps to find the
# others.

receiver, active = unrolled.accelerate(unrolled.load("ofdm-qpsk")), frame.symbols[0, :, 0] != 0
_, row = plt.subplots(1, 2, figsize=(7, 3.5), sharex=True, sharey=True, layout="constrained")
for axes, (title, decoder) in zip(
    row, {"Decoded afterwards": None, "In the loop": link.packet}.items(), strict=True
):
    found = receiver(frame.y, frame.codes, channel_prior=channel.prior, decoder=decoder)
    bits, crc_passed = link.decode(found)
    delivered = (crc_passed & (bits == frame.bits).all(-1))[0, active]
    symbols = found.mean[0, active, 1:]
    axes.plot(symbols.real.flatten(), symbols.imag.flatten(), ".", alpha=0.3)
    axes.set(title=f"{title}: {delivered.sum()} of {len(delivered)} packets", xlabel="Estimated symbols")
plt.show()

# %%
# Packet loss against the load
# ----------------------------
# ``interpolated`` is the conventional receiver: it estimates the channels from the pilot alone, and then
# detects the data. ``feedback="both"`` measures ours without and with the decoder in its loop, on the same
# frames.

results = unrolled.evaluate(
    ["interpolated", "ofdm-qpsk"],
    link,
    "active_users",
    [6, 16, 24, 32, 40],
    feedback="both",
    prior="scenario",
    target_errors=50,
    max_frames=scaled(40),
)
results.draw(plt.subplots(layout="constrained")[1], "packet_loss")
plt.show()

# %%
# A curve has no point where no packet was lost. The rows of the result hold an upper limit there, and also
# the *false* packets: those that passed the CRC but were never sent.

for row in results.rows():
    if row["metric"] == "packet_loss" and row["value"] == 16:
        print(
            f"{row['detector']}: lost {row['errors']:.0f} of {row['total']:.0f}, so at most {row['high']:.2g}"
        )
print("False packets in all:", sum(point.rates["false_packets"].errors for point in results.points))
