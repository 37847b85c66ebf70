"""`detector.slabs.channel_belief` for one user in each lane, and one slot at a time.

A slot's vectors are laid out as in a message, [(M, real or imaginary, L), J].
"""

from typing import NamedTuple

from unrolled.kernels.constants import TINY
from unrolled.kernels.simd.complex_lanes import Complex, complex_of, conj, get, put, squared
from unrolled.kernels.simd.functions import exp, log, maximum
from unrolled.kernels.simd.lanes import Lanes, inlined, kernel
from unrolled.kernels.simd.matrix import LaneMatrix, fill, spread

TAU, PRECISION, OWN, ALONG, ACROSS, ENERGY = range(6)  # the columns of `Work.products`


class Work(NamedTuple):
    antennas: int
    modes: int
    pilots: int
    points: LaneMatrix  # complex [Q, 1], beside each one's energy and whether the one before has the same
    q: LaneMatrix
    v: LaneMatrix  # [L, J]
    time: LaneMatrix  # complex [R, J]
    prior: LaneMatrix  # [Q, data slots], or no rows
    floor: LaneMatrix  # [1, 1]
    site: LaneMatrix  # each slot's information, the pilots' too
    site_precision: LaneMatrix  # [L, J]
    information: LaneMatrix  # of the sites on g: [(M, 2, L), R]
    precision: LaneMatrix  # [(R, 2, L), R], without the prior's
    covariance: LaneMatrix
    g: LaneMatrix  # its mean
    mu: LaneMatrix  # the cavity's mean in the slot at hand, [(M, 2, L), 1]
    products: LaneMatrix  # [L, 6]: its τ and 1/τ, |μ|², both parts of μᴴq, and |q|²
    keep: LaneMatrix  # [Q, L]
    scores: LaneMatrix  # [Q, 2]: each point's score, and its probability


@inlined
def zero(work: Work) -> Complex:
    return complex_of(spread(work.q, 0.0), 0.0)


@kernel
def absorb(work: Work, first: int, last: int) -> None:
    """Multiply the belief by the sites of these slots."""
    modes, ranks = work.modes, work.g.columns
    for mode in range(modes):
        for rank in range(ranks):
            for antenna in range(work.antennas):
                total = get(work.information, antenna, rank, mode, modes)
                for slot in range(first, last):
                    total += conj(get(work.time, rank, slot)) * get(work.site, antenna, slot, mode, modes)
                put(total, work.information, antenna, rank, mode, modes)
            for other in range(ranks):
                total = get(work.precision, rank, other, mode, modes)
                for slot in range(first, last):
                    outer = conj(get(work.time, rank, slot)) * get(work.time, other, slot)
                    total += outer * work.site_precision[mode, slot]
                put(total, work.precision, rank, other, mode, modes)


@kernel
def renew(work: Work, slots: int) -> None:
    """Make the belief from the sites of the first slots."""
    fill(work.information, 0.0)
    fill(work.precision, 0.0)
    absorb(work, 0, slots)


@kernel
def times_covariance(work: Work, information: LaneMatrix, mean: LaneMatrix) -> None:
    modes, ranks = work.modes, work.g.columns
    for mode in range(modes):
        for antenna in range(work.antennas):
            for rank in range(ranks):
                total = zero(work)
                for other in range(ranks):
                    entry = get(work.covariance, rank, other, mode, modes)
                    total += entry * get(information, antenna, other, mode, modes)
                put(total, mean, antenna, rank, mode, modes)


