"""Nothing in an output folder is lost, mixed with other results, or left stale."""

import csv
import errno
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning import Callback

import unrolled
from tests.helpers import INPUTS
from unrolled import ChannelPrior, LearnedCodes, Scenario, UnrolledDetector
from unrolled.common.storage import LOCK

STUDY = "evaluate", "max_frames=8", "output=study"
SMALL = {"steps": 2, "batch_size": 2, "validation_frames": 2, "test_frames": 2}


def held(folder):
    with open(folder / "results.csv") as file:
        return {(row["detector"], row["value"]) for row in csv.DictReader(file)}


@pytest.mark.slow
def test_a_split_study_adds_to_its_own_folder_and_keeps_out_of_others(command, refusal, tmp_path):
    command(*STUDY, "detectors=lmmse", "values=0")
    assert "other detectors" in refusal("evaluate", "-m", *STUDY[1:], "detectors=sbl", "values=6,9")
    assert "setting of seed" in refusal(
        "evaluate", "-m", *STUDY[1:], "detectors=lmmse", "seed=1", "values=6,9"
    )
    assert "another study" in refusal("reproduce", "output=study")
    command("evaluate", "-m", *STUDY[1:], "detectors=lmmse", "values=6,9")
    assert held(tmp_path / "study") == {("lmmse", value) for value in "069"}


def train(folder, **options):
    return unrolled.train(
        UnrolledDetector(1, learn_damping=True), Scenario(3, 4, 2), output=folder, **SMALL, **options
    )


def test_a_folder_takes_one_run_at_a_time(tmp_path):
    refusals = []

    class Intruder(Callback):
        def on_train_start(self, *_):
            for start in (train, lambda folder: unrolled.evaluate("lmmse", output=folder)):
                with pytest.raises(ValueError, match="another run is writing to") as refusal:
                    start(tmp_path)
                refusals.append(refusal)

    train(tmp_path, trainer={"callbacks": [Intruder()]})
    assert len(refusals) == 2 and not (tmp_path / LOCK).exists()


def test_a_killed_runs_lock_lapses(tmp_path):
    program = "import sys, filelock\nwith filelock.FileLock(sys.argv[1]): print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path / LOCK], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match=f"another run.*remove .*{LOCK}"):
            train(tmp_path)
        holder.kill()
    train(tmp_path)
    assert (tmp_path / "detector.pt").exists()


def test_a_detector_without_its_run_is_not_overwritten(tmp_path):
    unrolled.save(unrolled.load("ep-bpsk"), tmp_path / "detector.pt")
    with pytest.raises(ValueError, match="but no run to resume"):
        train(tmp_path)


def fill_the_disk(monkeypatch, is_hit):
    def write_bytes(path, data, write=Path.write_bytes):
        if is_hit(path, data):
            write(path, data[:10])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", write_bytes)


def test_a_repeated_study_brings_its_tables_up_to_date(tmp_path, monkeypatch):
    def search(folder, values):
        options = {"target": 0.05, "resolution": 6, "max_frames": 50, "progress": False}
        unrolled.evaluate("lmmse", values=values, output=tmp_path / folder, **options)

    search("whole", [0, 12, 6, 3])
    search("full", [0, 12, 6])
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*roc\.csv"):
        fill_the_disk(patch, lambda path, data: b"false_alarms,silent" in data)
        search("full", [0, 12, 6, 3])
    search("full", [0, 12, 6, 3])
    for name in ("results.csv", "roc.csv", "limits.csv"):
        assert (tmp_path / "full" / name).read_text() == (tmp_path / "whole" / name).read_text()


@pytest.mark.parametrize("suffix", [".pt", ".ckpt"])
def test_a_full_disk_in_training_names_the_file(suffix, tmp_path, monkeypatch):
    with (
        monkeypatch.context() as patch,
        pytest.raises(OSError, match=rf"No space left.*(start|best)\{suffix}"),
    ):
        fill_the_disk(patch, lambda path, data: path.suffix == suffix)
        train(tmp_path)
    assert not list(tmp_path.rglob(".partial*"))
    assert train(tmp_path).training_record["step"] == 2


def gaussian(link, frames, generator, size=None):
    return torch.randn(frames, size or link.chips, link.users, generator=generator)


@pytest.mark.parametrize(
    "absurd",
    [
        lambda: unrolled.evaluate("lmmse", Scenario(10**7, 10**7, channel=gaussian)),
        lambda: Scenario(channel=lambda *given: gaussian(*given, size=10**13)).draw(1),
        lambda: LearnedCodes(10**7, 10**7),
        lambda: ChannelPrior.from_channels(torch.ones(1, 10**7, 1)),
        lambda: ChannelPrior.from_channels(torch.ones(1, 1, 1).expand(10**13, 8, 8)),
        lambda: unrolled.ChannelSet(torch.ones(1, 1).expand(10**7, 10**7)),
        lambda: unrolled.ChannelPool.drawn(unrolled.OfdmChannel("flat"), 32, 48, samples=10**9),
    ],
)
def test_an_absurd_size_is_named(absurd):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB, but this machine has"):
        absurd()


@pytest.mark.parametrize("wording", ["can't allocate memory", "not enough memory"])
def test_a_failed_allocation_is_named_in_each_systems_words(wording):
    def hungry(y, h, noise_var):
        raise RuntimeError(f"DefaultCPUAllocator: {wording}: you tried to allocate {2**60} bytes.")

    with pytest.raises(MemoryError, match="This study needs about"):
        unrolled.evaluate(hungry, max_frames=2)


@pytest.mark.renders
def test_a_tilde_is_the_home_folder(command, tmp_path, monkeypatch, quick_pdfs):
    home = tmp_path / "my home"
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    results = unrolled.evaluate("lmmse", max_frames=4, output="~/study", progress=False)
    results.save("~/copy")
    results.plot("~/figure")
    unrolled.save(unrolled.load("paper"), "~/detector.pt")
    command("detect", INPUTS / "numpy.npz", "--detector", "~/detector.pt", "-o", "~/out.npz")
    for output in ("output=~/plain", "output='~/quoted'"):
        command("complexity", "detectors=lmmse", "frames=2", output)
    (conf := home / "conf/launcher").mkdir(parents=True)
    (conf / "mine.yaml").write_text("# @package _global_\noutput: ~/configured")
    command(
        "evaluate",
        "--config-dir",
        conf.parent,
        "detectors=lmmse",
        "values=3",
        "max_frames=2",
        "launcher=mine",
    )
    written = {
        "conf",
        "configured",
        "study",
        "copy",
        "figure.png",
        "figure.pdf",
        "detector.pt",
        "out.npz",
        "plain",
        "quoted",
    }
    assert {path.name for path in home.iterdir()} == written and list(tmp_path.iterdir()) == [home]
