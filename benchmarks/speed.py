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


def once(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def seconds(job: Callable[[], Any], repeats: int = 5) -> float:
    """The median, after a warm-up."""
    job()
    return statistics.median(once(job) for _ in range(repeats))


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def show(label: str, text: str) -> None:
    print(f"{label:<48}{text}", flush=True)


def frame_rate(detector: Callable[..., Any], frames: int) -> float:
    return frames / seconds(partial(detector, *Scenario().draw(frames)[:3]))


@torch.no_grad()
def inference() -> None:
    from unrolled.baselines.kbest import KBest

    matrix = torch.randn(2048, 2048)
    peak = (
        2 * 2048**3 / min(seconds(lambda: matrix @ matrix), seconds(lambda: matrix.numpy() @ matrix.numpy()))
    )
    show(
        "float32 matrix product (torch or NumPy)",
        f"{peak / 1e9:.0f} GFLOPS on {torch.get_num_threads()} threads",
    )
    first_call = partial(unrolled.accelerate(UnrolledDetector()), *Scenario().draw(8)[:3])
    show("compiling the kernels", f"{once(first_call):.0f} s")
    rates = {}
    for name in ("paper", "gamp-bpsk", "ep-bpsk"):
        detector = unrolled.load(name)
        eager = max(frame_rate(detector, frames) for frames in (256, 1024))
        fast = rates[name] = frame_rate(unrolled.accelerate(detector), 16384)
        show(f"{name}: eager, accelerated", f"{eager:,.0f}, {fast:,.0f} frames/s ({fast / eager:.1f}×)")
    show("paper: share of the matrix-product rate", f"{rates['paper'] * PAPER_FLOP / peak:.0%}")
    kbest = max(frame_rate(KBest(users=20), frames) for frames in (64, 256, 1024))
    show("Sionna's K-best (k=16)", f"{kbest:,.0f} frames/s; ep-bpsk is {rates['ep-bpsk'] / kbest:.1f}× that")
    for name, frames in (("paper", 1_000_000), ("ep-bpsk", 200_000)):
        study = partial(unrolled.evaluate, name, target_errors=None, progress=False)
        study(max_frames=30_000)
        rate = frames / once(partial(study, max_frames=frames))
        show(
            f"{name}: evaluate, {frames:,} frames",
            f"{rate:,.0f} frames/s ({rate / rates[name]:.2f}× the detector)",
        )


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
    slow, fast = seconds(eager, 21), seconds(compiled, 21)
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
    duration = seconds(partial(fast, *scenario.draw(frames)[:3]), repeats=1 if shared else 3)
    show(
        label,
        f"{1e6 * duration / frames:,.0f} µs a frame; peak {peak_gb():.2f} GB, {before:.2f} before the frames",
    )


LARGE = {"users": 2000, "chips": 500, "slots": 14}
SECTIONS = {
    "inference": [inference],
    "training": [training],
    "scale": [
        partial(scaled, "paper at the paper's size", 4096, False),
        partial(scaled, "  N × 10", 4096, False, chips=300),
        partial(scaled, "  K × 10", 4096, False, users=200),
        partial(scaled, "  J × 10", 4096, False, slots=60),
        partial(scaled, "  layers × 10", 4096, False, layers=100),
        partial(scaled, "K=2000, N=500, J=14, shared H: paper", 100, True, **LARGE),
        partial(scaled, "  gamp-bpsk", 100, True, "gamp-bpsk", 12, **LARGE),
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
