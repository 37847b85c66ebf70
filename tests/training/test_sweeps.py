"""A sweep's runs are compared on common frames, with their seeds as repeats and their untrained twins."""

import csv
import json
import shutil
import statistics

import pytest
from hydra import compose, initialize_config_dir
from matplotlib.figure import Figure
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer
from tensorboard.plugins.hparams import metadata

import unrolled
from tests.helpers import FIXTURES, TINY, same_weights
from unrolled.cli.hydra_app import _processes
from unrolled.common.storage import shipped
from unrolled.evaluation.metrics import Tally
from unrolled.plots.drawing import draw_rates
from unrolled.training.comparison import training_warnings
from unrolled.training.sweep import summarise
from unrolled.training.sweep.board import curves_of
from unrolled.training.sweep.runs import Sweep

STORED = FIXTURES / "formats/sweep-v1"


def rows_of(path, **wanted):
    with path.open() as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


@pytest.mark.slow
def test_seeds_are_repeats_on_common_frames(command, tmp_path):
    settings = *TINY, "detector=ep", "test.snr_db=[-1]"
    printed = command("train", "-m", *settings, "data.batch_size=4,8", "seed=1,2", "output=sweep")
    command("train", *settings, "data.batch_size=8", "seed=2", "output=single")
    sweep = tmp_path / "sweep"
    assert same_weights(*(unrolled.load(f"{run}/detector.pt") for run in ("single", "sweep/3")))
    assert printed.err.count("launcher=joblib") == 1
    assert "\r" not in printed.err and "over the seeds" in printed.out

    def errors(detector, seed):
        budget = {"target_errors": None, "max_frames": 64, "seed": seed, "progress": False}
        return (
            unrolled.evaluate(detector, unrolled.Scenario(6, 8, 3, snr_db=-1), **budget).points[0].ser.errors
        )

    single = json.loads((tmp_path / "single/comparison.json").read_text())
    assert single["points"][0]["trained"]["errors"] == errors("single/detector.pt", 2)
    trained = rows_of(sweep / "summary.csv", detector="trained")
    assert [int(row["errors"]) for row in trained] == [
        errors(f"sweep/{run}/detector.pt", 0) for run in range(4)
    ]
    assert [row["data.batch_size"] for row in trained] == ["4", "4", "8", "8"]
    assert len({row["errors"] for row in rows_of(sweep / "summary.csv", detector="untrained")}) == 1

    (both,) = rows_of(sweep / "by_setting.csv", detector="trained", **{"data.batch_size": "8"})
    rates = [float(row["estimate"]) for row in trained[2:]]
    expected = [2, statistics.mean(rates), statistics.stdev(rates), min(rates)]
    assert [float(both[key]) for key in ("seeds", "mean", "std", "min")] == pytest.approx(expected)

    board = EventMultiplexer().AddRunsFromDirectory(str(sweep)).Reload()
    untrained, analytic = (
        board.Scalars(f"all_runs/{run}", "all_runs/ser") for run in ("untrained", "analytic")
    )
    starts = {board.Scalars(f"{run}/tensorboard/trained", "comparison/ser")[0].value for run in range(4)}
    assert starts == {event.value for event in untrained} != {event.value for event in analytic}
    columns = board.PluginRunToTagToContent("hparams")["0/tensorboard/trained"][metadata.EXPERIMENT_TAG]
    columns = metadata.parse_experiment_plugin_data(columns).hparam_infos
    assert {column.name for column in columns if column.differs} == {"data.batch_size", "seed", "run"}


def test_version_1_of_a_sweeps_tables(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.csv"))
    summarise(tmp_path)
    for name in ("summary.csv", "by_setting.csv"):
        assert (tmp_path / name).read_text() == (STORED / name).read_text()


def test_the_band_spans_the_seeds():
    axes = Figure().subplots()
    draw_rates(axes, curves_of(Sweep.read(STORED)), "snr_db", "ser", "SER")
    rows = rows_of(STORED / "by_setting.csv", detector="trained", **{"detector.layers": "1"})
    corners = {(float(row["snr_db"]), float(row[end])) for row in rows for end in ("min", "max")}
    assert len(corners) == 4 and set(map(tuple, axes.collections[0].get_paths()[0].vertices)) == corners
    assert list(axes.lines[0].get_ydata()) == pytest.approx([float(row["mean"]) for row in rows])


@pytest.mark.parametrize(
    ("errors", "frames", "verdict"),
    [
        ([50, 52, 40, 44], "aaaa", "Best on validation: layers=3. Training leaves 0.420 of the errors"),
        ([50, 52, 40, 44], "aaaa", "the mean of 2 seeds, which range from 0.400 to 0.440."),
        ([50, 52, 40, 44], "abab", "All its 2 seeds beat every other run"),
        ([43, 52, 40, 44], "aaaa", "overlap with those of layers=1"),
        ([50, 52, 40, 44], "aabb", "not ranked"),
    ],
)
def test_the_verdict(tmp_path, errors, frames, verdict):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    for run, path in enumerate(sorted(tmp_path.glob("*/comparison.json"))):
        counts = {"untrained": [100, 1000], "trained": [errors[run], 1000]}
        changed = json.loads(path.read_text()) | {"validations": [{"frames": frames[run], "counts": counts}]}
        path.write_text(json.dumps(changed))
    assert verdict in " ".join(Sweep.read(tmp_path).verdict)


@pytest.mark.parametrize(
    ("errors", "flagged", "warning"), [(0, 1, None), (0, 9, "diverge more often"), (2, 0, "detector worse")]
)
def test_harm_by_training_is_told_only_where_there_is_some(errors, flagged, warning):
    truth, tallies = unrolled.Scenario(4, 4, 1).draw(64).symbols, [Tally(), Tally()]
    for tally, wrong in zip(tallies, (1, errors), strict=True):
        decided = truth.clone()
        decided[:, :wrong] += 1
        tally.add(truth, decided, decided)
    tallies[1].flagged = flagged
    found = list(training_warnings({"points": [{"flagged": {}}]}, *tallies, None))
    assert [warning in text for text in found] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("command", "settings", "expected"),
    [
        ("train", ["trainer=ddp", "trainer.devices=4", "trainer.num_nodes=3"], (3, 4)),
        ("train", ["trainer.devices=[0,2]"], (1, 2)),
        ("train", ["trainer.devices=auto"], (1, 1)),
        ("evaluate", [], (1, 1)),
    ],
)
def test_slurm_starts_as_many_tasks_as_lightning_expects(command, settings, expected):
    OmegaConf.register_new_resolver("unrolled.processes", _processes, replace=True)
    with initialize_config_dir(str(shipped("conf")), version_base="1.3"):
        launcher = compose(command, ["launcher=slurm", *settings], return_hydra_config=True).hydra.launcher
    assert (launcher.nodes, launcher.tasks_per_node) == expected
