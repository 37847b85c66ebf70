"""Damping and the learned correction."""

from typing import Any

from unrolled.detector.learned import Correction
from unrolled.kernels.functions import absolute, exp, lerp, maximum, minimum
from unrolled.kernels.grid import Grid, spread
from unrolled.kernels.lanes import Lanes, inlined

FEATURES, LIMIT = Correction.FEATURES, Correction.LIMIT


@inlined
def step_of(logit: Lanes) -> Lanes:
    return 2.0 / (1.0 + exp(-logit))


@inlined
def damp_variance(old: Lanes, new: Lanes, step: Lanes) -> Lanes:
    return maximum(lerp(old, new, step), 0.5 * minimum(old, new))


@inlined
def _limited(output: Lanes) -> Lanes:
    return output / (1.0 + absolute(output) * (1 / LIMIT))


@inlined
def correction(weights: Grid, features: Any) -> Any:
    first = second = third = fourth = spread(weights, 0.0)
    for unit in range(weights.rows):
        hidden = weights[unit, 0]
        for feature in range(FEATURES):
            hidden += weights[unit, 1 + feature] * features[feature]
        hidden = maximum(hidden, 0.0)
        first += weights[unit, FEATURES + 1] * hidden
        second += weights[unit, FEATURES + 2] * hidden
        third += weights[unit, FEATURES + 3] * hidden
        fourth += weights[unit, FEATURES + 4] * hidden
    return _limited(first), _limited(second), _limited(third), _limited(fourth)
