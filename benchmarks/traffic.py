"""The learned chains against the two-state chain with each user's own counted rates: the control."""

import argparse
import math
import time
import warnings
from pathlib import Path
from typing import Any

import torch

import unrolled
from unrolled import AlarmActivity, FadingScenario, PeriodicActivity, Prior, Scenario, Traffic
from unrolled.evaluation.tables import format_ratio
from unrolled.parts import DurationChain, NetworkChain

TRAFFIC: dict[str, dict[str, Any]] = {
    "packets": {"activity": "burst", "burst_length": 4},
    "periodic": {"activity": PeriodicActivity()},
    "alarms": {"activity": AlarmActivity()},
    "two-state": {"activity": "partial", "p_off": 0.4},
}
CHANGED: dict[str, dict[str, Any]] = {  # since the chains were fitted
    "packets": {"burst_length": 6},
    "periodic": {"activity": PeriodicActivity(seed=1)},
    "alarms": {"activity": AlarmActivity(seed=1)},
    "two-state": {"p_off": 0.1},
}
STREAMED_SLOTS, REPEATS = 400, 8


def control(history: torch.Tensor) -> Prior:
    """Each user's p_a and p_off, counted in a history [F, K, J] with one observation each way added."""
    before, after = history[..., :-1], history[..., 1:]
    p_active = (history.sum(dim=(0, 2)) + 1) / (history[:, 0].numel() + 2)
    p_off = ((before & ~after).sum(dim=(0, 2)) + 1) / (before.sum(dim=(0, 2)) + 2)
    return Prior(p_active, torch.minimum(p_off, 0.999 * (1 - p_active) / p_active))


def fitted(history: torch.Tensor, names: list[str]) -> dict[str, Any]:
    chains = {}
    for name in names:
        began = time.monotonic()
        chains[name] = {"duration": DurationChain, "network": NetworkChain}[name].from_activity(history)
        print(f"{name}: fitted in {time.monotonic() - began:.1f} s, {chains[name].settings}", flush=True)
    return chains


def print_row(title: str, base: str, chains: dict[str, Any], prior: Prior, link: Any, **options: Any) -> None:
    """Print each chain's errors, their ratio to the control's, its expected errors and suspect frames."""
    detectors = {"default": base, "control": base}
    detectors |= {name: unrolled.load(base).altered(chain=chain) for name, chain in chains.items()}
    results = unrolled.evaluate(
        detectors, link, prior={"control": prior}, target_errors=None, progress=False, **options
    )
    cells = []
    for name, point in zip(detectors, results.points, strict=True):
        (found,) = results.compare(name, "control")
        ratio = "" if name == "control" else f", {format_ratio(found.ratio, found.low, found.high)}"
        cells.append(
            f"{name} {point.ser.errors}{ratio} (expects {point.expected_errors:.0f}, {point.suspect} suspect)"
        )
    print(f"| {title} | {' | '.join(cells)} |", flush=True)


def simulated(traffic: str, names: list[str], seed: int) -> None:
    link = FadingScenario(200, 28, 28, **TRAFFIC[traffic])
    history = link.changed({"slots": 200}).draw(40, stream="train").symbols != 0
    chains, prior = fitted(history, names), control(history)
    print_row(traffic, "pilot-analytic", chains, prior, link, max_frames=16, seed=seed)
    changed = link.changed(CHANGED[traffic])
    print_row(f"{traffic}, changed", "pilot-analytic", chains, prior, changed, max_frames=8, seed=seed)
    known = Scenario(200, 40, 28, "qpsk", p_active=0.1, snr_db=6, **TRAFFIC[traffic])
    print_row(f"{traffic}, known H", "vamp-qpsk-analytic", chains, prior, known, max_frames=16, seed=seed)


