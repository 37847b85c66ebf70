"""What users kept from earlier releases: interrupted runs, and copies of conf/."""

import shutil

import pytest
import torch

import unrolled
from tests.helpers import FIXTURES, TINY
from unrolled.training.checkpoints import BestAndLast

STORED = FIXTURES / "formats"
SIZES = [
    *(
        "scenario.users=6",
        "scenario.chips=8",
        "scenario.slots=3",
        "data.batch_size=8",
        "data.validation_frames=16",
    ),
    *("optimizer.steps=4", "optimizer.validate_every=2", "test.frames=16", "test.snr_db=[6]"),
]
RUNS = {
    "correction": ["experiment=ep-bpsk", "detector.layers=3", "data.mix=[]"],
    "learn": ["experiment=fine-tune", "learn=damping"],
    "joint": ["experiment=joint-qpsk", "detector.layers=3", "data.mix=[]", "scenario.p_active=0.5"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in (STORED / "interrupted").iterdir()))
def test_an_interrupted_run_ends_as_its_release_would_have_ended_it(name, command, tmp_path):
    stored = STORED / "interrupted" / name
    shutil.copytree(stored / "checkpoints", tmp_path / "run/checkpoints")
    assert "Resuming from step 2" in command("train", *SIZES, *RUNS[name.split("-")[1]], "output=run").err
    half, now = (
        torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["unrolled"]["weights"]
        for folder in (stored, tmp_path / "run")
    )
    whole = torch.load(stored / "uninterrupted-weights.pt", weights_only=True)

    def distance(weights):
        return sum((weights[key] - whole[key]).abs().sum() for key in whole)

    # Adam takes a full step on a gradient that is mere rounding, so the weights are held as a whole.
    assert distance(now) < 0.1 * distance(half)


@pytest.mark.slow
def test_an_earlier_run_keeps_its_rules_through_a_second_interruption(command, tmp_path, monkeypatch):
    shutil.copytree(STORED / "interrupted/release2-correction/checkpoints", tmp_path / "run/checkpoints")
    arguments = "train", *SIZES, *RUNS["correction"], "output=run"
    save = BestAndLast.on_train_epoch_end
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            BestAndLast,
            "on_train_epoch_end",
            lambda self, trainer, module: (save(self, trainer, module), 1 / (4 - trainer.global_step)),
        )
        command(*arguments)
    assert "took optimizer.damping_rate" in command(*arguments).err
    assert unrolled.load("run/detector.pt").training_record["revision"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("axis", [[], ["axis=antennas"]])
def test_a_copy_of_the_first_conf_folder_counts_the_same_errors(axis, command):
    for output, conf in (("old", ["--config-path", STORED / "conf-v1"]), ("new", [])):
        printed = command("evaluate", *conf, "detectors=lmmse", "max_frames=4", *axis, f"output={output}").out
        assert ("antennas" if axis else "lmmse") in printed
    old, new = ([point.ser for point in unrolled.Results.read(name).points] for name in ("old", "new"))
    assert old == new and old[0].errors


@pytest.mark.slow
def test_a_copy_of_the_first_conf_folder_trains_the_same_weights(command):
    for output, conf in (("old", ["--config-path", STORED / "conf-v1"]), ("new", [])):
        assert "trained/analytic" in command("train", *conf, *TINY, f"output={output}").out
    old, new = (unrolled.load(f"{name}/detector.pt").state_dict() for name in ("old", "new"))
    torch.testing.assert_close(old, new)


@pytest.mark.slow
def test_a_run_with_a_part_of_the_users_resumes_under_todays_conf_folder(command):
    own = "detector.slab={_target_:ring_slab.RingSlab}", "detector.learn_gamma=false", "output=run"
    command("train", "--config-path", STORED / "conf-v1", *TINY, *own)
    assert "Resuming from step 6" in command("train", *TINY, *own).err
