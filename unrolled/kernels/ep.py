"""The expectation-propagation linear stage."""

from typing import Any

from unrolled.detector.ep import MAX_SHARE, MAX_SITE_VARIANCE, MIN_FREEDOM, MIN_SHARE, NO_MESSAGE
from unrolled.detector.gamp import MAX_ESTIMATE
from unrolled.detector.observation import MAX_NOISE, MIN_NOISE
from unrolled.kernels.functions import clamp, exp, lerp, log, maximum, minimum
from unrolled.kernels.grid import Grid, fill, mean_square, spread
from unrolled.kernels.lanes import Lanes, inlined, kernel
from unrolled.kernels.learned import correction, damp_variance, step_of
from unrolled.kernels.lmmse import cavities
from unrolled.kernels.observation import unexplained
from unrolled.kernels.state import Message, Model, Observation, Posterior, Scratch


@kernel
def start(message: Message, prior: Posterior) -> None:
    fill(message.q, 0.0)
    fill(message.v_q, NO_MESSAGE)
    fill(message.input_mean, 0.0)
    for row in range(message.q.rows):
        for slot in range(message.q.columns):
            message.input_variance[row, slot] = maximum(prior.variance[row, slot], MIN_SHARE)


@inlined
def site_features(
    last: Message, posterior: Posterior, row: int, slot: int, share: Lanes, activity: Lanes
) -> Any:
    v_q, variance = last.v_q[row, slot], last.input_variance[row, slot]
    pull = posterior.mean[row, slot] - last.q[row, slot]
    change = posterior.mean[row, slot] - last.input_mean[row, slot]
    return (
        log(clamp(share, MIN_SHARE, 10.0)) * (1 / 3),
        log(clamp(v_q, 1e-3, 10.0)) * (1 / 3),
        log(clamp(variance / v_q, MIN_SHARE, 100.0)) * (1 / 3),
        log(1.0 + minimum(pull * pull / v_q, 100.0)),
        log(1.0 + minimum(change * change / (variance + v_q), 100.0)),
        activity,
    )


@kernel
def sites(model: Model, layer: int, last: Message, posterior: Posterior, calibration: Grid) -> None:
    for row in range(last.q.rows):
        user = row % posterior.activity.rows
        for slot in range(last.q.columns):
            mean_logit, variance_logit = model.damping[layer, 0], model.damping[layer, 1]
            factor, v_q = model.calibration[0, layer], last.v_q[row, slot]
            share = posterior.variance[row, slot] / v_q
            bounded = clamp(share, MIN_SHARE, MAX_SHARE)
            ratio = bounded / (1.0 - bounded)
            if model.correction.rows:
                features = site_features(last, posterior, row, slot, share, posterior.activity[user, slot])
                adjustments = correction(model.correction, features)
                mean_logit, variance_logit = mean_logit + adjustments[0], variance_logit + adjustments[1]
                factor, ratio = factor * exp(adjustments[3]), ratio * exp(adjustments[2])
            variance = minimum(ratio * v_q, MAX_SITE_VARIANCE)
            mean = posterior.mean[row, slot] + variance / v_q * (
                posterior.mean[row, slot] - last.q[row, slot]
            )
            last.input_mean[row, slot] = lerp(last.input_mean[row, slot], mean, step_of(mean_logit))
            last.input_variance[row, slot] = damp_variance(
                last.input_variance[row, slot], variance, step_of(variance_logit)
            )
            calibration[row, slot] = factor


@kernel
def forward(
    model: Model,
    layer: int,
    observation: Observation,
    message: Message,
    posterior: Posterior,
    scratch: Scratch,
) -> None:
    sites(model, layer, message, posterior, scratch.calibration)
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
