"""Both widths are tested on every machine: LLVM splits or widens vectors to suit the processor."""

import os
import sys

import pytest
from numba.core import config

from tests.helpers import ROOT, run_process
from unrolled.kernels.simd import processor
from unrolled.kernels.simd.lanes import LANES


@pytest.mark.parametrize(
    ("features", "given", "lanes"),
    [
        ("+avx2,+avx512f", "", 16),
        ("+avx2,-avx512f,+avx512fp16", "", 8),
        ("", "", 8),
        ("", "16", 16),
        ("+avx512f", "8", 8),
    ],
)
def test_the_width_follows_the_processor_unless_it_is_set(features, given, lanes, monkeypatch):
    monkeypatch.setattr(config, "CPU_FEATURES", features)
    monkeypatch.setenv("UNROLLED_LANES", given)
    assert processor.lane_count() == lanes


def test_another_width_is_refused(monkeypatch):
    monkeypatch.setenv("UNROLLED_LANES", "12")
    with pytest.raises(ValueError, match="must be 8 or 16, got '12'"):
        processor.lane_count()


@pytest.mark.slow
def test_the_other_width_passes_the_same_tests_from_the_same_cache_folder():
    (other,) = set(processor.WIDTHS) - {LANES}
    chosen = "(held_to_double and 9-1e-07 and not list) or threads or series"
    done = run_process(
        [
            sys.executable,
            "-m",
            "pytest",
            "-p",
            "no:cacheprovider",
            "tests/kernels/test_accelerate.py",
            "-k",
            chosen,
        ],
        cwd=ROOT,
        env={**os.environ, "UNROLLED_LANES": str(other)},
    )
    assert " passed" in done.stdout
