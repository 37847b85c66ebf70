"""Packets that start in any slot: the link, the receiver, and studies and files of them."""

from itertools import product

import numpy as np
import pytest
import torch

import unrolled
from unrolled import FadingScenario, FrameSet, OfdmChannel, Packet, PacketActivity, Prior
from unrolled.kinds.estimate import Estimate
from unrolled.kinds.metric import Outcome
from unrolled.kinds.registry import kind_of
from unrolled.link.transmit.starts import can_be_read, packet_places
from unrolled.receiver.packets import slab
from unrolled.receiver.packets.starts import weigh_starts

L = 5
LINK = FadingScenario(30, 8, 18, "qpsk", p_active=0.15, snr_db=20, payload="data", packet_slots=L)
CODED = LINK.changed(
    {"users": 12, "slots": 60, "packet_slots": 25, "packet": Packet(12, crc=11), "p_active": 0.4}
)
RECEIVER = unrolled.load("joint-qpsk-analytic", layers=14)
QUIET = {"progress": False, "target_errors": None}


def wrong(out, frames, length=L):
    return int(
        (((out.symbols - frames.symbols).abs() > 1e-3) & can_be_read(frames.symbols != 0, length)).sum()
    )


def true_starts(frames, length=L):
    return packet_places(frames.symbols != 0, length) == 0


def test_the_posterior_of_the_starts_is_that_of_enumeration():
    length, slots = 3, 7
    generator = torch.Generator().manual_seed(0)
    evidence = 3 * torch.randn(1, slots + length - 1, 1, generator=generator, dtype=torch.float64)
    chance = torch.full_like(evidence, 0.2)
    windows, silence, total = torch.zeros(slots + length - 1), torch.zeros(slots), 0
    for chosen in product((0, 1), repeat=len(windows)):
        filled = np.convolve(chosen, np.ones(length))
        if filled.max() <= 1:
            is_silent = torch.tensor(filled[length - 1 : length - 1 + slots] == 0)
            weight = (0.2 * evidence.flatten().exp()).pow(
                torch.tensor(chosen)
            ).prod() * 0.8 ** is_silent.sum()
            windows, silence, total = (
                windows + weight * torch.tensor(chosen),
                silence + weight * is_silent,
                total + weight,
            )
    found = weigh_starts(evidence, chance.logit(), length)
    torch.testing.assert_close(found.windows.exp().flatten(), (windows / total).double(), atol=1e-6, rtol=0)
    torch.testing.assert_close(found.silence.exp().flatten(), (silence / total).double(), atol=1e-6, rtol=0)


def test_the_link_sends_whole_packets_with_their_pilots_first():
    frames = LINK.draw(200)
    active, starts = frames.symbols != 0, true_starts(frames)
    assert torch.equal(frames.symbols == 1, starts) and (starts.sum(-1) > 1).any()
    assert (active[..., 0] & ~starts[..., 0]).any() and starts[..., -1].any()
    assert active.float().mean() == pytest.approx(0.15, abs=0.01)
    assert (frames.noiseless.abs().square().mean() / frames.noise_var[0]).log10() == pytest.approx(
        2, abs=0.03
    )
    assert packet_places(torch.tensor([1, 1, 1, 1, 0, 1, 1]).bool(), 3).tolist() == [2, 0, 1, 2, -1, 0, 1]
    with pytest.raises(ValueError, match="no whole number of packets"):
        LINK.changed({"activity": unrolled.MarkovActivity("partial")}).draw(4)


@pytest.mark.parametrize("given", [4, 2], ids=["told", "given nothing"])
def test_it_finds_each_packets_start_symbols_and_channel(given):
    frames = LINK.draw(3)
    out = unrolled.load("joint-qpsk")(*frames[:given], packet_slots=L)
    assert wrong(out, frames) == 0 and torch.equal(out.starts, true_starts(frames)) and not out.suspect.any()
    is_cut = ~can_be_read(frames.symbols != 0, L)
    assert out.activity[is_cut].mean() > 0.9 and not out.symbols[is_cut].any()
    torch.testing.assert_close(out.probabilities.sum(-1), torch.ones_like(out.activity), atol=1e-4, rtol=0)

    packets = out.packets(L)
    assert len(packets.user) == true_starts(frames)[..., : 1 - L].sum() and (packets.symbols[:, 0] == 1).all()
    channel = frames.fading[packets.frame, :, packets.user]
    assert (packets.channel - channel).abs().square().mean() < 0.01


