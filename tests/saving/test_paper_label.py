"""An edited paper is not called the paper."""

import csv
import json

import numpy as np
import pytest

import unrolled
from tests.detector import reference
from tests.helpers import INPUTS, TINY
from unrolled.detector.linear import gamp
from unrolled.evaluation.curves import curves_of
from unrolled.link.transmit.constellation import Constellation
from unrolled.saving import paper

pytestmark = pytest.mark.filterwarnings("ignore:.*you have edited")


def test_the_stored_vector_is_that_of_the_reference_in_numpy():
    """Above 20 dB the reference's plain probabilities underflow."""
    for y, h, noise_var, stored in zip(*paper.vector_frames(), paper.VECTOR[:-2], strict=False):
        *_, last = reference.iterations(y, h, noise_var, 10)
        last["symbols"] = np.clip(last["mean"].real.round(), -1, 1)
        sums = [paper.weighted_sums(last[name][None])[0] for name in paper.FIELDS]
        assert sums == pytest.approx(stored[2:], abs=1e-6)
    assert not paper.paper_is_edited()


def floored(precision, variance_of=gamp.variance_of):
    return variance_of(precision).clamp_min(1e-4)


def shy(constellation, values, nearest=Constellation.nearest):
    return nearest(constellation, 0.97 * values)


@pytest.mark.parametrize("edit", [(gamp, "variance_of", floored), (Constellation, "nearest", shy)])
def test_a_small_edit_is_seen(edit, monkeypatch):
    monkeypatch.setattr(*edit)
    assert paper.paper_is_edited()


@pytest.fixture
def edited(monkeypatch):
    monkeypatch.setattr(gamp, "limited", lambda q: 0.8 * q)


def labels_in(path):
    with open(path, encoding="utf-8") as file:
        return {row["detector"] for row in csv.DictReader(file)}


def test_a_study_marks_it_in_its_table_file_and_legend(edited, tmp_path, capsys):
    detectors = {"paper": "paper", "short": unrolled.load("paper", layers=3), "sbl": "sbl"}
    results = unrolled.evaluate(detectors, max_frames=8, output=tmp_path, progress=False)
    results.print("paper")
    assert "over that of paper (edited)" in capsys.readouterr().out
    assert labels_in(tmp_path / "results.csv") == {"paper (edited)", "short (edited)", "sbl"}
    assert curves_of(unrolled.Results.read(tmp_path))[0].name == "GAMP-BG-MC (edited)"


def test_the_other_commands_mark_it(edited, command, tmp_path):
    assert (
        "paper (edited)"
        in command("detect", INPUTS / "numpy.npz", "--detector", "paper", "-o", "out.npz").out
    )
    assert "exactly as published" not in command("list").out
    command("complexity", "detectors=paper", "frames=2", "accelerated=false", "output=cost")
    assert labels_in(tmp_path / "cost/complexity.csv") == {"paper (edited)"}


@pytest.mark.slow
def test_training_and_its_sweep_mark_it(edited, command, tmp_path):
    shown = command("train", "--multirun", *TINY, "seed=0,1", "output=sweep").out
    assert "analytic (edited): your edit of the paper's detector" in shown and "analytic:" not in shown
    stored = json.loads((tmp_path / "sweep/0/comparison.json").read_text())
    assert stored["edited"] == ["analytic"] and stored["points"][0]["analytic"]["errors"]
    assert labels_in(tmp_path / "sweep/summary.csv") == {"analytic (edited)", "untrained", "trained"}
    assert (tmp_path / "sweep/0/tensorboard/analytic (edited)").is_dir()
