"""The tables of docs/results/arrays.md. Run nothing beside its section `cost`."""

import math
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from _sections import run_sections
from ofdm import ALL, LINK, measure, show, with_active
from speed import seconds

import unrolled
from unrolled import Adc, ChannelPool, ChannelPrior, FadingScenario, OfdmChannel, Prior
from unrolled.evaluation.points import Point
from unrolled.evaluation.tables import format_rate

COMPONENTS = 64
# K, N, J, M and the other settings.
LINKS: dict[str, tuple[int, int, int, int, dict[str, Any]]] = {
    "array-pilots": (200, 48, 1, 32, {}),
    "array-cai": (800, 30, 48, 32, {"codes_by_slot": True, "snr_db": 10}),
    "array-data": (300, 24, 14, 16, {"payload": "data"}),
    "four antennas": (200, 36, 14, 4, {"payload": "data"}),
}


@cache
def pool(name: str, components: int) -> ChannelPool:
    _, chips, slots, antennas, settings = LINKS[name]
    turned = "codes_by_slot" in settings
    sizes = antennas, slots if turned else chips
    return ChannelPool.drawn(OfdmChannel("uma"), *sizes, components=components, subcarriers_as_slots=turned)


def link_of(name: str, active: int, components: int = COMPONENTS, **changes: Any) -> FadingScenario:
    users, chips, slots, antennas, settings = LINKS[name]
    settings = {"snr_db": 15, "antennas": antennas, "channel": pool(name, components), **settings}
    link = FadingScenario(users, chips, slots, "qpsk", "fixed", **settings)
    return with_active(active, link, **changes)


def receiver_for(link: FadingScenario) -> str:
    return "ofdm-qpsk" if link.data_slots else "ofdm-pilot"


def nmse(point: Point) -> str:
    value, low, high = (10 * math.log10(own) for own in point.rates["response_nmse"][:3])
    return f"{value:.2f} [{low:.2f}, {high:.2f}]"


def cells(point: Point) -> list[object]:
    errors = point.ser.errors, f"{point.expected_errors:.0f}", point.worst_frames[0], point.suspect
    sent = point.rates.get("ser_sent")
    return [point.frames, nmse(point), *errors, *([format_rate(sent)] if sent else [])]


HEADER = ["Frames", "NMSE, dB [95%]", "Errors", "Expected", "Worst frame", "Suspect frames"]


def pilots() -> None:
    def rows() -> Iterator[list[object]]:
        for name, active, frames in (
            ("array-pilots", 20, 16),
            ("array-pilots", 40, 96),
            ("array-pilots", 60, 16),
            ("array-cai", 240, 12),
        ):
            for prior, components, receiver in (
                ("One map", 1, "ofdm-pilot"),
                ("64 maps", COMPONENTS, "ofdm-pilot"),
                ("64 maps and the network", COMPONENTS, "array-pilot"),
            )[: 3 if name == "array-pilots" else 2]:
                (point,) = measure(receiver, link_of(name, active, components), frames)
                yield [name, active, prior, *cells(point)]

    show(["scenario=", "Active", "Prior", *HEADER], rows())


def data() -> None:
    rows = (
        [name, active, components, *cells(*measure("ofdm-qpsk", link_of(name, active, components), frames))]
        for name, active, frames in (("array-data", 190, 32), ("four antennas", 60, 192))
        for components in (1, COMPONENTS)
    )
    show(["Link", "Active", "Maps", *HEADER, "Over symbols sent [95%]"], rows)


