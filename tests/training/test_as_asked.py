"""Training keeps what the user asked for, and a folder never returns the result of another request."""

import csv
import json
import shutil
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging, LearningRateMonitor, StochasticWeightAveraging
from torch import nn
from torch.optim import LBFGS, SGD
from torch.optim.lr_scheduler import LambdaLR, MultiStepLR, OneCycleLR, StepLR

import unrolled
from tests.helpers import FIXTURES, TINY, read_events, same_weights, scalars
from unrolled import Scenario, UnrolledDetector
from unrolled.detector.linear import gamp
from unrolled.training.sweep.runs import Sweep

LINK = Scenario(4, 6, 2, snr_db=6)
SIZES = {"steps": 4, "validate_every": 2, "batch_size": 8, "validation_frames": 64, "test_frames": 4}
pytestmark = pytest.mark.slow


class Matched(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.1))

    def forward(self, y, h, noise_var):
        return self.gain * (h.mH @ y)


class Stop(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 3:
            raise ZeroDivisionError


@pytest.fixture
def train(tmp_path):
    def run(module, *callbacks, output="run", link=LINK, **settings):
        trainer = {"callbacks": list(callbacks)}
        return unrolled.train(module, link, output=tmp_path / output, trainer=trainer, **SIZES | settings)

    return run


def test_no_gpu_is_reseeded(train):
    with mock.patch.object(torch.cuda, "manual_seed_all") as reseed:
        unrolled.load("array-pilot")
        UnrolledDetector(1, linear="gepnet", slab="constellation")
        unrolled.parts.check(unrolled.parts.GaussianSlab())
        train(Matched())
    assert not reseed.called


@pytest.mark.parametrize(
    "settings",
    [
        lambda number: {"learning_rate": number(0.25), "seed": np.int64(1) if number is not float else 1},
        lambda number: {"scheduler": partial(LambdaLR, lr_lambda=lambda step: number(1 / 2**step))},
        lambda number: {"algorithm": partial(SGD, lr=number(0.125), momentum=number(0.5))},
        lambda number: {"scheduler": partial(MultiStepLR, milestones=np.array([1, 3]), gamma=number(0.5))},
    ],
)
@pytest.mark.usefixtures("no_closing_report")
def test_numpys_numbers_train_and_resume_as_pythons_do(train, settings):
    with pytest.raises(ZeroDivisionError):
        train(Matched(), Stop(), **settings(np.float64))
    resumed, plain = (
        train(Matched(), **settings(np.float64)),
        train(Matched(), output="plain", **settings(float)),
    )
    assert same_weights(resumed, plain) and plain.gain != 0.1


class Gains(Callback):
    def __init__(self):
        self.after_each_step = []

    def on_train_batch_end(self, trainer, module, *_):
        self.after_each_step.append(module.detector.gain.item())


def test_averaged_weights_are_validated_charted_and_returned(train, tmp_path):
    gains, fast = Gains(), {"learning_rate": 0.1, "validate_every": 4}
    module = train(Matched(), gains, EMAWeightAveraging(decay=0.5), **fast)
    average = np.dot(gains.after_each_step, [1 / 8, 1 / 8, 1 / 4, 1 / 2])
    assert module.gain.item() == pytest.approx(average) != gains.after_each_step[-1]
    assert same_weights(unrolled.load(tmp_path / "run/detector.pt", code=Matched), module)
    errors = json.loads((tmp_path / "run/comparison.json").read_text())["validation"]["errors"]
    assert scalars(read_events(tmp_path / "run/tensorboard/trained"), "comparison/symbol_errors")[4] == errors
    with pytest.raises(ValueError, match="Take Lightning's WeightAveraging"):
        train(Matched(), StochasticWeightAveraging(0.1), output="other")


def test_an_averaged_run_resumes_as_if_it_had_never_stopped(train):
    with pytest.raises(ZeroDivisionError):
        train(Matched(), EMAWeightAveraging(decay=0.5), Stop())
    for others in ([], [EMAWeightAveraging(decay=0.9)]):
        with pytest.raises(ValueError, match="EMAWeightAveraging changed the weights"):
            train(Matched(), *others)
    resumed = train(Matched(), EMAWeightAveraging(decay=0.5))
    assert same_weights(resumed, train(Matched(), EMAWeightAveraging(decay=0.5), output="whole"))


def test_lbfgs_finds_the_least_loss(train):
    gain = train(Matched(), algorithm=partial(LBFGS, lr=0.1), steps=2, batch_size=512).gain.item()
    frames, module, losses = LINK.draw(2048), Matched(), {}
    for tried in np.arange(0.2, 0.9, 0.02):
        nn.init.constant_(module.gain, tried)
        losses[tried] = unrolled.loss(module, frames, LINK).item()
    assert gain == pytest.approx(min(losses, key=losses.get), abs=0.1)


def built(module, rate=0.1, schedule=partial(StepLR, step_size=1, gamma=0.9)):  # noqa: B008
    optimizer = SGD([{"params": module.parameters(), "lr": rate}])
    return {"algorithm": optimizer, "scheduler": schedule(optimizer)}


def test_a_built_optimizer_and_scheduler_resume_only_with_the_same_settings(train):
    module = Matched()
    objects = built(module)
    first = train(module, **objects).gain.item()
    fresh = Matched()
    assert train(module, **objects).gain == train(fresh, **built(fresh)).gain == first
    for cause, change in (
        ("algorithm", {"rate": 0.2}),
        ("scheduler", {"schedule": partial(StepLR, step_size=2)}),
    ):
        with pytest.raises(ValueError, match=f"other settings in its optimizer.{cause}"):
            train(other := Matched(), **built(other, **change))
    objects["algorithm"].param_groups[0]["lr"] = 0.5
    with pytest.raises(ValueError, match="other settings"):
        train(module, **objects)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda value: partial(LambdaLR, lr_lambda=lambda step: value**step),
        lambda value: partial(OneCycleLR, max_lr=0.1, total_steps=9, pct_start=value),
    ],
)
def test_a_schedulers_settings_count_however_it_keeps_them(train, schedule):
    for _ in range(2):
        train(module := Matched(), **built(module, schedule=schedule(0.5)))
    with pytest.raises(ValueError, match=r"other settings in its optimizer\.scheduler"):
        train(module := Matched(), **built(module, schedule=schedule(0.3)))


