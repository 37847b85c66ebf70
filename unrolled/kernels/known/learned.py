"""Damping and the learned correction."""

from unrolled.kernels.constants import LIMIT, MAX_MISFIT, MIN_SHARE
from unrolled.kernels.known.state import Model, Scratch
from unrolled.kernels.simd.functions import absolute, clamp, exp, lerp, log, maximum, minimum, sqrt
from unrolled.kernels.simd.lanes import Lanes, inlined, kernel
from unrolled.kernels.simd.matrix import LaneMatrix, spread
from unrolled.kernels.simd.products import multiply


@inlined
def step_of(logit: Lanes) -> Lanes:
    return 2.0 / (1.0 + exp(-logit))


@inlined
def damp_variance(old: Lanes, new: Lanes, step: Lanes) -> Lanes:
    return maximum(lerp(old, new, step), 0.5 * minimum(old, new))


@inlined
def put_features(
    features: LaneMatrix,
    site: int,
    variances: tuple[Lanes, Lanes, Lanes],
    gap: Lanes,
    change: Lanes,
    activity: Lanes,
) -> None:
    """As `site_features`, before `take_logs`. `gap` and `change` are squares."""
    of_posterior, v_q, of_site = variances
    features[0, site] = clamp(of_posterior / v_q, MIN_SHARE, 10.0)
    features[1, site] = clamp(v_q, 1e-3, 10.0)
    features[2, site] = clamp(of_site / v_q, MIN_SHARE, 100.0)
    features[3, site] = 1.0 + minimum(gap / v_q, 100.0)
    features[4, site] = 1.0 + minimum(change / (of_site + v_q), 100.0)
    features[5, site] = activity


@kernel
def misfit_of_slot(left: LaneMatrix, slot: int, noise_var: Lanes) -> Lanes:
    """From what the estimate leaves of y."""
    energy = spread(left, 0.0)
    for row in range(left.rows):
        energy += left[row, slot] * left[row, slot]
    excess = minimum((energy / (noise_var * left.rows) - 1.0) * (left.rows / 2) ** 0.5, MAX_MISFIT)
    return log(excess + sqrt(excess * excess + 1.0)) * (1 / 3)


@kernel
def take_logs(features: LaneMatrix) -> None:
    for feature, weight in enumerate((1 / 3, 1 / 3, 1 / 3, 1.0, 1.0)):
        for site in range(features.columns):
            features[feature, site] = weight * log(features[feature, site])


@kernel
def correction(model: Model, layer: int, scratch: Scratch) -> None:
    """From `scratch.features` to `scratch.adjustments`, with one column for each symbol."""
    hidden, output = scratch.hidden, scratch.adjustments
    multiply(model.hidden_weight, scratch.features, hidden)
    for unit in range(hidden.rows):
        for symbol in range(hidden.columns):
            hidden[unit, symbol] = maximum(hidden[unit, symbol] + model.hidden_bias[layer, unit], 0.0)
    multiply(model.output_weight, hidden, output)
    for row in range(output.rows):
        for symbol in range(output.columns):
            output[row, symbol] /= 1.0 + absolute(output[row, symbol]) * (1 / LIMIT)
