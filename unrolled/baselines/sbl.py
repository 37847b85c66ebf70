"""GAMP-SBL and GAMP-PCSBL: the detector's own GAMP stage with a sparse-Bayes slab and no chain.

`scripts/benchmark baselines` chose the constants on validation frames.
"""

from unrolled.detector.stack import UnrolledDetector
from unrolled.link.transmit.constellation import ConstellationLike


def sbl(constellation: ConstellationLike = "bpsk") -> UnrolledDetector:
    return UnrolledDetector(50, slab="sbl", sbl_prior=(1.0, 1e-4, 0.0), constellation=constellation)


def pcsbl(constellation: ConstellationLike = "bpsk") -> UnrolledDetector:
    return UnrolledDetector(50, slab="sbl", sbl_prior=(1.0, 1e-4, 1.0), constellation=constellation)
