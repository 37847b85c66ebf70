"""Each tutorial runs at a tiny size, and draws its figures."""

import re
import runpy
import shutil

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from sphinx_gallery.notebook import python_to_jupyter_cli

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
def test_they_become_notebooks_and_the_layer_written_out_is_the_librarys(tutorial, tmp_path):
    python_to_jupyter_cli([str(shutil.copy(path, tmp_path)) for path in ROOT.glob("tutorials/*.py")])
    first, *others = (nbformat.read(path, 4) for path in sorted(tmp_path.glob("*.ipynb")))
    for notebook in (first, *others):
        nbformat.validate(notebook)
        prose = [cell.source for cell in notebook.cells if cell.cell_type == "markdown"]
        assert (
            len(others) == 6
            and len(prose) > 3
            and not re.search(r":math:|^\.\. ", "\n".join(prose), re.MULTILINE)
        )
    first.cells.append(
        nbformat.from_dict({**first.cells[1], "source": "float((b_hat - layers[0].mean).abs().max())"})
    )
    nbclient.execute(first, timeout=300)
    outputs = [output.get("data", {}) for cell in first.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output for output in outputs) == 7 and float(outputs[-1]["text/plain"]) < 1e-4


@pytest.mark.slow
def test_the_graph_stage_starts_as_ep_learns_and_resumes(tutorial, capsys, monkeypatch):
    found = tutorial(2, figures=5)
    shipped, untrained = ([point.ser.errors for point in curve] for curve in found["start"].curves().values())
    assert shipped == untrained and found["best"].layers[0].linear.read.weight.any()
    monkeypatch.setattr("unrolled.training.run._conclude", lambda *_: None)  # to save time
    again = tutorial(2, figures=10)
    assert capsys.readouterr().err.count("Resuming from step 2 of 2") == 3
    assert again["results"].points == found["results"].points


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


@pytest.mark.slow
def test_a_few_maps_already_beat_one(tutorial):
    one, mixture, network = (
        sum(point.rates["response_nmse"].estimate for point in curve)
        for curve in tutorial(6, figures=3)["results"].curves().values()
    )
    assert network < mixture < one


@pytest.mark.slow
def test_durations_from_a_log_beat_the_counted_rates(tutorial):
    _, control, durations, _ = (point.ser.errors for point in tutorial(7, figures=3)["results"].points)
    assert durations < control / 2
