"""The tables and the figure of docs/results/unknown-channels.md."""

import argparse
import random
import time
from collections.abc import Iterator
from dataclasses import replace
from math import log10
from pathlib import Path

import torch

import unrolled
from unrolled import FadingScenario, Prior
from unrolled.baselines.covariance import covariance_ml
from unrolled.baselines.mmv_amp import mmv_amp
from unrolled.detect.diagnosis.blind_run import fading_warnings
from unrolled.evaluation.points import Point
from unrolled.evaluation.tables import format_rate, markdown_table

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "joint.png"
FIGURE_TITLE = "200 users on 30 chips, 4 antennas, QPSK, 15 dB"
FIGURE_NAMES = {
    "separate": "Channels from the pilot, then data",
    "joint-qpsk": "Channels and data jointly (joint-qpsk)",
    "true-channel": "Given the true channels",
}
FENGLER = FadingScenario(2000, 100, 1, activity="fixed", p_active=0.15, antennas=100)
PILOT_LINKS = {  # with their frames
    "pilot": (FadingScenario(), 320),
    "pilot-array": (FadingScenario(chips=16, antennas=32, p_active=0.15), 128),
    "pilot-unequal": (FadingScenario(antennas=8, power_spread_db=20, snr_db=15), 256),
    "cell": (FadingScenario(antennas=8, cell_radius=1000, shadowing_db=4), 256),
    "fengler": (FENGLER, 12),
}
JOINT = FadingScenario(200, 30, 14, "qpsk", "fixed", snr_db=15, payload="data")
GIVEN = {
    "all": {"prior": "scenario"},
    "σ²": {"estimate_gains": True},
    "nothing": {"estimate_gains": True, "estimate_noise": True},
}


def measure(detectors: list[str], link: FadingScenario, frames: int, given: str | None = None) -> list[Point]:
    return unrolled.evaluate(
        detectors, link, target_errors=None, max_frames=frames, **GIVEN.get(given, {})
    ).points


def with_nmse(errors: float, point: Point) -> str:
    return f"{errors} ({10 * log10(point.rates['nmse'].estimate):.1f})"


def pilots() -> None:
    columns = {}
    for name, (link, frames) in PILOT_LINKS.items():
        amp, likelihood, oracle = measure(["mmv-amp", "covariance-ml", "oracle-lmmse"], link, frames)
        column = columns[name] = {"Decisions": f"{amp.ser.total:,}"}
        column |= {
            point.detector: with_nmse(point.roc.fewest_errors, point) for point in (amp, likelihood, oracle)
        }
        for given in GIVEN:
            for point in measure(["pilot-analytic", "pilot"], link, frames, given):
                column[f"{point.detector.split()[0]}, given {given}"] = with_nmse(point.ser.errors, point)
    print(
        markdown_table(
            ["", *columns], ([row, *(column[row] for column in columns.values())] for row in column)
        )
    )


def joint_rows() -> Iterator[list[object]]:
    for modulation, active, snr_db, given, frames in [
        ("qpsk", 20, 5, "all", 192),
        ("qpsk", 80, 15, "all", 128),
        ("qpsk", 130, 15, "all", 128),
        ("qpsk", 50, 15, "nothing", 128),
        ("qpsk", 80, 15, "nothing", 128),
        ("qpsk", 120, 15, "nothing", 64),
        ("bpsk", 20, 2, "all", 128),
        ("bpsk", 160, 10, "all", 64),
    ]:
        link = replace(JOINT, modulation=modulation, p_active=active / JOINT.users, snr_db=snr_db)
        points = measure([f"joint-{modulation}-analytic", f"joint-{modulation}"], link, frames, given)
        analytic, trained = (point.rates["ser_sent"] for point in points)
        yield [
            modulation,
            active,
            snr_db,
            given,
            frames,
            analytic.errors,
            trained.errors,
            format_rate(trained),
        ]


def joint() -> None:
    print(
        markdown_table(
            ["", "Active", "SNR, dB", "Given", "Frames", "Analytic", "Trained", "Rate"], joint_rows()
        )
    )


def breakdown() -> None:
    """Too few slots for data, and too many users for pilots alone."""
    for slots in (8, 5, 3):
        (point,) = measure(["joint-qpsk"], replace(JOINT, slots=slots, p_active=0.4), 32, "all")
        rate = point.rates["ser_sent"]
        print(f"joint-qpsk, 80 active, J={slots}: {rate.errors} errors in {rate.total:,} symbols")
    for active in (20, 24, 28):
        link = FadingScenario(slots=1, activity="fixed", p_active=active / 200, snr_db=40)
        (point,) = measure(["pilot"], link, 128, "all")
        print(f"pilot, {active} active, J=1: {point.ser.errors} errors in {point.ser.total:,} decisions")


