"""Whether a user's codes, gains and σ² fit their frames, judged by a receiver that is given none of them."""

import cmath
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from unrolled.common.causes import Cause
from unrolled.detector.observation import squared
from unrolled.detector.readout.detection import Detection
from unrolled.kernels.accelerate import Accelerated
from unrolled.link.frames import spread
from unrolled.link.transmit.constellation import NAMED, Constellation
from unrolled.link.transmit.pilots import data_slots
from unrolled.receiver.stack import UnrolledReceiver

FRAMES, SLOTS = 4, 16  # that it looks at
LAYERS = 30  # σ² needs one for every 3 dB of SNR
WRONG_DB = 6.0
DETECTED = 0.99
MIN_LOOKS, MIN_DETECTED = 16, 3  # antennas × slots × frames, and users, below which it says nothing
ROOM = 0.6  # active users over chips, above which a receiver that is given nothing may be the one at fault
CLEAR = 3.0  # the conjugate must leave this many times less of y to noise and uncertainty

CLOSE = 0.04  # the mean squared distance to the nearest point, over that between neighbouring points
CLEARLY = 4.0  # the given model must be this many times further off
MIN_RATIOS = 12
EIGHTH_TURN = cmath.exp(1j * cmath.pi / 4)
ON_THE_AXES = (
    "QPSK on ±1 and ±j, relative to the pilot. Either that is the constellation (--points=1,1j,-1,-1j), or "
    "the pilot is a QPSK point such as (1+j)/√2 (--pilot-symbol 0.7071+0.7071j)"
)


def _candidates(stated: Constellation) -> Iterator[tuple[str, tuple[complex, ...]]]:
    """The smaller first, as a larger one may hold their points."""
    yield "", stated.points
    yield "bpsk (--detector joint-bpsk)", NAMED["bpsk"]
    yield "qpsk (--detector joint-qpsk)", NAMED["qpsk"]
    yield ON_THE_AXES, (1, 1j, -1, -1j)
    yield "8-PSK (give its points with --points)", tuple(EIGHTH_TURN**step for step in range(8))
    yield "16qam (--points 16qam)", NAMED["16qam"]


def _misfit(sent: Tensor, slot: int, points: tuple[complex, ...]) -> float:
    """How far the other slots, over this one, are from the points. `sent` is [users, M, J]."""
    pilot, alphabet = sent[..., slot, None], sent.new_tensor(points)
    ratios = (pilot.conj() * sent).sum(1) / squared(pilot).sum(1)
    ratios = torch.cat([ratios[:, :slot], ratios[:, slot + 1 :]], dim=1)
    spacing = squared(alphabet[:, None] - alphabet).fill_diagonal_(torch.inf).min().clamp_max(4)
    return (squared(ratios[..., None] - alphabet).amin(-1).mean() / spacing).item()


def other_format(sent: Tensor, stated: Constellation, pilots: Mapping[int, complex]) -> str | None:
    """Say which format fits far better than these pilots and the `stated` points, if any does.

    `sent` [users, M, J] holds the active users' rows of X in the frame's first slots.
    """
    first = min(pilots)
    if first >= sent.shape[2]:
        return None
    slots = [first, *data_slots(pilots, sent.shape[2])]
    sent = sent[..., slots] / sent.new_tensor([pilots[first], *[1] * len(slots[1:])])
    if len(sent) * (sent.shape[2] - 1) < MIN_RATIOS:
        return None
    given = _misfit(sent, 0, stated.points)
    for name, points in _candidates(stated):
        misfits = [_misfit(sent, slot, points) for slot in range(sent.shape[2])]
        fitting = [slot for slot, misfit in enumerate(misfits) if misfit < min(CLOSE, given / CLEARLY)]
        if fitting and given > CLOSE / CLEARLY:
            slot = slots[fitting[0]]
            where = ""
            if fitting[0] > 0:
                where = f"the pilot seems to be in slot {slot}, counted from 0 (--pilot-slot {slot})"
            return " and ".join(filter(None, [where, name and f"the data seem to be {name}"]))
    return None


def _decibels(ratios: Tensor) -> float:
    return 10 * ratios.median().log10().item()


def _unexplained(y: Tensor, codes: Tensor, blind: Detection) -> float:
    """The power that is left to noise, or to channels of which it is unsure."""
    uncertain_power = (blind.variance * squared(codes).mean(1)[..., None]).sum(1).mean()
    return (squared(y - spread(codes, blind.mean)).mean() + uncertain_power).item()