def test_packets_that_follow_each_other_at_once_are_told_apart():
    frames = LINK.changed({"activity": "fixed", "slots": 3 * L}).draw(2)
    out = RECEIVER(*frames[:4], packet_slots=L)
    assert wrong(out, frames) == 0 and set(out.starts.nonzero()[:, 2].tolist()) == {0, L, 2 * L}


def test_a_packet_as_long_as_the_frame_gives_the_aligned_result():
    frames = LINK.changed({"activity": "fixed", "packet_slots": 18}).draw(2)
    plain, out = RECEIVER(*frames[:4]), RECEIVER(*frames[:4], packet_slots=18)
    assert all(torch.equal(values, getattr(out, name)) for name, values in plain.tensors().items())
    assert torch.equal(out.packets(18).symbols, frames.symbols[frames.active])


def test_leaving_windows_out_and_other_frames_change_little(monkeypatch):
    y, codes, noise_var, gains = LINK.draw(3)[:4]
    arguments = y.cdouble(), codes.cdouble(), noise_var.double(), gains
    out, alone = (RECEIVER(*(some[:count] for some in arguments), packet_slots=L) for count in (3, 1))
    torch.testing.assert_close(alone.mean, out.mean[:1], atol=1e-3, rtol=0)
    monkeypatch.setattr(slab, "SURELY_SILENT", -1e9)
    monkeypatch.setattr(slab, "MOST_WORK", 9)
    assert torch.equal(RECEIVER(*arguments, packet_slots=L).symbols, out.symbols)


def test_a_long_recording_delivers_each_packet_once():
    frames = LINK.changed({"slots": 131, "p_active": 0.12}).draw(2)
    out = RECEIVER(*frames[:4], packet_slots=L)
    assert torch.equal(out.starts[..., :-1], true_starts(frames)[..., :-1]) and wrong(out, frames) <= 2
    assert out.response().shape == (2, 4, 8, 30, 131) and out.expected_errors.sum() < 5

    crowded = RECEIVER(
        *LINK.changed({"slots": 131, "p_active": 0.5, "users": 50}).draw(1)[:4], packet_slots=L
    )
    assert crowded.suspect.all() and crowded.starts.unfold(-1, L, 1).sum(-1).max() == 1
    assert torch.equal(crowded.symbols == 1, crowded.starts)


def test_it_takes_an_ofdm_prior_a_likelihood_and_the_fast_path():
    link = LINK.changed({"chips": 24, "users": 12, "channel": OfdmChannel(), "noise": unrolled.Adc(3)})
    frames, receiver = link.draw(2), unrolled.load("ofdm-qpsk-analytic", layers=14)
    side = link.common_knowledge | {"noise": link.noise}
    out, fast = (call(*frames[:4], **side) for call in (receiver, unrolled.accelerate(receiver)))
    assert wrong(out, frames) <= 1 and torch.equal(fast.symbols, out.symbols)
    is_heard = (out.symbols != 0)[:, None, None]
    assert (
        (out.response() - frames.whole_fading) * is_heard
    ).abs().square().sum() < 0.03 * 4 * 24 * is_heard.sum()


def test_a_prior_and_blocked_users_count():
    frames, gains = LINK.changed({"snr_db": 0}).draw(2), (torch.arange(30) > 0).float()
    rare, common = (RECEIVER(*frames[:3], gains, Prior(share), packet_slots=L) for share in (0.01, 0.4))
    assert rare.starts.sum() < common.starts.sum() and common.activity[:, 0].max() < 1e-6


def test_coded_packets_are_decoded_in_the_loop_and_afterwards():
    frames = CODED.draw(1, seed=1)
    is_whole = true_starts(frames, 25) & (torch.arange(60) <= 60 - 25)
    fed, plain = (RECEIVER(*frames[:4], packet_slots=25, decoder=given) for given in (CODED.packet, None))
    assert is_whole.sum() > 2
    for bits, passed in ((fed.bits, fed.crc_passed), CODED.decode(plain)):
        assert torch.equal(passed, is_whole) and torch.equal(bits[passed], frames.bits[passed])
    recorded = FrameSet(
        y=frames.y, codes=frames.codes, symbols=frames.symbols, packet=CODED.packet, packet_slots=25
    )
    assert torch.equal(recorded.whole().draw(1).bits, frames.bits)
    for point in unrolled.evaluate(
        {"ours": RECEIVER}, CODED, feedback="both", max_frames=1, seed=1, **QUIET
    ).points:
        assert point.rates["packet_loss"].errors == 0 < point.rates["packet_loss"].total


