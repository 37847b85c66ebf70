"""Optimizers, schedulers, callbacks, loggers, plugins and precision, as Lightning's users give them."""

import csv
from functools import partial

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.optim import SGD
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR

import unrolled
from tests.helpers import TINY, read_events, same_weights, scalars
from unrolled import Scenario, UnrolledDetector

LINK = Scenario(6, 8, 3, snr_db=3)
pytestmark = pytest.mark.slow


class Filter(nn.Module):
    def __init__(self):
        super().__init__()
        self.gains = nn.ParameterList(torch.tensor(0.3) for _ in range(3))
        self.turn = nn.Parameter(torch.eye(6, dtype=torch.complex64), requires_grad=False)

    def layer_outputs(self, y, h, noise_var):
        estimates = [0 * h.mH @ y]
        for gain in self.gains:
            estimates.append(estimates[-1] + gain * self.turn @ h.mH @ (y - h @ estimates[-1]))
        return estimates[1:]

    def forward(self, y, h, noise_var):
        return self.layer_outputs(y, h, noise_var)[-1]


class Watch(Callback):
    """Keeps the weights after each step, and may stop the run before one."""

    def __init__(self, interrupt_at=None):
        self.weights, self.interrupt_at = [], interrupt_at

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.interrupt_at:
            raise ZeroDivisionError

    def on_train_batch_end(self, trainer, module, *_):
        self.weights.append({name: values.detach().clone() for name, values in module.named_parameters()})


@pytest.fixture
def train(tmp_path):
    def run(module, *callbacks, output="run", trainer=(), **settings):
        sizes = {"steps": 6, "validate_every": 2, "batch_size": 8, "validation_frames": 16, "test_frames": 8}
        options = {"callbacks": list(callbacks), **dict(trainer)}
        return unrolled.train(module, LINK, output=tmp_path / output, trainer=options, **sizes | settings)

    return run


def test_the_config_builds_an_optimizer_a_scheduler_callbacks_and_a_logger(command, tmp_path):
    callbacks = "lightning.pytorch.callbacks"
    command(
        "train",
        *TINY,
        "optimizer.algorithm={_target_:torch.optim.AdamW,weight_decay:0.1}",
        "optimizer.scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:4}",
        f"+trainer.callbacks={{rates:{{_target_:{callbacks}.LearningRateMonitor,log_weight_decay:true}},"
        f"best:{{_target_:{callbacks}.ModelCheckpoint,monitor:validation_ser,dirpath:own}}}}",
        "+trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}",
        "+trainer.plugins=[{_target_:lightning.pytorch.plugins.TorchCheckpointIO}]",
        "+trainer.num_sanity_val_steps=1",
        "output=run",
    )
    rows = list(csv.DictReader(next(tmp_path.glob("logs/*/*/metrics.csv")).open()))

    def logged(name):
        return [float(row[name]) for row in rows if row[name]]

    assert logged("lr-AdamW/prior_rate")[-3:] == pytest.approx([0.08, 0.008, 0.008])
    assert set(logged("lr-AdamW/damping_rate-weight_decay")) == {0.1}
    events = read_events(tmp_path / "run/tensorboard/trained")
    assert logged("validation_ser") == pytest.approx(list(scalars(events, "comparison/ser").values())[1:])
    assert logged("validation_loss") == pytest.approx(list(scalars(events, "loss/validation").values()))
    assert unrolled.load(next(tmp_path.glob("own/*.ckpt"))).training_record["step"] in (3, 6)


def test_the_rate_is_monitored_without_a_logger_and_that_changes_no_weight(train, tmp_path):
    assert same_weights(train(Filter(), LearningRateMonitor()), train(Filter(), output="plain"))
    rates = scalars(read_events(tmp_path / "run/tensorboard/lightning"), "lr-Adam/correction_rate")
    assert rates[0] == pytest.approx(0.01) and rates[5] == pytest.approx(0.0025)


@pytest.mark.parametrize("form", ["partial", "function", "built"])
def test_an_optimizer_with_its_own_rate_takes_the_step_that_it_would_take_by_hand(train, form):
    module, by_hand, watch = Filter(), Filter(), Watch()
    algorithm = {
        "partial": partial(SGD, lr=0.003),
        "function": lambda parameters: SGD(parameters, 0.003),
        "built": SGD(module.parameters(), 0.003),
    }[form]
    train(module, watch, steps=1, algorithm=algorithm, max_gradient_norm=1e9)
    unrolled.loss(by_hand, LINK.draw(8, stream="train"), LINK).backward()
    first = by_hand.gains[0]
    torch.testing.assert_close(watch.weights[0]["detector.gains.0"], first - 0.003 * first.grad)


@pytest.mark.parametrize(
    "scheduler", [partial(StepLR, step_size=3), partial(ReduceLROnPlateau, mode="max", patience=0)]
)
@pytest.mark.usefixtures("no_closing_report")
def test_a_run_with_early_stopping_resumes_stops_and_stays_stopped(train, scheduler, capsys):
    def run(output, interrupt_at=None, scheduler=scheduler):
        watch, stopping = Watch(interrupt_at), EarlyStopping("validation_ser", min_delta=1, patience=3)
        train(Filter(), watch, stopping, output=output, steps=20, scheduler=scheduler)
        return watch.weights

    whole = run("whole")
    moves = torch.stack([weights["detector.gains.0"] for weights in whole]).diff().abs()
    assert len(whole) == 8 and moves[-1] < 0.1 * moves[0]
    with pytest.raises(ZeroDivisionError):
        run("broken", interrupt_at=5)
    with pytest.raises(ValueError, match=r"optimizer\.scheduler"):
        run("broken", scheduler=partial(StepLR, step_size=5))
    torch.testing.assert_close(run("broken"), whole[4:], rtol=0, atol=0)
    assert run("broken") == [] and "EarlyStopping ended this run at step 8" in capsys.readouterr().err


