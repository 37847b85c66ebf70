"""The gradient of `joint.find_sites`: its steps in reverse order, by the chain rule.

`back` has the layout of `work`, and holds the loss's derivative by each entry. For a complex entry that is
the derivative by its real part, plus i times that by its imaginary part.
"""

from collections.abc import Callable

from unrolled.detector.slabs.joint import STEP
from unrolled.kernels import channel_belief as belief
from unrolled.kernels.channel_belief import ACROSS, ALONG, ENERGY, OWN, PRECISION, TAU, Work, zero
from unrolled.kernels.complex_lanes import Complex, complex_of, conj, get, put, squared
from unrolled.kernels.grid import Grid, fill, gather, scatter, spread
from unrolled.kernels.joint import Arrays, find_sites, refine
from unrolled.kernels.lanes import LANES, if_greater, inlined, kernel
from unrolled.kernels.loading import cached_jit, source_digest


@inlined
def _add(value: Complex, grid: Grid, index: int, column: int, mode: int, modes: int) -> None:
    put(get(grid, index, column, mode, modes) + value, grid, index, column, mode, modes)


@inlined
def _through_moments(work: Work, back: Work, mode: int, slot: int, step: float) -> None:
    """From the new site to the cavity, the message and the points' probabilities."""
    modes, products, nothing = work.modes, work.products, spread(work.q, 0.0)
    on_mu, on_q, variance = belief.mixture(work, mode, slot, False)
    tau, before, heard = products[mode, TAU], products[mode, PRECISION], 1.0 / work.v[mode, slot]
    after = if_greater(1.0 / variance, before, 1.0 / variance, before)

    # The fresh site has the information after·(on_mu·μ + on_q·q) − before·μ and the precision after − before.
    with_mu = with_q = zero(work)
    for antenna in range(work.antennas):
        fresh = get(back.site, antenna, slot, mode, modes) * step
        put(get(back.site, antenna, slot, mode, modes) - fresh, back.site, antenna, slot, mode, modes)
        with_mu += fresh * conj(get(work.mu, antenna, 0, mode, modes))
        with_q += fresh * conj(get(work.q, antenna, slot, mode, modes))
        put(fresh * (after * on_mu.real - before), back.mu, antenna, 0, mode, modes)
        _add(fresh * conj(on_q) * after, back.q, antenna, slot, mode, modes)
    by_added = back.site_precision[mode, slot] * step
    back.site_precision[mode, slot] -= by_added
    by_after = by_added + on_mu.real * with_mu.real + (conj(on_q) * with_q).real
    by_before = if_greater(after, before, 0.0, by_after) - by_added - with_mu.real
    by_variance = if_greater(after, before, -by_after * after * after, 0.0)

    # A point's mean is keep·μ + taken·q. Their scatter is least around the mean, so that may stay fixed.
    own, energy, take = products[mode, OWN], products[mode, ENERGY], tau * heard
    match, by_scatter = complex_of(products[mode, ALONG], products[mode, ACROSS]), by_variance / work.antennas
    by_tau, by_take, by_own, by_energy, by_match = nothing, nothing, nothing, nothing, zero(work)
    for place in range(work.scores.rows):
        point, weight, keep = get(work.points, place, 0), work.scores[place, 1], work.keep[place, mode]
        taken = conj(point) * (keep * take)
        off_mu, off_q = keep - on_mu.real, taken - on_q
        toward_mu, toward_q = off_mu * own + (off_q * match).real, off_q * energy + conj(match) * off_mu
        back.scores[place, 1] += (
            after * (off_mu * with_mu.real + (conj(off_q) * with_q).real)
            + by_variance * tau * off_mu
            + by_scatter * (off_mu * toward_mu + (conj(off_q) * toward_q).real)
        )
        by_product = weight * (point * (with_q * after + toward_q * (2.0 * by_scatter))).real  # keep·take
        by_keep = weight * (after * with_mu.real + by_variance * tau + 2.0 * by_scatter * toward_mu)
        by_take += (by_product - (by_keep + by_product * take) * keep * work.points[2 * place, 1]) * keep
        by_tau += by_variance * weight * keep
        by_own += by_scatter * weight * off_mu * off_mu
        by_energy += by_scatter * weight * squared(off_q)
        by_match += conj(off_q) * (2.0 * by_scatter * weight * off_mu)
    back.v[mode, slot] -= by_take * take * heard
    found = back.products
    found[mode, TAU], found[mode, PRECISION] = by_tau + by_take * heard, by_before
    found[mode, OWN], found[mode, ENERGY] = by_own, by_energy
    found[mode, ALONG], found[mode, ACROSS] = by_match.real, by_match.imag