def test_lost_and_false_packets_and_wrong_starts_are_counted():
    link = LINK.changed({"activity": PacketActivity(4), "slots": 30})
    frames = link.draw(1)
    symbols, starts = frames.symbols.clone(), true_starts(frames)
    (missed, shifted, flipped, _), silent = starts[0].any(1).nonzero()[:, 0], starts[0].any(1).int().argmin()
    symbols[0, missed], starts[0, missed] = 0, False
    symbols[0, shifted], starts[0, shifted] = (values[0, shifted].roll(1) for values in (symbols, starts))
    symbols[0, flipped, starts[0, flipped].int().argmax() + 1] *= -1
    symbols[0, silent, :L], starts[0, silent, 0] = 1, True
    outcome = Outcome(kind := kind_of(link), link, frames, Estimate(symbols, starts=starts))
    expected = {
        "packet_loss": [3, 4],
        "false_packets": [1, 1],
        "wrong_starts": [1, 4],
        "ber": [8 + 8 + 2, 32],
    }
    assert {name: kind.study_metrics[name].count(outcome)[:, 0].tolist() for name in expected} == expected


def test_a_study_runs_auto_and_the_bound_and_reads_back(tmp_path):
    link, options = LINK.changed({"snr_db": 4}), {"max_frames": 4, "output": tmp_path, **QUIET}
    ours, bound = unrolled.evaluate(["auto", "known-starts"], link, **options).points
    assert ours.detector == "auto (joint-qpsk)" and bound.ser.errors < ours.ser.errors
    assert bound.rates["wrong_starts"].errors == bound.rates["missed"].errors == 0
    assert "wrong_starts" in unrolled.Results.read(tmp_path / "results.json").metrics
    for name, other in (
        ("separate", link),
        ("known-starts", LINK.changed({"activity": "full", "packet_slots": None})),
    ):
        with pytest.raises(ValueError, match="does not hold on this link"):
            unrolled.evaluate(name, other)


def test_a_file_is_detected_and_evaluated(command):
    frames = LINK.draw(2)
    np.savez("in.npz", y=frames.y, codes=frames.codes, symbols=frames.symbols, noise_var=frames.noise_var)
    words = ["--detector", "auto", "--payload", "data", "--modulation", "qpsk", "--packet-slots", L]
    printed = command("detect", "in.npz", "-o", "out.csv", *words)
    assert " 0 errors in" in printed.out and "warning" not in printed.err
    assert np.genfromtxt("out.csv", delimiter=",", names=True)["starts"].sum() == true_starts(frames).sum()
    recorded = unrolled.read_frames("in.npz", payload="data", packet_slots=L)
    assert (
        unrolled.evaluate("joint-qpsk", recorded, progress=False).points[0].rates["packet_loss"].errors == 0
    )


@pytest.mark.parametrize("flags", [[], ["--no-feedback"]])
def test_detect_writes_a_row_for_each_coded_packet(command, flags):
    frames = CODED.draw(1, seed=1)
    np.savez("in.npz", y=frames.y, codes=frames.codes, gains=frames.gains, noise_var=frames.noise_var)
    words = ["--detector", "joint-qpsk", "--layers", 12, "--packet-slots", 25, "--packet", "12,crc=11"]
    command("detect", "in.npz", "-o", "out.csv", *words, *flags)
    rows = np.genfromtxt("out-packets.csv", delimiter=",", names=True, dtype=int)
    rows = rows[rows["crc_passed"] == 1]
    assert len(rows) == true_starts(frames, 25)[..., :36].sum()
    assert (rows["bit_3"] == frames.bits[0, rows["user"], rows["start"], 3].numpy()).all()


@pytest.mark.parametrize(
    ("name", "given", "words"),
    [
        ("joint-qpsk", {"packet_slots": 19}, "only 18 slots"),
        ("joint-qpsk", {"packet_slots": 1}, "packet_slots"),
        ("joint-qpsk", {"pilots": [1]}, "other pilots"),
        ("joint-qpsk", {"decoder": abs}, "no Packet"),
        ("joint-qpsk", {"prior": Prior(0.1, 0.3)}, "p_off"),
        ("ofdm-qpsk", {}, "give channel_prior"),
        ("pilot", {}, "not for a receiver of pilots"),
    ],
)
def test_what_is_left_out_is_refused(name, given, words):
    with pytest.raises(ValueError, match=words):
        unrolled.load(name)(*LINK.draw(1)[:4], **{"packet_slots": L, **given})


def test_training_on_them_is_refused(tmp_path):
    with pytest.raises(ValueError, match="train on packets that fill the frame"):
        unrolled.train(unrolled.load("joint-qpsk"), LINK, steps=1, output=tmp_path)
