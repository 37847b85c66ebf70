"""The tables and the figure of docs/results/real-channels.md."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from _sections import run_sections
from torch import Tensor

import unrolled
from unrolled import Adc, ChannelPrior, Detection, FadingScenario, OfdmChannel, Prior
from unrolled.evaluation.monte_carlo import batches
from unrolled.evaluation.points import Point
from unrolled.evaluation.tables import format_rate, markdown_table

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "ofdm.png"
FIGURE_TITLE = "TDL-C with timing and frequency offsets: 200 users, 36 chips, 4 antennas"
FIGURE_NAMES = {
    "joint-qpsk": "Assuming flat fading (joint-qpsk)",
    "interpolated": "Channels from the pilot, then data",
    "ofdm-qpsk": "Jointly (ofdm-qpsk)",
    "with_offsets": "Jointly, with each user's offsets",
    "true-channel": "Given the true channels",
}
ALL = OfdmChannel("tdl-c", 300e-9, max_doppler=11, max_timing_offset=2.3e-6, max_frequency_offset=140)
LINK = FadingScenario(200, 36, 14, "qpsk", "fixed", snr_db=15, payload="data", channel=ALL)
GIVEN = {
    "All": {"prior": "scenario"},
    "All, and estimate_offsets": {"prior": "scenario", "estimate_offsets": True},
    "Nothing": {"estimate_noise": True, "estimate_gains": True, "estimate_channel_prior": True},
}
TWINS = ["ofdm-qpsk-analytic", "ofdm-qpsk"]
BLOWN_UP = 100  # times the largest true channel


def with_active(active: int, link: FadingScenario = LINK, **changes: object) -> FadingScenario:
    link = link.changed(changes)
    return replace(link, p_active=active / link.users)


def measure(detectors: object, link: FadingScenario, frames: int, given: str = "All") -> list[Point]:
    budget = {"target_errors": None, "max_frames": frames, "progress": False}
    return unrolled.evaluate(detectors, link, **budget, **GIVEN[given]).points


def show(header: list[str], rows: object) -> None:
    print(markdown_table(header, rows), flush=True)


def targets() -> None:
    def row(name: str, link: FadingScenario, given: str = "All") -> list[object]:
        *analytic, trained = measure(TWINS if given == "All" else TWINS[1], link, 200, given)
        counts = analytic[0].ser.errors if analytic else "", trained.ser.errors
        active, rate = round(link.users * link.p_active), format_rate(trained.rates["ser_sent"])
        return [name, given, active, *counts, rate, trained.worst_frames[0]]

    rows = [
        ("ofdm-selective", with_active(100, channel=OfdmChannel("tdl-c", 300e-9, 11))),
        ("ofdm-detuned", with_active(100, channel=OfdmChannel("flat", max_frequency_offset=140))),
        ("ofdm-fast", with_active(80, channel=OfdmChannel("tdl-a", 30e-9, 222))),
        ("ofdm", with_active(70)),
        ("ofdm", with_active(90), "All, and estimate_offsets"),
        ("ofdm", with_active(55), "Nothing"),
        ("joint, which is flat", with_active(125, channel="rayleigh", chips=30)),
    ]
    header = [
        "scenario=",
        "Given",
        "Active",
        "Errors, analytic",
        "Errors, trained",
        "Over symbols sent [95%]",
    ]
    show([*header, "Worst frame"], (row(*entry) for entry in rows))


def figure() -> None:
    receiver = unrolled.accelerate(unrolled.load("ofdm-qpsk"))

    def with_offsets(*arguments: Tensor, gains: Tensor, prior: Prior) -> Detection:
        return receiver(*arguments, gains, prior, channel_prior=ALL.prior, estimate_offsets=True)

    loads = {
        "joint-qpsk": [4, 12, 24],
        "interpolated": [4, 8, 12, 16, 24],
        "ofdm-qpsk": [50, 60, 70, 80, 90, 100],
        with_offsets: [70, 80, 90, 100, 110],
        "true-channel": [100, 140, 180],
    }
    studies = [
        unrolled.evaluate(
            name,
            LINK,
            "active_users",
            values,
            prior=None if name in ("interpolated", "true-channel") else "scenario",
            target_errors=300,
            max_frames=32,
            progress=False,
        )
        for name, values in loads.items()
    ]
    results = unrolled.Results.joined(studies)
    results.print()
    results.plot(FIGURE, "ser_sent", names=FIGURE_NAMES, title=FIGURE_TITLE)
    FIGURE.with_suffix(".pdf").unlink()


def elsewhere() -> None:
    """Profiles, sizes and pilots that training never saw."""
    links = {
        "TDL-A, 100 ns": with_active(50, channel=replace(ALL, model="tdl-a", delay_spread=100e-9)),
        "TDL-D, with a line of sight": with_active(30, channel=replace(ALL, model="tdl-d")),
        "The same, overloaded": with_active(50, channel=replace(ALL, model="tdl-d")),
        "Pilots in slots 3 and 10, 222 Hz": with_active(
            50, pilot_slots=[3, 10], channel=replace(ALL, max_doppler=222)
        ),
        "K=60, N=12, M=8, J=28": with_active(24, users=60, chips=12, antennas=8, slots=28),
        "Codes that change with the slot": with_active(30, users=100, chips=24, codes_by_slot=True),
        "CDL-D, with a line of sight": with_active(20, users=100, channel=replace(ALL, model="cdl-d")),
        "UMa": with_active(20, users=100, channel=replace(ALL, model="uma", delay_spread=600e-9)),
    }

    def row(name: str, link: FadingScenario) -> list[object]:
        analytic, trained = measure(TWINS, link, 20)
        sent = trained.rates["ser_sent"].total
        return [name, round(link.users * link.p_active), sent, analytic.ser.errors, trained.ser.errors]

    show(
        ["Link", "Active", "Symbols sent", "Errors, analytic", "Errors, trained"],
        map(row, links, links.values()),
    )


@torch.no_grad()
def stability() -> None:
    """Errors, the worst frame's, and blow-ups, on a small link with 2 and with 5 active users."""

    def cell(name: str, snr_db: float, is_given: bool) -> str:
        receiver, errors, blown = unrolled.accelerate(unrolled.load(name)), [], 0
        payload = {"payload": "pilots"} if "pilot" in name else {"modulation": name.split("-")[1]}
        for active in (2, 5):
            link = with_active(active, users=30, chips=12, antennas=2, snr_db=snr_db, **payload)
            for frames in batches(link, 32, 0, "test"):
                given = (*frames[2:4], Prior.of(link)) if is_given else ()
                output = receiver(*frames[:2], *given, channel_prior=ALL.prior if is_given else None)
                errors += ((output.symbols - frames.symbols).abs() > 1e-3).sum(dim=(1, 2)).tolist()
                blown += int(
                    (output.channel.abs().flatten(1).amax(1) > BLOWN_UP * frames.fading.abs().max()).sum()
                )
        return f"{sum(errors)} ({max(errors)})" + (f", {blown} blown up" if blown else "")

    snrs = (10, 30, 60)
    rows = (
        [name, "All" if is_given else "Nothing", *(cell(name, snr_db, is_given) for snr_db in snrs)]
        for name in ("ofdm-qpsk", "ofdm-bpsk", "ofdm-pilot")
        for is_given in (True, False)
    )
    show(["Receiver", "Given", *(f"{snr_db} dB" for snr_db in snrs)], rows)


