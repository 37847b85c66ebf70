"""The tables of docs/results/mimo.md: mimo-* against Sionna's EP, and against ep-* at each load."""

import argparse
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

import unrolled
from unrolled import Prior, Results, Scenario
from unrolled.detector.search import caution
from unrolled.evaluation.tables import FEW_FRAMES_MARK, format_ratio, markdown_table, scientific
from unrolled.link.sionna_import import sionna

# Users and chips, with SNRs at which Sionna's error rate is about 1e-1 and 1e-4.
SNRS = {
    "qpsk": {(8, 8): (6, 16), (16, 16): (6, 14), (32, 32): (6, 12.5), (8, 16): (2, 9.5), (4, 16): (-1.5, 6)},
    "16qam": {
        (8, 8): (17, 20, 25, 30),
        (16, 16): (17, 26),
        (32, 32): (17, 23),
        (8, 16): (11, 17),
        (4, 16): (7, 13),
    },
    "64qam": {
        (8, 8): (24, 36),
        (16, 16): (24, 32),
        (32, 32): (24, 30),
        (8, 16): (17, 23),
        (4, 16): (13.5, 19),
    },
}
FLOOR_SNRS = {(8, 8): 45, (16, 16): 41, (32, 32): 38}  # where Sionna's slow fall with 64-QAM gets there
SYMBOLS, ERRORS = 1_600_000, 2000  # a point ends at either
LOADS = [(32, 12, 0.1), (20, 12, 0.3), (12, 12, 0.3), (12, 12, 0.5), (12, 12, 0.75), (12, 12, 1)]
LOAD_SNRS = {"qpsk": 11, "16qam": 19}


def sionna_ep(link: Scenario) -> Callable[..., Tensor]:
    points = link.constellation
    block = sionna("mimo").EPDetector("symbol", points.bits, hard_out=True, device="cpu")

    def detect(y: Tensor, h: Tensor, noise_var: Tensor) -> Tensor:
        covariance = noise_var[:, None, None] * torch.eye(y.shape[1], dtype=y.dtype)
        return points.alphabet()[1 + block(y[..., 0], h, covariance).long(), None]

    return detect


def ratio_cell(results: Results, detector: str, reference: str) -> str:
    mark = FEW_FRAMES_MARK * any(point.few_frames for point in results.points)
    return format_ratio(*results.compare(detector, reference)[0][1:4]) + mark


def everybody(modulation: str, users: int = 8, chips: int = 8) -> Scenario:
    return Scenario(users, chips, 1, modulation, activity="full", p_active=1)


