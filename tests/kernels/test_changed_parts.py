"""A changed setting, part or constant reaches every result, copy and checkpoint."""

import pytest

import unrolled
from unrolled import Scenario, accelerate
from unrolled.detector import assembly
from unrolled.detector.assembly import DetectorConfig
from unrolled.kernels import accelerate as kernels
from unrolled.parts import GaussianSlab, SparseBayesSlab

pytestmark = pytest.mark.usefixtures("no_gradients")


def errors(detector, frames):
    return int((detector(*frames[:3]).symbols != frames.symbols).sum())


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
