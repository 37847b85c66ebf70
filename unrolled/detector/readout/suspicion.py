"""Telling from a frame's result alone whether to trust it. The limits were set on validation frames."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.common.causes import Cause
from unrolled.detector.observation import Observation, squared
from unrolled.detector.state import Posterior

# A frame has diverged when its residual exceeds what noise can explain by this share of y's power.
DIVERGED_SHARE, NEGLIGIBLE_POWER = 0.25, 1e-6
EXCESS_SHARE = 0.01  # likewise, for a residual that is merely too large
EXPECTED_SHARE, EXPECTED_SLACK = 0.06, 0.5  # of the symbols decided to be sent, and this many more
MOVING_SHARE, MOVING_SLACK = 0.01, 1.0  # of the estimate's energy, and that of this many symbols more


class Symptoms(NamedTuple):
    """What a frame is judged by, each [F]. Powers are means over the observation's real samples."""

    expected_errors: Tensor  # the errors to expect
    sent: Tensor  # the symbols that were decided not to be silence
    movement: Tensor  # ‖the last layer's change of the mean‖²/‖mean‖²
    error: Tensor  # the power of y − H·mean
    power: Tensor  # of y
    noise_var: Tensor  # as given, or else as estimated


def noise_allowance(samples: int) -> float:
    """A multiple of σ² that the mean power of this many real noise samples all but never exceeds."""
    return 2 + 40 / samples


def movement(last: Posterior, earlier: Posterior) -> Tensor:
    """The mean's change from one layer to the next, as a share of its energy, [F]."""
    energy, change = (values.square().sum(dim=(0, 1, 2)) for values in (last.mean, last.mean - earlier.mean))
    return change / (energy + change + NEGLIGIBLE_POWER)


def rough_probabilities(mean: Tensor, variance: Tensor, alphabet: Tensor) -> Tensor:
    """Stand-ins for a slab's probabilities: as if the complex `mean` [K, J, F] were a symbol plus noise."""
    distances = squared(mean - alphabet.view(-1, 1, 1, 1))
    return (-distances / (variance + NEGLIGIBLE_POWER)).softmax(0)


def residual_of(observation: Observation, mean: Tensor) -> Tensor:
    """y − H·mean, shaped like y, for the mean [D, K, J, F]."""
    return observation.y - observation.signal(mean)


def has_diverged(symptoms: Symptoms, samples: int, knows_noise: bool) -> Tensor:
    """Whether the mean leaves much of y unexplained, [F]."""
    noise = symptoms.noise_var * noise_allowance(samples)
    if not knows_noise:
        noise = torch.minimum(noise, symptoms.power)  # a diverging run inflates its own estimate
    return ~(symptoms.error <= noise + DIVERGED_SHARE * symptoms.power + NEGLIGIBLE_POWER)


def findings(symptoms: Symptoms, samples: int, knows_noise: bool) -> dict[Cause, Tensor]:
    """Whether each cause applies, [F]. `samples` counts the real numbers in a frame's y."""
    expected_errors, sent, moved, error, power, noise_var = symptoms
    # Closer than `noise_allowance`: four standard deviations, above a bias of a quarter.
    noise = noise_var * (1.25 + 4 * math.sqrt(2 / samples))
    return {
        Cause.DIVERGED: has_diverged(symptoms, samples, knows_noise),
        Cause.DOUBT: expected_errors > EXPECTED_SHARE * sent + EXPECTED_SLACK,
        Cause.UNSETTLED: moved * sent > MOVING_SHARE * sent + MOVING_SLACK,
        Cause.EXCESS: (error > noise + EXCESS_SHARE * power + NEGLIGIBLE_POWER) & knows_noise,
    }


def verdict(found: dict[Cause, Tensor]) -> dict[str, Tensor]:
    """The fields `diverged`, `suspect` and `cause` of a `Detection`, each [F]."""
    cause = torch.zeros_like(found[Cause.DIVERGED], dtype=torch.uint8)
    for candidate in sorted(found, reverse=True):
        cause = cause.masked_fill(found[candidate], int(candidate))
    return {"diverged": found[Cause.DIVERGED], "suspect": cause > 0, "cause": cause}
