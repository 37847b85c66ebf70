"""An edit of the library reaches every result. The modules, called directly, say what that must be."""

import json
import shutil
import sys
import warnings

import pytest
import torch

import unrolled
from tests.helpers import ROOT, run_process
from unrolled import FadingScenario, Scenario, accelerate
from unrolled.common.rounding import real_differences
from unrolled.detector.chains import markov
from unrolled.detector.linear import gamp
from unrolled.evaluation.monte_carlo import batches
from unrolled.kernels.loading import source_digest
from unrolled.link.transmit.constellation import Constellation
from unrolled.receiver.slabs import joint

pytestmark = pytest.mark.usefixtures("no_gradients")
QUIET = {"target_errors": None, "progress": False}


def errors(detector, frames):
    return int((detector(*frames[:3], **frames.side_information).symbols != frames.symbols).sum())


@pytest.fixture
def fuse_everything(monkeypatch):
    monkeypatch.setattr(sys.modules[accelerate.__module__], "WORTH_COMPILING", 0)


def test_only_a_difference_beyond_the_scatter_of_nudges_is_real():
    x = torch.tensor([[0.3], [0.7], [1.0]])

    def first(nudge):
        return {"smooth": nudge(x), "chaotic": (1e7 * nudge(x)).sin(), "step": (nudge(x) >= 1).float()}

    def second(nudge):
        shifted = nudge(x) + torch.tensor([[0], [0.01], [1e-5]])
        return {"smooth": shifted, "chaotic": (1e7 * nudge(x)).cos(), "step": (nudge(x) > 1).float()}

    found = real_differences(first, second, lambda *_: torch.tensor(1e-3))
    assert {name: rows.tolist() for name, rows in found.items()} == {"smooth": [False, True, False]}


def without_memory(evidence, weights, sweep=markov.sweep):
    """Even odds, in the units that `sweep` counts in."""
    down, up = sweep(evidence, weights)
    return torch.ones_like(down), torch.ones_like(up) / weights.unit


def timid(constellation, values, nearest=Constellation.nearest):
    return nearest(constellation, 0.7 * values)


PATCHES = {
    "a function": ("paper", markov, "sweep", without_memory),
    "a function's code": ("ep-bpsk", markov.psi, "__code__", (lambda x: 0 * x).__code__),
    "a class's constant": ("sbl", unrolled.parts.SparseBayesSlab, "FIRST_PRECISION", 2000.0),
    "the decision rule": ("paper", Constellation, "nearest", timid),
}


@pytest.mark.slow
@pytest.mark.parametrize("patch", PATCHES)
def test_an_edit_in_memory_costs_the_kernels_while_it_lasts(patch, monkeypatch, fuse_everything):
    (name, *change), frames = PATCHES[patch], next(batches(Scenario(), 64, 0, "test"))
    made_before = accelerate(unrolled.load(name))
    before = errors(made_before, frames)
    with monkeypatch.context() as edit:
        edit.setattr(*change)
        wanted = errors(unrolled.load(name), frames)
        with pytest.warns(UserWarning, match="you have edited"):
            assert errors(fast := accelerate(unrolled.load(name)), frames) == wanted != before
        assert fast.why_not_fused
        with pytest.warns(UserWarning, match="you have edited") as said:
            both = {"by name": name, "made before": made_before}
            points = unrolled.evaluate(both, values=[6, 9], max_frames=64, **QUIET).points
        assert [point.ser.errors for point in points[:2]] == [wanted, wanted] and len(said) == 1
    assert errors(made_before, frames) == before and made_before.why_not_fused is None