@kernel
def solve(work: Work) -> Lanes:
    """The covariance and the mean of g, by Gauss-Jordan. Returns the precision's log determinant."""
    modes, ranks, matrix, floor = work.modes, work.g.columns, work.covariance, work.floor[0, 0]
    log_determinant, one = spread(matrix, 0.0), complex_of(spread(matrix, 1.0), 0.0)
    for mode in range(modes):
        for row in range(ranks):
            for column in range(ranks):
                entry = get(work.precision, row, column, mode, modes)
                put(entry + one * floor if row == column else entry, matrix, row, column, mode, modes)
        for step in range(ranks):
            pivot = maximum(get(matrix, step, step, mode, modes).real, floor)
            log_determinant += log(pivot)
            put(one, matrix, step, step, mode, modes)
            for column in range(ranks):
                put(get(matrix, step, column, mode, modes) * (1.0 / pivot), matrix, step, column, mode, modes)
            for row in range(ranks):
                if row != step:
                    factor = get(matrix, row, step, mode, modes)
                    put(zero(work), matrix, row, step, mode, modes)
                    for column in range(ranks):
                        swept = get(matrix, row, column, mode, modes) - factor * get(
                            matrix, step, column, mode, modes
                        )
                        put(swept, matrix, row, column, mode, modes)
    times_covariance(work, work.information, work.g)
    return log_determinant


@inlined
def in_slot(work: Work, g: LaneMatrix, antenna: int, mode: int, slot: int) -> Complex:
    z = get(g, antenna, 0, mode, work.modes) * get(work.time, 0, slot)
    for rank in range(1, g.columns):
        z += get(g, antenna, rank, mode, work.modes) * get(work.time, rank, slot)
    return z


@inlined
def quadratic_form(work: Work, matrix: LaneMatrix, mode: int, slot: int) -> Lanes:
    """T·matrix·Tᴴ."""
    total = spread(work.q, 0.0)
    for row in range(work.g.columns):
        for column in range(work.g.columns):
            outer = get(work.time, row, slot) * conj(get(work.time, column, slot))
            total += (outer * get(matrix, row, column, mode, work.modes)).real
    return total


@inlined
def variance_in_slot(work: Work, mode: int, slot: int) -> Lanes:
    return maximum(quadratic_form(work, work.covariance, mode, slot), TINY)


@inlined
def power_in_slot(work: Work, slot: int) -> Lanes:
    power = spread(work.q, 0.0)
    for rank in range(work.g.columns):
        power += squared(get(work.time, rank, slot))
    return power


@inlined
def find_cavity(work: Work, slot: int) -> None:
    """The belief about this slot's z without its own site."""
    modes, products, power = work.modes, work.products, power_in_slot(work, slot)
    for mode in range(modes):
        whole = 1.0 / variance_in_slot(work, mode, slot)
        precision = maximum(whole - work.site_precision[mode, slot], work.floor[0, 0] / power)
        tau, own, energy, match = 1.0 / precision, spread(work.q, 0.0), spread(work.q, 0.0), zero(work)
        for antenna in range(work.antennas):
            q, site = get(work.q, antenna, slot, mode, modes), get(work.site, antenna, slot, mode, modes)
            mu = (in_slot(work, work.g, antenna, mode, slot) * whole - site) * tau
            put(mu, work.mu, antenna, 0, mode, modes)
            own, energy, match = own + squared(mu), energy + squared(q), match + conj(mu) * q
        products[mode, TAU], products[mode, PRECISION] = tau, precision
        products[mode, OWN], products[mode, ENERGY] = own, energy
        products[mode, ALONG], products[mode, ACROSS] = match.real, match.imag


@inlined
def normalise(scores: LaneMatrix) -> Lanes:
    """The softmax of the first column, into the second. Returns the log of the mean of its exponentials."""
    top, total = scores[0, 0], spread(scores, 0.0)
    for row in range(1, scores.rows):
        top = maximum(top, scores[row, 0])
    for row in range(scores.rows):
        scores[row, 1] = exp(scores[row, 0] - top)
        total += scores[row, 1]
    for row in range(scores.rows):
        scores[row, 1] = scores[row, 1] * (1.0 / total)
    return top + log(total / scores.rows)


