import pickle

import numpy as np
import pytest
import torch
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.fec.polar import Polar5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.nr import TBEncoder

import unrolled
from tests.helpers import default_dtype
from unrolled import FadingScenario, Packet, Scenario

LDPC = LDPC5GEncoder(56, 112, device="cpu")
ENCODERS = {
    "ldpc": lambda bits: LDPC(CRCEncoder("CRC16", device="cpu")(bits)),
    "polar": Polar5GEncoder(40, 112, device="cpu"),
}


def noisy_llr(words, deviation, seed=0):
    noise = torch.randn(words.shape, generator=torch.Generator().manual_seed(seed))
    return 2 * (2 * words.float() - 1 + deviation * noise) / deviation**2


def payloads(count, bits=40):
    return torch.randint(2, (count, bits), generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize("code", ENCODERS)
@pytest.mark.parametrize(("modulation", "bits"), [("qpsk", 2), ("16qam", 4)])
def test_a_link_sends_what_sionnas_own_chain_would(code, modulation, bits):
    common = {"modulation": modulation, "activity": "fixed", "p_active": 0.5, "packet": Packet(40, code)}
    known = Scenario(6, 4, 112 // bits, **common)
    unknown = FadingScenario(6, 4, 2 + 112 // bits, payload="data", pilot_slots=[2, 11], **common)
    for link in (known, unknown):
        frames = pickle.loads(pickle.dumps(link.draw(3)))
        active = frames.symbols[..., 0] != 0
        expected = Mapper("qam", bits, device="cpu")(ENCODERS[code](frames.bits[active].float()))
        torch.testing.assert_close(frames.symbols[active][:, link.data_slots], expected)
        assert (
            active.sum() == 9
            and not frames.bits[~active].any()
            and 0.3 < frames.bits[active].float().mean() < 0.7
        )
        assert torch.equal(link.decode(frames).bits, frames.bits)
    assert (frames.symbols[active][:, [2, 11]] == 1).all()


@pytest.mark.slow
def test_the_verdict_is_that_of_sionnas_decoder():
    packet, bits = Packet(), payloads(200)
    llr = noisy_llr(packet.encode(bits, 112), 0.85)
    decoded, peer = packet.decode(llr), LDPC5GDecoder(LDPC, device="cpu")(llr)
    assert torch.equal(decoded.bits.float(), peer[:, :40])
    assert 20 < decoded.crc_passed.sum() < 180 and torch.equal(
        decoded.bits[decoded.crc_passed], bits[decoded.crc_passed]
    )
    with default_dtype(torch.float64), torch.autocast("cpu"):
        assert torch.equal(packet.decode(llr.double()).bits, decoded.bits)
    assert Packet(iterations=2).decode(llr).crc_passed.sum() < decoded.crc_passed.sum() / 2


@pytest.mark.parametrize("code", ENCODERS)
def test_silence_is_no_packet_although_zeros_have_a_right_crc(code):
    packet = Packet(40, code)
    assert (
        not packet.decode(torch.zeros(2, 3, 112)).crc_passed.any() and not packet(torch.zeros(3, 112)).any()
    )
    assert packet.decode(torch.full((112,), -5.0)).crc_passed


@pytest.mark.slow
def test_a_crc_that_passes_by_chance_confirms_nothing():
    packet, noise = Packet(crc=6), 2 * torch.randn(1000, 112, generator=torch.Generator().manual_seed(0))
    assert 4 <= packet.decode(noise).crc_passed.sum() <= 32  # one in 64
    assert packet(noise).abs().max() < 30
    words = packet.encode(payloads(20), 112)
    assert torch.equal(packet(noisy_llr(words, 0.4)), 60.0 * words - 30)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"slots": 20}, "has 56 bits, and does not fit a frame whose data slots hold 40"),
        ({"slots": 200}, "has 56 bits.* hold 400.*1/5"),
        ({"activity": "partial"}, "full or fixed"),
        ({"modulation": [1, 1j, -1]}, "carries bits"),
        ({"packet": {"bits": 40, "crc": 8}}, "crc must be one of"),
        ({"packet": {"code": "polar", "crc": 16}}, "brings a CRC of 11"),
        ({"packet": {"bit": 40}}, "no setting 'bit'"),
        ({"packet": 40}, "must be an unrolled.Packet"),
    ],
)
def test_a_packet_that_cannot_be_sent_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario(**{"slots": 56, "modulation": "qpsk", "activity": "full", "packet": Packet(), **changes})


def test_a_large_transport_block_has_the_longer_crc():
    bits = torch.randint(2, (1, 1, 3840), generator=torch.Generator().manual_seed(0))
    theirs = TBEncoder(3840, 7200, 3840 / 7200, 6, n_rnti=7, n_id=5, device="cpu")(bits.float())
    assert torch.equal(Packet(3840, interleave=6, n_id=5, n_rnti=7).encode(bits, 7200), theirs.byte())
    assert Packet(3840).crc_bits == Packet(3824, interleave=6, n_id=5).crc_bits == 16


@pytest.mark.parametrize(
    ("n_rnti", "theirs"), [(None, [1, 2, 3]), ([7, 900, 65535], [7, 900, 65535]), (5, [5, 5, 5])]
)
@pytest.mark.parametrize("bits_per_symbol", [2, 4])
def test_sionnas_transport_blocks_are_read(n_rnti, theirs, bits_per_symbol):
    encoder = TBEncoder(48, 160, 0.3, bits_per_symbol, n_rnti=theirs, n_id=[42] * 3, device="cpu")
    packet = Packet(48, interleave=bits_per_symbol, n_id=42, n_rnti=n_rnti)
    bits = torch.randint(2, (2, 3, 48), generator=torch.Generator().manual_seed(0))
    words = encoder(bits.float())
    assert torch.equal(packet.encode(bits, 160), words.byte())
    llr = 4 * words - 2 + torch.randn(words.shape, generator=torch.Generator().manual_seed(1))
    found, passed = packet.decode(llr)
    assert passed.all() and (found == bits).all() and torch.equal(packet(llr) > 0, words.bool())
    assert not Packet(48).decode(llr).crc_passed.any()


@pytest.mark.slow
def test_scrambled_packets_pass_through_a_link_a_recording_and_detect(command):
    packet = Packet(40, interleave=2, n_rnti=[3, 1, 4, 5, 9, 2])
    frames = Scenario(6, 8, 56, "qpsk", "fixed", 0.5, snr_db=15, packet=packet).draw(2)
    recorded = unrolled.FrameSet(y=frames.y, h=frames.h, symbols=frames.symbols, packet=packet)
    assert torch.equal(recorded.whole().draw(2).bits, frames.bits)
    np.savez("in.npz", y=frames.y, h=frames.h, noise_var=frames.noise_var)
    command(
        "detect",
        "in.npz",
        "--modulation",
        "qpsk",
        "--packet",
        "40,interleave=2,n_rnti=3:1:4:5:9:2",
        "-o",
        "out.npz",
    )
    found = np.load("out.npz")
    assert found["crc_passed"].sum() == 6 and (found["bits"] == frames.bits.numpy()).all()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"interleave": True}, "bits of a symbol"),
        ({"interleave": 4}, "must be the 2 bits"),
        ({"interleave": 2, "code": "polar"}, "polar code has its own"),
        ({"n_id": 1024}, "n_id must lie"),
        ({"n_rnti": [1, 2]}, "for 2 users, but there are 6"),
    ],
)
def test_wrong_5g_settings_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        Scenario(6, 8, 56, "qpsk", "fixed", packet=Packet(40, **settings)).draw(1)