def mismatch() -> None:
    """What training gains where the model is wrong: correlated antennas and a 4-bit ADC."""
    link = with_active(50, users=70, chips=18, channel=replace(ALL, model="cdl-c"), noise=Adc(4), snr_db=20)
    channels = link.draw(32, stream="train").response.transpose(2, 3)
    fitted = replace(link, channel_prior=ChannelPrior.from_channels(channels))
    with TemporaryDirectory() as folder:
        rates = {"damping_rate": 0.008, "prior_rate": 0.03, "correction_rate": 0.008}
        optimizer = {"steps": 120, "validate_every": 40, "gradient_span": 5, "earlier_layers": 2, **rates}
        data = {"batch_size": 2, "validation_frames": 24, "tell_prior_every": 1}
        tuned = unrolled.train(
            unrolled.load("ofdm-qpsk"), fitted, **data, **optimizer, test_frames=2, output=folder
        )
    detectors = {name: name for name in TWINS}
    points = {
        "The four physical numbers": measure(detectors, link, 100),
        "Fitted to training channels": measure(detectors | {"trained on this link": tuned}, fitted, 100),
    }
    rows = (
        [prior, point.detector.split(" (")[0], point.ser.errors, format_rate(point.rates["ser_sent"])]
        for prior, own in points.items()
        for point in own
    )
    show(["Channel prior", "Receiver", "Errors", "Over symbols sent [95%]"], rows)


def depth() -> None:
    link = FadingScenario(
        1000, 125, 10, p_active=0.1, p_off=0.45, snr_db=45, antennas=2, cell_radius=350, min_distance=5
    )
    detectors = {f"{layers} layers": unrolled.load("pilot", layers=layers) for layers in (16, 32, 60)}
    points = measure(detectors, link, 16)
    rows = (
        [point.detector.split(" (")[0], point.ser.errors, point.ser.total, point.suspect] for point in points
    )
    show(["pilot", "Errors", "Decisions", "Suspect frames"], rows)


def cell_free() -> None:
    link = FadingScenario(200, 16, 1, snr_db=0, antennas=20, sites=10, cell_radius=1000, shadowing_db=4)
    receiver = unrolled.accelerate(unrolled.load("pilot"))

    def mean_gains(*arguments: Tensor, gains: Tensor, prior: Prior) -> Detection:
        return receiver(*arguments, gains, prior)

    points = measure(["pilot", mean_gains], link, 200)
    show(
        ["", "Errors", "Decisions"],
        ([one.detector.split(" (")[0], one.ser.errors, one.ser.total] for one in points),
    )


if __name__ == "__main__":
    run_sections(__doc__, targets, figure, elsewhere, stability, mismatch, depth, cell_free)
