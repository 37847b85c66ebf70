"""Speed and memory, as ratios measured in one run. Each section has a fresh process and empty caches."""

import argparse
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import torch

import unrolled
from unrolled import ChannelSet, Scenario, UnrolledDetector

PAPER_FLOP = 0.72e6  # a frame, in ten layers
STUDY_FRAMES = {"paper": 65536, "gamp-bpsk": 65536, "ep-bpsk": 32768}


def once(job: Callable[[], Any]) -> float:
    time.sleep(0.1)  # the last job's BLAS threads spin for a while, and would slow this one
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def seconds(jobs: dict[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Median times after a warm-up. The jobs take turns, so drift in the machine hits all alike."""
    times = [{name: once(job) for name, job in jobs.items()} for _ in range(rounds + 1)]
    return {name: statistics.median(round_[name] for round_ in times[1:]) for name in jobs}


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def show(label: str, text: str) -> None:
    print(f"{label:<48}{text}", flush=True)


@torch.no_grad()
def inference() -> None:
    from unrolled.baselines.kbest import KBest

    first_call = partial(unrolled.accelerate(UnrolledDetector()), *Scenario().draw(8)[:3])
    show("compiling the kernels", f"{once(first_call):.0f} s")

    # A job's key is what it measures and its amount of work; the best of a kind's jobs counts.
    matrix, drawn = torch.randn(2048, 2048), Scenario().draw(16384)[:3]
    jobs: dict[tuple[str, int, str], Callable[[], Any]] = {
        ("product", 2 * 2048**3, "torch"): lambda: matrix @ matrix,
        ("product", 2 * 2048**3, "numpy"): lambda: matrix.numpy() @ matrix.numpy(),
    }

    def add(kind: str, detector: Callable[..., Any], *batch_sizes: int) -> None:
        for frames in batch_sizes:
            jobs[kind, frames, ""] = partial(detector, *(part[:frames] for part in drawn))

    add("kbest", KBest(users=20), 64, 256, 1024)
    for name, frames in STUDY_FRAMES.items():
        add(f"{name} eager", unrolled.load(name), 256, 1024)
        add(name, unrolled.accelerate(unrolled.load(name)), 16384)
        jobs[f"{name} study", frames, ""] = partial(study, name, frames)
    rates: dict[str, float] = {}
    for (kind, work, _), duration in seconds(jobs, rounds=7).items():
        rates[kind] = max(rates.get(kind, 0), work / duration)

    show(
        "float32 matrix product", f"{rates['product'] / 1e9:.0f} GFLOPS on {torch.get_num_threads()} threads"
    )
    for name in STUDY_FRAMES:
        eager, fast, whole = rates[f"{name} eager"], rates[name], rates[f"{name} study"]
        show(f"{name}: eager, accelerated", f"{eager:,.0f}, {fast:,.0f} frames/s ({fast / eager:.1f}×)")
        show("  evaluate, end to end", f"{whole:,.0f} frames/s ({whole / fast:.2f}× the detector)")
    show("paper: share of the matrix-product rate", f"{rates['paper'] * PAPER_FLOP / rates['product']:.0%}")
    show(
        "Sionna's K-best (k=16)",
        f"{rates['kbest']:,.0f} frames/s; ep-bpsk is {rates['ep-bpsk'] / rates['kbest']:.1f}× that",
    )
    show("paper: evaluate, a million frames", f"{once(partial(study, 'paper', 10**6)):.0f} s")


@torch.no_grad()
def receivers() -> None:
    """List search and VAMP over EP. Each runs accelerated and eagerly, and the faster counts."""
    dft = Scenario(500, 70, 10, "qpsk", "fixed", p_active=0.1, channel="dft")
    contests = {
        "the paper's link, 6 dB": (Scenario(), {"ep-bpsk": 16384, "list-bpsk": 16384}),
        "correlation 0.9, 9 dB": (
            Scenario(channel="correlated", snr_db=9),
            {"ep-bpsk": 16384, "list-bpsk": 16384},
        ),
        "K=40, N=20, 9 dB": (Scenario(40, 20, snr_db=9), {"ep-bpsk": 4096, "list-bpsk": 4096}),
        "partial DFT, K=500, 6 dB": (dft, {"ep-qpsk": 4, "vamp-qpsk": 256}),
    }
    for label, (link, sizes) in contests.items():
        jobs = {}
        for name, frames in sizes.items():
            detector = unrolled.load(name)
            for call, count in ((unrolled.accelerate(detector), frames), (detector, max(2, frames // 32))):
                jobs[name, count, call] = partial(call, *link.draw(count)[:3])
        times = seconds(jobs, rounds=3)
        ep, other = (
            min(time / count for (own, count, _), time in times.items() if own == name) for name in sizes
        )
        show(
            f"{label}: {', '.join(sizes)}",
            f"{1 / ep:,.1f}, {1 / other:,.0f} frames/s; time × {other / ep:.3g}",
        )


def study(name: str, frames: int) -> None:
    unrolled.evaluate(name, target_errors=None, max_frames=frames, progress=False)


def training() -> None:
    from unrolled.training.data import Batch
    from unrolled.training.objective import Objective

    detector = UnrolledDetector(learn_damping=True, learn_beta=True, learn_gamma=True)
    optimizer, frames = torch.optim.Adam(detector.parameters()), Scenario().draw(128, stream="train")

    def step(objective: Objective) -> None:
        optimizer.zero_grad()
        objective(Batch(frames, frames.noise_var)).backward()
        optimizer.step()

    eager, compiled = (partial(step, Objective(detector, 0.1, compile)) for compile in (False, True))
    show("compiling the training step", f"{once(compiled):.0f} s")
    slow, fast = seconds({"eager": eager, "compiled": compiled}, rounds=41).values()
    show(
        "training, 128 frames a step: eager, compiled",
        f"{128 / slow:,.0f}, {128 / fast:,.0f} frames/s ({slow / fast:.1f}×)",
    )


@torch.no_grad()
def scaled(
    label: str, frames: int, shared: bool, name: str = "paper", layers: int = 10, **sizes: int
) -> None:
    scenario = Scenario(**sizes)
    if shared:
        scenario = Scenario(channel=ChannelSet(scenario.draw(1).h), slots=scenario.slots, p_active=0.05)
    fast = unrolled.accelerate(unrolled.load(name).altered(layers=layers))
    fast(*Scenario().draw(8)[:3])
    before = peak_gb()
    duration = seconds({label: partial(fast, *scenario.draw(frames)[:3])}, rounds=1 if shared else 3)[label]
    show(
        label,
        f"{1e6 * duration / frames:,.0f} µs a frame; peak {peak_gb():.2f} GB, {before:.2f} before the frames",
    )


LARGE = {"users": 2000, "chips": 500, "slots": 14}
SECTIONS = {
    "inference": [inference],
    "receivers": [receivers],
    "training": [training],
    "scale": [
        partial(scaled, "paper at the paper's size", 4096, False),
        partial(scaled, "  N × 10", 4096, False, chips=300),
        partial(scaled, "  K × 10", 4096, False, users=200),
        partial(scaled, "  J × 10", 4096, False, slots=60),
        partial(scaled, "  layers × 10", 4096, False, layers=100),
        partial(scaled, "K=2000, N=500, J=14, shared H: paper", 100, True, **LARGE),
        partial(scaled, "  gamp-bpsk", 100, True, "gamp-bpsk", 16, **LARGE),
        partial(scaled, "  vamp-bpsk", 100, True, "vamp-bpsk", 24, **LARGE),
    ],
}


def run_section(job: Callable[[], None]) -> None:
    job()
    if not isinstance(job, partial):
        show("  peak memory", f"{peak_gb():.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    with tempfile.TemporaryDirectory() as caches:
        os.environ.update(NUMBA_CACHE_DIR=caches, TORCHINDUCTOR_CACHE_DIR=caches)
        for job in (job for name in parser.parse_args().only for job in SECTIONS[name]):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                process.submit(run_section, job).result()
