"""The slabs. `fit` leaves the moments of an active symbol in the posterior, and `mix` then adds silence."""

from typing import Any

from unrolled.kernels.constants import FIRST_PRECISION
from unrolled.kernels.known.chain import FIRST_ODDS
from unrolled.kernels.known.state import CONSTELLATION, GAUSSIAN, ChainState, Message, Model, Posterior
from unrolled.kernels.simd.functions import AS_GOOD_AS_ZERO, absolute, exp, maximum
from unrolled.kernels.simd.lanes import Lanes, if_greater, inlined, kernel
from unrolled.kernels.simd.matrix import LaneMatrix, fill, spread


@kernel
def start(model: Model, chain: ChainState, prior: Posterior) -> None:
    users, first_odds = prior.activity.rows, chain.transitions[0, FIRST_ODDS]
    activity = first_odds / (1.0 + first_odds)
    fill(prior.mean, 0.0)
    for part in range(model.dims):
        if model.slab == GAUSSIAN:
            belief = model.slab_prior[0, part]
            variance = activity * model.slab_prior[0, 1] / model.slab_prior[0, 0] / 2.0
        elif model.slab == CONSTELLATION:
            belief = variance = spread(prior.mean, 0.0)
            for point in range(model.points.rows):
                variance += (
                    activity * model.points[point, part] * model.points[point, part] / model.points.rows
                )
        else:
            belief, activity = spread(prior.mean, FIRST_PRECISION), spread(prior.mean, 0.5)
            variance = 0.5 / belief
        for user in range(users):
            for slot in range(prior.mean.columns):
                prior.variance[part * users + user, slot], prior.beliefs[part * users + user, slot] = (
                    variance,
                    belief,
                )
                prior.activity[user, slot] = activity


@inlined
def _circular(message: Message, user: int, users: int, slot: int) -> Any:
    """Both parts of q, and the complex v_q."""
    v_q = message.v_q[user, slot] + message.v_q[users + user, slot]
    return message.q[user, slot], message.q[users + user, slot], v_q


@inlined
def _gaussian_fit(energy: Lanes, v_q: Lanes, epsilon: Lanes, eta: Lanes) -> Any:
    """The gain from q to the mean, and the evidence as (on, off)."""
    share = 1.0 / (epsilon * v_q + eta)
    gain = eta * share
    return gain, epsilon * v_q * share, exp(0.5 / epsilon - energy * gain / v_q)


@kernel
def gaussian_fit(message: Message, posterior: Posterior, chain: ChainState) -> None:
    users = chain.on.rows
    for user in range(users):
        for slot in range(chain.on.columns):
            real, imag, v_q = _circular(message, user, users, slot)
            epsilon, eta = posterior.beliefs[user, slot], posterior.beliefs[users + user, slot]
            energy = real * real + imag * imag
            gain, on, off = _gaussian_fit(energy, v_q, epsilon, eta)
            share = 1.0 / (on + off)
            chain.on[user, slot], chain.off[user, slot] = on * share, off * share
            posterior.variance[user, slot] = gain * (gain * energy + v_q)  # |μ|² + ϑ, for the Gamma update


@kernel
def gaussian_posterior(model: Model, message: Message, chain: ChainState, posterior: Posterior) -> None:
    """Two passes: short loop bodies let the processor overlap one symbol's divisions with the next's."""
    users, beliefs = chain.on.rows, posterior.beliefs
    for user in range(users):
        for slot in range(chain.on.columns):
            on = chain.on[user, slot] * chain.odds[user, slot]
            activity = on / (on + chain.off[user, slot])
            beliefs[user, slot] = model.slab_prior[0, 0] + activity
            beliefs[users + user, slot] = model.slab_prior[0, 1] + activity * posterior.variance[user, slot]
    for user in range(users):
        for slot in range(chain.on.columns):
            real, imag, v_q = _circular(message, user, users, slot)
            energy = real * real + imag * imag
            gain, on, off = _gaussian_fit(energy, v_q, beliefs[user, slot], beliefs[users + user, slot])
            on *= chain.odds[user, slot]
            share = 1.0 / (on + off)
            activity = posterior.activity[user, slot] = on * share
            weight = activity * gain
            posterior.mean[user, slot], posterior.mean[users + user, slot] = weight * real, weight * imag
            # A diverged frame's energy is so large that the floor under `exp` would show in the variance.
            silence = if_greater(off, AS_GOOD_AS_ZERO, off * share, 0.0)
            variance = 0.5 * weight * (v_q + silence * gain * energy)
            posterior.variance[user, slot] = posterior.variance[users + user, slot] = variance