def correlated() -> None:
    """Links of the page on 3GPP channels. The samples are training frames of each, which move as it does."""
    cdl = {"users": 70, "chips": 18, "channel": replace(ALL, model="cdl-c"), "noise": Adc(4), "snr_db": 20}
    uma = {"channel": replace(ALL, model="uma", delay_spread=600e-9), "pilot_slots": [2, 11]}

    def rows() -> Iterator[list[object]]:
        for name, link, frames in (
            ("TDL-D, 50 active", with_active(50, LINK, channel=replace(ALL, model="tdl-d")), 20),
            ("CDL-C with a 4-bit ADC, 50 active", with_active(50, **cdl), 100),
            ("scenario=ofdm-uma", with_active(40, **uma), 20),
        ):
            samples = link.draw(4000 // link.users, stream="train").response.movedim(3, 1).flatten(0, 1)
            learned = ChannelPrior.from_channels(samples, COMPONENTS)
            for prior, given in (("The four physical numbers", None), ("64 maps", learned)):
                (point,) = measure("ofdm-qpsk", replace(link, channel_prior=given), frames)
                yield [name, prior, *cells(point)]

    show(["Link", "Prior", *HEADER, "Over symbols sent [95%]"], rows())


def elsewhere() -> None:
    """A prior that does not fit, gains that are not given, and the ends of the SNR."""
    home = link_of("array-pilots", 20)
    channels = pool("array-pilots", 1).channels
    is_left = torch.fft.fft(channels, dim=1).abs().square().sum(dim=(2, 3)).argmax(1) < 16
    sites = {
        "Users from the other half of the sector": (ChannelPool(channels[is_left]), channels[~is_left]),
        "Independent antennas (TDL-C)": (OfdmChannel("tdl-c"), pool("array-pilots", 1).split("train")),
    }

    def rows() -> Iterator[list[object]]:
        for components in (1, COMPONENTS):
            links = {
                name: replace(
                    home, channel=own, channel_prior=ChannelPrior.from_channels(samples, components)
                )
                for name, (own, samples) in sites.items()
            }
            links |= {f"{snr} dB": link_of("array-pilots", 20, components, snr_db=snr) for snr in (0, 40)}
            for receiver in ("ofdm-pilot", "array-pilot")[: 1 + (components > 1)]:
                for name, link in links.items():
                    yield [name, components, receiver, *cells(*measure(receiver, link, 8))]
                unequal = link_of("array-pilots", 20, components, power_spread_db=15)
                unknown = {"estimate_noise": True, "estimate_gains": True, "progress": False}
                (point,) = unrolled.evaluate(receiver, unequal, max_frames=8, **unknown).points
                yield ["Gains over 15 dB, nothing given", components, receiver, *cells(point)]

    show(["Link", "Maps", "Receiver", *HEADER], sorted(rows(), key=lambda row: str(row[0])))


def other_arrays() -> None:
    """The users of `array-pilots` through other radios, and a circle of as many antennas."""
    users, generator = pool("array-pilots", 1).channels, torch.Generator().manual_seed(0)
    (samples, antennas, chips, _), rand = users.shape, partial(torch.rand, generator=generator)
    phases, levels = torch.exp(2j * math.pi * rand(antennas, 1, 1)), 2 * rand(antennas, 1, 1) - 1
    # Five paths within 20° of a user's direction, at antennas half a wavelength apart.
    angles = 2 * math.pi * (rand(samples, 1, 1) + (rand(samples, 5, 1) - 0.5) / 9)
    on_circle = torch.exp(0.5j * antennas * (angles - 2 * math.pi * torch.arange(antennas) / antennas).cos())
    echoes = torch.exp(-2j * math.pi * 0.01 * rand(samples, 5, 1) * torch.arange(chips))
    paths = torch.randn(samples, 5, 1, dtype=torch.complex64, generator=generator)
    arrays = {
        "The calibrated line": users,
        "Each radio has its own phase": users * phases,
        "And its own gain, within ±2 dB": users * phases * 10 ** (2 * levels / 20),
        "And its own gain, within ±4 dB": users * phases * 10 ** (4 * levels / 20),
        "And its own gain, within ±8 dB": users * phases * 10 ** (8 * levels / 20),
        "The antennas in another order": users[:, torch.randperm(antennas, generator=generator)],
        "A circle, with five paths a user": ((paths * on_circle).mT @ echoes)[..., None],
    }

    def rows() -> Iterator[list[object]]:
        for name, channels in arrays.items():
            one, many = (
                link_of("array-pilots", 20, channel=ChannelPool(channels, own)) for own in (1, COMPONENTS)
            )
            runs = ("ofdm-pilot", one), ("ofdm-pilot", many), ("array-pilot", many)
            held_out = f"{many.channel.prior.gain_db:.1f}"
            yield [name, held_out, *(nmse(*measure(receiver, link, 16)) for receiver, link in runs)]

    show(["Array", "Held-out gain, dB", "One map", "64 maps", "array-pilot"], rows())


def cost() -> None:
    def job(link: FadingScenario, frames: int, name: str | None = None, settle: bool = True) -> Any:
        receiver = unrolled.accelerate(unrolled.load(name or receiver_for(link)), settle)
        return partial(receiver, *link.draw(frames)[:4], Prior.of(link), **link.common_knowledge)

    def rows() -> Iterator[list[object]]:
        for name, active, frames, changes in (
            ("array-pilots", 40, 16, {}),
            ("array-pilots", 10, 2, {"users": 2000}),
            ("array-cai", 240, 2, {}),
            ("array-data", 190, 4, {}),
            ("four antennas", 60, 16, {}),
        ):
            one, many = (link_of(name, active, components, **changes) for components in (1, COMPONENTS))
            jobs = {"one": job(one, frames), "many": job(many, frames)}
            jobs |= {"all": job(many, frames, settle=False)} if name == "array-pilots" else {}
            jobs |= {"network": job(many, frames, "array-pilot")} if active == 40 else {}
            times = seconds(jobs, rounds=3)
            each = [f"{1000 * times[key] / frames:.0f}" if key in times else "" for key in ("all", "network")]
            both = (f"{1000 * times[key] / frames:.0f}" for key in ("one", "many"))
            yield [f"{name}, {active} of {many.users}", *both, f"{times['many'] / times['one']:.1f}", *each]

    show(["ms a frame", "One map", "64 maps", "Ratio", "64 maps, settle=False", "array-pilot"], rows())


def _peak_of(name: str, arguments: tuple[Any, ...], known: dict[str, Any]) -> float:
    unrolled.accelerate(unrolled.load(name))(*arguments, **known)
    status = Path("/proc/self/status").read_text()  # unlike getrusage, it forgets the parent's peak
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def memory() -> None:
    """Of a fresh process that receives the frames, on Linux."""
    for name, active, frames in (("array-pilots", 40, 32), ("array-cai", 240, 2), ("array-data", 190, 8)):
        link = link_of(name, active)
        call = receiver_for(link), (*link.draw(frames)[:4], Prior.of(link)), link.common_knowledge
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            print(f"{name}, {frames} frames: {fresh.submit(_peak_of, *call).result():.2f} GB", flush=True)


if __name__ == "__main__":
    run_sections(__doc__, pilots, data, correlated, elsewhere, other_arrays, cost, memory)