def overloaded(traffic: str, names: list[str], seed: int) -> None:
    """Known channels, with twice as many users as chips."""
    link = Scenario(40, 20, 28, snr_db=3, **TRAFFIC[traffic])
    history = link.activity_history()
    chains, prior = fitted(history, names), control(history)
    print_row(f"{traffic}, K=40, N=20", "ep-bpsk-analytic", chains, prior, link, max_frames=256, seed=seed)
    if traffic != "alarms":
        (bound,) = unrolled.evaluate("genie", link, max_frames=256, target_errors=None, seed=seed).points
        print(f"genie {bound.ser.errors}", flush=True)


def speed(traffic: str, names: list[str], seed: int) -> None:
    """A study's time with each chain, over that of the same modules with the Markov chain."""
    link, base = FadingScenario(200, 28, 28, **TRAFFIC[traffic]), unrolled.load("pilot-analytic")
    chains = {"markov": base.layers[0].chain} | fitted(link.activity_history(), names)
    seconds = dict.fromkeys(chains, math.inf)
    for name in [*chains] * 3:
        receiver, began = base.altered(chain=chains[name]), time.monotonic()
        unrolled.evaluate(
            receiver.forward, link, max_frames=16, target_errors=None, seed=seed, progress=False
        )
        seconds[name] = min(seconds[name], time.monotonic() - began)
    print({name: round(duration / seconds["markov"], 2) for name, duration in seconds.items()})


@torch.no_grad()
def recorded(
    path: Path, slot: float, chips: int, names: list[str], seed: int, share: float, layers: int
) -> None:
    """The slots after this share of the log, as a stream. The control is given all of them at once."""
    log = Traffic.read(path, slot).active
    history, later = log.tensor_split([int(share * log.shape[1])], dim=1)
    active = later[:, :STREAMED_SLOTS]
    link = FadingScenario(
        len(active),
        chips,
        active.shape[1],
        activity=lambda _, frames, generator: active.expand(frames, -1, -1),
    )
    frames, base = link.draw(REPEATS, seed), unrolled.load("pilot-analytic")

    def report(name: str, outputs: list[Any], note: str = "") -> None:
        errors = int((torch.cat([out.symbols for out in outputs], dim=-1) != frames.symbols).sum())
        expected = sum(float(out.expected_errors.sum()) for out in outputs)
        print(f"{name}: {errors} errors, expects {expected:.0f}{note}", flush=True)

    report("default", [base(*frames[:4])])
    report("control", [base(*frames[:4], prior=control(history[None]))])
    for name, chain in fitted(history, names).items():
        stream = unrolled.Stream(base.altered(chain=chain, layers=layers), history)
        outputs = [stream(y, *frames[1:4]) for y in frames.y.split(1, dim=-1)]
        stream.reset()
        began = time.monotonic()
        for y in frames.y[:1].split(1, dim=-1):
            stream(y, *(values[:1] for values in frames[1:4]))
        milliseconds = 1e3 * (time.monotonic() - began) / len(outputs)
        report(f"{name}, streamed", outputs, f", {milliseconds:.0f} ms a slot")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traffic", nargs="+", help=f"any of {', '.join(TRAFFIC)}, or the path of a log")
    parser.add_argument("--chains", nargs="+", default=["duration", "network"])
    parser.add_argument("--slot", type=float, default=2.0, help="of a log, in seconds")
    parser.add_argument("--chips", type=int, default=12, help="for a log")
    parser.add_argument("--seed", type=int, default=0, help="of the test frames")
    parser.add_argument("--history", type=float, default=0.6, help="the share of a log that is fitted to")
    parser.add_argument("--layers", type=int, default=16, help="of a stream")
    sections = {section.__name__: section for section in (simulated, overloaded, speed)}
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for traffic in given.traffic:
        if traffic in TRAFFIC:
            for section in given.only:
                sections[section](traffic, given.chains, given.seed)
        else:
            recorded(
                Path(traffic), given.slot, given.chips, given.chains, given.seed, given.history, given.layers
            )
