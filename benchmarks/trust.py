"""The tables of docs/results/trust.md: the worst frame, suspect frames, and calibration."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import unrolled
from unrolled import Detection, FadingScenario, Scenario
from unrolled.evaluation.monte_carlo import batches
from unrolled.evaluation.tables import markdown_table
from unrolled.link.channels.models import complex_normal
from unrolled.link.seeds import batch_generator
from unrolled.saving.names import ENTRIES, RECEIVERS

JOINT = FadingScenario(200, 30, 14, "qpsk", "fixed", 0.1, snr_db=15, payload="data")
SMALL = FadingScenario(30, 8, 14, "qpsk", "fixed", 0.2, snr_db=18, payload="data", antennas=2)
PILOT = FadingScenario(60, 24, 2, activity="fixed", p_active=0.1, snr_db=20, antennas=16)
BLOWN_UP = 100  # a mean this many times the largest true value
STREAM = "test"
ELSEWHERE = ("ofdm", "array", "mimo", "oamp-net")  # made for other links, and in other benchmarks

Change = Callable[[Any], Any]  # of frames, to some that the detector's model does not fit


def run(
    detector: str, link: Any, count: int, change: Change | None = None, given: bool = True
) -> Iterator[Any]:
    """Each batch's frames and result."""
    call = unrolled.accelerate(unrolled.load(detector))
    for frames in batches(link, count, 0, STREAM):
        frames = change(frames) if change else frames
        known = frames[2 : 4 if isinstance(link, FadingScenario) else 3] if given else ()
        yield frames, call(*frames[:2], *known)


def errors_and_sent(frames: Any, out: Detection) -> tuple[Tensor, Tensor]:
    first = int(getattr(frames, "payload", None) == "data")
    truth, decided = frames.symbols[..., first:], out.symbols[..., first:]
    return ((truth - decided).abs() > 1e-3).sum(dim=(1, 2)), (truth != 0).sum(dim=(1, 2))


def worst_frame(detector: str, link: Any, count: int) -> tuple[int, int, int]:
    """All errors, those of the worst frame, and the frames that blew up."""
    errors, blown = [], 0
    for frames, out in run(detector, link, count):
        errors.append(errors_and_sent(frames, out)[0])
        estimate, truth = (out.mean, frames.symbols) if out.channel is None else (out.channel, frames.fading)
        blown += int((estimate.abs().flatten(1).amax(1) > BLOWN_UP * truth.abs().max()).sum())
    return int(torch.cat(errors).sum()), int(torch.cat(errors).max()), blown


def stability() -> None:
    """Each shipped detector beside its untrained twin, from light to heavy load and 0 to 60 dB."""
    rows = []
    for name in (name for name, entry in ENTRIES.items() if entry.trained and not name.startswith(ELSEWHERE)):
        trained = unrolled.load(name)
        modulation = trained.constellation.spec
        link, loads, count = Scenario(modulation=modulation), (0.05, 0.3, 0.7), 2000
        if name in RECEIVERS:
            link = replace(SMALL, modulation=modulation, payload=trained.link_kind)
            loads, count = (0.07, 0.2, 0.4), 64
        cells = [name]
        for snr_db in (0, 10, 20, 40, 60):
            for detector in (name, f"{name}-analytic"):
                found = [
                    worst_frame(detector, replace(link, p_active=p, snr_db=snr_db), count) for p in loads
                ]
                errors, worst, blown = zip(*found, strict=True)
                cells.append(f"{sum(errors)} ({max(worst)}){f', {sum(blown)} blew up' * any(blown)}")
        rows.append([cells[0], *(" / ".join(pair) for pair in zip(cells[1::2], cells[2::2], strict=True))])
    print(markdown_table(["Trained / analytic", "0 dB", "10 dB", "20 dB", "40 dB", "60 dB"], rows))


def blow_ups() -> None:
    links = {
        "K=30, N=8, M=2": (SMALL, 5000),
        "K=200, N=30, M=4": (replace(JOINT, p_active=0.15, snr_db=30), 500),
    }
    rows = ([name, count, *worst_frame("joint-qpsk", link, count)] for name, (link, count) in links.items())
    print(markdown_table(["Link", "Frames", "Errors", "In the worst frame", "Blow-ups"], rows))


def distorted(by_chip: Callable[[Any], Tensor]) -> Change:
    """Multiplies each user's signal by factors that broadcast to [F, M, N, K, J]."""

    def change(frames: Any) -> Any:
        each = frames.codes[:, None, :, :, None] * frames.sent[:, :, None]
        return frames._replace(y=frames.y + (each * (by_chip(frames) - 1)).sum(3))

    return change


