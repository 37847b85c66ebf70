"""State evolution against simulation at K=800 and at K=20, its time, and the guide's figure."""

import time
import warnings
from pathlib import Path
from typing import Any

from _sections import run_sections
from matplotlib.figure import Figure

import unrolled
from unrolled import Adc, FadingScenario, MixtureNoise, Scenario, UnrolledDetector

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "prediction.png"
QUIET: dict[str, Any] = {"target_errors": None, "progress": False}
POOLED = UnrolledDetector(12, slab="constellation", chain="pooled")
CASES: dict[str, tuple[Any, Any]] = {
    "paper, N/K=1.5, 6 dB": ("paper", Scenario(20, 30, snr_db=6)),
    "paper, N/K=0.75, 9 dB": ("paper", Scenario(20, 15, snr_db=9)),
    "paper-trained, N/K=1.5, 6 dB": ("paper-trained", Scenario(20, 30, snr_db=6)),
    "GAMP with BPSK, N/K=0.5, 9 dB": (POOLED, Scenario(20, 10, snr_db=9)),
    "The same with 2 bits, N/K=1, 9 dB": (
        POOLED,
        Scenario(20, 20, snr_db=9, noise=Adc(2), likelihood="noise"),
    ),
    "The same with impulses, N/K=0.75, 6 dB": (
        POOLED,
        Scenario(20, 15, noise=MixtureNoise(), likelihood="noise"),
    ),
    "vamp-bpsk, correlated, N/K=0.75, 6 dB": ("vamp-bpsk", Scenario(20, 15, channel="correlated")),
    "ep-bpsk-analytic, N/K=0.5, 9 dB": ("ep-bpsk-analytic", Scenario(20, 10, snr_db=9)),
    "pilot-analytic, N/K=0.2, 10 dB": ("pilot-analytic", FadingScenario(20, 4)),
}


def scaled(link: Any, factor: int) -> Any:
    return link.changed({"users": factor * link.users, "chips": factor * link.chips})


def table() -> None:
    for title, (detector, link) in CASES.items():
        start = time.perf_counter()
        predicted = unrolled.state_evolution(detector, scaled(link, 40))
        cells = [f"{predicted.ser[-1]:.1e} ({predicted.errors[-1]} of {predicted.samples})"]
        cells += [f"{time.perf_counter() - start:.1f} s"]
        for factor, frames in ((40, 50), (1, 2000)):
            rate = (
                unrolled.evaluate([detector], scaled(link, factor), max_frames=frames, **QUIET).points[0].ser
            )
            cells.append(f"{rate.estimate / predicted.ser[-1]:.2f} ({rate.errors})")
        print(f"| {title} | {' | '.join(cells)} |", flush=True)


def figure() -> None:
    drawing = Figure(figsize=(4.2, 3.4), layout="constrained")
    axes, detector = drawing.subplots(), unrolled.load("paper", layers=12)
    for factor, colour in ((1, "#E69F00"), (4, "#009E73"), (40, "#0072B2")):
        link = scaled(Scenario(20, 15, snr_db=12), factor)
        results = unrolled.evaluate(
            [detector], link, "layers", range(1, 13), max_frames=4000 // factor, **QUIET
        )
        rates = [point.ser.estimate for point in results.points]
        axes.plot(range(1, 13), rates, ".-", color=colour, label=f"Measured, K = {link.users}")
    axes.plot(range(1, 13), unrolled.state_evolution(detector, link).ser, "k:", label="Predicted")
    axes.set(yscale="log", xlabel="Layer", ylabel="SER")
    axes.legend()
    drawing.savefig(FIGURE, dpi=150)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, table, figure)
