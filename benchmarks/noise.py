"""Detectors that are told the noise against the classical cures, on the same frames."""

import statistics
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from _sections import run_sections

import unrolled
from unrolled import Adc, FadingScenario, MixtureNoise, Scenario
from unrolled.evaluation.tables import format_ratio

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "adc.png"
IMPULSES = MixtureNoise([0.95, 0.05], [1, 100])
KNOWN = {
    "Impulses, 9 dB": Scenario(snr_db=9, noise=IMPULSES),
    "Impulses, correlated chips, 12 dB": Scenario(snr_db=12, channel="correlated", noise=IMPULSES),
    "1 bit, 9 dB": Scenario(snr_db=9, noise=Adc(1)),
    "2 bits, 9 dB": Scenario(snr_db=9, noise=Adc(2)),
    "2 bits, K=40, 20 dB": Scenario(40, snr_db=20, noise=Adc(2)),
    "3 bits, K=40, N=20, 20 dB": Scenario(40, 20, snr_db=20, noise=Adc(3)),
}
DENSE = Scenario(12, 24, modulation="16qam", activity="full", p_active=1, snr_db=20, noise=Adc(3))
RECEIVERS = {
    "pilot, 10 active": ("pilot", FadingScenario(p_active=0.05), 100),
    "pilot, 20 active": ("pilot", FadingScenario(), 60),
    "pilot, 32 antennas": ("pilot", FadingScenario(slots=1, antennas=32, p_active=0.1), 300),
    "joint-qpsk, 30 active": (
        "joint-qpsk",
        FadingScenario(100, 30, 14, "qpsk", "fixed", 0.3, payload="data"),
        60,
    ),
}


def print_row(title: str, name: str, link: Any, frames: int, told: Any = "scenario") -> None:
    cure = "bussgang" if isinstance(link.noise, Adc) else "clipping"
    results = unrolled.evaluate(
        {"untold": name, "cure": cure, "told": name},
        link,
        noise={"told": told},
        max_frames=frames,
        target_errors=None,
        progress=False,
    )
    untold, cured, ours = results.points
    (found,) = results.compare("told", "cure")
    cells = (
        untold.ser.errors,
        cured.ser.errors,
        ours.ser.errors,
        format_ratio(found.ratio, found.low, found.high),
    )
    trust = f"{ours.expected_errors:.0f}", f"{untold.suspect} → {ours.suspect} of {frames}"
    print(f"| {' | '.join(map(str, (title, *cells, *trust)))} |", flush=True)


def known() -> None:
    for title, link in KNOWN.items():
        print_row(title, "ep-bpsk", link, 3000)
    print_row("3 bits, 16-QAM, 12 of 12 users, N=24, 20 dB", "mimo-16qam", DENSE, 3000)


def guesses() -> None:
    link, generator = KNOWN["Impulses, 9 dB"], torch.Generator().manual_seed(0)
    samples = IMPULSES(torch.zeros(1, 20_000, dtype=torch.complex64), torch.ones(1), generator)
    print_row("Fitted to 20,000 samples", "ep-bpsk", link, 3000, MixtureNoise.from_samples(samples))
    for share, power in ((0.15, 100), (0.05 / 3, 100), (0.05, 300), (0.05, 100 / 3)):
        guess = MixtureNoise([1 - share, share], [1, power])
        print_row(f"Guessed as {share:.1%} at {power:.0f}", "ep-bpsk", link, 3000, guess)


def receivers() -> None:
    for title, (name, link, frames) in RECEIVERS.items():
        for words, noise in (("1 bit", Adc(1)), ("2 bits", Adc(2)), ("impulses", IMPULSES)):
            print_row(f"{title}, {words}", name, link.changed({"noise": noise}), frames)


@torch.no_grad()
def speed() -> None:
    """The median of paired times, with the likelihood over without, as modules."""

    def seconds(call: Any) -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    cases = [("ep-bpsk", Scenario(), 300), ("ep-bpsk", Scenario(40), 300), ("gamp-bpsk", Scenario(), 300)]
    cases += [("ep-qpsk", Scenario(modulation="qpsk"), 300)]
    for name, link, frames in [*cases, *((name, link, 8) for name, link, _ in RECEIVERS.values())]:
        detector, ratios = unrolled.load(name), []
        for noise in (IMPULSES, Adc(2)):
            call = partial(detector, *link.changed({"noise": noise}).draw(frames)[:3])
            pairs = (seconds(partial(call, noise=noise)) / seconds(call) for _ in range(7))
            ratios.append(f"{statistics.median(pairs):.2f}")
        print(
            f"{name}, K={link.users}, M={link.antennas}: impulses {ratios[0]}, 2 bits {ratios[1]}", flush=True
        )


def figure() -> None:
    detectors = {"Assuming Gaussian noise": "ep-bpsk", "bussgang": "bussgang", "ep-bpsk": "ep-bpsk"}
    results = unrolled.evaluate(
        detectors,
        Scenario(40, snr_db=12, noise=Adc()),
        "noise.bits",
        [1, 2, 3, 4, 5],
        noise={"ep-bpsk": "scenario"},
        max_frames=10_000,
    )
    results.print()
    results.plot(FIGURE)
    FIGURE.with_suffix(".pdf").unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, known, guesses, receivers, speed, figure)