@inlined
def weigh(work: Work, slot: int) -> Lanes:
    """Each point's `keep` and `scores` against the cavity. Returns the slot's evidence."""
    products, of_ring, match = work.products, spread(work.q, 0.0), zero(work)
    for place in range(work.scores.rows):
        point, energy = get(work.points, place, 0), work.points[2 * place, 1]
        if work.points[2 * place + 1, 1, 0] > 0:
            for mode in range(work.modes):
                work.keep[place, mode] = work.keep[place - 1, mode]
        else:
            of_ring, match = spread(work.q, 0.0), zero(work)
            for mode in range(work.modes):
                inverse_v = 1.0 / work.v[mode, slot]
                added = products[mode, TAU] * inverse_v * energy
                work.keep[place, mode] = 1.0 / (1.0 + added)
                weight = work.keep[place, mode] * inverse_v
                fit = added * products[mode, ENERGY] - products[mode, OWN] * energy
                of_ring += fit * weight - log(1.0 + added) * work.antennas
                match += complex_of(products[mode, ALONG], products[mode, ACROSS]) * weight
        score = of_ring + 2.0 * (conj(point) * match).real
        work.scores[place, 0] = score + work.prior[place, slot - work.pilots] if work.prior.rows else score
    return normalise(work.scores)


@inlined
def _given_point(work: Work, place: int, mode: int, take: Lanes, of_symbol: bool) -> tuple[Complex, Complex]:
    """The factors on μ and on q. `take` is τ/v."""
    point, keep = get(work.points, place, 0), work.keep[place, mode]
    if of_symbol:
        return point * keep, complex_of(work.points[2 * place, 1] * keep * take, 0.0)
    return complex_of(keep, 0.0), conj(point) * (keep * take)


@inlined
def mixture(work: Work, mode: int, slot: int, of_symbol: bool) -> tuple[Complex, Complex, Lanes]:
    """The factors on μ and on q that give the mean of z or of a·z, and one antenna's variance."""
    products, on_mu, on_q = work.products, zero(work), zero(work)
    take, kept, scatter = products[mode, TAU] / work.v[mode, slot], spread(work.q, 0.0), spread(work.q, 0.0)
    for place in range(work.scores.rows):
        weight, (first, second) = work.scores[place, 1], _given_point(work, place, mode, take, of_symbol)
        on_mu, on_q = on_mu + first * weight, on_q + second * weight
        kept += work.keep[place, mode] * (weight * work.points[2 * place, 1] if of_symbol else weight)
    match = complex_of(products[mode, ALONG], products[mode, ACROSS])
    for place in range(work.scores.rows):
        first, second = _given_point(work, place, mode, take, of_symbol)
        first, second = first - on_mu, second - on_q
        apart = squared(first) * products[mode, OWN] + squared(second) * products[mode, ENERGY]
        scatter += work.scores[place, 1] * maximum(apart + 2.0 * (conj(first) * second * match).real, 0.0)
    return on_mu, on_q, kept * products[mode, TAU] + scatter * (1 / work.antennas)


@inlined
def _update_site(work: Work, slot: int, step: float) -> None:
    """Move a slot's site toward the one that matches its moments. The belief stays as it was."""
    find_cavity(work, slot)
    weigh(work, slot)
    modes = work.modes
    for mode in range(modes):
        on_mu, on_q, variance = mixture(work, mode, slot, False)
        before, old = work.products[mode, PRECISION], work.site_precision[mode, slot]
        precision = maximum(1.0 / variance, before)
        on_mu, on_q = on_mu * precision - complex_of(before, 0.0), on_q * precision
        work.site_precision[mode, slot] = old + (precision - before - old) * step
        for antenna in range(work.antennas):
            site, q = get(work.site, antenna, slot, mode, modes), get(work.q, antenna, slot, mode, modes)
            fresh = on_mu * get(work.mu, antenna, 0, mode, modes) + on_q * q
            put(site + (fresh - site) * step, work.site, antenna, slot, mode, modes)


@kernel
def update_sites(work: Work, first: int, last: int, step: float) -> None:
    """Those of these slots, all from the same belief."""
    solve(work)
    for slot in range(first, last):
        _update_site(work, slot, step)
