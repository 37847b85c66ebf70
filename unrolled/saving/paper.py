"""Whether the paper's detector still is the paper's: it is held to its stored result on a few frames."""

from typing import Any

import numpy as np
import torch

from unrolled.common.modules import unwrapped
from unrolled.detector.stack import UnrolledDetector

EDITED = " (edited)"  # after a label
FIELDS = ("mean", "variance", "activity", "symbols")
# Each frame's SNR in dB and share of active users, and then a weighted sum over each of the `FIELDS`.
VECTOR = np.array(
    [
        [-10, 0.3, -4.063479, 0.135334, 0.119125, -1.840034],
        [-3, 0.1, 7.246167, -0.129791, -0.486925, 5.533158],
        [0, 0.3, 0.366214, 0.014887, -0.145373, -2.084193],
        [0, 0.6, -0.748021, 0.533779, 1.044142, -2.270160],
        [3, 0.3, 5.622703, -0.428810, -1.922582, 6.013455],
        [3, 0.9, 1.219088, -0.381407, -1.016944, 0.487856],
        [6, 0.3, -9.207242, -0.049709, -1.597344, -8.612051],
        [9, 0.05, -1.271324, -0.004873, 0.266678, -1.268471],
        [12, 0.6, 2.153172, -0.191822, -2.269789, 2.178846],
        [18, 0.3, -0.071074, -0.019917, -5.327432, 0.179113],
        [30, 0.3, -4.532853, 0.000435, 1.675438, -4.589969],
        [60, 0.3, 5.523571, -0.000016, 2.376580, 5.526599],
    ]
)


def vector_frames() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stored vector's y [F, N, J], H [F, N, K] and σ² [F], at the paper's size.

    They owe nothing to our links, which a user may edit too. NumPy never changes what `RandomState` draws.
    """
    random, frames, (snr_db, p_active) = np.random.RandomState(0), len(VECTOR), VECTOR[:, :2].T

    def complex_normal(*shape: int) -> np.ndarray:
        return (random.randn(frames, *shape) + 1j * random.randn(frames, *shape)) / np.sqrt(2)

    is_active = random.rand(frames, 20, 6) < p_active[:, None, None]
    symbols, h = is_active * np.sign(random.randn(frames, 20, 6)), complex_normal(30, 20) / np.sqrt(30)
    noise_var = 20 * p_active / 30 / 10 ** (snr_db / 10)
    return h @ symbols + np.sqrt(noise_var)[:, None, None] * complex_normal(30, 6), h, noise_var


def weighted_sums(values: np.ndarray) -> np.ndarray:
    """One number for each frame, to which every entry adds with a weight of its own: [F, K, J] to [F]."""
    entries = (values.real + values.imag).reshape(len(values), -1)
    return entries @ np.cos(np.arange(entries.shape[1]))


@torch.no_grad()
def paper_is_edited() -> bool:
    """Whether `UnrolledDetector()` gives another result than the paper's algorithm."""
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):
        try:
            output = UnrolledDetector().eval()(*map(torch.from_numpy, vector_frames()))
        except (ArithmeticError, RuntimeError, ValueError):  # the paper's detector runs on these frames
            return True
    found = np.stack([weighted_sums(getattr(output, name).resolve_conj().numpy()) for name in FIELDS], axis=1)
    return not np.allclose(found, VECTOR[:, 2:], rtol=0, atol=2e-6)


def edit_mark(detector: Any) -> str:
    """What follows a detector's label: `EDITED` if it has the paper's settings but not its results."""
    stack = unwrapped(detector)
    if type(stack) is not UnrolledDetector:
        return ""
    papers = UnrolledDetector(stack.config.layers, constellation=stack.config.constellation)
    return EDITED if stack.config == papers.config and paper_is_edited() else ""
