"""Sweeps, launchers and DDP, each run for real."""

import csv
import re
import shutil
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import FIXTURES, TINY, UNROLLED, run_process
from unrolled.training.sweep import summarise


def summary(folder):
    with (folder / "summary.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("name", "runs"), [("depth", 4), ("ablation", 6), ("snr", 4), ("activity", 4)])
def test_a_ready_sweep_ends_in_one_table(command, tmp_path, name, runs):
    settings = [setting for setting in TINY if name != "depth" or "layers" not in setting]
    printed = command("train", f"sweep={name}", *settings, "optimizer.steps=2", "output=sweep").out
    assert printed.count("Choose by the validation column") == 1
    assert len({row["settings"] for row in summary(tmp_path / "sweep")}) == runs
    assert len(list(tmp_path.glob("sweep/*/tensorboard/trained"))) == runs


def test_optuna_picks_the_lowest_validation_ser(command, tmp_path):
    command("train", "sweep=optuna", "hydra.sweeper.n_trials=3", *TINY, "output=sweep")
    best = min(float(row["validation_ser"]) for row in summary(tmp_path / "sweep"))
    assert f"best_value: {best}" in (tmp_path / "sweep/optimization_results.yaml").read_text()


@pytest.mark.parametrize("launcher", ["joblib", "submitit-local"])
def test_a_launcher_runs_a_sweep(tmp_path, launcher):
    run_process(
        [*UNROLLED, "train", "-m", f"launcher={launcher}", *TINY, "seed=0,1", "output=sweep"], cwd=tmp_path
    )
    assert {row["seed"] for row in summary(tmp_path / "sweep")} == {"0", "1"}


def test_ddp_ranks_draw_different_frames_and_end_with_the_same_weights(tmp_path):
    done = run_process(
        [sys.executable, Path(__file__).with_name("ddp_probe.py"), "train", "-m", "trainer=ddp", *TINY],
        cwd=tmp_path,
    )
    first, second = (torch.load(tmp_path / f"rank{rank}.pt", weights_only=True) for rank in (0, 1))
    assert len({*first["seen"], *second["seen"]}) == 12
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert all(value.any() for name, value in first["weights"].items())
    assert done.stdout.count("trained/analytic") == len(list(tmp_path.glob("runs/train/*"))) == 1
    assert len(set(re.findall("output=.*", done.stdout))) == 1


def test_a_version_1_comparison_gives_its_summary(tmp_path):
    shutil.copytree(FIXTURES / "formats/run-v1", tmp_path / "0")
    summarise(tmp_path)
    assert (tmp_path / "summary.csv").read_text() == (FIXTURES / "formats/summary-v1.csv").read_text()
