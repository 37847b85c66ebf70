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
from dataclasses import replace
from functools import partial
from typing import Any

import torch

import unrolled
from unrolled import ChannelPrior, ChannelSet, FadingScenario, OfdmChannel, Scenario, UnrolledDetector

PAPER_FLOP = 0.72e6  # a frame, in ten layers
STUDY_FRAMES = {"paper": 65536, "gamp-bpsk": 65536, "ep-bpsk": 32768}
DFT = Scenario(500, 70, 10, "qpsk", "fixed", p_active=0.1, channel="dft")
PILOTS, JOINT = FadingScenario(), FadingScenario(200, 30, 14, "qpsk", "fixed", 0.4, snr_db=15, payload="data")
OFDM = replace(JOINT, chips=36, p_active=0.3, channel=OfdmChannel("tdl-c", 300e-9, 11, 2.3e-6, 140))
RECEIVERS = {"pilot": (PILOTS, 256), "joint-qpsk": (JOINT, 64), "ofdm-qpsk": (JOINT, 64)}

Jobs = dict[tuple[str, int, str], Callable[[], Any]]  # by kind, amount of work and variant


def once(job: Callable[[], Any]) -> float:
    time.sleep(0.1)  # the last job's BLAS threads spin for a while, and would slow this one
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def seconds(jobs: dict[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Median times after a warm-up. The jobs take turns, so drift in the machine hits all alike."""
    times = [{name: once(job) for name, job in jobs.items()} for _ in range(rounds + 1)]
    return {name: statistics.median(round_[name] for round_ in times[1:]) for name in jobs}


def best_rates(jobs: Jobs, rounds: int) -> dict[str, float]:
    """Work in a second, from the best job of each kind."""
    rates: dict[str, float] = {}
    for (kind, work, _), duration in seconds(jobs, rounds).items():
        rates[kind] = max(rates.get(kind, 0), work / duration)
    return rates


def matrix_products() -> Jobs:
    matrix = torch.randn(2048, 2048)
    return {
        ("product", 2 * 2048**3, "torch"): lambda: matrix @ matrix,
        ("product", 2 * 2048**3, "numpy"): lambda: matrix.numpy() @ matrix.numpy(),
    }


def accelerated(name: str, link: Scenario, frames: int) -> Callable[[], Any]:
    return partial(unrolled.accelerate(unrolled.load(name)), *link.draw(frames)[:3])


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def show(label: str, text: str) -> None:
    print(f"{label:<48}{text}", flush=True)


@torch.no_grad()
def inference() -> None:
    from unrolled.kernels.simd.lanes import LANES

    first_call = partial(unrolled.accelerate(UnrolledDetector()), *Scenario().draw(8)[:3])
    show(f"compiling the kernels for {LANES} lanes", f"{once(first_call):.0f} s")

    drawn, jobs = Scenario().draw(16384)[:3], matrix_products()

    def add(kind: str, detector: Callable[..., Any], *batch_sizes: int) -> None:
        for frames in batch_sizes:
            jobs[kind, frames, ""] = partial(detector, *(part[:frames] for part in drawn))

    for name, frames in STUDY_FRAMES.items():
        add(f"{name} eager", unrolled.load(name), 256, 1024)
        add(name, unrolled.accelerate(unrolled.load(name)), 16384)
        jobs[f"{name} study", frames, ""] = partial(study, name, frames)
    rates = best_rates(jobs, rounds=7)
    show(
        "float32 matrix product", f"{rates['product'] / 1e9:.0f} GFLOPS on {torch.get_num_threads()} threads"
    )
    for name in STUDY_FRAMES:
        eager, fast, whole = rates[f"{name} eager"], rates[name], rates[f"{name} study"]
        show(f"{name}: eager, accelerated", f"{eager:,.0f}, {fast:,.0f} frames/s ({fast / eager:.1f}×)")
        show("  evaluate, end to end", f"{whole:,.0f} frames/s ({whole / fast:.2f}× the detector)")
    show("paper: share of the matrix-product rate", f"{rates['paper'] * PAPER_FLOP / rates['product']:.0%}")
    show("paper: evaluate, a million frames", f"{once(partial(study, 'paper', 10**6)):.0f} s")


@torch.no_grad()
def stages() -> None:
    """List search and VAMP over EP, all accelerated."""
    contests = {
        "the paper's link, 6 dB": (Scenario(), {"ep-bpsk": 16384, "list-bpsk": 16384}),
        "correlation 0.9, 9 dB": (
            Scenario(channel="correlated", snr_db=9),
            {"ep-bpsk": 16384, "list-bpsk": 16384},
        ),
        "K=40, N=20, 9 dB": (Scenario(40, 20, snr_db=9), {"ep-bpsk": 4096, "list-bpsk": 4096}),
        "partial DFT, K=500, 6 dB": (DFT, {"ep-qpsk": 32, "vamp-qpsk": 256}),
    }
    for label, (link, sizes) in contests.items():
        jobs = {(name, frames, ""): accelerated(name, link, frames) for name, frames in sizes.items()}
        ep, other = best_rates(jobs, rounds=3).values()
        show(f"{label}: {', '.join(sizes)}", f"{ep:,.1f}, {other:,.0f} frames/s; time × {ep / other:.3g}")


def large() -> None:
    """Beyond the cache: EP where BLAS takes over, and a shared H."""
    for name, link, frames in (("ep-qpsk", DFT, 8), ("ep-bpsk", Scenario(1000, 250, p_active=0.05), 2)):
        (rate,) = best_rates({(name, frames, ""): accelerated(name, link, frames)}, rounds=3).values()
        show(f"{name}, K={link.users}, N={link.chips}, {frames} frames", f"{rate:.2f} frames/s")
    (users, chips, slots), frames, jobs = (2000, 500, 14), 128, matrix_products()
    channel, flop = ChannelSet(Scenario(users, chips).draw(1).h), {}
    for name in ("paper", "vamp-bpsk", "vamp-qpsk"):
        detector = unrolled.load(name)
        link = Scenario(slots=slots, modulation=detector.constellation.spec, p_active=0.05, channel=channel)
        jobs[name, frames, ""] = accelerated(name, link, frames)
        # Two products with the real form of H in each layer, and for GAMP two with |H|².
        entries = 2 * chips * detector.parts * users + (chips * users if name == "paper" else 0)
        flop[name] = 2 * 2 * entries * slots * len(detector.layers)
    rates = best_rates(jobs, rounds=3)
    for name in flop:
        share = rates[name] * flop[name] / rates["product"]
        show(
            f"{name}, K={users}, N={chips}, J={slots}, shared H",
            f"{rates[name]:.1f} frames/s, {share:.0%} of the product rate",
        )


def study(name: str, frames: int) -> None:
    unrolled.evaluate(name, target_errors=None, max_frames=frames, progress=False)


def training(name: str) -> None:
    from unrolled.training.data import Batch
    from unrolled.training.objective import Objective

    detector = unrolled.load(name).train()
    optimizer, frames = torch.optim.Adam(detector.parameters(), lr=1e-5), Scenario().draw(128, stream="train")

    def step(objective: Objective) -> None:
        optimizer.zero_grad()
        objective(Batch(frames, frames.noise_var)).backward()
        optimizer.step()

    eager, compiled = (partial(step, Objective(detector, 0.1, compile)) for compile in (False, True))
    show(f"{name}: compiling the training step", f"{once(compiled):.0f} s")
    slow, fast = seconds({"eager": eager, "compiled": compiled}, rounds=21).values()
    show(
        "  128 frames a step: eager, compiled",
        f"{128 / slow:,.0f}, {128 / fast:,.0f} frames/s ({slow / fast:.1f}×); peak {peak_gb():.2f} GB",
    )


def receiver_training() -> None:
    """A step at the first size of each recipe."""
    from unrolled.training.data import Batch
    from unrolled.training.objective import Objective

    recipes = {
        "joint-qpsk": (replace(JOINT, users=140, chips=21, p_active=0.63), 4, 5),
        "pilot": (FadingScenario(140, 21), 12, None),
    }
    for name, (link, size, span) in recipes.items():
        frames = link.draw(size, stream="train")
        loss = partial(
            Objective(unrolled.load(name).train(), 1.0, span=span), Batch(frames, frames.noise_var)
        )
        duration = seconds({name: lambda loss=loss: loss().backward()}, rounds=5)[name]
        show(f"{name}: a training step on {size} frames", f"{duration:.2f} s")


def receivers() -> None:
    """The share of the matrix-product rate, with every layer run, and how much of a study is drawing."""
    from unrolled.evaluation.monte_carlo import batches

    jobs, flop = matrix_products(), {}
    for name, (link, frames) in (*RECEIVERS.items(), ("ofdm-qpsk", (OFDM, 32))):
        label, statistics = (
            f"{name}, N={link.chips}",
            link.common_knowledge.get("channel_prior", ChannelPrior()),
        )
        fast = unrolled.accelerate(receiver := unrolled.load(name), settle=False)
        jobs[label, frames, ""] = partial(fast, *link.draw(frames)[:4], channel_prior=statistics)
        # Complex: three products with the codes for each antenna and slot, and two triangular ones a solve.
        solves = 2 if name.startswith("ofdm") else link.slots
        columns = link.users * statistics.modes(link.chips, link.slots, True).chips.shape[-1]
        each = 3 * link.antennas * link.slots + solves * link.chips
        flop[label] = 8 * link.chips * columns * each * len(receiver.layers)
    rates = best_rates(jobs, rounds=1)
    for label in flop:
        share = rates[label] * flop[label] / rates["product"]
        show(f"{label}, all layers", f"{1e3 / rates[label]:.3g} ms a frame, {share:.0%} of the product rate")
    whole = partial(unrolled.evaluate, "ofdm-qpsk", OFDM, target_errors=None, max_frames=80, progress=False)
    drawing, study = seconds(
        {"drawing": lambda: list(batches(OFDM, 80, 0, "test")), "study": whole}, 1
    ).values()
    show("a study on TDL-C", f"{study / 80e-3:.0f} ms a frame, {drawing / study:.0%} of it drawing")


def early_stopping() -> None:
    """The errors and the time with every layer, and with frames that stop once they have converged."""
    contests = [
        ("pilot", PILOTS, 512),
        ("joint-qpsk", JOINT, 384),
        ("ofdm-qpsk", JOINT, 384),
        ("ofdm-qpsk", replace(JOINT, p_active=0.65), 128),
        ("ofdm-qpsk", OFDM, 100),
    ]
    for name, link, frames in contests:
        both = {str(stops): unrolled.accelerate(unrolled.load(name), stops) for stops in (False, True)}
        whole, stopped = unrolled.evaluate(
            both, link, target_errors=None, max_frames=frames, progress=False
        ).points
        statistics = link.common_knowledge.get("channel_prior", ChannelPrior())
        timed = partial(both["True"], *link.draw(64)[:4], channel_prior=statistics)
        duration = seconds({name: timed}, rounds=3)[name]
        show(
            f"{name}, N={link.chips}, p_a={link.p_active}, {frames} frames",
            f"{whole.ser.errors} errors with every layer, {stopped.ser.errors} with early stopping, "
            f"at {1e3 * duration / 64:.3g} ms a frame",
        )


def scaled(name: str, link: Scenario | FadingScenario, frames: int, size: str | None) -> None:
    """With ten times one size. Receivers are given σ² and the gains, and run every layer."""
    detector, options = unrolled.load(name), {}
    if size == "layers":
        detector = detector.at_depth(10 * len(detector.layers))
    elif size == "frames":
        frames *= 10
    elif size not in (None, "modes"):
        link = replace(link, **{size: 10 * getattr(link, size)})
    fast, given = unrolled.accelerate(detector, settle=False), 3 if detector.knows_channel else 4
    fast(*replace(link, users=8, chips=4, slots=2).draw(1)[:given])
    if not detector.knows_channel:
        ten = torch.fft.fft(torch.eye(link.chips))[:, :10]
        options = {"channel_prior": ChannelPrior(frequency=ten @ ten.mH / 10 if size == "modes" else None)}
    before, job = peak_gb(), partial(fast, *link.draw(frames)[:given], **options)
    duration = seconds({name: job}, rounds=3)[name] if detector.knows_channel else once(job)
    show(
        f"  {size} × 10" if size else name,
        f"{1e3 * duration / frames:.3g} ms a frame; {peak_gb() - before:.2f} GB more, {peak_gb():.2f} in all",
    )


def few_users() -> None:
    """With more chips than users, the solve is over the users."""
    fast = unrolled.accelerate(unrolled.load("pilot"), settle=False)
    for users, chips, frames in ((8, 30, 256), (8, 300, 64), (8, 3000, 8), (4, 30_000, 2)):
        job = partial(fast, *FadingScenario(users, chips, p_active=0.3).draw(frames)[:4])
        show(
            f"pilot, K={users}, N={chips}",
            f"{1e3 * seconds({'': job}, rounds=3)[''] / frames:.3g} ms a frame",
        )


SIZES = (None, "chips", "users", "slots", "layers")
SECTIONS = {
    "inference": [inference],
    "stages": [stages],
    "large": [large],
    "training": [partial(training, name) for name in ("paper-trained", "ep-bpsk")],
    "scale": [partial(scaled, "paper", Scenario(), 4096, size) for size in SIZES],
    "receivers": [receivers],
    "few-users": [few_users],
    "receivers-training": [receiver_training],
    "early-stopping": [early_stopping],
    "receivers-scale": [
        partial(scaled, name, link, frames if size in (None, "frames") else frames // 16, size)
        for name, (link, frames) in RECEIVERS.items()
        for size in (None, "chips", "users", "slots", "antennas", "modes", "frames")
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
