"""Every trained receiver beside its analytic twin, far from the links that it was trained on."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import unrolled
from unrolled import Adc, FadingScenario, OfdmChannel
from unrolled.saving.catalogue import RECEIVERS

TOLERATED = 1.2  # times the twin's errors
SIDE_INFORMATION: dict[str, dict[str, Any]] = {
    "all": {"prior": "scenario"},
    "σ², gains": {},
    "nothing": {"estimate_noise": True, "estimate_gains": True},
}
BLIND_SHARE = 4  # given nothing, an ofdm receiver is ten times as slow, and gets so many times fewer frames


def links(receiver: Any) -> Iterator[tuple[str, FadingScenario, int, int | None]]:
    """Each with its name, its frames, and a depth in place of the receiver's own."""
    has_data = receiver.link_kind == "data"

    def link(users: int, chips: int, active: int, antennas: int, snr_db: float = 15) -> FadingScenario:
        """Pilots alone tell fewer users apart, so they get twice the chips."""
        sizes = (users, chips, 14) if has_data else (users, 2 * chips, 4)
        settings = {"snr_db": snr_db, "payload": receiver.link_kind, "antennas": antennas}
        return FadingScenario(*sizes, receiver.constellation.spec, "fixed", active / users, **settings)

    for sizes, frames in (
        ((2000, 24, 10, 2), 4),
        ((1000, 24, 15, 2), 8),
        ((280, 24, 14, 2), 16),
        ((100, 16, 20, 4), 32),
        ((100, 16, 50, 4), 32),
    ):
        yield f"{sizes[2]} of {sizes[0]} active", link(*sizes), frames, None
    for snr_db in (0, 20, 40, 60):
        yield f"12 of 30 active, {snr_db} dB", link(30, 8, 12, 2, snr_db), 96, None
    for spread, layers in ((35, None), (70, None), (70, 60)):
        unequal = replace(link(100, 16, 20, 4, snr_db=50), power_spread_db=spread)
        yield f"gains over {spread} dB" + f", {layers} layers" * bool(layers), unequal, 24, layers
    if receiver.estimates_channel_prior:
        channel = OfdmChannel("cdl-c", 300e-9, 11, 2.3e-6, 140)
        crowded = link(70, 18, 50 if has_data else 10, 4, snr_db=20)
        yield "CDL-C, 4-bit ADC", replace(crowded, channel=channel, noise=Adc(4)), 32, None


def contest(name: str, seed: int) -> None:
    receiver, twin = unrolled.load(name), f"{name}-analytic"
    print(f"\n{name}: its errors / its twin's. A star marks over {TOLERATED} times as many, beyond chance\n")
    print(f"| Link | Frames | {' | '.join(SIDE_INFORMATION)} |\n|{'---|' * (2 + len(SIDE_INFORMATION))}")
    for label, link, frames, layers in links(receiver):
        both, cells = {own: unrolled.load(own, layers=layers) for own in (name, twin)}, []
        for options in SIDE_INFORMATION.values():
            is_slow = receiver.estimates_channel_prior and "estimate_gains" in options
            told = (
                link
                if link.common_knowledge.get("channel_prior")
                else replace(link, channel_prior=unrolled.ChannelPrior())
            )
            count = max(2, frames // BLIND_SHARE) if is_slow else frames
            results = unrolled.evaluate(
                both,
                told,
                max_frames=count,
                target_errors=None,
                seed=seed,
                progress=False,
                estimate_channel_prior=is_slow,
                **options,
            )
            trained, analytic = results.points
            (ratio,) = results.compare(trained.detector, analytic.detector)
            cells.append(
                f"{trained.ser.errors} / {analytic.ser.errors}" + " *" * ((ratio.low or 0) > TOLERATED)
            )
        print(f"| {label} | {frames} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    trained = [name for name in RECEIVERS if not name.endswith("-analytic")]
    trained.remove("array-pilot")  # without components it is its twin. arrays.py compares the two
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=trained, default=trained)
    parser.add_argument("--seed", type=int, default=0, help="of the test frames")
    options = parser.parse_args()
    for name in options.only:
        contest(name, options.seed)
