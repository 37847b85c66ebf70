"""The joint slab's work on each user. A lane holds one user of one frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unrolled.detector.slabs.joint import STEP
from unrolled.kernels import channel_belief as belief
from unrolled.kernels.channel_belief import OWN, PRECISION, Work, zero
from unrolled.kernels.complex_lanes import conj, get, put, squared
from unrolled.kernels.functions import log
from unrolled.kernels.grid import Grid, copy, fill, gather, scatter, spread
from unrolled.kernels.lanes import LANES, Lanes, inlined, kernel
from unrolled.kernels.loading import cached_jit, source_digest


class Turns(NamedTuple):
    rotations: Grid  # complex [turns, 1]
    places: Grid  # [turns, Q]: the point that each is turned back to
    logits: Grid  # [turns, 2]: and their softmax
    scores: Grid  # [Q, 2]
    from_pilots: Grid  # their information on g
    of_pilots: Grid  # its share of g's mean
    of_data: Grid


class Fits(NamedTuple):
    """As `UserFits`."""

    evidence: Grid
    mean: Grid
    variance: Grid
    doubt: Grid
    symbols: Grid
    observed: Grid


@kernel
def find_sites(work: Work, from_pilots: Grid, refinements: int) -> None:
    """First in turn, outwards from the pilots, and then all at once."""
    slots, pilots = work.q.columns, work.pilots
    fill(work.site, 0.0)
    fill(work.site_precision, 0.0)
    for slot in range(pilots):
        for mode in range(work.modes):
            work.site_precision[mode, slot] = 1.0 / work.v[mode, slot]
        for row in range(work.q.rows):
            work.site[row, slot] = work.q[row, slot] * work.site_precision[row % work.modes, slot]
    belief.renew(work, pilots)
    copy(work.information, from_pilots)
    first, last = pilots, min(2 * pilots, slots)
    while first < slots:
        belief.update_sites(work, first, last, 1.0)
        belief.absorb(work, first, last)
        first, last = last, min(2 * last - pilots, slots)
    for _ in range(refinements):
        belief.update_sites(work, pilots, slots, STEP)
        belief.renew(work, slots)


@inlined
def _of_data_slot(work: Work, turns: Turns, fits: Fits, slot: int) -> Lanes:
    """Its moments, and what a decoder says of the turns. Returns the scale of its site."""
    modes = work.modes
    belief.find_cavity(work, slot)
    scale = belief.weigh(work, slot)
    for mode in range(modes):
        on_mu, on_q, variance = belief.mixture(work, mode, slot, True)
        before, energy = work.products[mode, PRECISION], spread(work.q, 0.0)
        after, fits.variance[mode, slot] = before + work.site_precision[mode, slot], variance
        for antenna in range(work.antennas):
            mu, q = get(work.mu, antenna, 0, mode, modes), get(work.q, antenna, slot, mode, modes)
            put(on_mu * mu + on_q * q, fits.mean, antenna, slot, mode, modes)
            energy += squared(mu * before + get(work.site, antenna, slot, mode, modes))
        scale += work.products[mode, OWN] * before - energy / after + log(after / before) * work.antennas
    for turn in range(turns.logits.rows if work.prior.rows else 0):
        for place in range(work.scores.rows):
            likelihood = work.scores[place, 0] - work.prior[place, slot - work.pilots]
            turns.scores[place, 0] = (
                likelihood + work.prior[int(turns.places[turn, place, 0]), slot - work.pilots]
            )
        turns.logits[turn, 0] += belief.normalise(turns.scores)
    return scale


@kernel
def _of_pilot_slots(work: Work, turns: Turns, fits: Fits) -> None:
    modes, match, mean_turn, scatter = work.modes, zero(work), zero(work), spread(work.q, 0.0)
    belief.times_covariance(work, turns.from_pilots, turns.of_pilots)
    for mode in range(modes):
        for antenna in range(work.antennas):
            for rank in range(work.g.columns):
                of_data = get(work.g, antenna, rank, mode, modes) - get(
                    turns.of_pilots, antenna, rank, mode, modes
                )
                put(of_data, turns.of_data, antenna, rank, mode, modes)
                match += conj(get(turns.from_pilots, antenna, rank, mode, modes)) * of_data
    for turn in range(turns.logits.rows):
        turns.logits[turn, 0] += 2.0 * (get(turns.rotations, turn, 0) * match).real
    belief.normalise(turns.logits)
    for turn in range(turns.logits.rows):
        mean_turn += get(turns.rotations, turn, 0) * turns.logits[turn, 1]
    for turn in range(turns.logits.rows):
        scatter += squared(get(turns.rotations, turn, 0) - mean_turn) * turns.logits[turn, 1]
    for slot in range(work.pilots):
        for mode in range(modes):
            energy = spread(work.q, 0.0)
            for antenna in range(work.antennas):
                turned = belief.in_slot(work, turns.of_data, antenna, mode, slot)
                mean = belief.in_slot(work, turns.of_pilots, antenna, mode, slot) + mean_turn * turned
                put(mean, fits.mean, antenna, slot, mode, modes)
                energy += squared(turned)
            fits.variance[mode, slot] = fits.doubt[mode, slot] + scatter * energy / work.antennas


@kernel
def fit_user(work: Work, turns: Turns, fits: Fits) -> None:
    modes, ranks, slots = work.modes, work.g.columns, work.q.columns
    evidence = (log(work.floor[0, 0]) * (modes * ranks) - belief.solve(work)) * work.antennas
    for mode in range(modes):
        for slot in range(slots):
            fits.doubt[mode, slot] = belief.variance_in_slot(work, mode, slot)
        for rank in range(ranks):
            energy, row = spread(work.q, 0.0), rank * modes + mode
            for antenna in range(work.antennas):
                information = get(work.information, antenna, rank, mode, modes)
                evidence += (conj(information) * get(work.g, antenna, rank, mode, modes)).real
                energy += squared(information)
            fits.observed[row, 0] = energy
            fits.observed[ranks * modes + row, 0] = get(work.precision, rank, rank, mode, modes).real
    fill(turns.logits, 0.0)
    for slot in range(work.pilots, slots):
        evidence += _of_data_slot(work, turns, fits, slot)
    fits.evidence[0, 0] = evidence
    _of_pilot_slots(work, turns, fits)
    for slot in range(slots):
        symbol = zero(work)
        for antenna in range(work.antennas):
            for mode in range(modes):
                symbol += conj(get(fits.mean, antenna, 0, mode, modes)) * get(
                    fits.mean, antenna, slot, mode, modes
                )
        put(symbol, fits.symbols, 0, slot)


Arrays = tuple[np.ndarray, ...]


def _build(digest: int, lanes: int) -> Callable[..., int]:
    @cached_jit
    def run(
        work: Work, turns: Turns, fits: Fits, given: Arrays, found: Arrays, refinements: int, sites_only: bool
    ) -> int:
        """Each array is [rows, K or 1, columns, F or 1]. `found` takes the `Fits`, or else the sites."""
        inputs = work.q, work.v, work.time, work.prior, work.floor
        outputs = fits.evidence, fits.mean, fits.variance, fits.doubt, fits.symbols, fits.observed
        _, users, _, frames = given[0].shape
        for first in range(0, users * frames, lanes):
            for index in range(len(inputs)):
                gather(given[index], users, frames, first, inputs[index])
            find_sites(work, turns.from_pilots, refinements)
            if sites_only:
                scatter(work.site, first, found[1])
                scatter(work.site_precision, first, found[2])
            else:
                fit_user(work, turns, fits)
                for index in range(len(outputs)):
                    scatter(outputs[index], first, found[index])
        return digest

    return run


run = _build(source_digest(), LANES)
