"""What `unrolled detect` is told of noise that is not Gaussian."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from unrolled.common.checks import InputError
from unrolled.detect.captures.capture import MIN_SAMPLES, Capture
from unrolled.files.arrays.halves import complex_of
from unrolled.files.reader import list_contents
from unrolled.link.simulation.adc import Adc
from unrolled.link.simulation.impulses import MixtureNoise


def tell_adc(capture: Capture, adc: Adc) -> None:
    """Counts from 0 upwards lose their offset, which a few levels alone do not give away."""
    y = capture.y
    parts = np.stack([y.real, y.imag])
    if y.size >= MIN_SAMPLES and parts.min() >= 0 and 0 < parts.max() < 2**adc.bits and not (parts % 1).any():
        middle = (2**adc.bits - 1) / 2
        capture.notes.append(f"y holds unsigned counts, so their offset of {middle:g} was taken off")
        capture.y = y - middle * (1 + 1j)
    capture.side = replace(capture.side, noise=adc)


def tell_fitted_mixture(capture: Capture, path: Path, limit_gb: float, needs_noise_var: bool) -> None:
    """Fit a mixture to a file of noise alone. Its powers are multiples of the weakest, so that is σ²."""
    contents = list_contents(path, limit_gb)
    name, notes = contents.require("noise", None, "the name noise", or_only=True)
    samples = contents.load(name)
    if not np.iscomplexobj(samples) and samples.ndim == 2 and samples.shape[1] == 2:
        samples = complex_of(*samples.T)
    try:
        noise = MixtureNoise.from_samples(samples)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    capture.notes += [*notes, f"{path} gave {noise.description} and σ² = {noise.noise_var:.4g}"]
    if needs_noise_var:
        capture.noise_var = np.full(len(capture.y), noise.noise_var)
    capture.side = replace(capture.side, noise=noise)
