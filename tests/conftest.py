import gc
import io
import os
import pickle
import re
import sys
from functools import cache
from pathlib import Path

import numpy as np
import omegaconf
import pytest
import torch
from hydra._internal.hydra import Hydra
from hypothesis import settings
from omegaconf import OmegaConf

from unrolled.cli import plot
from unrolled.cli.main import main
from unrolled.evaluation import board
from unrolled.plots import figures

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def quick_processes():
    """Each full search for cycles would walk all that the libraries define, here and in every child."""
    gc.freeze()
    gc.set_threshold(50_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(__file__).with_name("children")), prepend=os.pathsep)
        yield


@pytest.fixture(scope="session", autouse=True)
def configs_parsed_once():
    """Hydra parses some twenty files for every command, and composes them once more to learn its mode."""
    parsed = {}

    def mode(hydra, config_name, overrides, get_mode=Hydra.get_mode):
        may_set_it = any(re.search("sweep=|hydra", word) for word in overrides)
        return get_mode(hydra, config_name, overrides) if may_set_it else None

    def load_once(file, load=OmegaConf.load):
        if not isinstance(file, io.TextIOBase):
            return load(file)
        if (text := file.read()) not in parsed:
            file.seek(0)
            parsed[text] = pickle.dumps(load(file))
        return pickle.loads(parsed[text])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OmegaConf, "load", staticmethod(load_once))
        patch.setattr(Hydra, "get_mode", mode)
        patch.setattr("omegaconf.base.parse", cache(omegaconf.base.parse))
        yield


@pytest.fixture(autouse=True)
def unseen_figures(request, monkeypatch):
    """Rendering is slow, so only tests marked `renders` get figures' files and pixels."""
    if not request.node.get_closest_marker("renders"):
        monkeypatch.setenv("UNSEEN_FIGURES", "1")  # for tests/children
        for module in (figures, plot):
            monkeypatch.setattr(module, "save_figure", lambda figure, stem: None)
        monkeypatch.setattr(figures, "save_drawing", lambda *_: None)
        monkeypatch.setattr(board, "screen_picture", lambda *_: np.zeros((1, 1, 3), np.uint8))


@pytest.fixture
def quick_pdfs(monkeypatch):
    """For tests that write many. Embedding a TrueType font takes as long as all the drawing."""
    monkeypatch.setitem(figures.SETTINGS, "pdf.fonttype", 3)


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs `unrolled ...` in this process, in a scratch folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["unrolled", *map(str, arguments)])
        capsys.readouterr()
        main()
        return capsys.readouterr()

    return run


@pytest.fixture
def refusal(command):
    """Runs a command that must fail, and returns its message."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            command(*arguments)
        message = stop.value.code
        assert isinstance(message, str) and "Traceback" not in message and len(message) < 900
        return message

    return run


@pytest.fixture
def one_thread():
    """For results that are compared bit by bit: sums are split by the number of threads."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture
def short_probe(monkeypatch):
    """For Sionna's slow models, where a test does not rest on the measured power."""
    monkeypatch.setattr("unrolled.link.simulation.simulated.PROBE_USERS", 1)


@pytest.fixture
def no_closing_report(monkeypatch):
    """For tests that read only a run's weights."""
    monkeypatch.setattr("unrolled.training.run._conclude", lambda *_: None)