@inlined
def _through_scores(work: Work, back: Work, mode: int, slot: int) -> None:
    """From the probabilities to the cavity and the message."""
    products, found, heard = work.products, back.products, 1.0 / work.v[mode, slot]
    take, match = products[mode, TAU] * heard, complex_of(products[mode, ALONG], products[mode, ACROSS])
    for place in range(work.scores.rows):
        point, power, keep = get(work.points, place, 0), work.points[2 * place, 1], work.keep[place, mode]
        by_score = work.scores[place, 1] * back.scores[place, 1]
        fit = power * (take * products[mode, ENERGY] - products[mode, OWN]) + 2.0 * (conj(point) * match).real
        by_fit = by_score * keep * heard
        by_take = power * (by_fit * (products[mode, ENERGY] - keep * fit) - by_score * keep * work.antennas)
        back.v[mode, slot] -= (by_fit * fit + by_take * take) * heard
        found[mode, TAU] += by_take * heard
        found[mode, OWN] -= by_fit * power
        found[mode, ENERGY] += by_fit * power * take
        found[mode, ALONG] += 2.0 * by_fit * point.real
        found[mode, ACROSS] += 2.0 * by_fit * point.imag


@inlined
def _through_cavity(work: Work, back: Work, mode: int, slot: int) -> None:
    """From the cavity and its products to the old site, the message, and the belief about g."""
    modes, ranks, found, tau = work.modes, work.g.columns, back.products, work.products[mode, TAU]
    whole, by_whole = 1.0 / belief.variance_in_slot(work, mode, slot), spread(work.q, 0.0)
    by_match = complex_of(found[mode, ALONG], found[mode, ACROSS])
    by_precision = found[mode, PRECISION] - found[mode, TAU] * tau * tau
    for antenna in range(work.antennas):
        mu, q = get(work.mu, antenna, 0, mode, modes), get(work.q, antenna, slot, mode, modes)
        _add(q * (2.0 * found[mode, ENERGY]) + by_match * mu, back.q, antenna, slot, mode, modes)
        by_mu = get(back.mu, antenna, 0, mode, modes) + mu * (2.0 * found[mode, OWN]) + conj(by_match) * q
        by_precision -= (conj(by_mu) * mu).real * tau
        by_whole += (conj(by_mu) * belief.in_slot(work, work.g, antenna, mode, slot)).real * tau
        _add(by_mu * -tau, back.site, antenna, slot, mode, modes)
        for rank in range(ranks):
            _add(conj(get(work.time, rank, slot)) * by_mu * (whole * tau), back.g, antenna, rank, mode, modes)

    power = belief.power_in_slot(work, slot)
    unbounded = if_greater(
        whole - work.site_precision[mode, slot], work.floor[0, 0] / power, by_precision, 0.0
    )
    back.floor[0, 0] += (by_precision - unbounded) / power
    back.site_precision[mode, slot] -= unbounded
    by_whole += unbounded
    # `whole` changes with the belief's precision by u·uᴴ, where u = whole·covariance·conj(T).
    for row in range(ranks):
        u = zero(work)
        for rank in range(ranks):
            u += get(work.covariance, row, rank, mode, modes) * conj(get(work.time, rank, slot))
        put(u * whole, back.covariance, row, 0, mode, modes)
    for row in range(ranks):
        for column in range(ranks):
            outer = get(back.covariance, row, 0, mode, modes) * conj(
                get(back.covariance, column, 0, mode, modes)
            )
            _add(outer * by_whole, back.precision, row, column, mode, modes)