class Shrink(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        module.detector.gain.data *= 0.5


def test_a_new_callback_is_refused_only_if_it_changes_the_weights_or_would_never_run(train):
    with pytest.raises(ZeroDivisionError):
        train(Matched(), Stop())
    with pytest.raises(ValueError, match="without this Shrink, which changes the weights"):
        train(Matched(), Shrink())
    gains = Gains()
    assert same_weights(train(Matched(), gains), whole := train(Matched(), output="whole"))
    assert same_weights(train(Matched(), gains, LearningRateMonitor()), whole)
    with pytest.raises(ValueError, match="without this Shrink, and that run has ended"):
        train(Matched(), Shrink())


@pytest.mark.parametrize("edited", ["the detector", "the link"])
def test_after_an_edit_of_the_library_a_run_does_not_go_on(train, monkeypatch, edited):
    build, draw = partial(UnrolledDetector, 2, learn_gamma=True), unrolled.GaussianNoise.draw
    first = train(build())
    with monkeypatch.context() as edit, pytest.raises(ValueError, match=r"other code .* was \S+ and is now"):
        if edited == "the link":
            edit.setattr(unrolled.GaussianNoise, "draw", lambda *given: 1.05 * draw(*given))
        else:
            edit.setattr(gamp, "limited", lambda q: 0.98 * q)
        train(build())
    assert same_weights(train(build()), first)


def test_an_earlier_releases_run_on_built_in_pieces_goes_on(train, tmp_path):
    stored = FIXTURES / "formats/run-with-pieces"
    shutil.copytree(stored / "checkpoints", tmp_path / "run/checkpoints")
    module = train(
        UnrolledDetector(2, learn_gamma=True), link=Scenario(4, 6, 2, channel=unrolled.Rician(3.0))
    )
    expected = torch.load(stored / "uninterrupted-weights.pt", weights_only=True)
    torch.testing.assert_close(dict(module.named_parameters()), expected, rtol=1e-3, atol=1e-4)


def test_a_sweep_gains_a_seed_and_a_value_without_training_a_run_twice(command, refusal, tmp_path):
    sweep = "train", "--multirun", *TINY, "optimizer.steps=1", "test.snr_db=[6]", "output=sweep"

    def seeds():
        with open(tmp_path / "sweep/by_setting.csv") as file:
            return {row["detector.layers"]: int(row["seeds"]) for row in csv.DictReader(file)}

    command(*sweep, "detector.layers=1,2")
    assert command(*sweep, "detector.layers=1,2", "seed=0,1").err.count("Resuming from step 1") == 2
    assert seeds() == {"1": 2, "2": 2} and len(list(tmp_path.glob("sweep/*/detector.pt"))) == 4
    assert "Resuming" not in command(*sweep, "detector.layers=2", "seed=2").err
    shutil.copytree(tmp_path / "sweep/0", tmp_path / "sweep/7")  # as an earlier release could leave it
    assert "Resuming" not in command(*sweep, "detector.layers=3", "seed=0").err
    assert seeds() == {"1": 2, "2": 3, "3": 1} and Sweep.read(tmp_path / "sweep").is_ranked
    assert "optimizer.steps=1, not 2" in refusal(*sweep, "optimizer.steps=2", "detector.layers=1,2")