def _draws(frames: Any, *shape: int) -> Tensor:
    """The same for the same frames."""
    return complex_normal((len(frames.y), *shape), 1, batch_generator(1, STREAM, int(frames.indices.sum())))


def selective(frames: Any) -> Tensor:
    _, antennas, chips, _ = frames.y.shape
    taps = _draws(frames, antennas, 3, frames.gains.shape[1], 1) / 3**0.5
    return torch.fft.fft(taps, n=chips, dim=2)


def late(frames: Any) -> Tensor:
    """Up to one turn of phase over the chips."""
    turns = _draws(frames, 1, 1, frames.gains.shape[1], 1).angle() + torch.pi
    return torch.exp(1j * turns * torch.linspace(0, 1, frames.y.shape[2]).view(-1, 1, 1))


def detuned(frames: Any) -> Tensor:
    """Up to a quarter turn over the slots, either way."""
    turns = _draws(frames, 1, 1, frames.gains.shape[1], 1).angle() / 2
    return torch.exp(1j * turns * torch.linspace(0, 1, frames.y.shape[3]))


def other_matrix(frames: Any) -> Any:
    return frames._make([frames.y, frames[1].conj().resolve_conj(), *frames[2:]])


QPSK = Scenario(modulation="qpsk", snr_db=12)
FITTING = [
    ("paper", Scenario(snr_db=12), 5000),
    ("gamp-bpsk", Scenario(snr_db=6), 5000),
    ("ep-bpsk", Scenario(snr_db=6), 5000),
    ("ep-bpsk", Scenario(p_active=0.05, snr_db=60), 5000),
    ("ep-16qam", Scenario(modulation="16qam", snr_db=18), 5000),
    ("vamp-qpsk", QPSK, 5000),
    ("list-bpsk", Scenario(channel="correlated", snr_db=9), 5000),
    ("pilot", PILOT, 256),
    ("pilot", replace(PILOT, snr_db=60), 256),
    ("joint-qpsk", SMALL, 512),
    ("joint-qpsk", replace(SMALL, snr_db=60), 256),
    ("joint-qpsk", replace(JOINT, p_active=0.4), 64),
]
FAILING = {
    "Low SNR": [(name, Scenario(snr_db=-2), 1000, None) for name in ("paper", "lmmse", "ep-bpsk")],
    "Overload": [
        *(
            (name, Scenario(60, 20, 6, "qpsk", snr_db=15), 500, None)
            for name in ("ep-qpsk", "list-qpsk", "vamp-qpsk")
        ),
        ("pilot", FadingScenario(p_active=0.25), 32, None),
        ("joint-qpsk", replace(JOINT, p_active=0.85), 16, None),
    ],
    "Correlated chips": [
        (name, Scenario(channel="correlated", snr_db=9), 5000, None)
        for name in ("paper", "gamp-bpsk", "vamp-bpsk")
    ],
    "Very high SNR": [("joint-bpsk", replace(SMALL, modulation="bpsk", p_active=0.4, snr_db=50), 256, None)],
    "Another constellation": [("ep-bpsk", QPSK, 500, None), ("joint-bpsk", SMALL, 64, None)],
    "Conjugated H or codes": [
        ("ep-qpsk", QPSK, 500, other_matrix),
        ("pilot", PILOT, 64, other_matrix),
        ("joint-qpsk", SMALL, 64, other_matrix),
    ],
    **{
        label: [
            ("joint-qpsk", JOINT, 16, distorted(factors)),
            ("joint-qpsk", SMALL, 64, distorted(factors)),
            ("pilot", PILOT, 64, distorted(factors)),
        ]
        for label, factors in {
            "Selective fading": selective,
            "Timing offset": late,
            "Frequency offset": detuned,
        }.items()
    },
}


def _suspects(name: str, link: Any, count: int, change: Change | None, given: bool) -> tuple[Tensor, ...]:
    found = [
        (*errors_and_sent(frames, out), out.suspect) for frames, out in run(name, link, count, change, given)
    ]
    return tuple(map(torch.cat, zip(*found, strict=True)))


