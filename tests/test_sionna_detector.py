"""End to end in Sionna: its encoder, mapper, grid, channel and decoder, beside its own detectors."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from sionna.phy import config
from sionna.phy.channel import OFDMChannel, RayleighBlockFading
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import (
    KBestDetector,
    LinearDetector,
    MaximumLikelihoodDetector,
    RemoveNulledSubcarriers,
    ResourceGrid,
    ResourceGridMapper,
)

import unrolled
from unrolled import SionnaDetector


@cache
def uplink(users, antennas, p_active, no, streams=1, cells=1, bits=2):
    config.seed = 0
    grid = ResourceGrid(
        5,
        27,
        15e3,
        users,
        streams,
        num_guard_carriers=(1, 1),
        dc_null=True,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[1],
    )
    management = StreamManagement(np.tile(np.eye(cells, dtype=int), users // cells), streams)
    encoder = LDPC5GEncoder(48 * bits, 96 * bits)
    messages = BinarySource()([12, users, streams, encoder.k])
    active, words = (
        torch.rand(12, users, generator=torch.Generator().manual_seed(0)) < p_active,
        encoder(messages),
    )
    sent = ResourceGridMapper(grid)(Mapper("qam", bits)(words)) * active[..., None, None, None]
    y, h = OFDMChannel(RayleighBlockFading(cells, antennas, users, streams), grid, return_channel=True)(
        sent, no
    )
    arguments = y, RemoveNulledSubcarriers(grid)(h), torch.tensor(0.0), torch.tensor(no)

    def lost(llr):
        return int((LDPC5GDecoder(encoder)(llr) != messages).any(-1)[active].sum())

    return SimpleNamespace(
        layout=(grid, management), arguments=arguments, active=active, words=words, lost=lost
    )


@pytest.mark.slow
@torch.compiler.set_stance("force_eager")  # Sionna would compile its K-best's LLRs for this one call
def test_it_loses_fewer_packets_than_sionnas_detectors_and_finds_who_is_active():
    link, qpsk = uplink(8, 8, 0.5, 2.5), {"constellation_type": "qam", "num_bits_per_symbol": 2}
    llr, activity = SionnaDetector("ep-qpsk", "bit", *link.layout).with_activity(*link.arguments)
    rivals = (
        LinearDetector("lmmse", "bit", "app", *link.layout, **qpsk),
        KBestDetector("bit", 8, 16, *link.layout, **qpsk),
    )
    for rival in rivals:
        theirs = rival(*link.arguments)
        assert (
            theirs.shape == llr.shape
            and theirs.dtype == llr.dtype
            and link.lost(llr) < 0.7 * link.lost(theirs)
        )
    assert ((activity > 0.5) != link.active).sum() <= 1
    y, h = link.arguments[0][:, 0, :, 0, 1:2], link.arguments[1][:, 0, :, :, 0, 0, 0]
    with torch.no_grad():  # one resource element alone tells far less
        assert ((unrolled.load("ep-qpsk")(y, h, 2.5).activity[..., 0] > 0.5) != link.active).sum() > 10


@pytest.mark.parametrize(
    ("output", "hard_out"), [("bit", False), ("bit", True), ("symbol", False), ("symbol", True)]
)
def test_one_user_gets_the_maximum_likelihood_detectors_result(output, hard_out):
    link = uplink(1, 2, 1.0, 0.5, bits=4)
    detector = unrolled.UnrolledDetector(1, linear="ep", slab="constellation", constellation="16qam")
    arguments = (*link.arguments[:2], torch.tensor(0.1), link.arguments[3])
    ours = SionnaDetector(detector, output, *link.layout, hard_out, p_active=1.0)(*arguments)
    theirs = MaximumLikelihoodDetector(output, "app", *link.layout, "qam", 4, hard_out=hard_out)(*arguments)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    if hard_out:
        assert (ours != theirs).float().mean() < 1e-3
    else:
        chances = [values.sigmoid() if output == "bit" else values.softmax(-1) for values in (ours, theirs)]
        torch.testing.assert_close(*chances, atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", ["vamp-qpsk", "paper", "lmmse"])
def test_two_cells_with_two_streams_each_keep_sionnas_order(name):
    link = uplink(4, 12, 0.7, 0.05, streams=2, cells=2)
    llr, activity = SionnaDetector(unrolled.load(name, "qpsk"), "bit", *link.layout).with_activity(
        *link.arguments
    )
    assert ((llr > 0) != link.words)[link.active].float().mean() < 0.01 and torch.equal(
        activity > 0.5, link.active
    )


def test_what_cannot_stand_there_is_refused():
    link = uplink(1, 2, 1.0, 0.5, bits=4)
    with pytest.raises(ValueError, match="known channels"):
        SionnaDetector("ofdm-qpsk", "bit", *link.layout)
    with pytest.raises(ValueError, match="positive variance"):
        SionnaDetector("ep-16qam", "bit", *link.layout)(*link.arguments[:3], 0.0)


def test_it_takes_sionnas_precision_device_and_constellation():
    link = uplink(3, 4, 1.0, 0.1)
    plain = SionnaDetector("ep-qpsk", "bit", *link.layout)(*link.arguments)
    given = {"constellation_type": "qam", "num_bits_per_symbol": 2, "precision": "double", "device": "cpu"}
    detector = SionnaDetector("ep-qpsk", "bit", *link.layout, **given)
    llr = detector(*link.arguments)
    assert (detector.precision, detector.device, llr.dtype) == ("double", "cpu", torch.float64)
    torch.testing.assert_close(llr.float().sigmoid(), plain.sigmoid(), rtol=0, atol=0.01)
    SionnaDetector("ep-bpsk", "bit", *link.layout, constellation_type="pam")
    for wrong, cause in (
        ({"constellation_type": "pam"}, "other points"),
        ({"constellation_type": "qam", "num_bits_per_symbol": 4}, "16 other points"),
        ({"num_bits_per_symbol": 4}, "carry 2 bits"),
        ({"precision": "half"}, "precision must be one of"),
        ({"device": "cuda:9"}, "Invalid device"),
    ):
        with pytest.raises(ValueError, match=cause):
            SionnaDetector("ep-qpsk", "bit", *link.layout, **wrong)
