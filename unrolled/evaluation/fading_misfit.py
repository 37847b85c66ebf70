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
WRONG_DB = 6.0
CLEAR = 3.0  # the conjugate must leave this many times less of y to noise and doubt


def _decibels(ratios: Tensor) -> float:
    return 10 * ratios.median().log10().item()


def _unexplained(y: Tensor, codes: Tensor, blind: Detection) -> float:
    """The power that is left to noise, or to channels of which it is unsure."""
    doubt = (blind.variance * squared(codes).mean(1)[..., None]).sum(1).mean()
    return (squared(y - spread(codes, blind.mean)).mean() + doubt).item()


def fading_warnings(
    y: np.ndarray, codes: np.ndarray, noise_var: np.ndarray | None, gains: np.ndarray | None
) -> Iterator[str]:
    """For y [F, M, N, J], codes [F or 1, N, K], noise_var [F] and gains [F, K]."""
    chosen, receiver = slice(None, None, -(-len(y) // FRAMES)), accelerate(UnrolledReceiver())
    sample, matrices = (
        torch.from_numpy(np.array(part, np.complex128)) for part in (y[chosen, ..., :SLOTS], codes[chosen])
    )
    blind = receiver(sample, matrices)
    if matrices.imag.any():
        conjugated = matrices.conj().resolve_conj()
        if CLEAR * _unexplained(sample, conjugated, receiver(sample, conjugated)) < _unexplained(
            sample, matrices, blind
        ):
            yield "the conjugate of the codes fits y far better. MATLAB's ' conjugates, and .' does not"
            return
    heard = blind.activity.amax(2) > 0.99
    # With as many active users as chips, nothing is left in which to measure the noise.
    has_room = blind.activity.sum(1).mean() < 0.7 * y.shape[2]
    if noise_var is not None and has_room and heard.any():
        gap = _decibels(torch.tensor(noise_var[chosen].copy()) / blind.noise_var)
        if abs(gap) > WRONG_DB:
            yield f"the given σ² is {gap:+.0f} dB from the noise in y. Is it an SNR? Try --estimate-noise"
    if gains is not None and heard.any():
        assert blind.gains is not None
        gap = _decibels((torch.tensor(gains[chosen].copy()) / blind.gains)[heard])
        if abs(gap) > WRONG_DB:
            yield (
                f"the given gains are {gap:+.0f} dB from the active users' powers. They must be mean powers, "
                "for the codes at their stored scale. Try --estimate-gains"
            )