def figure() -> None:
    budget = {"target_errors": 300, "max_frames": 64}
    loads = {
        "separate": [10, 15, 20, 25, 30, 40, 60],
        "joint-qpsk": [60, 80, 100, 110, 120, 130, 135, 140, 150, 180],
        "true-channel": [80, 110, 130, 150, 165, 180],
    }
    studies = [
        unrolled.evaluate(
            name, JOINT, "active_users", values, prior="scenario" if name == "joint-qpsk" else None, **budget
        )
        for name, values in loads.items()
    ]
    results = unrolled.Results.joined(studies)
    results.print()
    results.plot(FIGURE, "ser_sent", names=FIGURE_NAMES, title=FIGURE_TITLE)
    FIGURE.with_suffix(".pdf").unlink()


@torch.no_grad()
def speed() -> None:
    """At Fengler's size, where five passes already give the baseline's result."""
    frames, receiver = FENGLER.draw(32), unrolled.accelerate(unrolled.load("pilot"))
    jobs = {
        "pilot": lambda: receiver(*frames[:4], Prior.of(FENGLER)),
        "covariance-ml, five passes": lambda: covariance_ml(*frames[:4], passes=5),
    }
    for name, job in [*jobs.items()] * 2:
        start = time.perf_counter()
        job()
        print(f"{name}: {(time.perf_counter() - start) / len(frames.y):.2f} s a frame")


def misfit(captures: int = 100, stream: str = "test") -> None:
    """`detect`'s warnings on random captures: as they are, and with one mistake where the link is light."""
    choose, false, found, light = random.Random(stream).choice, 0, 0, 0
    for seed in range(captures):
        link = FadingScenario(
            *(
                choose([20, 60, 150]),
                choose([8, 16, 24]),
                choose([2, 6]),
                "qpsk",
                "fixed",
                choose([0.05, 0.1, 0.25]),
            ),
            snr_db=choose([-5, 3, 10, 20, 40]),
            payload=choose(["pilots", "data"]),
            antennas=choose([1, 4, 16]),
            **choose([{}, {"power_spread_db": 20}, {"cell_radius": 500}]),
        )
        y, codes, noise_var, gains = (part.numpy() for part in link.draw(choose([1, 4]), seed, stream)[:4])
        false += warns(y, codes, noise_var, gains)
        if 3 <= link.users * link.p_active <= link.chips / 2 and link.antennas > 1 and link.snr_db >= 10:
            mistakes = (
                (codes.conj(), noise_var, gains),
                (codes, 20 * noise_var, gains),
                (codes, noise_var, gains / 20),
            )
            found, light = (
                found + sum(warns(y, *one) for one in mistakes),
                light + len(mistakes),
            )
    print(f"{false} of {captures} right captures got a warning, and {found} of {light} mistakes")


def warns(*capture: object) -> bool:
    return any(line.startswith("warning") for line in fading_warnings(*capture))


def fewest_errors(scores: torch.Tensor, symbols: torch.Tensor) -> int:
    thresholds = torch.linspace(0.02, 0.98, 49).view(-1, 1, 1, 1)
    return int(((scores > thresholds) != (symbols != 0)).sum(dim=(1, 2, 3)).min())


def tune() -> None:
    """The baselines' settings, on validation frames and each at its best threshold."""
    drawn = {name: link.draw(48, stream="validation") for name, (link, _) in list(PILOT_LINKS.items())[:3]}
    rows = []
    for step, iterations in ((1, 30), (0.8, 60), (0.5, 60), (0.3, 100), (0.15, 200)):
        scores = [
            mmv_amp(one.y, one.codes, one.gains, one.p_active, iterations, step)[0] for one in drawn.values()
        ]
        rows.append([f"mmv-amp, {iterations} steps of {step}", scores])
    for ceiling, passes in ((1e6, 15), (1.5, 15), (1, 5), (1, 15), (1, 40)):
        scores = [
            covariance_ml(*one[:3], ceiling * one.gains, passes) / one.gains[..., None]
            for one in drawn.values()
        ]
        rows.append([f"covariance-ml, {passes} passes, γ ≤ {ceiling:g}·β", scores])
    truths = [one.symbols for one in drawn.values()]
    print(
        markdown_table(["", *drawn], ([label, *map(fewest_errors, scores, truths)] for label, scores in rows))
    )


if __name__ == "__main__":
    sections = {part.__name__: part for part in (pilots, joint, breakdown, figure, speed, misfit, tune)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections)[:-1])
    for name in parser.parse_args().only:
        sections[name]()
