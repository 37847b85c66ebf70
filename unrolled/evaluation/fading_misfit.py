"""Whether a user's codes, gains and σ² fit their frames, judged by a receiver that is told none of them."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from unrolled.detector.detection import Detection
from unrolled.detector.observation import squared
from unrolled.detector.receiver import UnrolledReceiver
from unrolled.kernels.accelerate import accelerate
from unrolled.link.fading import spread

FRAMES, SLOTS = 4, 8  # that it looks at
LAYERS = 30  # σ² needs one for every 3 dB of SNR
WRONG_DB = 6.0
HEARD = 0.99
MIN_LOOKS, MIN_HEARD = 16, 3  # antennas × slots × frames, and users, below which it says nothing
ROOM = 0.6  # active users over chips, above which a receiver that is told nothing may be the one at fault
CLEAR = 3.0  # the conjugate must leave this many times less of y to noise and doubt


def _decibels(ratios: Tensor) -> float:
    return 10 * ratios.median().log10().item()


def _unexplained(y: Tensor, codes: Tensor, blind: Detection) -> float:
    """The power that is left to noise, or to channels of which it is unsure."""
    doubt = (blind.variance * squared(codes).mean(1)[..., None]).sum(1).mean()
    return (squared(y - spread(codes, blind.mean)).mean() + doubt).item()


def _is_trusted(blind: Detection, chips: int) -> bool:
    has_room = blind.activity.sum(1).mean() < ROOM * chips
    return bool(has_room and (blind.activity.amax(2) > HEARD).sum() >= MIN_HEARD and not blind.diverged.any())


def fading_warnings(
    y: np.ndarray, codes: np.ndarray, noise_var: np.ndarray | None, gains: np.ndarray | None
) -> Iterator[str]:
    """For y [F, M, N, J], codes [F or 1, N, K], noise_var [F] and gains [F, K]."""
    chosen, receiver = slice(None, None, -(-len(y) // FRAMES)), accelerate(UnrolledReceiver(LAYERS))
    sample, matrices = (
        torch.from_numpy(np.array(part, np.complex128)) for part in (y[chosen, ..., :SLOTS], codes[chosen])
    )
    if sample[:, :, 0].numel() < MIN_LOOKS:
        return
    blind, conjugated = receiver(sample, matrices), matrices.conj().resolve_conj()
    other = receiver(sample, conjugated)
    is_better = CLEAR * _unexplained(sample, conjugated, other) < _unexplained(sample, matrices, blind)
    if is_better and _is_trusted(other, y.shape[2]):
        yield "the conjugate of the codes fits y far better. MATLAB's ' conjugates, and .' does not"
        return
    if not _is_trusted(blind, y.shape[2]):
        return
    if noise_var is not None:
        gap = _decibels(torch.tensor(noise_var[chosen].copy()) / blind.noise_var)
        if abs(gap) > WRONG_DB:
            yield f"the given σ² is {gap:+.0f} dB from the noise in y. Is it an SNR? Try --estimate-noise"
    if gains is not None:
        assert blind.gains is not None
        gap = _decibels((torch.tensor(gains[chosen].copy()) / blind.gains)[blind.activity.amax(2) > HEARD])
        if abs(gap) > WRONG_DB:
            yield (
                f"the given gains are {gap:+.0f} dB from the active users' powers. They must be mean powers, "
                "for the codes at their stored scale. Try --estimate-gains"
            )
