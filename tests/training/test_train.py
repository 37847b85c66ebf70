import json
import shutil
import signal
import subprocess
import time

import pytest
import torch

import unrolled
from tests.helpers import FIXTURES, INPUTS, TINY, UNROLLED, board_table, read_events, same_weights, scalars


@pytest.mark.slow
@pytest.mark.renders
def test_a_run_leaves_checkpoints_a_table_and_matching_charts(command, tmp_path):
    printed = command("train", *TINY, "output=run").out
    assert "trained/analytic" in printed and "untrained" not in printed and "--logdir run" in printed
    run = tmp_path / "run"
    assert same_weights(unrolled.load(run / "detector.pt"), unrolled.load(run / "checkpoints/best.ckpt"))
    record = torch.load(run / "detector.pt", weights_only=True)["training"]
    assert (record["seed"], record["scenario"]["users"], record["config"]["optimizer"]["steps"]) == (0, 6, 6)

    trained, analytic = (read_events(run / "tensorboard" / name) for name in ("trained", "analytic"))
    steps = {"ser": [0, 3, 6], "nmse": [0, 3, 6]}
    for tag, expected in steps.items():
        assert (
            list(scalars(trained, f"comparison/{tag}"))
            == list(scalars(analytic, f"comparison/{tag}"))
            == expected
        )
    for tag, values in {"comparison/ser_by_layer": [1, 2, 3], "comparison/ser_by_snr": [3, 6]}.items():
        assert list(board_table(trained, tag)) == [
            (run, x) for run in ("analytic", "untrained", "trained") for x in values
        ]
        assert [image.width for image in trained.Images(tag)] == [740] and tag not in trained.Tags()[
            "scalars"
        ]
    assert trained.Images("comparison/learned_by_layer") and (run / "learned.pdf").exists()
    last_layer = board_table(trained, "comparison/ser_by_layer")["analytic", 3]
    assert last_layer == (scalars(analytic, "comparison/symbol_errors")[0], 64 * 6 * 3)
    # Untrained, it is the analytic detector, so equal values mean equal frames.
    ours, theirs = scalars(trained, "comparison/nmse"), scalars(analytic, "comparison/nmse")
    assert ours[0] == pytest.approx(theirs[0]) and ours[6] < theirs[6]
    for tag in ("damping_mean/layer_02", "priors/f", "priors/eta"):
        assert scalars(trained, tag)[0] == 1 != scalars(trained, tag)[6]
    assert b"detector.layers" in b"".join(trained.PluginTagToContent("hparams").values())


@pytest.mark.slow
@pytest.mark.usefixtures("one_thread")  # as the workers have
@pytest.mark.usefixtures("no_closing_report")
def test_the_seed_alone_decides_the_result(command):
    for name, extra in {"a": "seed=0", "b": "data.workers=2", "c": "seed=1"}.items():
        command("train", *TINY, extra, f"output={name}")
    first, again, other = (unrolled.load(f"{name}/detector.pt") for name in "abc")
    assert same_weights(first, again) and not same_weights(first, other)


@pytest.mark.slow
@pytest.mark.usefixtures("no_closing_report")
def test_a_killed_run_resumes_to_the_same_weights(command, refusal, tmp_path):
    settings = [*TINY, "optimizer.steps=60", "optimizer.validate_every=15"]
    last = tmp_path / "killed/checkpoints/last.ckpt"
    with subprocess.Popen(
        [*UNROLLED, "train", *settings, "output=killed"], stdout=subprocess.DEVNULL
    ) as process:
        while not last.exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert unrolled.load(last).training_record["step"] < 60
    assert "seed=0, not 5" in refusal("train", *settings, "seed=5", "output=killed")
    for name in ("killed", "whole", "killed"):  # the last finds the run finished
        command("train", *settings, f"output={name}")
    assert unrolled.load(last).training_record["step"] == 60
    for file in ("checkpoints/last.ckpt", "detector.pt"):
        assert same_weights(unrolled.load(f"killed/{file}"), unrolled.load(f"whole/{file}"))


@pytest.mark.slow
def test_a_version_1_run_resumes(command, tmp_path):
    stored = FIXTURES / "formats" / "run-v1"
    shutil.copytree(stored, tmp_path / "run")
    command("train", *TINY, "output=run")
    assert unrolled.load("run/checkpoints/last.ckpt").training_record["step"] == 6
    now, then = (
        json.loads((folder / "comparison.json").read_text()) for folder in (tmp_path / "run", stored)
    )
    assert now.keys() >= then.keys()
    # The same frames; another processor may round one decision the other way.
    assert abs(now["points"][0]["analytic"]["errors"] - then["points"][0]["analytic"]["errors"]) <= 1
    assert now["points"][0]["analytic"]["total"] == then["points"][0]["analytic"]["total"]


@pytest.mark.slow
def test_training_on_own_channels_from_a_shipped_checkpoint(command):
    settings = [setting for setting in TINY if not setting.startswith("detector")]
    file = f"scenario.channel_file={INPUTS / 'octave_v7.mat'}"
    printed = command(
        "train", *settings, file, "start_from=gamp-bpsk", "optimizer.prior_rate=1e-4", "output=run"
    )
    assert "before" in printed.out and "3 channels along the last axis" in printed.err
    tuned, start = unrolled.load("run/detector.pt"), unrolled.load("gamp-bpsk")
    assert tuned.training_record["scenario"]["chips"] == 30 and not same_weights(tuned, start)
    assert torch.allclose(tuned.layers[0].chain.prior.raw, start.layers[0].chain.prior.raw, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("detector.layer=3", "layer"),
        ("+detector.width=3", "no setting 'width'"),
        ("detector.layers=0", "layers"),
        ("detector=paper", "nothing to learn"),
        ("scenario=nope", "overloaded"),
        ("scenario.channel_file=none.mat", "none.mat is missing"),
        ("scenario.p_active=0.95", "above 1"),
        ("scenario.snr_db=[1,", "scenario.snr_db"),
        ("data.batch_size=many", "batch_size"),
        ("data.batch_size=1000000000", "GB"),
        ("optimizer.prior_rate=-1", "prior_rate"),
        ("seed=-1", "seed"),
        ("test=3", "test"),
        ("trainer.accelerator=abacus", "abacus"),
        ("start_from=ep-bpsk", "its own detector"),
    ],
)
def test_a_bad_setting_gets_a_short_message(refusal, setting, cause):
    assert cause in refusal("train", *TINY, setting)
