"""Damping and the learned correction."""

from unrolled.detector.learned import Correction
from unrolled.kernels.functions import absolute, exp, lerp, maximum, minimum
from unrolled.kernels.lanes import Lanes, inlined, kernel
from unrolled.kernels.products import multiply
from unrolled.kernels.state import Model, Scratch

LIMIT = Correction.LIMIT


@inlined
def step_of(logit: Lanes) -> Lanes:
    return 2.0 / (1.0 + exp(-logit))


@inlined
def damp_variance(old: Lanes, new: Lanes, step: Lanes) -> Lanes:
    return maximum(lerp(old, new, step), 0.5 * minimum(old, new))


@kernel
def correction(model: Model, scratch: Scratch) -> None:
    """From `scratch.features` to `scratch.adjustments`, with one column for each symbol."""
    hidden, output = scratch.hidden, scratch.adjustments
    multiply(model.hidden_weight, scratch.features, hidden)
    for unit in range(hidden.rows):
        for symbol in range(hidden.columns):
            hidden[unit, symbol] = maximum(hidden[unit, symbol] + model.hidden_bias[0, unit], 0.0)
    multiply(model.output_weight, hidden, output)
    for row in range(output.rows):
        for symbol in range(output.columns):
            output[row, symbol] /= 1.0 + absolute(output[row, symbol]) * (1 / LIMIT)
