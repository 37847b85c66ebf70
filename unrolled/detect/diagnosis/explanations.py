"""Trying the usual mistakes on a few frames: another constellation, another scale, a conjugated H.

Each is scored by the length of a code for y: the decisions, plus what they leave as noise. A richer
constellation explains more of anything, and so has to pay for its longer decisions.
"""

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.detector.stack import UnrolledDetector
from unrolled.link.transmit.constellation import Constellation

COMMON = ("bpsk", "qpsk", "16qam")  # a denser one would explain any y
SAMPLES, MAX_SLOTS = 480, 16  # of y
MAX_EP_SIZE = 48  # of the smaller of N and K; above it EP would take many seconds
ACTIVE_SHARES = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03)  # each gives a first guess at the scale
MIN_SAVING, SAVING_PER_SAMPLE = 15.0, 0.2  # nats
CLOSER = 0.7  # a better explanation leaves at most this share of the residual
SAME_GAIN = 0.15
TURNS = 24  # phases that are tried around the circle


class Explanation(NamedTuple):
    length: float  # nats
    residual: float  # power
    constellation: Constellation
    gain: complex
    change: str  # of H


def _detector(constellation: Constellation, h: Tensor) -> UnrolledDetector:
    linear = "ep" if min(h.shape[1:]) <= MAX_EP_SIZE else "vamp"
    return UnrolledDetector(
        12 if linear == "ep" else 20,
        linear=linear,
        slab="constellation",
        chain="pooled",
        constellation=constellation.spec,
    )


def _explain(
    y: Tensor, h: Tensor, constellation: Constellation, gains: list[complex], change: str = ""
) -> tuple[Explanation, complex]:
    """The best of these gains on H, and the gain that would suit its decisions best."""
    scales = y.new_tensor(gains).view(-1, 1, 1, 1)
    decided = _detector(constellation, h)(y / scales, h, None).symbols
    signal = h @ decided
    residual = (y - scales * signal).abs().square().mean(dim=(1, 2, 3)) + 1e-4 * y.abs().square().mean()
    active = (decided != 0).double().mean(dim=(1, 2, 3))
    per_symbol = (
        torch.special.entr(active)
        + torch.special.entr(1 - active)
        + active * math.log(len(constellation.points))
    )
    lengths = y.numel() * residual.log() + decided[0].numel() * per_symbol
    best = int(lengths.argmin())
    energy = signal[best].abs().square().sum()
    fitted = complex((signal[best].conj() * y).sum() / energy) if energy else 0
    found = Explanation(lengths[best].item(), residual[best].item(), constellation, gains[best], change)
    return found, fitted or gains[best]


def _alternatives(y: Tensor, h: Tensor, stated: Constellation) -> Iterator[Explanation]:
    changes = {"conjugated": h.conj()} if h.imag.any() else {}
    if h.shape[1] == h.shape[2]:
        changes = {"transposed": h.mT, **changes, **({"conjugated and transposed": h.mH} if changes else {})}
    if ((h == 0) | (h == 1)).all():
        changes |= {"as 2H − 1, not 0 and 1": 2 * h - 1}
    for change, other in changes.items():
        yield _explain(y, other, stated, [1], change)[0]
    all_active = (y.abs().square().mean() / h.abs().square().sum(2).mean()).item()
    for constellation in dict.fromkeys([stated, *map(Constellation.of, COMMON)]):
        gains: list[complex] = [
            1,
            *(math.sqrt(all_active / share / constellation.energy) for share in ACTIVE_SHARES),
        ]
        for _ in range(3):
            found, fitted = _explain(y, h, constellation, gains)
            gains = [fitted]
            yield found


def _drifts(y: Tensor, h: Tensor, found: Explanation) -> bool:
    """Whether the first or the last slots are explained far better by another turn than the one found."""
    slots = min(y.shape[2] // 3, MAX_SLOTS)
    turns = [found.gain * cmath.exp(2j * math.pi * turn / TURNS) for turn in range(TURNS)]
    return slots > 0 and any(
        _explain(end, h, found.constellation, turns)[0].residual
        < CLOSER * _explain(end, h, found.constellation, [found.gain])[0].residual
        for end in (y[..., :slots], y[..., -slots:])
    )


def _in_words(found: Explanation, stated: Constellation) -> str | None:
    causes = []
    if found.change:
        causes.append(f"H {found.change} (save it that way)")
    if found.constellation != stated:
        causes.append(f"{found.constellation.spec} symbols (--modulation {found.constellation.spec})")
    if abs(found.gain - 1) > SAME_GAIN:
        degrees = round(math.degrees(cmath.phase(found.gain)))
        rotation = f" and turned by {degrees}°" if abs(degrees) > 5 else ""
        causes.append(f"symbols scaled by {abs(found.gain):.3g}{rotation} (multiply H by that)")
    return " and ".join(causes) or None


def better_explanation(y: Tensor, h: Tensor, constellation: Constellation) -> str | None:
    """Say what fits y [F, N, J] and h [F or 1, N, K] far better than the model as given, if anything does."""
    slots = min(y.shape[2], MAX_SLOTS, max(1, SAMPLES // y.shape[1]))
    strongest = y[..., :slots].abs().square().sum(dim=(1, 2)).argsort(descending=True)
    frames = strongest[: max(1, SAMPLES // (y.shape[1] * slots))]
    whole, y, h = y[frames], y[frames, :, :slots], h[frames] if len(h) > 1 else h
    if not y.any() or not h.any():
        return None
    given = _explain(y, h, constellation, [1])[0]
    # At low SNR, taking nearly all for noise is the shortest code, but it explains nothing.
    closer = (
        found for found in _alternatives(y, h, constellation) if found.residual < CLOSER * given.residual
    )
    best = min(closer, key=lambda found: found.length, default=given)
    causes = _in_words(best, constellation)
    if causes is None or given.length - best.length < MIN_SAVING + SAVING_PER_SAMPLE * y.numel():
        return None
    if not best.change and _drifts(whole, h, best):
        return (
            "the phase of y drifts over the slots, as with a frequency offset, so no fixed turn of H "
            "explains it. Take the offset out first, or use frames with fewer slots"
        )
    return (
        f"y is explained far better by {causes}. "
        f"That leaves a power of {best.residual:.2g}, not {given.residual:.2g}"
    )
