"""Tune the baselines' constants on validation frames, one constant at a time."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

from unrolled import Scenario, UnrolledDetector
from unrolled.baselines.lmmse import Lmmse, RealLmmse
from unrolled.evaluation.methods import as_method
from unrolled.evaluation.monte_carlo import Budget, run_point

# The paper's link, with more frames where errors are rare.
POINTS = [
    (Scenario(snr_db=3), 2048),
    (Scenario(snr_db=6), 2048),
    (Scenario(snr_db=9), 16384),
    (Scenario(snr_db=3, activity="full"), 2048),
    (Scenario(snr_db=6, activity="full"), 2048),
]
# a and b trade off along a ridge, so they move together.
SBL_GRID = {
    "prior": list(product([1.0, 0.9, 1.1, 1.25], [1e-4, 1e-2, 0.05])),
    "layers": [30, 10, 15, 20, 50],
}


def sparse_bayes(prior: tuple[float, float], layers: int, beta: float = 0.0) -> UnrolledDetector:
    return UnrolledDetector(layers, slab="sbl", sbl_prior=(*prior, beta))


def tune(name: str, build: Callable[..., Any], grid: dict[str, list[Any]]) -> None:
    """Minimise the geometric mean of the SERs, from each constant's first value, until nothing changes.

    No step may make any point more than 1% worse: a baseline must be fair along the whole curve.
    """

    @cache
    def errors(settings: tuple[tuple[str, Any], ...]) -> list[int]:
        detector = build(**dict(settings))
        return [
            run_point({name: as_method(detector, link, 10**6)}, link, Budget(None, frames), 0, "validation")[
                name
            ].errors
            for link, frames in POINTS
        ]

    best, before = {key: values[0] for key, values in grid.items()}, None
    print(name, "starts at", best, "with errors", errors(tuple(best.items())), flush=True)
    while best != before:
        before = best
        for key, values in grid.items():
            now = errors(tuple(best.items()))
            trials = [({**best, key: value}, errors(tuple({**best, key: value}.items()))) for value in values]
            fair = [
                trial for trial in trials if all(a <= 1.01 * b for a, b in zip(trial[1], now, strict=True))
            ]
            best = min(fair, key=lambda trial: math.prod(trial[1]))[0]
    print(name, "ends at", best, "with errors", errors(tuple(best.items())), flush=True)


if __name__ == "__main__":
    tune("sbl", sparse_bayes, SBL_GRID)
    tune("pcsbl", sparse_bayes, {**SBL_GRID, "beta": [1.0, 0.1, 0.25, 0.5, 2.0]})
    tune("lmmse", Lmmse, {"prior_variance": [0.3, 0.45, 0.6, 0.8, 1.0, 1.5]})
    tune("lmmse-real", partial(RealLmmse, "bpsk"), {"prior_variance": [0.3, 0.2, 0.45, 0.6, 1.0]})