def suspects() -> None:
    rows = []
    for name, link, count in FITTING:
        (errors, sent, given), (_, _, blind) = (
            _suspects(name, link, count, None, given) for given in (True, False)
        )
        where = f"K={link.users}, N={link.chips}, {link.snr_db} dB"
        rows.append(
            [name, where, f"{errors.sum()} of {sent.sum()}", count, int(given.sum()), int(blind.sum())]
        )
    print(markdown_table(["Detector", "Link", "Errors", "Frames", "Suspect, given", "Given nothing"], rows))
    rows = []
    for fault, cases in FAILING.items():
        for name, link, count, change in cases:
            cells = []
            for given in (True, name == "lmmse"):
                errors, sent, suspect = _suspects(name, link, count, change, given)
                is_bad = errors > 0.2 * sent
                cells.append(f"{suspect[is_bad].sum()} of {is_bad.sum()}")
            rows.append([fault, name, f"K={link.users}", *cells])
    print(
        markdown_table(
            ["Fault", "Detector", "Link", "Bad frames that are suspect, given", "Given nothing"], rows
        )
    )


CLAIMS = (1e-6, 1e-4, 1e-2, 1.0)  # the upper ends of bins of the claimed probability of error
CALIBRATED = {
    "The paper's, 6 dB": (Scenario(snr_db=6), ("gamp-bpsk", "vamp-bpsk", "ep-bpsk", "list-bpsk"), 10_000),
    "Correlated chips, 9 dB": (
        Scenario(channel="correlated", snr_db=9),
        ("vamp-bpsk", "ep-bpsk", "list-bpsk"),
        10_000,
    ),
    "QPSK, K=40, N=20, 12 dB": (Scenario(40, 20, 6, "qpsk", snr_db=12), ("ep-qpsk", "list-qpsk"), 2000),
    "QPSK, K=60, N=20, 15 dB": (Scenario(60, 20, 6, "qpsk", snr_db=15), ("ep-qpsk", "list-qpsk"), 500),
    "QPSK, K=100, N=50, 9 dB": (Scenario(100, 50, 6, "qpsk", snr_db=9), ("ep-qpsk", "list-qpsk"), 500),
    "BPSK, K=100, N=50, 9 dB": (Scenario(100, 50, snr_db=9), ("ep-bpsk", "list-bpsk"), 2000),
    "scenario=pilot": (FadingScenario(), ("pilot",), 128),
    "scenario=joint, 8 dB": (replace(JOINT, p_active=0.2, snr_db=8), ("joint-qpsk",), 64),
    "K=30, N=8, M=2, 5 dB": (replace(SMALL, snr_db=5), ("joint-qpsk",), 256),
}


def _claims(frames: Any, out: Detection) -> tuple[Tensor, Tensor, Tensor]:
    """Each decision's claimed probability of error, whether it is wrong, and each sent bit's cost in bits."""
    first = int(getattr(frames, "payload", None) == "data")
    is_wrong = ((frames.symbols - out.symbols).abs() > 1e-3)[..., first:].flatten()
    if out.probabilities is None:
        return torch.minimum(out.activity, 1 - out.activity).flatten(), is_wrong, torch.empty(0)
    claimed = out.probabilities[:, :, first:].sort(-1).values[..., :-1].sum(-1).flatten()
    indices, llr = frames.indices[..., first:], out.llr[:, :, first:]
    bits = (indices[..., None] - 1) >> torch.arange(llr.shape[-1] - 1, -1, -1) & 1
    costs = torch.nn.functional.softplus((1 - 2 * bits) * llr.double())[indices > 0]
    return claimed, is_wrong, costs.flatten() / torch.tensor(2.0).log()


def calibration() -> None:
    rows = []
    for label, (link, names, count) in CALIBRATED.items():
        for name in names:
            found = (_claims(*pair) for pair in run(name, link, count))
            claimed, is_wrong, costs = map(torch.cat, zip(*found, strict=True))
            bins = torch.bucketize(claimed, torch.tensor(CLAIMS))
            cells = [f"{is_wrong[bins == b].sum()} of {(bins == b).sum():,}" for b in range(len(CLAIMS))]
            cost = f"{costs.mean():.3g}" if len(costs) else ""
            rows.append([label, name, *cells, int(is_wrong.sum()), f"{claimed.double().sum():.0f}", cost])
    header = [
        "Link",
        "Detector",
        "Under 1e-6",
        "To 1e-4",
        "To 1e-2",
        "Above",
        "Errors",
        "Expected",
        "Cost of a bit",
    ]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    parts = {part.__name__.replace("_", "-"): part for part in (stability, blow_ups, suspects, calibration)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--stream", choices=("validation", "test"), default=STREAM, help="tune on validation")
    options = parser.parse_args()
    STREAM = options.stream
    for part in [parts[options.only]] if options.only else parts.values():
        part()
