"""The tables and the figure of docs/results/packets.md."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from _sections import run_sections

import unrolled
from unrolled import FadingScenario, OfdmChannel, Packet, Scenario
from unrolled.evaluation.limits import limit_of
from unrolled.evaluation.tables import format_rate, markdown_table

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "packets.png"
FLAT = FadingScenario(
    400, 36, 56, "qpsk", "fixed", 0.35, snr_db=15, payload="data", antennas=2, packet=Packet()
)
SELECTIVE = replace(FLAT, p_active=0.25, channel=OfdmChannel("tdl-c", 300e-9, 11))
ALL = replace(FLAT, channel=OfdmChannel("tdl-c", 300e-9, 11, 2.3e-6, 140))
CODED = Scenario(20, 10, 64, "qpsk", "fixed", 0.4, packet=Packet(48))
BOTH = {"prior": "scenario", "feedback": "both", "progress": False}


def show(label: str, results: unrolled.Results) -> None:
    rows = (
        [
            label,
            point.value,
            point.detector,
            point.frames,
            *(f"{count:.0f}" for count in point.rates["packet_loss"][3:]),
            format_rate(point.rates["packet_loss"]),
            f"{point.rates['false_packets'].errors:.0f}",
        ]
        for point in results.points
    )
    header = ["Link", results.axis, "Receiver", "Frames", "Lost", "Sent", "Loss [95%]", "False packets"]
    print(markdown_table(header, rows), flush=True)


def targets() -> None:
    for label, link in (("packets", FLAT), ("packets-selective", SELECTIVE)):
        show(label, unrolled.evaluate("ofdm-qpsk", link, target_errors=None, max_frames=32, **BOTH))
    show(
        "coded",
        unrolled.evaluate("ep-qpsk", CODED, values=[2, 4], target_errors=None, max_frames=256, **BOTH),
    )


def load() -> None:
    """The most users at 10% and at 1% loss, in steps of ten."""
    values = range(30, 100, 10)
    results = unrolled.evaluate(
        "ofdm-qpsk", ALL, "active_users", values, target_errors=60, max_frames=24, **BOTH
    )
    show("packets-ofdm", results)
    for name in dict.fromkeys(point.detector for point in results.points):
        curve = [
            (point.value, point.rates["packet_loss"]) for point in results.points if point.detector == name
        ]
        print(*(f"{target:.0%}: {limit_of(name, curve, target)}" for target in (0.1, 0.01)), sep="\n")


def chance() -> None:
    """How often pure noise passes the CRC, which is what a silent user who is called active gives."""
    noise = 2 * torch.randn(200_000, 110, generator=torch.Generator().manual_seed(0))
    for crc, rows in ((16, 200_000), (6, 20_000)):
        print(
            f"CRC of {crc} bits: {int(Packet(crc=crc).decode(noise[:rows]).crc_passed.sum())} of {rows} pass"
        )


def inside_sionna() -> None:
    from sionna.phy import channel, config, mapping, mimo, ofdm
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    config.seed, users, grids, encoder = 0, 8, 200, LDPC5GEncoder(96, 192)
    grid, streams = ofdm.ResourceGrid(4, 24, 15e3, users), mimo.StreamManagement(np.ones((1, users), int), 1)
    bits = mapping.BinarySource()([grids, users, 1, encoder.k])
    active = mapping.BinarySource()([grids, users]) > 0
    sent = (
        ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", 2)(encoder(bits))) * active[..., None, None, None]
    )
    fading = channel.OFDMChannel(channel.RayleighBlockFading(1, 8, users, 1), grid, return_channel=True)
    qpsk = {"constellation_type": "qam", "num_bits_per_symbol": 2}
    detectors = {
        "LMMSE": ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, **qpsk),
        "K-best": ofdm.KBestDetector("bit", users, 16, grid, streams, **qpsk),
        "ep-qpsk": unrolled.SionnaDetector("ep-qpsk", "bit", grid, streams),
    }
    for noise in (torch.tensor(3.0), torch.tensor(1.5)):
        arguments = *fading(sent, noise), torch.tensor(0.0), noise
        for name, detector in detectors.items():
            lost = (LDPC5GDecoder(encoder)(detector(*arguments)) != bits).any(-1)[active]
            print(f"no={noise:g}, {name}: {int(lost.sum())} of {lost.numel()} lost", flush=True)


def figure() -> None:
    results = unrolled.evaluate(
        ["separate", "ofdm-qpsk", "true-channel"],
        FLAT,
        "active_users",
        [10, 20, 40, 80, 120, 140, 160, 200],
        target_errors=100,
        max_frames=12,
        **BOTH,
    )
    show("packets", results)
    labels = dict.fromkeys(point.detector for point in results.points)
    texts = (
        "Channels from the pilot, then data",
        "Jointly",
        "Jointly, with feedback",
        "Given the true channels",
    )
    results.plot(FIGURE, "packet_loss", names=dict(zip(labels, texts, strict=True)))
    FIGURE.with_suffix(".pdf").unlink()


if __name__ == "__main__":
    run_sections(__doc__, targets, load, chance, inside_sionna, figure)
