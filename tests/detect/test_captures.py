"""Ordinary captures: interference, early users, long and wide frames, and large sparse populations."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unrolled
from unrolled import ChannelPrior, FadingScenario, OfdmChannel, Packet, Prior, Scenario

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_gradients")]
PACKET = Packet(40)
PACKETS = FadingScenario(
    40, 16, 56, "qpsk", "fixed", 0.15, snr_db=15, payload="data", packet=PACKET, antennas=2
)


def fast(name):
    return unrolled.accelerate(unrolled.load(name))


def data(users, chips, slots, active, **settings):
    settings = {"snr_db": 20, "payload": "data", "antennas": 2} | settings
    return FadingScenario(users, chips, slots, "qpsk", "fixed", active / users, **settings)


def errors(out, frames):
    return int(((out.symbols - frames.symbols).abs() > 1e-3).sum())


def right_and_false(link, out, frames):
    bits, passed = link.decode(out)
    is_right = (bits == frames.bits).all(-1) & (frames.symbols[..., 0] != 0)
    return int((passed & is_right).sum()), int((passed & ~is_right).sum())


@pytest.mark.parametrize("decoder", [None, PACKET], ids=["afterwards", "in the loop"])
@pytest.mark.parametrize(
    ("level", "chips"), [(0.3, slice(None)), (0.1, slice(None)), (1.2, 5)], ids=["DC", "faint", "spur"]
)
def test_a_tone_delivers_no_packet(level, chips, decoder):
    frames = PACKETS.draw(3)
    y = frames.y.clone()
    y[:, :, chips] += level * y.abs().square().mean().sqrt()
    right, false = right_and_false(PACKETS, fast("joint-qpsk")(y, *frames[1:3], decoder=decoder), frames)
    assert false == 0 and right >= 16  # of 18


@pytest.mark.parametrize("decoder", [None, PACKET], ids=["afterwards", "in the loop"])
def test_zeros_that_were_sent_arrive_and_so_does_one_payload_from_two_users(decoder):
    frames, constellation = PACKETS.draw(1), PACKETS.constellation
    bits, senders = frames.bits.clone(), frames.active[0].nonzero()[:, 0]
    bits[0, senders[0]], bits[0, senders[1]] = 0, bits[0, senders[2]]
    symbols = frames.symbols.clone()
    symbols[0, senders, 1:] = constellation.alphabet()[
        constellation.indices_of_bits(PACKET.encode(bits[0, senders], 110))
    ]
    fading = frames.fading / frames.fading.abs()
    y = torch.einsum("fnk,fmk,fkj->fmnj", frames.codes, fading, symbols)
    y += 0.1 * torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(0))
    out = fast("joint-qpsk")(y, frames.codes, 0.01, decoder=decoder)
    assert right_and_false(PACKETS, out, frames._replace(bits=bits)) == (6, 0)


def test_a_silent_user_that_copies_an_active_one_delivers_nothing():
    """A flat receiver on a channel that is not flat takes silent users to explain the rest."""
    link = replace(PACKETS, p_active=0.05, snr_db=30, channel=OfdmChannel("flat", max_timing_offset=1.5e-6))
    frames = link.draw(12)
    out = fast("joint-qpsk")(*frames[:3])
    assert link.decode(replace(out, cause=None)).crc_passed[~frames.active].sum() >= 30, (
        "the CRC alone passes copies"
    )
    right, false = right_and_false(link, out, frames)
    assert false == 0 and right >= 16  # of 24


def test_a_study_counts_no_phantom_on_a_known_channel():
    link = Scenario(40, 10, 56, "qpsk", "fixed", 0.05, snr_db=15, packet=PACKET)
    frames = link.draw(4)
    recorded = unrolled.FrameSet(
        y=frames.y + 0.5, h=frames.h, symbols=frames.symbols, noise_var=frames.noise_var, packet=PACKET
    )
    out = fast("ep-qpsk")(frames.y + 0.5, *frames[1:3], prior=Prior(p_off=0))
    assert link.decode(replace(out, cause=None)).crc_passed[frames.indices[..., 0] == 0].any()
    (point,) = unrolled.evaluate("ep-qpsk", recorded, prior=Prior(p_off=0), progress=False).points
    assert point.rates["false_packets"].errors == 0


@pytest.mark.parametrize(("chips", "words"), [(slice(None), "DC offset"), (5, "chip 5"), (slice(0), None)])
def test_detect_names_a_tone(chips, words, command):
    frames = replace(PACKETS, packet=None, slots=28).draw(2)
    y = frames.y.clone()
    y[:, :, chips] += (0.3 if words == "DC offset" else 1.2) * y.abs().square().mean().sqrt()
    np.savez("in.npz", y=y, codes=frames.codes, noise_var=frames.noise_var)
    said = command("detect", "in.npz", "--detector", "joint-qpsk", "--layers", 12, "-o", "out.npz").err
    assert "conjugate of the codes" not in said
    assert words in said if words else "warning" not in said


@pytest.mark.parametrize(("earliest", "latest"), [(-4.5e-6, 0), (-2e-6, 2e-6), (0, 4.5e-6)])
def test_users_may_be_early_or_late(earliest, latest):
    link = data(
        60, 36, 14, 20, antennas=4, channel=OfdmChannel("flat", 0, 0, latest, min_timing_offset=earliest)
    )
    frames, receiver = link.draw(2), fast("ofdm-qpsk")
    angles = (frames.response[:, 0, 1] / frames.response[:, 0, 0]).angle()[..., 0]
    delays = -angles / (2 * torch.pi * 15e3)
    assert earliest - 1e-9 <= delays.min() < earliest + 3e-7 and latest - 3e-7 < delays.max() <= latest + 1e-9

    assert errors(receiver(*frames[:3]), frames) <= 14
    out = receiver(*frames[:3], channel_prior=link.channel.prior, estimate_offsets=True)
    assert errors(out, frames) <= 14 and (out.delay - delays)[frames.active].abs().median() < 5e-8


def test_a_prior_is_fitted_to_early_users():
    channel = OfdmChannel("flat", min_timing_offset=-2e-6)
    frames = data(40, 24, 7, 10, antennas=4, channel=channel).draw(4)
    fitted = ChannelPrior.fit(unrolled.load("ofdm-qpsk").altered(layers=12), *frames[:3]).covariances(24, 7)[
        0
    ]
    assert (fitted - channel.prior.covariances(24, 7)[0]).abs().max() < 0.25


@pytest.mark.parametrize(
    ("chips", "slots", "pilot"), [(16, 84, 0), (16, 280, 0), (16, 280, 200), (288, 7, 0)]
)
def test_long_and_wide_frames_need_no_prior(chips, slots, pilot):
    channel = OfdmChannel("flat", 0, 0, 2e-6, 250, min_timing_offset=-2e-6)
    frames = data(12, chips, slots, 3, channel=channel, pilot_slots=[pilot]).draw(2)
    assert errors(fast("ofdm-qpsk")(*frames[:3], pilots=[pilot]), frames) == 0


def test_a_frame_that_needs_too_many_modes_does_not_cost_its_batch():
    frames = data(12, 16, 112, 3).draw(2)
    y = frames.y.clone()
    y[0] *= torch.exp(2j * torch.pi * torch.rand(16, 112, generator=torch.Generator().manual_seed(0)))
    out = fast("ofdm-qpsk")(y, *frames[1:3])
    assert torch.equal(out.symbols[1], frames.symbols[1]) and not out.suspect[1]


@pytest.mark.parametrize("name", ["joint-qpsk", "joint-qpsk-analytic"])
@pytest.mark.parametrize("knows_powers", [True, False])
def test_a_large_sparse_population_needs_no_prior(name, knows_powers):
    frames = data(1000, 24, 14, 15, snr_db=15).draw(4)
    assert errors(fast(name)(*frames[: 4 if knows_powers else 2]), frames) <= 30  # two users in a deep fade


def test_a_frame_is_not_stopped_before_its_few_users_appear():
    frames = data(400, 36, 14, 2, snr_db=15).draw(16, 1, "validation")
    assert errors(fast("joint-qpsk-analytic")(*frames[:4]), frames) == 0


@pytest.mark.parametrize("name", ["pilot", "joint-qpsk"])
def test_few_users_on_very_many_chips_take_little_memory(name):
    link = FadingScenario(
        4, 30_000, 3, "qpsk", "fixed", 0.5, antennas=2, payload="pilots" if name == "pilot" else "data"
    )
    frames = link.draw(1)
    out = unrolled.load(name).altered(layers=10)(*frames[:4])
    assert errors(out, frames) == 0 and not out.suspect.any()