@pytest.mark.slow
def test_a_study_finds_an_edit_that_acts_on_its_worst_frame_alone(monkeypatch, fuse_everything):
    """The detector is sure of that frame, so only the truth can point to it."""
    drawn = Scenario(snr_db=12).draw(200)
    y = drawn.y.clone()
    y[150] = 3 * drawn.h[150] @ torch.ones(20, 6, dtype=y.dtype)
    link = unrolled.FrameSet(y=y, h=drawn.h, symbols=drawn.symbols, noise_var=drawn.noise_var)
    monkeypatch.setattr("unrolled.kernels.accelerate.telling_frames", lambda _, count: torch.arange(count))
    before = unrolled.evaluate("paper-trained", link, **QUIET).points[0].ser.errors

    def silencing(q):
        return q * (q.abs().mean(dim=(0, 1, 2)) < 1)

    monkeypatch.setattr(gamp, "limited", silencing)
    wanted = errors(unrolled.load("paper-trained"), drawn._replace(y=y))
    with pytest.warns(UserWarning, match="on 1 of 16 frames"):
        assert unrolled.evaluate("paper-trained", link, **QUIET).points[0].ser.errors == wanted != before


@pytest.mark.slow
def test_an_edit_leaves_the_kernels_to_detectors_that_do_not_run_it(monkeypatch):
    frames = FadingScenario(8, 6, 4, "qpsk", "full", p_active=0.4, snr_db=-3, payload="data").draw(4)
    receiver, digest = unrolled.load("joint-qpsk", layers=10), source_digest()
    before = accelerate(receiver)(*frames[:4]).mean
    monkeypatch.setattr(joint, "STEP", 0.0)
    with pytest.warns(UserWarning, match="you have edited"):
        found = accelerate(receiver)(*frames[:4]).mean
    assert torch.equal(found, receiver(*frames[:4]).mean) and not torch.allclose(found, before, atol=1e-2)
    (paper := accelerate(unrolled.load("paper")))(*Scenario().draw(4)[:3])
    assert paper.why_not_fused is None and source_digest() == digest


HARD = {
    "diverging": ("paper", Scenario(channel="correlated", correlation=0.99, snr_db=30)),
    "sure of every bit": ("list-qpsk", Scenario(modulation="qpsk", power_spread_db=40, snr_db=9)),
    "overloaded": ("ep-bpsk", Scenario(40, 6, snr_db=60)),
    "at the load limit": ("joint-qpsk", FadingScenario(60, 12, 8, "qpsk", "fixed", 0.65, payload="data")),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_rounding_costs_no_detector_its_kernels(case, fuse_everything):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*you have edited")
        assert unrolled.evaluate(*HARD[case], max_frames=16, **QUIET).points[0].ser.errors > 100


PROGRAM = """
import json, sys, warnings, torch, unrolled
import unrolled.kernels.accelerate
sys.modules["unrolled.kernels.accelerate"].WORTH_COMPILING = 0
torch.set_grad_enabled(False)
frames, found = unrolled.Scenario().draw(2048), {}
study = dict(max_frames=2048, target_errors=None, progress=False)
found["modules"] = int((unrolled.load("paper")(*frames[:3]).symbols != frames.symbols).sum())
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    found["study"] = unrolled.evaluate("paper", values=[6, 7], **study).points[0].ser.errors
found["said"] = [str(warning.message) for warning in said]
print(json.dumps(found))
"""


@pytest.mark.slow
def test_an_edit_of_a_file_reaches_a_study_without_compiling_again(tmp_path):
    before = unrolled.evaluate({"paper": accelerate(unrolled.load("paper"))}, max_frames=2048, **QUIET)
    for folder in ("unrolled", "checkpoints"):
        shutil.copytree(ROOT / folder, tmp_path / folder)  # with Numba's cache
    stack = tmp_path / "unrolled/detector/stack.py"
    stack.write_text(
        stack.read_text("utf-8").replace("self.inputs(y, h,", "self.inputs(0.6 * y, h,"), "utf-8"
    )
    done = run_process([sys.executable, "-c", PROGRAM], cwd=tmp_path)
    found = json.loads(done.stdout)
    assert found["study"] == found["modules"] > 2 * before.points[0].ser.errors
    assert len(found["said"]) == 1 and "you have edited" in found["said"][0]
