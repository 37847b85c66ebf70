"""Other Pythons, shells, encodings, file systems and schedulers."""

import argparse
import os
import re
import shlex
import signal
import subprocess
import sys
import time

import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

import unrolled
from tests.helpers import INPUTS, ROOT, TINY, UNROLLED, run_process
from unrolled.cli.config import path_override

SMALL_STUDY = "evaluate", "detectors=lmmse", "values=3", "max_frames=8"


def test_hydra_runs_under_the_help_check_of_python_3_14(command, monkeypatch):
    add_argument = argparse._ActionsContainer.add_argument

    def checking(container, *names, **options):
        action = add_argument(container, *names, **options)
        if action.help and hasattr(container, "_get_formatter"):
            "%" in action.help  # noqa: B015  what fails there on an object that is no text
            container._get_formatter()._expand_help(action)
        return action

    monkeypatch.setattr(argparse._ActionsContainer, "add_argument", checking)
    assert "lmmse" in command(*SMALL_STUDY).out
    assert argparse.ArgumentParser.add_argument is checking


def test_setup_prefers_a_python_that_the_pinned_versions_serve(tmp_path):
    for folder in ("scripts", "bin"):
        (tmp_path / folder).mkdir()
    for name in ("scripts/setup", "pyproject.toml", "constraints.txt"):
        (tmp_path / name).write_bytes((ROOT / name).read_bytes())

    def chosen(**minors):
        for name in ("python", "python3", "python3.11", "python3.12", "python3.13", "python3.14"):
            version = f"import sys; sys.version_info = (3, {minors.get(name.replace('.', '_'), 8)})"
            script = f'[[ $1 == -c ]] && exec {sys.executable} -S -c "{version}; $2"\necho {name}; exit 1'
            (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{script}\n")
            (tmp_path / "bin" / name).chmod(0o755)
        environment = {"PATH": f"{tmp_path / 'bin'}:{os.defpath}"}
        done = subprocess.run(
            ["bash", tmp_path / "scripts/setup"], env=environment, capture_output=True, text=True
        )
        return done.stdout.strip() or done.stderr

    assert chosen(python3=14, python3_12=12) == "python3.12"
    assert chosen(python3=14) == "python3"
    assert "needs Python 3.11" in chosen()


@pytest.mark.slow
@pytest.mark.renders
def test_a_cp1252_stream_gets_spelled_out_symbols(tmp_path):
    runs = [["detect", "--help"], ["train", *TINY], list(SMALL_STUDY)]
    code = f"""
import sys, unrolled
unrolled.evaluate("lmmse", max_frames=8).print()
from unrolled.cli.main import main
for arguments in {runs}:
    sys.argv = ["unrolled", *arguments]
    try:
        main()
    except SystemExit as stop:
        assert not stop.code
"""
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252", "LC_ALL": "C", "PYTHONUTF8": "0"}
    done = run_process([sys.executable, "-c", code], cwd=tmp_path, env=environment, encoding="cp1252")
    assert done.stdout.count("sigma²") >= 4
    # Nothing of Lightning's chatter either.
    assert not re.search("weights_only|GPU|Epoch|Tip", done.stdout + done.stderr)


NO_CACHE = "from numba.core import caching; caching.CacheImpl._locator_classes = []"
NO_NUMBA = "sys.modules['numba'] = None"
NO_COMPILER = "import numba; numba.core.dispatcher.Dispatcher.compile = lambda *_: 1 / 0"


@pytest.mark.slow
def test_compiled_code_runs_with_nowhere_to_cache_it():
    code = f"""{NO_CACHE}
import unrolled, unrolled.kernels.known.stack, unrolled.baselines.rows
print(unrolled.evaluate("lmmse", max_frames=1000, progress=False).points[0].ser.errors)
from unrolled.kernels.counting import count
assert count.signatures
"""
    done = run_process([sys.executable, "-c", code])
    assert int(done.stdout) > 1000 and not done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("fault", [NO_NUMBA, NO_COMPILER])
def test_without_kernels_the_modules_run_and_that_is_said_once(fault):
    code = f"""import sys; {fault}
import torch, unrolled, warnings
warnings.simplefilter("always")
detector, frames = unrolled.load("paper"), unrolled.Scenario().draw(9)[:3]
for _ in range(2):
    torch.testing.assert_close(unrolled.accelerate(detector)(*frames).mean, detector(*frames).mean)
assert unrolled.evaluate("paper", max_frames=1000, progress=False).points[0].ser.errors > 100
"""
    assert run_process([sys.executable, "-c", code]).stderr.count("the slower modules do") == 1


@pytest.mark.slow
def test_sigterm_is_no_success_and_the_run_resumes(command, tmp_path):
    settings = [*TINY, "optimizer.steps=60", "output=run"]
    with subprocess.Popen(
        [*UNROLLED, "train", *settings], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        while not (tmp_path / "run/checkpoints/last.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        assert "terminated at step" in process.communicate()[1] and process.returncode == 143
    assert not (tmp_path / "run/detector.pt").exists()
    assert "Resuming from step" in command("train", *settings).err and (tmp_path / "run/detector.pt").exists()


@pytest.mark.slow
def test_following_a_sweeps_hint_trains_nothing_again(command, tmp_path):
    sweep = "train", "-m", *TINY, "seed=0,1"
    (hint,) = set(re.findall("repeat the command with (.*)", command(*sweep).out))
    assert command(*sweep, *shlex.split(hint)).err.count("Resuming from step 6 of 6") == 2
    assert len(list(tmp_path.glob("runs/**/detector.pt"))) == 2


@pytest.mark.slow
def test_runs_from_the_same_second_have_folders_of_their_own(command, tmp_path, monkeypatch):
    monkeypatch.setattr("unrolled.common.storage.time", type("Stopped", (), {"strftime": lambda _: "noon"}))
    command(*SMALL_STUDY), command(*SMALL_STUDY)
    assert len(list(tmp_path.glob("runs/evaluate/noon*/results.json"))) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["snr=3/h.npz", "~/h.npz", "Kanäle (neu)/h.npz"])
def test_an_unusual_path_gets_a_hint_that_works(command, refusal, tmp_path, monkeypatch, name):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (path := tmp_path / os.path.expanduser(name)).parent.mkdir()
    path.write_bytes((INPUTS / "numpy.npz").read_bytes())
    hint = refusal(*SMALL_STUDY, f"scenario.channel_file={name}").split("quotes: ")[1]
    assert "3 channels" in command(*SMALL_STUDY, *shlex.split(hint)).err


@given(st.text("aä1 =~,.:\\\"'$(){}[]/-", min_size=1).filter(lambda path: not path.startswith("~")))
def test_any_path_comes_through_the_shell_and_hydra(path):
    (override,) = OverridesParser.create().parse_overrides(shlex.split(path_override("output", path)))
    assert OmegaConf.create({"output": override.value()}).output == path


def test_the_memory_error_names_the_graph_and_gradients_still_flow(monkeypatch):
    detector, frames = unrolled.load("ep-bpsk"), unrolled.Scenario().draw(100)[:3]
    detector(*frames).mean.abs().sum().backward()
    assert detector.layers[0].chain.prior.raw.grad.any()
    monkeypatch.setattr("unrolled.common.memory.memory_limit", lambda: 5e7)
    with pytest.raises(MemoryError, match=r"torch\.no_grad\(\)"):
        detector(*frames)
    with torch.no_grad():
        assert not detector(*frames).mean.requires_grad
