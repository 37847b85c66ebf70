"""Samples that an ADC stored without a sign."""

import numpy as np

MIN_SAMPLES = 32  # fewer may all be positive by chance


def unsigned_offset(y: np.ndarray) -> float:
    """What stands for 0 in both parts of y, if they are whole numbers that scatter around it. Else 0."""
    if not np.iscomplexobj(y) or y.size < MIN_SAMPLES or y.real.min() < 0 or y.imag.min() < 0:
        return 0.0
    parts = np.stack([y.real, y.imag]).astype(float)
    mean, deviation = parts.mean(), parts.std()
    if (parts % 1).any() or min(parts[0].mean(), parts[1].mean()) < 2 * deviation or not deviation:
        return 0.0
    middle = 2.0 ** round(np.log2(mean + 0.5)) - 0.5  # of the ADC's range
    return middle if abs(mean - middle) < 1 + 4 * deviation / parts.size**0.5 else float(mean)
