"""The VAMP linear stage. LAPACK finds each H's basis beforehand."""

import numpy as np

from unrolled.detector.linear.guards import MAX_SITE_VARIANCE, MIN_SHARE, NO_MESSAGE
from unrolled.detector.observation import MAX_ESTIMATE, MIN_PRECISION
from unrolled.kernels.constants import LOADING, MAX_NOISE, MAX_VAMP_SHARE, MIN_FREEDOM, MIN_NOISE
from unrolled.kernels.known.learned import damp_variance, step_of
from unrolled.kernels.known.state import Message, Model, Observation, Posterior, Scratch, Spectrum
from unrolled.kernels.simd.functions import clamp, lerp, maximum, minimum, sqrt
from unrolled.kernels.simd.lanes import LANES, kernel
from unrolled.kernels.simd.matrix import fill, spread, transposed
from unrolled.kernels.simd.products import multiply


@kernel
def decompose(
    bases: np.ndarray, first: int, frames: int, observation: Observation, spectrum: Spectrum
) -> None:
    """Here A keeps its columns' norms, so it is UᵀH."""
    basis, matrix, energy = spectrum.basis, spectrum.matrix, observation.power
    for lane in range(LANES):
        group = min(first + lane, frames - 1) % len(bases)
        for row in range(basis.rows):
            for column in range(basis.columns):
                basis[row, column, lane] = bases[group, row, column]
    fill(energy, MIN_PRECISION)
    for row in range(basis.rows):
        for column in range(matrix.columns):
            energy[0, column] += observation.matrix[row, column] * observation.matrix[row, column]
    multiply(transposed(observation.matrix), basis, spectrum.adjoint)
    for row in range(matrix.rows):
        strength = spread(matrix, 0.0)
        for column in range(matrix.columns):
            matrix[row, column] = entry = spectrum.adjoint[column, row]
            strength += entry * entry / energy[0, column]
        spectrum.strengths[0, row] = strength


@kernel
def start(
    observation: Observation, spectrum: Spectrum, message: Message, prior: Posterior, scratch: Scratch
) -> None:
    multiply(transposed(spectrum.basis), observation.y, spectrum.y)
    multiply(spectrum.basis, spectrum.y, scratch.chips)
    fill(spectrum.outside, 0.0)
    fill(message.q, 0.0)
    fill(message.input_mean, 0.0)
    users = prior.activity.rows
    last_part = message.q.rows - users
    for slot in range(message.q.columns):
        for row in range(observation.y.rows):
            rest = observation.y[row, slot] - scratch.chips[row, slot]
            spectrum.outside[0, 0] += rest * rest
        for user in range(users):
            variance = 0.5 * (prior.variance[user, slot] + prior.variance[last_part + user, slot])
            message.input_variance[user, slot] = variance = maximum(variance, MIN_SHARE)
            message.v_q[user, slot] = message.v_q[last_part + user, slot] = NO_MESSAGE * variance


@kernel
def sites(
    model: Model,
    layer: int,
    observation: Observation,
    spectrum: Spectrum,
    last: Message,
    posterior: Posterior,
) -> None:
    """The means go to `last.input_mean`, and the variance on unit columns to `spectrum.slots`."""
    mean_step, variance_step = step_of(model.damping[layer, 0]), step_of(model.damping[layer, 1])
    users, energy = last.input_variance.rows, observation.power
    last_part = last.q.rows - users
    for slot in range(last.q.columns):
        total = v_q = v_b = old = spread(energy, 0.0)
        for user in range(users):
            weight = energy[0, user]
            total += weight
            v_q += weight * last.v_q[user, slot]
            v_b += weight * (posterior.variance[user, slot] + posterior.variance[last_part + user, slot])
            old += weight * last.input_variance[user, slot]
        share = clamp(0.5 * v_b / v_q, MIN_SHARE, MAX_VAMP_SHARE)
        variance = minimum(share / (1.0 - share) * v_q, MAX_SITE_VARIANCE * total)
        spectrum.slots[0, slot] = damp_variance(old, variance, variance_step) / users
        spectrum.slots[1, slot] = variance / v_q
    for row in range(last.q.rows):
        for slot in range(last.q.columns):
            mean = posterior.mean[row, slot]
            mean += spectrum.slots[1, slot] * (mean - last.q[row, slot])
            last.input_mean[row, slot] = lerp(last.input_mean[row, slot], mean, mean_step)


@kernel
def forward(
    model: Model,
    layer: int,
    observation: Observation,
    spectrum: Spectrum,
    message: Message,
    posterior: Posterior,
    scratch: Scratch,
) -> None:
    sites(model, layer, observation, spectrum, message, posterior)
    strengths, filtered, of_slot = spectrum.strengths, spectrum.filtered, spectrum.slots
    unknowns, users, slots = message.q.rows, message.input_variance.rows, message.q.columns
    strongest = freedom = spread(strengths, 0.0)
    for row in range(filtered.rows):
        strongest = maximum(strongest, strengths[0, row])

    multiply(spectrum.matrix, message.input_mean, filtered)
    error = spectrum.outside[0, 0]
    for slot in range(slots):
        variance = of_slot[0, slot]
        noise = message.noise_var[0, 0] + LOADING * variance * strongest
        seen = total = spread(strengths, 0.0)
        for row in range(filtered.rows):
            weight = 1.0 / (strengths[0, row] * variance + noise)
            filtered[row, slot] = value = weight * (spectrum.y[row, slot] - filtered[row, slot])
            seen += (strengths[0, row] + MIN_PRECISION) * weight
            total += weight
            error += (noise * value) * (noise * value)
        freedom += noise * total
        of_slot[1, slot] = unknowns / seen
        of_slot[2, slot] = maximum(unknowns - filtered.rows + noise * total, MIN_PRECISION) / seen

    multiply(spectrum.adjoint, filtered, scratch.symbols)
    for row in range(unknowns):
        inverse = 1.0 / observation.power[0, row]
        for slot in range(slots):
            q = message.input_mean[row, slot] + scratch.symbols[row, slot] * inverse * of_slot[1, slot]
            message.q[row, slot] = clamp(q, -MAX_ESTIMATE, MAX_ESTIMATE)
            message.v_q[row, slot] = of_slot[2, slot] * inverse * model.calibration[0, layer]
            if row < users:
                message.input_variance[row, slot] = of_slot[0, slot] * inverse

    if not observation.noise_is_known:
        freedom += (observation.y.rows - filtered.rows) * slots
        estimate = clamp(error / maximum(freedom, MIN_FREEDOM), MIN_NOISE, MAX_NOISE)
        message.noise_var[0, 0] = sqrt(message.noise_var[0, 0]) * sqrt(estimate)
