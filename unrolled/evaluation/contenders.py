"""Turning names, checkpoints, bounds and users' own callables into contenders for a Monte Carlo point."""

import hashlib
import os
from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from unrolled.catalogue import load_for
from unrolled.checks import InputError
from unrolled.detector.stack import UnrolledDetector
from unrolled.evaluation.monte_carlo import Contender, Estimate
from unrolled.link.scenario import Frames, Scenario

DetectorLike = str | os.PathLike[str] | Callable[..., Any]


def as_contender(
    detector: Callable[..., Any], scenario: Scenario, frames: int, estimate_noise: bool = False
) -> Contender:
    """Run `detector(y, h, noise_var)`, on the fast path if this many frames repay its start-up."""

    def run(batch: Frames) -> Estimate:
        output = detector(batch.y, batch.h, None if estimate_noise else batch.noise_var)
        return Estimate(output.symbols, output.mean, int(output.diverged.sum()))

    return run