@kernel
def _through_belief(work: Work, back: Work, absorbed: int) -> None:
    """From the belief about g to the prior, and to the sites of so many slots."""
    modes, ranks = work.modes, work.g.columns
    belief.times_covariance(work, back.g, back.information)
    for mode in range(modes):
        for row in range(ranks):
            for column in range(ranks):
                for antenna in range(work.antennas):
                    mean = get(work.g, antenna, column, mode, modes)
                    outer = get(back.information, antenna, row, mode, modes) * conj(mean)
                    _add(outer * -1.0, back.precision, row, column, mode, modes)
            back.floor[0, 0] += get(back.precision, row, row, mode, modes).real
        for slot in range(absorbed):
            back.site_precision[mode, slot] += belief.quadratic_form(work, back.precision, mode, slot)
            for antenna in range(work.antennas):
                by_site = belief.in_slot(work, back.information, antenna, mode, slot)
                _add(by_site, back.site, antenna, slot, mode, modes)


@kernel
def _through_update(work: Work, back: Work, first: int, last: int, step: float, absorbed: int) -> None:
    """The reverse of `update_sites`. `work` has the sites from before it, and so many made its belief."""
    belief.renew(work, absorbed)
    belief.solve(work)
    fill(back.g, 0.0)
    fill(back.precision, 0.0)
    for slot in range(first, last):
        belief.find_cavity(work, slot)
        belief.weigh(work, slot)
        fill(back.scores, 0.0)
        for mode in range(work.modes):
            _through_moments(work, back, mode, slot, step)
        mean = spread(work.q, 0.0)
        for place in range(work.scores.rows):
            mean += work.scores[place, 1] * back.scores[place, 1]
        for place in range(work.scores.rows):
            back.scores[place, 1] -= mean
        for mode in range(work.modes):
            _through_scores(work, back, mode, slot)
            _through_cavity(work, back, mode, slot)
    _through_belief(work, back, absorbed)


@kernel
def _keep_sites(work: Work, history: Grid, refinement: int, is_saving: bool) -> None:
    """Save the sites from before a refinement, or put them back."""
    top = refinement * (work.site.rows + work.modes)
    for grid in (work.site, work.site_precision):
        for row in range(grid.rows):
            for slot in range(grid.columns):
                if is_saving:
                    history[top + row, slot] = grid[row, slot]
                else:
                    grid[row, slot] = history[top + row, slot]
        top += grid.rows


@kernel
def _through_all(work: Work, back: Work, history: Grid, refinements: int) -> None:
    slots, pilots = work.q.columns, work.pilots
    find_sites(work, back.information, 0)
    for refinement in range(refinements):
        _keep_sites(work, history, refinement, True)
        if refinement + 1 < refinements:
            refine(work)
    for refinement in range(refinements - 1, -1, -1):
        _keep_sites(work, history, refinement, False)
        _through_update(work, back, pilots, slots, STEP, slots)

    last = slots
    while last > pilots:
        first, following = pilots, 2 * pilots
        while following < last:
            first, following = following, 2 * following - pilots
        for grid in (work.site, work.site_precision):
            for row in range(grid.rows):
                for slot in range(first, last):
                    grid[row, slot] = 0.0
        _through_update(work, back, first, last, 1.0, first)
        last = first

    for slot in range(pilots):  # their sites are q/v and 1/v
        for mode in range(work.modes):
            back.v[mode, slot] -= back.site_precision[mode, slot] / (work.v[mode, slot] * work.v[mode, slot])
        for row in range(work.q.rows):
            by_q = back.site[row, slot] / work.v[row % work.modes, slot]
            back.q[row, slot] += by_q
            back.v[row % work.modes, slot] -= by_q * work.site[row, slot]


def _build(digest: int, lanes: int) -> Callable[..., int]:
    @cached_jit
    def run(work: Work, back: Work, history: Grid, given: Arrays, found: Arrays, refinements: int) -> int:
        """`given` as in `joint.run`, and then the sites' gradients. It finds those of q, v and the floor."""
        inputs = work.q, work.v, work.time, work.prior, work.floor, back.site, back.site_precision
        outputs = back.q, back.v, back.floor
        _, users, _, frames = given[0].shape
        for first in range(0, users * frames, lanes):
            for index in range(len(inputs)):
                gather(given[index], users, frames, first, inputs[index])
            for grid in outputs:
                fill(grid, 0.0)
            _through_all(work, back, history, refinements)
            for index in range(len(outputs)):
                scatter(outputs[index], first, found[index])
        return digest

    return run


run = _build(source_digest(), LANES)
