"""Each tutorial runs at a tiny size, and draws its figures."""

import runpy

import matplotlib.pyplot as plt
import pytest
import torch

from tests.helpers import ROOT


@pytest.fixture
def tutorial(tmp_path, monkeypatch):
    """Runs one by its number, and returns its variables."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TUTORIAL_SCALE", "0.002")
    monkeypatch.setattr(plt, "show", lambda: None)
    plt.switch_backend("agg")
    plt.close("all")

    def run(number, figures):
        (path,) = ROOT.glob(f"tutorials/{number}_*.py")
        variables = runpy.run_path(str(path))
        assert len(plt.get_fignums()) == figures
        return variables

    yield run
    plt.close("all")


@pytest.mark.slow
def test_the_layer_written_out_is_the_librarys(tutorial):
    found = tutorial(1, figures=7)
    torch.testing.assert_close(found["b_hat"], found["layers"][0].mean, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_the_graph_stage_starts_as_ep_and_learns(tutorial):
    found = tutorial(2, figures=4)
    shipped, untrained = ([point.ser.errors for point in curve] for curve in found["start"].curves().values())
    assert shipped == untrained and found["best"].layers[0].linear.read.weight.any()


@pytest.mark.slow
def test_activity_from_pilots(tutorial):
    found = tutorial(3, figures=4)
    assert found["found"].activity[0, found["active"]].mean() > 0.5


@pytest.mark.slow
def test_packets_get_through(tutorial):
    assert tutorial(4, figures=3)["delivered"].float().mean() > 0.5


@pytest.mark.slow
def test_a_recording_is_measured_on_its_test_frames(tutorial):
    assert [point.frames for point in tutorial(5, figures=4)["results"].points] == [4] * 3
