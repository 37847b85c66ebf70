"""Packets that start in any slot: errors against the bound, speed, memory, and the guide's picture."""

import resource
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from _sections import run_sections
from matplotlib.figure import Figure

import unrolled
from unrolled import FadingScenario, OfdmChannel, Packet, PacketActivity
from unrolled.link.transmit.starts import can_be_read, packet_places
from unrolled.receiver.packets import slab

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "starts.png"
LINK = FadingScenario(200, 12, 24, "qpsk", p_active=0.08, snr_db=15, payload="data", packet_slots=6)
BOTH = ["joint-qpsk-analytic", "joint-qpsk"]


def with_packets(count: int) -> FadingScenario:
    return LINK.changed({"activity": PacketActivity(count), "burst_length": 3})


def print_rows(title: str, detectors: Any, link: FadingScenario, frames: int, **options: Any) -> None:
    results = unrolled.evaluate(
        detectors, link, max_frames=frames, target_errors=None, progress=False, **options
    )
    for point in results.points:
        counts = (
            f"{name} {point.rates[name].errors}" for name in ("packet_loss", "false_packets", "wrong_starts")
        )
        rate = point.rates["ser_sent"]
        print(
            f"{title}, {point.detector}: {rate.errors} of {rate.total} = {rate.estimate:.2%} "
            f"[{rate.low:.2%}, {rate.high:.2%}], expects {point.expected_errors:.0f}, worst "
            f"{point.worst_frames[0]}, {point.suspect} suspect;",
            f"of {point.rates['packet_loss'].total} packets",
            *counts,
            flush=True,
        )


def errors() -> None:
    for count in (80, 100):
        print_rows(f"{count} packets", [*BOTH, "known-starts"], with_packets(count), 100)
    print_rows("100 packets", {"50 layers": unrolled.load(BOTH[0], layers=50)}, with_packets(100), 100)
    print_rows("130 packets", [*BOTH, "known-starts"], with_packets(130), 20)
    print_rows("60, nothing given", BOTH, with_packets(60), 100, estimate_noise=True, estimate_gains=True)
    print_rows("Cut and repeated", [*BOTH, "known-starts"], LINK, 100)


def others() -> None:
    print_rows("OFDM", "auto", LINK.changed({"chips": 36, "channel": OfdmChannel()}), 10)
    coded = LINK.changed(
        {"slots": 120, "packet_slots": 40, "packet": Packet(24), "p_active": 0.15, "snr_db": 8}
    )
    print_rows("Coded", BOTH[1], coded, 6, feedback="both")


def seconds(call: Callable[[], Any]) -> float:
    def once() -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    return statistics.median([once() for _ in range(4)][1:])


def speed() -> None:
    frames = with_packets(80).draw(8)[:4]
    aligned = LINK.changed({"packet_slots": None, "activity": "fixed", "p_active": 0.1}).draw(8)[:4]
    receiver = unrolled.load(BOTH[0])
    for name, call in (("modules", receiver), ("accelerated", unrolled.accelerate(receiver))):
        plain, short = seconds(partial(call, *aligned)), seconds(partial(call, *frames, packet_slots=6))
        with patch.multiple(slab, SURELY_SILENT=-1e9, MOST_WORK=6):
            whole = seconds(partial(call, *frames, packet_slots=6))
        times = (f"{1e3 * each / len(frames[0]):.0f} ms" for each in (plain, short, whole))
        print("{}, a frame: aligned {}, any start {}, all windows {}".format(name, *times))


def recording() -> None:
    receiver = unrolled.load(BOTH[1])
    for slots in (240, 2400):
        frames, start = LINK.changed({"slots": slots}).draw(1), time.perf_counter()
        out = receiver(*frames[:4], packet_slots=6)
        sent, peak = (
            packet_places(frames.symbols != 0, 6) == 0,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )
        print(
            f"{slots} slots: {time.perf_counter() - start:.1f} s, peak {peak / 1e3:.0f} MB,",
            f"of {sent.sum()} starts",
            f"{(sent & ~out.starts).sum()} missed and {(out.starts & ~sent).sum()} false",
        )


def picture() -> None:
    frames = LINK.changed({"p_active": 0.11}).draw(1, seed=1)
    out, users = unrolled.load(BOTH[1])(*frames[:4], packet_slots=6), slice(60)
    active = frames.symbols[0] != 0
    is_cut = (out.activity[0] > 0.5) & (out.symbols[0] == 0)
    panels = {
        "Sent": (active, packet_places(active, 6) == 0, ~can_be_read(active, 6)),
        "Received": (out.symbols[0] != 0, out.starts[0], is_cut),
    }
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    for axes, (title, masks) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
        colours = np.ones((*active.shape, 3))
        for mask, colour in zip(masks, ((0.34, 0.71, 0.91), (0, 0.2, 0.45), (0.7, 0.7, 0.7)), strict=True):
            colours[mask.numpy()] = colour
        axes.imshow(colours[users], aspect="auto", interpolation="nearest")
        axes.set(title=title, xlabel="slot")
    figure.axes[0].set_ylabel("user")
    figure.savefig(FIGURE, dpi=130)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_grad_enabled(False)
    run_sections(__doc__, recording, errors, others, speed, picture)
