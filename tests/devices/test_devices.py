"""A missing device, memory that runs out, and the cases that need a second device."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import unrolled
from tests.helpers import INPUTS, ROOT
from unrolled import FadingScenario, Scenario
from unrolled.common.chunks import frames_that_fit
from unrolled.evaluation.methods import as_method
from unrolled.evaluation.monte_carlo import Budget, OnDevice, run_point

MISSING = "cuda:99"


@pytest.mark.slow
def test_the_cases_on_a_second_device():
    cases = Path(__file__).with_name("on_a_second_device.py")
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", cases], cwd=ROOT, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]


@pytest.mark.parametrize("device", [MISSING, "gpu", "meta", 1.5])
def test_a_missing_device_is_refused_before_any_work(device, tmp_path):
    with pytest.raises(ValueError, match="the device"):
        unrolled.evaluate("paper", device=device, output=tmp_path / "study")
    with pytest.raises(ValueError, match="the device"):
        unrolled.parts.check(unrolled.parts.Gamp(), device=device)
    assert not any(tmp_path.iterdir())


def test_the_commands_refuse_a_missing_device(refusal, tmp_path):
    for words in (
        ["evaluate", f"device={MISSING}", "output=study"],
        ["reproduce", f"device={MISSING}", "output=study"],
        ["detect", INPUTS / "numpy.npz", "-o", "out.npz", "--device", MISSING],
    ):
        assert f"the device '{MISSING}' cannot be used" in refusal(*words)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_batch_that_a_device_has_no_memory_for_runs_in_halves():
    detector, link = unrolled.UnrolledDetector(2), Scenario(6, 8, 3)

    def cramped(most):
        def detect(y, h, noise_var):
            if len(y) > most:
                raise torch.OutOfMemoryError("out of memory")
            return detector(y.cdouble(), h, noise_var)

        return detect

    study = {"max_frames": 100, "target_errors": None, "progress": False}
    whole, halved = unrolled.evaluate({"whole": cramped(100), "halved": cramped(20)}, link, **study).points
    assert halved.ser == whole.ser and whole.ser.errors > 50 and halved.frames == 100
    with pytest.raises(MemoryError, match="than its device has free"):
        unrolled.evaluate(cramped(0), link, **study)


def test_a_device_with_more_memory_gets_more_frames_at_once(monkeypatch):
    link, sizes = FadingScenario(6, 4, 2, antennas=1), {}
    receiver = unrolled.UnrolledReceiver(1)

    def errors(free):
        for module in ("evaluation.monte_carlo", "common.chunks"):
            monkeypatch.setattr(f"unrolled.{module}.free_bytes", lambda device: free)
        method = as_method(lambda y, codes, noise: receiver(y.cdouble(), codes, noise), link, 640)

        def counted(frames):
            sizes.setdefault(free, []).append(len(frames.y))
            return method(frames)

        tally = run_point({"": OnDevice(counted, torch.device("cpu"))}, link, Budget(None, 640), seed=0)[""]
        return tally.rate("ser"), frames_that_fit(1000)

    (small, few), (large, many) = errors(2**20), errors(2**34)
    assert small == large and many > 1000 * few
    assert max(sizes[2**20]) == 32 and max(sizes[2**34]) >= 96 and sum(sizes[2**34]) == 640