def _is_trusted(blind: Detection, chips: int) -> bool:
    has_room = blind.activity.sum(1).mean() < ROOM * chips
    return bool(
        has_room and (blind.activity.amax(2) > DETECTED).sum() >= MIN_DETECTED and not blind.diverged.any()
    )


def _has_structure(blind: Detection) -> bool:
    return blind.cause is not None and bool((blind.cause == Cause.STRUCTURE).double().mean() > 0.5)


def _other_codes(codes: Tensor) -> Iterator[tuple[str, Tensor]]:
    if codes.imag.any():
        yield (
            "the conjugate of the codes fits y far better. MATLAB's ' conjugates, and .' does not",
            codes.conj().resolve_conj(),
        )
    if ((codes == 0) | (codes == 1)).all():
        yield "the codes are stored as 0 and 1, and as ±1 they fit y far better. Save 2·S − 1", 2 * codes - 1


def _given_values(blind: Detection, noise_var: np.ndarray | None, gains: np.ndarray | None) -> Iterator[str]:
    if noise_var is not None:
        gap = _decibels(torch.tensor(noise_var.copy()) / blind.noise_var)
        if abs(gap) > WRONG_DB:
            yield f"the given σ² is {gap:+.0f} dB from the noise in y. Is it an SNR? Try --estimate-noise"
    if gains is not None:
        assert blind.gains is not None
        gap = _decibels((torch.tensor(gains.copy()) / blind.gains)[blind.activity.amax(2) > DETECTED])
        if abs(gap) > WRONG_DB:
            yield (
                f"the given gains are {gap:+.0f} dB from the active users' powers. They must be mean powers, "
                "not dB, for the codes at their stored scale. Try --estimate-gains"
            )


def _of_a_doubtful_run(blind: Detection, chips: int, noise_var: np.ndarray | None) -> Iterator[str]:
    """A misfit switches users on, or passes for noise. So neither is a reason to say nothing."""
    found = blind.activity.sum(1).mean()
    gap = 0 if noise_var is None else _decibels(blind.noise_var / torch.tensor(noise_var.copy()))
    crowd = f"slot by slot, it takes {found:.0f} users on {chips} chips to explain y"
    causes = (
        "The codes may not be these frames', or the fading may differ between chips (try an ofdm receiver)"
    )
    if found >= ROOM * chips and _has_structure(blind):
        yield f"warning: the model does not seem to fit: {crowd}, and they leave structure in it. {causes}"
    elif found >= ROOM * chips:
        yield f"note: the codes, σ² and gains were not checked: {crowd}, which is too many to judge by"
    elif gap > WRONG_DB and not (blind.activity > DETECTED).any():
        yield (
            f"warning: the model does not seem to fit: y is {gap:.0f} dB above the given σ², but no user "
            f"stands out in it. {causes}. Or σ² is too low, or far too many users are active"
        )


def fading_warnings(
    y: np.ndarray,
    codes: np.ndarray,
    noise_var: np.ndarray | None,
    gains: np.ndarray | None,
    data: tuple[Constellation, Mapping[int, complex]] | None = None,
) -> Iterator[str]:
    """Lines to print, for y [F, M, N, J], codes [F or 1, N, K], noise_var [F] and gains [F, K].

    If y holds pilots and data, `data` has the constellation and the pilots.
    """
    chosen, receiver = (
        slice(None, None, -(-len(y) // FRAMES)),
        Accelerated(UnrolledReceiver(LAYERS), settle=False, is_brief=True),
    )
    sample, matrices = (
        torch.from_numpy(np.array(part, np.complex128)) for part in (y[chosen, ..., :SLOTS], codes[chosen])
    )
    if sample[:, :, 0].numel() < MIN_LOOKS:
        return
    blind, chips = receiver(sample, matrices), y.shape[2]
    for words, changed in _other_codes(matrices):
        other = receiver(sample, changed)
        is_better = CLEAR * _unexplained(sample, changed, other) < _unexplained(sample, matrices, blind)
        is_sounder = _has_structure(blind) and not _has_structure(other)
        if (is_better or is_sounder) and _is_trusted(other, chips):
            yield f"warning: {words}"
            return
    if _is_trusted(blind, chips):
        given = (None if values is None else values[chosen] for values in (noise_var, gains))
        yield from (f"warning: {fault}" for fault in _given_values(blind, *given))
        sent = blind.mean.transpose(1, 2)[blind.activity.amin(2) > DETECTED]
        if data and (better := other_format(sent, *data)):
            yield f"warning: {better}"
    else:
        yield from _of_a_doubtful_run(blind, chips, None if noise_var is None else noise_var[chosen])