@pytest.mark.parametrize("algorithm", [None, partial(torch.optim.Adam, fused=True)])
def test_a_scaler_skips_an_overflow(train, algorithm):
    scaler, watch = torch.amp.GradScaler("cpu", init_scale=2.0**127, backoff_factor=2.0**-60), Watch()
    module = UnrolledDetector(2, learn_gamma=True)
    module.layers[0].slab.eta.raw.register_hook(lambda gradient: 1e3 * gradient)
    train(module, watch, trainer={"plugins": MixedPrecision("16-mixed", "cpu", scaler)}, algorithm=algorithm)
    assert [all(own.any() for own in weights.values()) for weights in watch.weights[:2]] == [False, True]


def test_a_gradient_that_no_scale_mends_still_ends_the_run(train):
    module, scaler = Filter(), torch.amp.GradScaler("cpu", init_scale=4)
    module.gains[0].register_hook(lambda gradient: gradient * torch.nan)
    with pytest.raises(ValueError, match="not finite at step 2"):
        train(module, trainer={"plugins": [MixedPrecision("16-mixed", "cpu", scaler)]})


@pytest.mark.parametrize("build", [Filter, partial(UnrolledDetector, 2, learn_beta=True)])
def test_double_precision_is_double_and_hands_back_a_module_that_runs(train, tmp_path, build):
    class Losses(Watch):
        def on_before_backward(self, trainer, module, loss):
            self.dtype = loss.dtype

    module = train(build(), watch := Losses(), trainer={"precision": "64-true"})
    assert watch.dtype == torch.float64 and next(module.parameters()).dtype != torch.float64
    code = Filter if build is Filter else None
    assert same_weights(unrolled.load(tmp_path / "run/detector.pt", code=code), module)


def moved(watch, first):
    """For each step, the layers whose own parameters it changed."""
    pairs = zip([first, *watch.weights], watch.weights, strict=False)
    return [
        {
            int(name.split(".")[2])
            for name in old
            if "chain" not in name and not torch.equal(old[name], new[name])
        }
        for old, new in pairs
    ]


@pytest.mark.parametrize(
    ("build", "freeze", "expected"),
    [
        (Filter, None, [{0}, {0}, {0, 1}, {0, 1}]),
        (partial(UnrolledDetector, 3, learn_damping=True, learn_beta=True), None, [{0}, {0}, {0, 1}, {0, 1}]),
        (partial(UnrolledDetector, 3, learn_damping=True, learn_beta=True), True, [{0}, {0}, {1}, {1}]),
    ],
)
def test_layer_by_layer(train, build, freeze, expected):
    module, watch = build(), Watch()
    first = {
        f"detector.{name}": own.detach().clone()
        for name, own in module.named_parameters()
        if "turn" not in name
    }
    train(module, watch, steps=7, steps_per_layer=2, freeze_earlier=freeze)
    assert moved(watch, first) == [*expected, *[{2} if freeze else {0, 1, 2}] * 2, {0, 1, 2}]


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("+trainer.precision=bf16-true", "Take 32-true, or bf16-mixed"),
        ("+trainer.max_epochs=3", "set optimizer.steps"),
        ("+trainer.callback=[]", "Did you mean callbacks"),
        ("+trainer.callbacks=[EarlyStopping]", "_target_"),
        (
            "+trainer.callbacks={_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:loss}",
            "validation_ser",
        ),
        ("optimizer.algorithm=adamw", "_target_"),
        ("optimizer.algorithm={_target_:torch.optim.AdamW,decay:1}", "decay"),
        ("optimizer.algorithm={_target_:torch.optim.SGD,lr:1} optimizer.learning_rate=0.1", "its own rate"),
        ("optimizer.scheduler={_target_:torch.optim.lr_scheduler.StepLR}", "step_size"),
        ("optimizer.steps_per_layer=3", "optimizer.steps=9"),
        ("optimizer.freeze_earlier=true", "steps_per_layer"),
    ],
)
def test_what_cannot_work_gets_a_short_message(refusal, setting, cause):
    assert cause in refusal("train", *TINY, *setting.split())


def test_a_key_that_nothing_reads_is_named_with_the_nearest_real_one(command):
    strays = {
        "scheduler": "optimizer.scheduler",
        "callbacks": "trainer.callbacks",
        "test.frame": "test.frames",
    }
    used = "+rate=0.1", "optimizer.prior_rate=${rate}"
    printed = command("train", *TINY, *(f"+{key}=1" for key in strays), *used).err
    warnings = [line for line in printed.splitlines() if "nothing reads" in line]
    assert sorted(warnings) == sorted(
        f"warning: nothing reads the key {key}, so it has no effect. Did you mean {real}?"
        for key, real in strays.items()
    )
