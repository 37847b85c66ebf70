"""The expectation-propagation linear stage."""

from unrolled.detector.linear.guards import MAX_ESTIMATE, MAX_SHARE, MAX_SITE_VARIANCE, MIN_SHARE, NO_MESSAGE
from unrolled.detector.linear.noise import MIN_FREEDOM
from unrolled.detector.observation import MAX_NOISE, MIN_NOISE
from unrolled.kernels.known.learned import correction, damp_variance, put_features, step_of, take_logs
from unrolled.kernels.known.lmmse import cavities
from unrolled.kernels.known.observation import unexplained
from unrolled.kernels.known.state import Message, Model, Observation, Posterior, Scratch
from unrolled.kernels.simd.functions import clamp, exp, lerp, maximum, minimum
from unrolled.kernels.simd.lanes import kernel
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
def sites(model: Model, layer: int, last: Message, posterior: Posterior, scratch: Scratch) -> None:
    """Short loops one after another, so that the processor overlaps many symbols' exponentials."""
    factors = scratch.adjustments
    if scratch.hidden.rows:
        site_features(last, posterior, scratch.features)
        correction(model, scratch)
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
            last.input_mean[row, slot] = lerp(last.input_mean[row, slot], mean, mean_step)
            last.input_variance[row, slot] = damp_variance(
                last.input_variance[row, slot], variance, variance_step
            )
            scratch.calibration[row, slot] = model.calibration[0, layer] * factors[3, symbol]


@kernel
def forward(
    model: Model,
    layer: int,
    observation: Observation,
    message: Message,
    posterior: Posterior,
    scratch: Scratch,
) -> None:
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
