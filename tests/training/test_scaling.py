"""Sweeps, launchers and DDP, each run for real."""

import csv
import json
import re
import shutil
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer

from tests.helpers import FIXTURES, TINY, read_events, run_process
from unrolled.training.sweep import summarise


def summary(folder):
    with (folder / "summary.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "runs"), [("depth", 4), ("ablation", 6), ("snr", 4), ("activity", 4), ("chain", 3)]
)
def test_a_ready_sweep_ends_in_one_table(command, tmp_path, name, runs):
    settings = [setting for setting in TINY if name != "depth" or "layers" not in setting]
    printed = command("train", f"sweep={name}", *settings, "optimizer.steps=2", "output=sweep").out
    assert printed.count("Choose by the validation column") == 1
    assert ("validation is on the tested one" in printed) == (name in ("snr", "activity"))
    assert len({row["settings"] for row in summary(tmp_path / "sweep")}) == runs
    assert len(list(tmp_path.glob("sweep/*/tensorboard/trained"))) == runs


@pytest.mark.slow
def test_optuna_picks_the_lowest_validation_ser(command, tmp_path):
    command("train", "sweep=optuna", "hydra.sweeper.n_trials=3", *TINY, "output=sweep")
    best = min(float(row["validation_ser"]) for row in summary(tmp_path / "sweep"))
    assert f"best_value: {best}" in (tmp_path / "sweep/optimization_results.yaml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit-local"])
def test_a_launcher_runs_a_sweep(command, tmp_path, launcher):
    printed = command("train", "-m", f"launcher={launcher}", *TINY, "seed=0,1", f"output={tmp_path}/sweep")
    assert "one after the other" not in printed.err
    baselines = [
        row for row in summary(tmp_path / "sweep") if (row["detector"], row["snr_db"]) == ("analytic", "3")
    ]
    assert [row["seed"] for row in baselines] == ["0", "1"] and baselines[0]["low"] == baselines[1]["low"]


@pytest.mark.slow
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


@pytest.mark.parametrize("marked", [[], ["trained"]])
def test_a_sweep_marks_the_rates_that_rest_on_few_frames(tmp_path, capsys, marked):
    path = shutil.copytree(FIXTURES / "formats/run-v1", tmp_path / "0") / "comparison.json"
    run = json.loads(path.read_text())
    run["points"][0]["few_frames"] = marked
    path.write_text(json.dumps(run))
    summarise(tmp_path)
    (table,) = read_events(tmp_path / "all_runs").Tensors("all_runs/ser_by_snr/text_summary")
    for text in (capsys.readouterr().out, table.tensor_proto.string_val[0].decode()):
        assert text.count("†") == 2 * len(marked)  # the cell and the note


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit-local"])
def test_a_study_split_by_points_has_the_numbers_of_one_process(command, tmp_path, launcher):
    study = "evaluate", "detectors=[paper,lmmse]", "max_frames=64"
    command(study[0], "-m", *study[1:], f"launcher={launcher}", "values=3,0", f"output={tmp_path}/split")
    command(*study, "values=[3,0]", "output=whole")
    split, whole = (
        list(csv.DictReader((tmp_path / name / "results.csv").open())) for name in ("split", "whole")
    )
    for ours, theirs in zip(split, whole, strict=True):
        assert float(ours.pop("errors")) == pytest.approx(float(theirs.pop("errors")), rel=1e-5)
        assert all(ours[key] == theirs[key] for key in ("detector", "value", "metric", "frames"))
    assert (tmp_path / "split/tensorboard/study").is_dir()


@pytest.mark.slow
def test_a_sweep_over_other_settings_is_not_merged(command, tmp_path):
    command("evaluate", "-m", "detectors=lmmse", "values=3", "max_frames=8,16", "output=sweep")
    assert (
        len(list(tmp_path.glob("sweep/*/results.json"))) == 2
        and not (tmp_path / "sweep/results.json").exists()
    )


@pytest.mark.slow
@pytest.mark.renders
def test_a_sweep_ends_in_one_figure_and_runs_named_by_their_settings(command, tmp_path):
    settings = [setting for setting in TINY if "layers" not in setting]
    assert command("train", "-m", *settings, "detector.layers=1,3", "output=sweep").out.count("[HYDRA]") == 3
    summarise(tmp_path / "sweep")  # again, as when the sweep is resumed
    board = EventMultiplexer().AddRunsFromDirectory(str(tmp_path / "sweep")).Reload()
    for run, name in (("0", "0 layers=1"), ("1", "1 layers=3")):
        named, own = (
            board.Scalars(f"all_runs/{name}", "all_runs/ser"),
            board.Scalars(f"{run}/tensorboard/trained", "comparison/ser"),
        )
        assert [(event.step, event.value) for event in named] == [(event.step, event.value) for event in own]
    (table,) = board.Tensors("all_runs", "all_runs/ser_by_snr/text_summary")
    text = table.tensor_proto.string_val[0].decode()
    for row in summary(tmp_path / "sweep"):
        label = row["settings"].removeprefix("detector.") if row["detector"] == "trained" else row["detector"]
        assert re.search(rf"\| {row['run']}: {label} \|.*\| {float(row['errors']):g} \|", text)
    assert board.Images("all_runs", "all_runs/ser_by_snr") and (tmp_path / "sweep/ser.png").exists()
