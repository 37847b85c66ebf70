"""One pass of GAMP."""

from unrolled.kernels.constants import MAX_ESTIMATE, MAX_NOISE, MIN_NOISE, MIN_PRECISION
from unrolled.kernels.known.learned import damp_variance, step_of
from unrolled.kernels.known.state import Message, Model, Observation, Posterior, Scratch
from unrolled.kernels.simd.functions import clamp, lerp, maximum
from unrolled.kernels.simd.lanes import kernel
from unrolled.kernels.simd.matrix import fill, spread, transposed
from unrolled.kernels.simd.products import multiply


@kernel
def prepare(observation: Observation) -> None:
    matrix, power = observation.matrix, observation.power
    for row in range(power.rows):
        for user in range(power.columns):
            square = matrix[row, user] * matrix[row, user]
            if power.rows < matrix.rows:
                square += matrix[power.rows + row, user] * matrix[power.rows + row, user]
            power[row, user] = square


@kernel
def start(message: Message, prior: Posterior) -> None:
    users, last_part = message.input_variance.rows, prior.variance.rows - message.input_variance.rows
    fill(message.input_mean, 0.0)
    fill(message.residual, 0.0)
    for user in range(users):
        for slot in range(message.q.columns):
            message.input_variance[user, slot] = 0.5 * (
                prior.variance[user, slot] + prior.variance[last_part + user, slot]
            )


@kernel
def forward(
    model: Model,
    layer: int,
    observation: Observation,
    message: Message,
    posterior: Posterior,
    scratch: Scratch,
) -> None:
    mean, variance, residual = message.input_mean, message.input_variance, message.residual
    users, slots, last_part = variance.rows, variance.columns, mean.rows - variance.rows
    mean_step, variance_step = step_of(model.damping[layer, 0]), step_of(model.damping[layer, 1])
    residual_step, noise_var = step_of(model.damping[layer, 2]), message.noise_var[0, 0]
    for row in range(mean.rows):
        for slot in range(slots):
            mean[row, slot] = lerp(mean[row, slot], posterior.mean[row, slot], mean_step)
    for user in range(users):
        for slot in range(slots):
            new = 0.5 * (posterior.variance[user, slot] + posterior.variance[last_part + user, slot])
            variance[user, slot] = damp_variance(variance[user, slot], new, variance_step)

    multiply(observation.power, variance, scratch.v_p)
    multiply(observation.matrix, mean, scratch.chips)
    v_s = scratch.v_p  # each entry is replaced once it is read
    observed = expected = spread(mean, 0.0)
    for chip in range(v_s.rows):
        for slot in range(slots):
            v_p = scratch.v_p[chip, slot]
            precision = v_s[chip, slot] = 1.0 / (v_p + noise_var)
            for part in range(model.dims):
                row = part * v_s.rows + chip
                last = residual[row, slot]
                fresh = (observation.y[row, slot] - scratch.chips[row, slot] + v_p * last) * precision
                residual[row, slot] = lerp(last, fresh, residual_step)
                observed += fresh * fresh
            expected += precision

    multiply(transposed(observation.power), v_s, scratch.users)
    multiply(transposed(observation.matrix), residual, scratch.symbols)
    calibration = model.calibration[0, layer]
    for user in range(users):
        for slot in range(slots):
            v_q = 1.0 / maximum(scratch.users[user, slot], MIN_PRECISION)
            for part in range(model.dims):
                row = part * users + user
                q = mean[row, slot] + v_q * scratch.symbols[row, slot]
                message.q[row, slot], message.v_q[row, slot] = (
                    clamp(q, -MAX_ESTIMATE, MAX_ESTIMATE),
                    v_q * calibration,
                )

    if not observation.noise_is_known:
        message.noise_var[0, 0] = clamp(noise_var * observed / (model.dims * expected), MIN_NOISE, MAX_NOISE)
