"""The expectation-propagation linear stage."""

from unrolled.kernels.constants import (
    FEATURES,
    MAX_ESTIMATE,
    MAX_NOISE,
    MAX_SHARE,
    MAX_SITE_VARIANCE,
    MAX_WEIGHTED_STEP,
    MIN_FREEDOM,
    MIN_NOISE,
    MIN_SHARE,
    NO_MESSAGE,
)
from unrolled.kernels.known.learned import (
    correction,
    damp_variance,
    misfit_of_slot,
    put_features,
    step_of,
    take_logs,
)
from unrolled.kernels.known.lmmse import cavities
from unrolled.kernels.known.observation import unexplained
from unrolled.kernels.known.state import Message, Model, Observation, Posterior, Scratch
from unrolled.kernels.simd.functions import clamp, exp, lerp, log, maximum, minimum
from unrolled.kernels.simd.lanes import Lanes, kernel
from unrolled.kernels.simd.matrix import LaneMatrix, fill, mean_square, spread


@kernel
def start(message: Message, prior: Posterior) -> None:
    fill(message.q, 0.0)
    fill(message.v_q, NO_MESSAGE)
    fill(message.input_mean, 0.0)
    for row in range(message.q.rows):
        for slot in range(message.q.columns):
            message.input_variance[row, slot] = maximum(prior.variance[row, slot], MIN_SHARE)


@kernel
def site_features(last: Message, posterior: Posterior, features: LaneMatrix) -> None:
    slots = last.q.columns
    for row in range(last.q.rows):
        user = row % posterior.activity.rows
        for slot in range(slots):
            variances = posterior.variance[row, slot], last.v_q[row, slot], last.input_variance[row, slot]
            gap = posterior.mean[row, slot] - last.q[row, slot]
            change = posterior.mean[row, slot] - last.input_mean[row, slot]
            activity = posterior.activity[user, slot]
            put_features(features, row * slots + slot, variances, gap * gap, change * change, activity)
    take_logs(features)


@kernel
def put_misfits(observation: Observation, last: Message, posterior: Posterior, scratch: Scratch) -> None:
    """Into the last row of the features."""
    unexplained(observation, posterior.mean, scratch.chips)
    for slot in range(last.q.columns):
        misfit = misfit_of_slot(scratch.chips, slot, last.noise_var[0, 0])
        for row in range(last.q.rows):
            scratch.features[FEATURES, row * last.q.columns + slot] = misfit


@kernel
def power_mean(power: Lanes, sites: LaneMatrix, last: Message) -> None:
    """The rows of `sites` are the two steps, the new variance over the old, and the new mean."""
    slots = last.q.columns
    for symbol in range(sites.columns):
        sites[2, symbol] = log(sites[2, symbol])
    for symbol in range(sites.columns):
        step = minimum(sites[0, symbol], MAX_WEIGHTED_STEP)
        weight = step * exp(0.5 * (power - 1.0) * sites[2, symbol])
        sites[0, symbol] = weight / (1.0 - step + weight)
        step = minimum(sites[1, symbol], MAX_WEIGHTED_STEP)
        sites[1, symbol] = 1.0 - step + step * exp(power * sites[2, symbol])
    for symbol in range(sites.columns):
        sites[1, symbol] = log(sites[1, symbol]) / power
    for row in range(last.q.rows):
        for slot in range(slots):
            symbol = row * slots + slot
            last.input_mean[row, slot] = lerp(last.input_mean[row, slot], sites[3, symbol], sites[0, symbol])
            last.input_variance[row, slot] *= exp(sites[1, symbol])


@kernel
def sites(model: Model, layer: int, last: Message, posterior: Posterior, scratch: Scratch) -> None:
    """Short loops one after another, so that the processor overlaps many symbols' exponentials."""
    factors = scratch.adjustments
    if scratch.hidden.rows:
        site_features(last, posterior, scratch.features)
        correction(model, layer, scratch)
    else:
        fill(factors, 0.0)
    for symbol in range(factors.columns):
        factors[0, symbol] = step_of(model.damping[layer, 0] + factors[0, symbol])
        factors[1, symbol] = step_of(model.damping[layer, 1] + factors[1, symbol])
    for symbol in range(factors.columns):
        factors[2, symbol], factors[3, symbol] = exp(factors[2, symbol]), exp(factors[3, symbol])
    for row in range(last.q.rows):
        for slot in range(last.q.columns):
            symbol, v_q = row * last.q.columns + slot, last.v_q[row, slot]
            mean_step, variance_step = factors[0, symbol], factors[1, symbol]
            bounded = clamp(posterior.variance[row, slot] / v_q, MIN_SHARE, MAX_SHARE)
            ratio = bounded / (1.0 - bounded) * factors[2, symbol]
            variance = minimum(ratio * v_q, MAX_SITE_VARIANCE)
            mean = posterior.mean[row, slot] + variance / v_q * (
                posterior.mean[row, slot] - last.q[row, slot]
            )
            scratch.calibration[row, slot] = model.calibration[0, layer] * factors[3, symbol]
            if model.damping_power.columns:
                factors[2, symbol], factors[3, symbol] = variance / last.input_variance[row, slot], mean
                continue
            last.input_mean[row, slot] = lerp(last.input_mean[row, slot], mean, mean_step)
            last.input_variance[row, slot] = damp_variance(
                last.input_variance[row, slot], variance, variance_step
            )
    if model.damping_power.columns:
        power_mean(model.damping_power[0, layer], factors, last)


@kernel
def forward(
    model: Model,
    layer: int,
    observation: Observation,
    message: Message,
    posterior: Posterior,
    scratch: Scratch,
) -> None:
    if scratch.features.rows > FEATURES:
        put_misfits(observation, message, posterior, scratch)
    sites(model, layer, message, posterior, scratch)
    cavities(observation, message, scratch)
    used = spread(message.q, 0.0)
    for row in range(message.q.rows):
        for slot in range(message.q.columns):
            mean, variance = message.input_mean[row, slot], message.input_variance[row, slot]
            shift, v_q = message.q[row, slot], message.v_q[row, slot]
            message.q[row, slot] = clamp(mean + shift, -MAX_ESTIMATE, MAX_ESTIMATE)
            message.v_q[row, slot] = v_q * scratch.calibration[row, slot]
            if not observation.noise_is_known:
                leverage = variance / (variance + v_q)
                scratch.symbols[row, slot] = mean + leverage * shift
                used += leverage

    if not observation.noise_is_known:
        unexplained(observation, scratch.symbols, scratch.chips)
        samples = scratch.chips.rows * scratch.chips.columns
        noise_var = samples * mean_square(scratch.chips) / maximum(samples - used, MIN_FREEDOM)
        message.noise_var[0, 0] = clamp(noise_var, MIN_NOISE, MAX_NOISE)
