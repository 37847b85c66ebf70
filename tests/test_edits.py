"""An edit of the library reaches every result. The modules, called directly, say what that must be."""

import json
import shutil
import sys

import pytest
import torch

import unrolled
from tests.helpers import ROOT, run_process
from unrolled import FadingScenario, Scenario, accelerate
from unrolled.common import edits
from unrolled.detector import assembly
from unrolled.detector.chains import markov
from unrolled.detector.config import DetectorConfig
from unrolled.detector.linear import noise
from unrolled.detector.slabs.joint import JointSlab
from unrolled.kernels import accelerate as kernels
from unrolled.parts import GaussianSlab, SparseBayesSlab

pytestmark = pytest.mark.usefixtures("no_gradients")
QUIET = {"target_errors": None, "progress": False}


def errors(detector, frames):
    return int((detector(*frames[:3]).symbols != frames.symbols).sum())


def test_the_code_is_that_which_was_tested():
    assert not edits.edited_files(), "run scripts/pin"
    assert json.loads(edits.TESTED.read_text()).keys() == edits._sources.keys(), "run scripts/pin"


PROGRAM = """
import json, sys, warnings, torch, unrolled
import unrolled.kernels.accelerate
sys.modules["unrolled.kernels.accelerate"].WORTH_COMPILING = 0
torch.set_grad_enabled(False)
link, found = unrolled.Scenario(), {}
frames, study = link.draw(2048), dict(max_frames=2048, target_errors=None, progress=False)
found["modules"] = int((unrolled.load("paper")(*frames[:3]).symbols != frames.symbols).sum())
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    found["study"] = unrolled.evaluate("paper", link, "snr_db", [6, 7], **study).points[0].ser.errors
found["said"] = [str(warning.message) for warning in said]
try:
    unrolled.evaluate("paper", link, output="study", **study)
except ValueError as refusal:
    found["refusal"] = str(refusal)
print(json.dumps(found))
"""


