"""The joint slab's work on each user. A lane holds one user of one frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unrolled.kernels.constants import MANY_BLOCKS, SHORT_BLOCK, STEP
from unrolled.kernels.loading import cached_jit, source_digest
from unrolled.kernels.receiver import channel_belief as belief
from unrolled.kernels.receiver.channel_belief import OWN, PRECISION, Work, zero
from unrolled.kernels.simd.complex_lanes import conj, get, put, squared
from unrolled.kernels.simd.functions import log
from unrolled.kernels.simd.lanes import LANES, Lanes, inlined, kernel
from unrolled.kernels.simd.matrix import LaneMatrix, copy, fill, gather, scatter, spread


class Ambiguity(NamedTuple):
    rotations: LaneMatrix  # complex [rotations, 1]
    places: LaneMatrix  # [rotations, Q]: the point that each is rotated back to
    logits: LaneMatrix  # [rotations, 2]: and their softmax
    scores: LaneMatrix  # [Q, 2]
    from_pilots: LaneMatrix  # their information on g
    of_pilots: LaneMatrix  # its share of g's mean
    of_data: LaneMatrix


class Fits(NamedTuple):
    """As `UserFits`."""

    evidence: LaneMatrix
    mean: LaneMatrix
    variance: LaneMatrix
    channel_variance: LaneMatrix
    symbols: LaneMatrix
    observed: LaneMatrix


@kernel
def find_sites(work: Work, from_pilots: LaneMatrix, refinements: int) -> None:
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
    longest = slots if work.g.columns == 1 else max(SHORT_BLOCK, slots // MANY_BLOCKS)
    while first < slots:
        belief.update_sites(work, first, last, 1.0)
        belief.absorb(work, first, last)
        first, last = last, min(2 * last - pilots, last + longest, slots)
    for _ in range(refinements):
        belief.update_sites(work, pilots, slots, STEP)
        belief.renew(work, slots)


@inlined
def _of_data_slot(work: Work, ambiguity: Ambiguity, fits: Fits, slot: int) -> Lanes:
    """Its moments, and what a decoder says of the rotations. Returns the scale of its site."""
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
    for rotation in range(ambiguity.logits.rows if work.prior.rows else 0):
        for place in range(work.scores.rows):
            likelihood = work.scores[place, 0] - work.prior[place, slot - work.pilots]
            ambiguity.scores[place, 0] = (
                likelihood + work.prior[int(ambiguity.places[rotation, place, 0]), slot - work.pilots]
            )
        ambiguity.logits[rotation, 0] += belief.normalise(ambiguity.scores)
    return scale


@kernel
def _of_pilot_slots(work: Work, ambiguity: Ambiguity, fits: Fits) -> None:
    modes, match, mean_rotation, scatter = work.modes, zero(work), zero(work), spread(work.q, 0.0)
    belief.times_covariance(work, ambiguity.from_pilots, ambiguity.of_pilots)
    for mode in range(modes):
        for antenna in range(work.antennas):
            for rank in range(work.g.columns):
                of_data = get(work.g, antenna, rank, mode, modes) - get(
                    ambiguity.of_pilots, antenna, rank, mode, modes
                )
                put(of_data, ambiguity.of_data, antenna, rank, mode, modes)
                match += conj(get(ambiguity.from_pilots, antenna, rank, mode, modes)) * of_data
    for rotation in range(ambiguity.logits.rows):
        ambiguity.logits[rotation, 0] += 2.0 * (get(ambiguity.rotations, rotation, 0) * match).real
    belief.normalise(ambiguity.logits)
    for rotation in range(ambiguity.logits.rows):
        mean_rotation += get(ambiguity.rotations, rotation, 0) * ambiguity.logits[rotation, 1]
    for rotation in range(ambiguity.logits.rows):
        scatter += (
            squared(get(ambiguity.rotations, rotation, 0) - mean_rotation) * ambiguity.logits[rotation, 1]
        )
    for slot in range(work.pilots):
        for mode in range(modes):
            energy = spread(work.q, 0.0)
            for antenna in range(work.antennas):
                rotated = belief.in_slot(work, ambiguity.of_data, antenna, mode, slot)
                mean = (
                    belief.in_slot(work, ambiguity.of_pilots, antenna, mode, slot) + mean_rotation * rotated
                )
                put(mean, fits.mean, antenna, slot, mode, modes)
                energy += squared(rotated)
            fits.variance[mode, slot] = fits.channel_variance[mode, slot] + scatter * energy / work.antennas


@kernel
def fit_user(work: Work, ambiguity: Ambiguity, fits: Fits) -> None:
    modes, ranks, slots = work.modes, work.g.columns, work.q.columns
    evidence = (log(work.floor[0, 0]) * (modes * ranks) - belief.solve(work)) * work.antennas
    for mode in range(modes):
        for slot in range(slots):
            fits.channel_variance[mode, slot] = belief.variance_in_slot(work, mode, slot)
        for rank in range(ranks):
            energy, row = spread(work.q, 0.0), rank * modes + mode
            for antenna in range(work.antennas):
                information = get(work.information, antenna, rank, mode, modes)
                evidence += (conj(information) * get(work.g, antenna, rank, mode, modes)).real
                energy += squared(information)
            fits.observed[row, 0] = energy
            fits.observed[ranks * modes + row, 0] = get(work.precision, rank, rank, mode, modes).real
    fill(ambiguity.logits, 0.0)
    for slot in range(work.pilots, slots):
        evidence += _of_data_slot(work, ambiguity, fits, slot)
    fits.evidence[0, 0] = evidence
    _of_pilot_slots(work, ambiguity, fits)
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
        work: Work,
        ambiguity: Ambiguity,
        fits: Fits,
        given: Arrays,
        found: Arrays,
        refinements: int,
        sites_only: bool,
    ) -> int:
        """Each array is [rows, K or 1, columns, F or 1]. `found` takes the `Fits`, or else the sites."""
        inputs = work.q, work.v, work.time, work.prior, work.floor
        outputs = fits.evidence, fits.mean, fits.variance, fits.channel_variance, fits.symbols, fits.observed
        _, users, _, frames = given[0].shape
        for first in range(0, users * frames, lanes):
            for index in range(len(inputs)):
                gather(given[index], users, frames, first, inputs[index])
            find_sites(work, ambiguity.from_pilots, refinements)
            if sites_only:
                scatter(work.site, first, found[1])
                scatter(work.site_precision, first, found[2])
            else:
                fit_user(work, ambiguity, fits)
                for index in range(len(outputs)):
                    scatter(outputs[index], first, found[index])
        return digest

    return run


run = _build(source_digest(), LANES)
