from itertools import product

import pytest
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import unrolled
from unrolled import ChannelPrior, FadingScenario, Packet, Prior, Scenario
from unrolled.link.frames import spread

pytestmark = pytest.mark.usefixtures("no_gradients")
PACKET = Packet(16)
KNOWN = Scenario(20, 10, 32, "qpsk", "fixed", 0.4, snr_db=4, packet=PACKET)
UNKNOWN = FadingScenario(
    60, 12, 33, "qpsk", "fixed", 0.5, snr_db=13, payload="data", antennas=2, pilot_slots=[3], packet=PACKET
)
LDPC = LDPC5GDecoder(
    LDPC5GEncoder(32, 64, device="cpu"), hard_out=False, return_infobits=False, num_iter=6, device="cpu"
)
CASES = {"ep-qpsk": KNOWN, "ofdm-qpsk": UNKNOWN}


def receive(name, frames, layers=12, **told):
    known = CASES.get(name, KNOWN).common_knowledge | frames.side_information
    return unrolled.load(name, layers=layers)(*frames[:3], prior=Prior(p_off=0), **known, **told)


def true_llr(link, frames):
    """[F, K, J, 2], and 0 for silence."""
    return (40.0 * link.constellation.bits_of_indices(frames.indices) - 20) * (frames.indices > 0)[..., None]


def lost(link, frames, output):
    bits, passed = link.decode(output)
    return int(((frames.symbols[..., 0] != 0) & ~(passed & (bits == frames.bits).all(-1))).sum())


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_feedback_saves_packets_and_a_passed_crc_fixes_the_symbols(name):
    link, frames = CASES[name], CASES[name].draw(8)
    plain, by_function, by_packet = (
        receive(name, frames, decoder=decoder) for decoder in (None, lambda llr: LDPC(llr) - llr, PACKET)
    )
    before = lost(link, frames, plain)
    assert before >= 10 and max(lost(link, frames, by_function), lost(link, frames, by_packet)) < 0.7 * before
    passed = by_packet.crc_passed
    assert torch.equal(by_packet.symbols[passed], frames.symbols[passed])
    assert (
        not torch.equal(plain.symbols[passed], frames.symbols[passed])
        and plain.bits is by_function.bits is None
    )


@pytest.mark.slow
def test_feedback_reaches_the_channel_and_the_activity():
    frames = UNKNOWN.changed({"snr_db": 3}).draw(4)
    genie = true_llr(UNKNOWN, frames)
    outputs = [
        receive("ofdm-qpsk", frames, **told)
        for told in (
            {},
            {"prior_llr": genie},
            {"decoder": lambda _: genie[:, :, UNKNOWN.data_slots].flatten(2)},
        )
    ]
    errors, *fewer = ((out.channel - frames.channel).abs().square().sum() for out in outputs)
    doubt, *less = ((out.activity[..., 0] - frames.active.float()).abs().sum() for out in outputs)
    assert max(fewer) < errors / 3 and max(less) < doubt / 2


def test_a_receivers_llrs_under_a_prior_are_those_of_enumeration():
    """One user, a pilot and one data slot, where the slab is exact."""
    generator, points = torch.Generator().manual_seed(0), unrolled.parts.Constellation.of("qpsk").points
    y = torch.randn(20, 3, 1, 2, generator=generator, dtype=torch.complex128)
    prior = 2 * torch.randn(20, 1, 2, 2, generator=generator, dtype=torch.float64)
    receiver = unrolled.load("joint-qpsk-analytic", layers=1)
    out = receiver(y / 2, torch.ones(1, 1), 1.0, 1.0, Prior(0.5, 0), prior_llr=prior)
    logs = torch.stack(
        [
            (y[..., 0, 0] + y[..., 0, 1] * point.conjugate()).abs().square().sum(1) / 4 / 3
            + prior[:, 0, 1] @ torch.tensor(bits).double()
            for point, bits in zip(points, product((0, 1), repeat=2), strict=True)
        ],
        dim=1,
    )
    first = logs[:, 2:].logsumexp(1) - logs[:, :2].logsumexp(1)
    torch.testing.assert_close(out.llr[:, 0, 1, 0], first - prior[:, 0, 1, 0], atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(
        out.probabilities[:, 0, 1, 1:] / out.activity[:, 0, 1:], logs.softmax(1), atol=1e-3, rtol=0
    )
    assert not out.llr[:, :, 0].any()


def test_the_code_mends_a_rotation_that_the_pilot_got_wrong():
    link = UNKNOWN.changed({"p_active": 0.05, "snr_db": 20})
    frames = link.draw(2)
    noise, sent = frames.y - spread(frames.codes, frames.sent), frames.sent.clone()
    sent[..., 3] *= 1j
    turned = frames._replace(y=spread(frames.codes, sent) + noise)
    assert lost(link, frames, receive("ofdm-qpsk", turned)) == 6
    assert lost(link, frames, receive("ofdm-qpsk", turned, decoder=PACKET)) <= 1


def test_a_function_sees_the_callers_batch_and_the_data_slots_in_order():
    link, seen = UNKNOWN.changed({"p_active": 0.05, "snr_db": 20}), []
    frames = link.draw(2)

    def spy(llr):
        seen.append(llr)
        return torch.zeros_like(llr)

    fast = unrolled.accelerate(unrolled.load("ofdm-qpsk", layers=8))
    out = fast(
        frames.y[:, None], frames.codes[:, None], pilots=[3], channel_prior=ChannelPrior(), decoder=spy
    )
    assert (
        seen[-1].shape == (2, 1, 60, 64) and seen[-1].abs().max() <= 10 and out.llr.shape == (2, 1, 60, 33, 2)
    )
    truth = true_llr(link, frames)[:, :, link.data_slots].flatten(2)
    assert ((seen[-1][:, 0] * truth)[frames.active] > 0).float().mean() > 0.98


@pytest.mark.slow
@pytest.mark.parametrize(("name", "code"), [("list-qpsk", "ldpc"), ("vamp-qpsk", "polar")])
def test_other_stages_and_codes_and_the_fast_path(name, code):
    link = KNOWN.changed({"packet": Packet(21, code), "snr_db": 5})
    frames, detector = link.draw(4), unrolled.load(name, layers=8)
    eager, fast = (
        call(*frames[:3], prior=Prior(p_off=0), decoder=link.packet)
        for call in (detector, unrolled.accelerate(detector))
    )
    assert lost(link, frames, eager) <= 4 and torch.equal(eager.bits, fast.bits)


def forgetful(llr):
    return llr[..., :32]


def broken(llr):
    return llr * torch.nan


@pytest.mark.parametrize(
    ("name", "decoder", "cause"),
    [
        ("ep-qpsk", forgetful, r"decoder forgetful returned the shape \[1, 20, 32\], not \[1, 20, 64\]"),
        ("ofdm-qpsk", broken, "decoder broken returned NaN"),
        ("ep-qpsk", lambda llr: None, "what the decoder <lambda> returns"),
        ("ep-qpsk", Packet, "must be an unrolled.Packet"),
        ("ep-qpsk", Packet(60), "76 bits.* hold 64"),
        ("paper", PACKET, "needs LLRs"),
    ],
)
def test_a_faulty_decoder_is_named(name, decoder, cause):
    with pytest.raises(ValueError, match=cause):
        receive(name, CASES.get(name, KNOWN).draw(1), layers=3, decoder=decoder)


def test_pilots_carry_no_packets():
    with pytest.raises(ValueError, match="decoder is not for a receiver of pilots"):
        unrolled.load("pilot")(*FadingScenario(8, 4).draw(1)[:3], decoder=PACKET)