@inlined
def score_points(model: Model, message: Message, user: int, users: int, slot: int, points: LaneMatrix) -> Any:
    """Each point's score minus the best into row 0 of `points`, and its exponential into row 1.

    Returns the best score and the sum of row 1.
    """
    best, total = spread(points, -1e37), spread(points, 0.0)
    q, precision = message.q[user, slot], 1.0 / message.v_q[user, slot]
    for point in range(points.columns):
        points[0, point] = model.points[point, 0] * (q - 0.5 * model.points[point, 0]) * precision
    if model.dims == 2:
        q, precision = message.q[users + user, slot], 1.0 / message.v_q[users + user, slot]
        for point in range(points.columns):
            points[0, point] += model.points[point, 1] * (q - 0.5 * model.points[point, 1]) * precision
    for point in range(points.columns):
        best = maximum(best, points[0, point])
    for point in range(points.columns):
        score = points[0, point] = points[0, point] - best
        weight = points[1, point] = exp(score)
        total += weight
    return best, total


@kernel
def constellation_fit(
    model: Model, message: Message, posterior: Posterior, chain: ChainState, points: LaneMatrix
) -> None:
    users = chain.on.rows
    for user in range(users):
        for slot in range(chain.on.columns):
            best, total = score_points(model, message, user, users, slot, points)
            lesser = exp(-absolute(best))
            chain.on[user, slot] = total * (1 / points.columns) * if_greater(best, 0.0, 1.0, lesser)
            chain.off[user, slot] = if_greater(best, 0.0, lesser, 1.0)
            share = 1.0 / total
            for part in range(model.dims):
                mean = variance = spread(points, 0.0)
                for point in range(points.columns):
                    mean += points[1, point] * model.points[point, part]
                mean *= share
                for point in range(points.columns):
                    gap = model.points[point, part] - mean
                    variance += points[1, point] * gap * gap
                row = part * users + user
                posterior.mean[row, slot], posterior.variance[row, slot] = mean, variance * share


@kernel
def mix(model: Model, chain: ChainState, posterior: Posterior) -> None:
    users = chain.on.rows
    for user in range(users):
        for slot in range(chain.on.columns):
            on, off = chain.on[user, slot] * chain.odds[user, slot], chain.off[user, slot]
            share = 1.0 / (on + off)
            activity, silence = on * share, off * share
            posterior.activity[user, slot], posterior.silence[user, slot] = activity, silence
            for part in range(model.dims):
                row = part * users + user
                mean = posterior.mean[row, slot]
                posterior.mean[row, slot] = activity * mean
                posterior.variance[row, slot] = activity * (
                    posterior.variance[row, slot] + silence * mean * mean
                )


@inlined
def _coupled(values: LaneMatrix, row: int, slot: int, coupling: Lanes) -> Lanes:
    total = values[row, slot]
    if slot > 0:
        total += coupling * values[row, slot - 1]
    if slot + 1 < values.columns:
        total += coupling * values[row, slot + 1]
    return total


@kernel
def sparse_bayes_posterior(model: Model, message: Message, posterior: Posterior) -> None:
    users, slots, beliefs = posterior.activity.rows, posterior.activity.columns, posterior.beliefs
    shape, rate, coupling = model.slab_prior[0, 0], model.slab_prior[0, 1], model.slab_prior[0, 2]
    for user in range(users):
        for slot in range(slots):
            real, imag, v_q = _circular(message, user, users, slot)
            gain = 1.0 / (1.0 + v_q * beliefs[user, slot])
            posterior.mean[user, slot], posterior.mean[users + user, slot] = gain * real, gain * imag
            posterior.variance[user, slot] = posterior.variance[users + user, slot] = 0.5 * gain * v_q
            beliefs[user, slot] = gain * (gain * (real * real + imag * imag) + v_q)  # w, until δ replaces it
        for slot in range(slots):
            beliefs[users + user, slot] = shape / (_coupled(beliefs, user, slot, coupling) + rate)
        for slot in range(slots):
            beliefs[user, slot] = _coupled(beliefs, users + user, slot, coupling)