def against_sionna(modulation: str, seed: int) -> None:
    name, rows = f"mimo-{modulation}", []
    for (users, chips), snrs in SNRS[modulation].items():
        last = [FLOOR_SNRS[users, chips]] if modulation == "64qam" and users == chips else []
        for snr_db in (*snrs, *last):
            link = replace(everybody(modulation, users, chips), snr_db=snr_db)
            budget = {"target_errors": ERRORS, "max_frames": min(SYMBOLS // users, 25 * SYMBOLS // users**2)}
            detectors = {"Sionna": sionna_ep(link), name: unrolled.accelerate(unrolled.load(name))}
            results = unrolled.evaluate(
                detectors, link, prior={name: Prior(1)}, seed=seed, progress=False, **budget
            )
            theirs, ours = results.points
            counts = (f"{count:,.0f}" for count in (theirs.ser.errors, ours.ser.errors))
            rate, expected = scientific(theirs.ser.estimate, 1), f"{ours.expected_errors:,.0f}"
            rows.append(
                [f"{users}×{chips}", snr_db, rate, *counts, ratio_cell(results, name, "Sionna"), expected]
            )
    header = ["Users × chips", "SNR, dB", "Sionna's SER", "Its errors", name, "Ratio [95%]", "Expected"]
    print(markdown_table(header, rows), flush=True)


def by_load(seed: int) -> None:
    rows = []
    for users, chips, p_active in LOADS:
        rows.append([users, chips, p_active])
        for modulation, snr_db in LOAD_SNRS.items():
            link = Scenario(users, chips, 6, modulation, activity="full", p_active=p_active, snr_db=snr_db)
            names = [f"mimo-{modulation}", f"ep-{modulation}"]
            results = unrolled.evaluate(
                names, link, target_errors=2000, max_frames=20_000, seed=seed, progress=False
            )
            rows[-1] += [
                " / ".join(f"{point.ser.errors:,}" for point in results.points),
                ratio_cell(results, *names),
            ]
    titles = (
        title for name, snr in LOAD_SNRS.items() for title in (f"{name}, {snr} dB: errors", "Ratio [95%]")
    )
    print(markdown_table(["K", "N", "p_a", *titles], rows), flush=True)


def speed() -> None:
    """The fastest of several turns each, since other work on the machine only slows one down."""
    rows = []
    for modulation, size in (("qpsk", 8), ("qpsk", 32), ("16qam", 8), ("16qam", 32)):
        link, pair = (
            everybody(modulation, size, size),
            [unrolled.load(f"{own}-{modulation}") for own in ("mimo", "ep")],
        )
        rows.append([modulation, f"{size}×{size}"])
        for detectors in (pair, list(map(unrolled.accelerate, pair))):
            turns = [
                [unrolled.complexity(own, link, 16384 // size).seconds for own in detectors] for _ in range(2)
            ]
            rows[-1].append(" / ".join(f"{1e6 * min(times):.3g}" for times in zip(*turns, strict=True)))
    print(markdown_table(["Points", "Size", "Modules, µs", "Accelerated, µs"], rows))


@torch.no_grad()
def _hard_symbols(name: str, link: Scenario, frames: int) -> list[Tensor]:
    """Of each real part that is not plainly right: its distances from the levels, and its symptoms."""
    detector, batch = unrolled.load(name), link.draw(frames, stream="validation")
    observation = detector.observe(detector.inputs(*batch[:3], prior=Prior(1)))
    state = deque(detector.unroll(observation), 1)[0]
    levels, (misfit, needless) = (
        link.constellation.alphabet()[1:].real.unique(),
        caution.symptoms(observation, state),
    )
    sent = torch.view_as_real(batch.symbols).permute(3, 1, 2, 0)[..., None]
    distances = (state.message.q[..., None] - levels).square() / (2 * state.message.v_q[..., None])
    truth = (sent - levels).abs().argmin(-1)
    is_hard = (misfit > 0.5) | (distances.topk(2, largest=False).values.diff()[..., 0] < 12)
    is_hard |= distances.argmin(-1) != truth
    return [values[is_hard] for values in (distances, truth, misfit.expand_as(needless), needless)]


def fit_caution() -> None:
    """Minimises the sum of the log cross-entropies on links of each size, at each SNR."""
    data = [
        _hard_symbols(
            f"mimo-{name}", replace(everybody(name, *size), snr_db=float(snr_db)), 40_000 // size[0]
        )
        for name, sizes in SNRS.items()
        for size, snrs in sizes.items()
        for snr_db in torch.linspace(snrs[0], snrs[-1], 4)[1:]
        if size[0] < 32
    ]
    terms = torch.tensor([0, -0.5, 5.5, 0.7], requires_grad=True)
    optimizer = torch.optim.Adam([terms], 0.03)
    for _ in range(100):
        optimizer.zero_grad()
        for distances, truth, misfit, needless in data:
            log_factor = terms[0] + terms[1] * needless + terms[2] * (misfit - terms[3]).relu()
            logits = -distances / log_factor.exp()[:, None]
            (torch.nn.functional.cross_entropy(logits, truth, reduction="sum") + 10).log().backward()
        optimizer.step()
    print("BASE, PER_SPARE, PER_MISFIT, ONSET =", terms.detach().numpy().round(2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*SNRS, "load", "speed", "caution"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for part in [options.only] if options.only else [*SNRS, "load", "speed"]:
        if part in SNRS:
            against_sionna(part, options.seed)
        elif part == "load":
            by_load(options.seed)
        else:
            (speed if part == "speed" else fit_caution)()