@pytest.mark.slow
def test_an_edited_file_runs_and_is_not_resumed(tmp_path):
    before = unrolled.evaluate("paper", max_frames=2048, output=tmp_path / "study", **QUIET)
    for folder in ("unrolled", "checkpoints"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    with open(tmp_path / "unrolled/detector/linear/gamp.py", "a") as file:
        file.write("\nGamp.DEFAULT_STEPS = (0.1, 0.1, 0.1)\n")
    with open(tmp_path / "unrolled/detector/layer.py", "a") as file:
        file.write('\n# A comment.\n"""And a docstring."""\n')
    found = json.loads(run_process([sys.executable, "-c", PROGRAM], cwd=tmp_path).stdout)
    assert found["study"] == found["modules"] > 2 * before.points[0].ser.errors
    assert len(found["said"]) == 1 and "edited unrolled/detector/linear/gamp.py. " in found["said"][0]
    assert "has been edited" in found["refusal"]


def test_only_code_counts_as_an_edit():
    hashes = [
        edits._hash_of_code(source)
        for source in (
            "def f(x):\n    return x + 1",
            'def f(x):\n  "Doc."\n  return (x+1)  # why',
            "def f(x):\n    return x - 1",
        )
    ]
    assert hashes[0] == hashes[1] != hashes[2]


def without_memory(evidence, weights, sweep=markov.sweep):
    """Even odds, in the units that `sweep` counts in."""
    down, up = sweep(evidence, weights)
    return torch.ones_like(down), torch.ones_like(up) / weights.unit


PATCHES = {
    "a function": ("paper", markov, "sweep", without_memory),
    "a function's code": (
        "ep-bpsk",
        markov.psi,
        "__code__",
        (lambda x: 0 * x).__code__,
    ),
    "a class's constant": ("sbl", SparseBayesSlab, "FIRST_PRECISION", 2000.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("patch", PATCHES)
def test_an_edit_in_memory_runs_and_is_not_resumed(patch, monkeypatch, tmp_path):
    (name, *change), frames = PATCHES[patch], Scenario().draw(2048)
    frames = frames._make(values[:64] for values in frames)
    study, made_before = {"max_frames": 64, **QUIET}, accelerate(unrolled.load(name))
    before = unrolled.evaluate(name, output=tmp_path / "before", **study).points[0].ser.errors
    with monkeypatch.context() as edit, pytest.warns(UserWarning, match="you have edited"):
        edit.setattr(*change)
        wanted, fast = errors(unrolled.load(name), frames), accelerate(unrolled.load(name))
        assert errors(fast, frames) == wanted != before and "was edited" in fast.why_not_fused
        assert unrolled.evaluate(made_before, **study).points[0].ser.errors == wanted
        with pytest.raises(ValueError, match="has been edited"):
            unrolled.evaluate(name, output=tmp_path / "before", **study)
        for values in ([6], [6, 9]):
            after = unrolled.evaluate(name, values=values, output=tmp_path / "after", **study)
        assert len(after.points) == 2
    with pytest.raises(ValueError, match="has been edited"):
        unrolled.evaluate(name, output=tmp_path / "after", **study)
    assert unrolled.evaluate(name, output=tmp_path / "before", **study).points[0].ser.errors == before


def test_an_edit_leaves_the_kernels_to_detectors_that_do_not_run_it(monkeypatch):
    monkeypatch.setattr(JointSlab, "REFINEMENTS", 1)
    assert accelerate(unrolled.load("paper")).fused
    frames = FadingScenario(8, 6, 4, "qpsk", "full", p_active=0.4, payload="data").draw(4)
    with pytest.warns(UserWarning, match="JointSlab.REFINEMENTS"):
        fast = accelerate(receiver := unrolled.load("joint-qpsk", layers=2))
    assert torch.equal(fast(*frames[:4]).mean, receiver(*frames[:4]).mean)


def test_an_edit_counts_in_a_file_that_is_imported_as_a_whole(monkeypatch):
    monkeypatch.setattr(noise, "Tensor", None)
    assert "noise.Tensor" in edits.edits_in(unrolled.load("ep-bpsk"))


def test_the_kernels_step_aside_from_a_setting_that_they_do_not_know(monkeypatch):
    record = DetectorConfig.record
    monkeypatch.setattr(kernels, "departure_from_built_in", lambda _: None)
    monkeypatch.setattr(DetectorConfig, "record", lambda self: record(self) | {"momentum": 0.5})
    assert (
        kernels.why_no_kernels(unrolled.UnrolledDetector(2)) == "the kernels do not know the setting momentum"
    )


def test_a_part_of_ones_own_under_our_name_gets_no_kernel(monkeypatch):
    class Shy(GaussianSlab):
        def fit(self, message, beliefs):
            fit = super().fit(message, beliefs)
            return fit._replace(evidence=fit.evidence - 4)

    monkeypatch.setitem(assembly.NAMED["slab"], "gaussian", Shy)
    detector, frames = unrolled.load("paper"), Scenario().draw(64)
    assert errors(accelerate(detector), frames) == errors(detector, frames)


@pytest.mark.parametrize("on_its_class", [False, True])
@pytest.mark.filterwarnings("ignore:you have edited")
def test_a_changed_constant_survives_copies_and_checkpoints(on_its_class, monkeypatch, tmp_path):
    detector, frames = unrolled.load("sbl", layers=3), Scenario().draw(64)
    before = errors(detector, frames)
    with monkeypatch.context() as edit:
        edit.setattr(SparseBayesSlab if on_its_class else detector.layers[0].slab, "FIRST_PRECISION", 2000.5)
        wanted = errors(detector, frames)
        assert (
            errors(accelerate(detector), frames) == errors(detector.at_depth(3), frames) == wanted != before
        )
        unrolled.save(detector, tmp_path / "changed.pt")
    assert errors(unrolled.load(tmp_path / "changed.pt"), frames) == wanted


def test_a_flag_of_a_class_counts_as_a_constant():
    receiver = unrolled.load("joint-qpsk")
    receiver.slab.estimates_channel_prior = True
    assert "estimates_channel_prior is True, not False" in accelerate(receiver).why_not_fused
    with pytest.raises(ValueError, match="changed after it was built"):
        receiver.altered(constellation="bpsk")
