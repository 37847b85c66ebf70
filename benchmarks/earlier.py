"""Speed beside an earlier commit, which it takes from git. The two run in turns, each in its own process."""

import argparse
import inspect
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
ROUNDS = 7  # after one that warms up
FLAT = {
    "slots": 14,
    "modulation": "qpsk",
    "activity": "fixed",
    "p_active": 0.4,
    "snr_db": 15,
    "payload": "data",
}
# Each job, and the earlier commit's that it is held to.
CONTESTS = {
    "joint-qpsk": ["joint-qpsk", "ofdm-qpsk, told flat", "ofdm-qpsk, scenario=ofdm with 60 active"],
    "pilot": ["pilot"],
    **{
        name: [name] for name in ("paper", "gamp-bpsk", "ep-bpsk", "list-bpsk", "vamp-qpsk", "paper: a study")
    },
    **{name: [name] for name in ("joint-qpsk: a training step", "pilot: a training step")},
}


def _training_step(name: str) -> tuple[int, Callable[[], Any]]:
    """At the first size of the receiver's recipe."""
    import unrolled
    from unrolled.training.objective import Batch, Objective

    size, settings, span = (12, {}, None) if name == "pilot" else (4, FLAT | {"p_active": 0.63}, 5)
    frames = unrolled.FadingScenario(140, 21, **settings).draw(size, stream="train")
    as_in_recipes = (
        {"takes_kernels": True} if "takes_kernels" in inspect.signature(Objective).parameters else {}
    )
    objective = Objective(unrolled.load(name).train(), 1.0, False, span, **as_in_recipes)
    return 1, lambda: objective(Batch(frames, frames.noise_var)).backward()


@cache
def _job(label: str) -> tuple[int, Callable[[], Any]]:
    """How many frames or steps a call holds, and the call. `unrolled` is this process's own."""
    import unrolled
    from unrolled import FadingScenario, Scenario

    name, told = label.split(",")[0].split(":")[0], {}
    if "step" in label:
        return _training_step(name)
    if "study" in label:
        return 65536, partial(unrolled.evaluate, name, target_errors=None, max_frames=65536, progress=False)
    if "flat" in label:
        told = {"channel_prior": unrolled.ChannelPrior()}
    if "scenario=ofdm" in label:
        channel = unrolled.OfdmChannel("tdl-c", 300e-9, 11, 2.3e-6, 140)
        frames = FadingScenario(chips=36, channel=channel, **FLAT | {"p_active": 0.3}).draw(64)
        told = {"channel_prior": channel.prior}
    elif name in ("joint-qpsk", "ofdm-qpsk", "pilot"):
        frames = FadingScenario().draw(256) if name == "pilot" else FadingScenario(**FLAT).draw(64)
    else:
        frames = Scenario(modulation="qpsk" if "qpsk" in name else "bpsk").draw(16384)
    detector = unrolled.load(name)
    given = frames[: 4 if "gains" in inspect.signature(detector.forward).parameters else 3]
    fast = partial(unrolled.accelerate(detector), *given, **told)
    return len(frames.y), lambda: (fast().symbols, frames.symbols)


def run(label: str) -> tuple[float, str]:
    """The milliseconds for each frame or step, and the errors."""
    count, job = _job(label)
    time.sleep(0.2)  # the other process's threads spin for a while
    start = time.perf_counter()
    result = job()
    duration, errors = time.perf_counter() - start, ""
    if isinstance(result, tuple):
        errors = f", {int(((result[0] - result[1]).abs() > 1e-3).sum())} errors in {count} frames"
    return 1e3 * duration / count, errors


def start(folder: str) -> None:
    sys.path.insert(0, folder)
    import unrolled

    assert unrolled.__file__.startswith(folder), unrolled.__file__


def compare(then: ProcessPoolExecutor, now: ProcessPoolExecutor, earlier: str) -> None:
    turns = [(then, earlier), *((now, label) for label in CONTESTS[earlier])]
    times = [[process.submit(run, label).result() for process, label in turns] for _ in range(ROUNDS + 1)]
    medians = [statistics.median(duration for duration, _ in own) for own in zip(*times[1:], strict=True)]
    print(f"{earlier}, then: {medians[0]:.4g} ms{times[0][0][1]}")
    for label, median, (_, errors) in zip(CONTESTS[earlier], medians[1:], times[0][1:], strict=True):
        print(f"  {label}: {median:.4g} ms, {medians[0] / median:.2f} times as fast{errors}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="de8afdc")
    parser.add_argument("--only", nargs="+", choices=CONTESTS, default=list(CONTESTS))
    given, spawn = parser.parse_args(), multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", given.commit], cwd=ROOT, stdout=subprocess.PIPE, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        with (
            ProcessPoolExecutor(1, spawn, start, (folder,)) as then,
            ProcessPoolExecutor(1, spawn, start, (str(ROOT),)) as now,
        ):
            for earlier in given.only:
                compare(then, now, earlier)
