"""EP's proposal for a receiver's sites, in one pass. A lane holds one site.

Each array is [parts or 1, sites], whichever user, slot and frame a site belongs to.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unrolled.detector.linear.ep import MAX_MEAN_SHARE, MAX_SITE_VARIANCE, MIN_SHARE
from unrolled.kernels.functions import clamp, exp, minimum
from unrolled.kernels.grid import Grid, spread
from unrolled.kernels.lanes import LANES, inlined, kernel, lanes_at, put_lanes
from unrolled.kernels.learned import correction, put_features, step_of, take_logs
from unrolled.kernels.loading import cached_jit, source_digest

BLOCK = 24  # times the lanes: the sites that pass the correction together


class Work(NamedTuple):
    """What `learned.correction` needs."""

    hidden_weight: Grid
    hidden_bias: Grid
    output_weight: Grid
    features: Grid
    hidden: Grid
    adjustments: Grid


class Given(NamedTuple):
    q: np.ndarray
    v_q: np.ndarray
    input_mean: np.ndarray
    input_variance: np.ndarray
    mean: np.ndarray  # the posterior's, as are the next two
    variance: np.ndarray
    activity: np.ndarray


@inlined
def _place(first: int, column: int, sites: int) -> int:
    """Lanes that would overhang the end repeat the last sites."""
    return min(first + column * LANES, sites - LANES)


@kernel
def _find_features(given: Given, first: int, features: Grid) -> None:
    q, v_q, input_mean, input_variance, mean, variance, activity = given
    parts, sites = q.shape
    for column in range(features.columns):
        place, gap, change = _place(first, column, sites), spread(features, 0.0), spread(features, 0.0)
        for part in range(parts):
            from_q = lanes_at(mean, (part, place)) - lanes_at(q, (part, place))
            from_site = lanes_at(mean, (part, place)) - lanes_at(input_mean, (part, place))
            gap, change = gap + from_q * from_q, change + from_site * from_site
        at = 0, place
        variances = lanes_at(variance, at), lanes_at(v_q, at), lanes_at(input_variance, at)
        put_features(features, column, variances, gap / parts, change / parts, lanes_at(activity, at))
    take_logs(features)


@kernel
def _propose(
    given: Given, first: int, factors: Grid, learned: np.ndarray, means: np.ndarray, rest: np.ndarray
) -> None:
    q, mean, (parts, sites) = given.q, given.mean, given.q.shape
    for column in range(factors.columns):
        place = _place(first, column, sites)
        put_lanes(rest, (1, place), step_of(factors[0, column] + learned[0]))
        put_lanes(rest, (2, place), step_of(factors[1, column] + learned[1]))
        put_lanes(rest, (3, place), exp(factors[3, column]) * learned[2])
    for column in range(factors.columns):
        place = _place(first, column, sites)
        v_q = lanes_at(given.v_q, (0, place))
        bounded = clamp(lanes_at(given.variance, (0, place)) / v_q, MIN_SHARE, MAX_MEAN_SHARE)
        variance = minimum(bounded / (1.0 - bounded) * exp(factors[2, column]) * v_q, MAX_SITE_VARIANCE)
        put_lanes(rest, (0, place), variance)
        for part in range(parts):
            own = lanes_at(mean, (part, place))
            put_lanes(means, (part, place), own + variance / v_q * (own - lanes_at(q, (part, place))))


def _build(digest: int, lanes: int) -> Callable[..., int]:
    @cached_jit
    def run(work: Work, given: Given, learned: np.ndarray, means: np.ndarray, rest: np.ndarray) -> int:
        """`learned` is both damping logits and the calibration. `rest` takes a `Proposal`'s other fields."""
        for first in range(0, means.shape[1], BLOCK * lanes):
            if work.hidden.rows:
                _find_features(given, first, work.features)
                correction(work, work)
            _propose(given, first, work.adjustments, learned, means, rest)
        return digest

    return run


run = _build(source_digest(), LANES)
