"""What `auto` chooses, against every other shipped name that suits the link, on random links."""

import argparse
import random
import warnings
from collections.abc import Iterator
from typing import Any

import unrolled
from unrolled import FadingScenario, OfdmChannel, Scenario
from unrolled.saving.catalogue import LOADABLE
from unrolled.saving.names import DETECTORS, RECEIVERS

TOLERATED = 1.25  # times the best name's errors
WORK = 8e6  # about K·min(K, N)^1.5·J·frames for each link with known channels
SIZES = [(4, 16), (8, 8), (12, 12), (20, 30), (20, 12), (32, 12), (40, 20), (32, 32), (64, 32), (120, 48)]


def known_links(rng: random.Random) -> Iterator[tuple[Any, int]]:
    """Links that the users do not overload, each with its number of frames."""
    while True:
        (users, chips), points = rng.choice(SIZES), rng.choice(["bpsk", "qpsk", "16qam", "64qam"])
        p_active, slots = rng.choice([0.1, 0.2, 0.3, 0.5, 0.75, 1.0]), rng.choice([1, 4, 6])
        activity = "full" if p_active == 1 else rng.choice(["partial", "partial", "full"])
        channel = rng.choice([{}, {}, *({"channel": "correlated", "correlation": r} for r in (0.6, 0.9))])
        if users * p_active <= chips * (1 if users <= chips else 0.55):
            frames = max(40, min(1500, int(WORK / (users * min(users, chips) ** 1.5 * slots))))
            yield Scenario(users, chips, slots, points, activity, p_active, **channel), frames


def unknown_links(rng: random.Random) -> Iterator[tuple[Any, int]]:
    while True:
        (users, chips), antennas = rng.choice([(30, 10), (60, 16), (120, 24)]), rng.choice([2, 4])
        settings: dict[str, Any] = {"antennas": antennas, "power_spread_db": rng.choice([0, 0, 15, 35])}
        if rng.random() < 0.4:
            settings["channel"] = OfdmChannel("flat", max_timing_offset=2.3e-6, max_frequency_offset=140)
        p_active = rng.choice([0.3, 0.5, 0.7]) * chips / users
        if points := rng.choice([None, "bpsk", "qpsk"]):
            yield FadingScenario(users, chips, 10, points, "full", p_active, payload="data", **settings), 32
        else:
            yield FadingScenario(users, chips, rng.choice([1, 4]), p_active=p_active, **settings), 64


def suitable_names(link: Any) -> list[str]:
    names = [name for name in (*DETECTORS, *RECEIVERS) if LOADABLE[name].kind == link.link_kind]
    points = "pilot" if link.link_kind == "pilots" else f"-{link.modulation}"
    return [name for name in names if points in name and not name.startswith("array")]  # that needs a mixture


def at_error_rate(link: Any, frames: int, rate: float, seed: int) -> Any:
    """The link at about the SNR that gives this error rate, found on frames of another seed."""
    low, high = -4.0, 44.0
    for _ in range(5):
        snr_db = (low + high) / 2
        options = {"max_frames": max(8, frames // 8), "seed": seed + 1, "progress": False}
        (point,) = unrolled.evaluate("auto", link, values=[snr_db], **options).points
        low, high = (snr_db, high) if point.ser.estimate > rate else (low, snr_db)
    return link.changed({"snr_db": (low + high) / 2})


def contest(link: Any, frames: int, seed: int) -> tuple[float, float]:
    """Print a row, and return auto's errors over the best name's, and the low end of that interval."""
    names, chosen = suitable_names(link), unrolled.recommend(link).name
    results = unrolled.evaluate(names, link, max_frames=frames, target_errors=None, seed=seed, progress=False)
    errors = {point.detector: point.ser.errors for point in results.points}
    best = min(errors, key=lambda name: (errors[name], name != chosen))
    (found,) = results.compare(chosen, best)
    ratio, low = (1.0, 1.0) if best == chosen else (found.ratio or float("inf"), found.low or 0.0)
    channel = link.channel if isinstance(link.channel, str) else "offsets"
    channel += f" {link.correlation}" if channel == "correlated" else ""
    cells = [
        f"{link.users}×{link.chips}×{link.slots}",
        "pilots" if link.link_kind == "pilots" else link.modulation,
        f"{link.activity} {link.p_active:.2g}",
        f"{channel}, gains over {link.power_spread_db} dB" if link.power_spread_db else channel,
        f"{link.snr_db:g}",
        f"{chosen}: {errors[chosen]}",
        f"{best}: {errors[best]}",
        f"{ratio:.2f} [{low:.2f}]" + (" *" if low > TOLERATED else ""),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return ratio, low


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("channels", choices=["known", "unknown"])
    parser.add_argument("--links", type=int, default=40)
    parser.add_argument("--seed", type=int, default=3, help="of the links and of their test frames")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rng, ratios = random.Random(options.seed), []
    links = known_links(rng) if options.channels == "known" else unknown_links(rng)
    print(
        "| K×N×J | Sent | Activity | Channel | SNR, dB | auto | Best | Ratio [95%, from] |\n"
        + "|---" * 8
        + "|"
    )
    for _, (link, frames) in zip(range(options.links), links, strict=False):
        link = at_error_rate(link, frames, rng.choice([3e-2, 1e-2, 3e-3]), options.seed)
        ratios.append(contest(link, frames, options.seed))
    worst, beyond = max(ratio for ratio, _ in ratios), sum(low > TOLERATED for _, low in ratios)
    within = sum(ratio <= TOLERATED for ratio, _ in ratios)
    print(f"\n{within} of {len(ratios)} are within {TOLERATED}, and {beyond} above it beyond chance.")
    print(f"The worst ratio is {worst:.2f}.")


if __name__ == "__main__":
    main()
