"""Baselines, evaluation and training with unknown channels."""

import csv
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import optimize

import unrolled
from tests.helpers import FIXTURES, read_events, scalars
from unrolled import FadingScenario, Scenario
from unrolled.baselines.covariance import covariance_ml, lmmse_channels
from unrolled.baselines.mmv_amp import mmv_amp
from unrolled.evaluation.results import Results
from unrolled.training.data import Batch
from unrolled.training.objective import Objective

PILOTS = FadingScenario(24, 10, 4, p_active=0.2, snr_db=3, antennas=3)
DATA = replace(PILOTS, payload="data", activity="fixed", modulation="qpsk", p_active=0.25, snr_db=6)
SMALL = ["scenario.users=12", "scenario.chips=6", "scenario.slots=3"]
BRIEF = {"target_errors": None, "progress": False}


def test_covariance_ml_reaches_the_optimum_of_a_general_solver():
    frames = FadingScenario(8, 4, 1, p_active=0.4, antennas=20).draw(1)
    y, codes = frames.y[0, ..., 0].T.cdouble().numpy(), frames.codes[0].cdouble().numpy()

    def cost(powers):
        covariance = (codes * powers) @ codes.conj().T + frames.noise_var.item() * np.eye(4)
        return (
            np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, y @ y.conj().T)).real / 20
        )

    for ceiling in (None, 0.7):
        found = covariance_ml(*frames[:3], ceiling and ceiling * frames.gains, passes=60).flatten().numpy()
        solved = optimize.minimize(cost, np.full(8, 0.5), bounds=[(0, ceiling)] * 8, tol=1e-12).x
        np.testing.assert_allclose(found, solved, atol=2e-3)


def test_the_bound_is_a_ridge_regression_on_the_true_support():
    frames = replace(PILOTS, power_spread_db=10).draw(1)
    channels = lmmse_channels(*frames[:3], frames.symbols.real * frames.gains[..., None])
    active = frames.indices[0, :, 2] > 0
    codes, ridge = frames.codes[0][:, active], (frames.noise_var / frames.gains[0, active]).diag()
    expected = torch.linalg.solve(codes.mH @ codes + ridge, codes.mH @ frames.y[0, :, :, 2].T)
    torch.testing.assert_close(channels[0][:, active, 2], expected.T)
    assert active.any() and not channels[0][:, ~active, 2].any()


def test_mmv_amp_comes_near_the_bound_on_a_large_light_link():
    frames = FadingScenario(400, 100, 1, p_active=0.05, cell_radius=100, codes="gaussian").draw(8)
    activity, channel, diverged = mmv_amp(frames.y, frames.codes, frames.gains, frames.p_active)
    bound = lmmse_channels(*frames[:3], frames.symbols.real * frames.gains[..., None])
    assert torch.equal(activity > 0.5, frames.indices > 0) and not diverged.any()
    assert (channel - frames.channel).norm() < 1.1 * (bound - frames.channel).norm()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "frames", "told", "limit"),
    [
        (FadingScenario(), 20, {"prior": "scenario"}, 0.3),
        (FadingScenario(chips=16, antennas=32, p_active=0.15), 6, {"prior": "scenario"}, 0.85),
        (FadingScenario(antennas=8, power_spread_db=20, snr_db=15), 20, {"estimate_gains": True}, 0.55),
    ],
)
def test_pilot_holds_its_standing_against_covariance_ml(link, frames, told, limit):
    ours, rival = unrolled.evaluate(
        ["pilot", "covariance-ml"], link, max_frames=frames, **told, **BRIEF
    ).points
    assert ours.ser.errors <= limit * rival.roc.fewest_errors


@pytest.mark.slow
def test_joint_reception_lies_between_its_baseline_and_its_bound():
    link = replace(DATA, users=60, chips=10, slots=14, antennas=4, p_active=0.4, snr_db=10)
    study = unrolled.evaluate(["separate", "joint-qpsk", "true-channel"], link, max_frames=16, **BRIEF)
    separate, joint, bound = (point.rates["ser_sent"].estimate for point in study.points)
    assert bound < joint < 0.04 and separate > 0.3


@pytest.mark.slow
def test_joint_qpsk_carries_80_users_when_told_nothing():
    link = FadingScenario(200, 30, 14, "qpsk", "fixed", 0.4, snr_db=15, payload="data")
    untold = {"estimate_noise": True, "estimate_gains": True}
    (point,) = unrolled.evaluate("joint-qpsk", link, max_frames=6, **untold, **BRIEF).points
    assert point.rates["ser_sent"].estimate < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("link", [PILOTS, DATA], ids=["pilots", "data"])
def test_every_metric_and_the_roc_match_a_count_by_hand(link):
    receiver = unrolled.load("pilot-analytic" if link is PILOTS else "joint-qpsk-analytic")
    (point,) = unrolled.evaluate({"it": receiver}, link, max_frames=32, **BRIEF).points
    frames, first = link.draw(32), int(link is DATA)
    with torch.no_grad():
        output = unrolled.accelerate(receiver)(*frames[:4])
    wrong, sent = (
        (output.symbols != frames.symbols)[..., first:].sum(),
        (frames.indices[..., first:] > 0).sum(),
    )
    assert (point.ser.errors, point.ser.total) == (wrong, 32 * 24 * (4 - first)) and wrong
    assert link is PILOTS or point.rates["ser_sent"][3:] == (wrong, sent)
    nmse = (output.channel - frames.channel).norm() ** 2 / frames.channel.norm() ** 2
    assert point.rates["nmse"].estimate == pytest.approx(nmse.item(), rel=1e-4)
    slots = slice(0, 1 if link is DATA else None)
    called, active = output.activity[..., slots].logit() > -1, frames.indices[..., slots] > 0
    place = point.roc.thresholds.index(-1)
    assert point.roc.missed[place] == (active & ~called).sum() and point.roc.active == active.sum()
    assert point.roc.false_alarms[place] == (called & ~active).sum()


def test_a_callable_gets_the_gains_only_if_it_takes_them_and_they_are_not_withheld():
    seen = []

    def matched(y, codes, noise_var, gains=None):
        seen.append(gains is not None)
        channel = codes.mH[:, None] @ y
        return SimpleNamespace(channel=channel, activity=(channel.abs().mean(1) > 1).float())

    detectors = {"takes": matched, "plain": lambda y, codes, noise_var: matched(y, codes, noise_var)}
    for withheld in (False, True):
        unrolled.evaluate(detectors, PILOTS, max_frames=2, estimate_gains=withheld, **BRIEF)
    assert seen == [True, False, False, False]


@pytest.mark.parametrize(
    ("detector", "link", "cause"),
    [
        ("paper", PILOTS, "paper is for known channels"),
        ("pilot", Scenario(), "pilot is for pilots over unknown channels"),
        ("pilot", DATA, "but the link has data"),
        ("joint-bpsk", DATA, "detects bpsk"),
        ("optimal", PILOTS, "baselines and bounds are clipping, bussgang, oracle-lmmse, mmv-amp"),
        ("separate", Scenario(), "is for data over unknown channels"),
        (lambda y, codes, noise_var: y, PILOTS, "without `activity`"),
    ],
)
def test_a_detector_on_the_wrong_link_is_refused(detector, link, cause):
    with pytest.raises(ValueError, match=cause):
        unrolled.evaluate(detector, link, max_frames=2, **BRIEF)


def read_csv(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@pytest.mark.slow
@pytest.mark.renders
@pytest.mark.usefixtures("quick_pdfs")
def test_the_command_sweeps_antennas_with_your_codes_and_draws_the_roc(command, refusal, tmp_path):
    np.savez(tmp_path / "codes.npz", S=PILOTS.draw(1).codes[0], other=np.eye(2))
    study = [
        "evaluate",
        "scenario=pilot",
        "scenario.codes_file=codes.npz",
        "axis=antennas",
        "max_frames=16",
        "output=out",
    ]
    assert "activity error rate" in command(*study, "values=[1,8]").out
    rows = [row for row in read_csv(tmp_path / "out/results.csv") if row["detector"] == "pilot"]
    few, many = (row for row in rows if row["metric"] == "ser")
    assert (few["antennas"], many["antennas"], few["users"]) == ("1", "8", "24")
    assert int(many["errors"]) < int(few["errors"]) and (tmp_path / "out/roc.pdf").exists()
    assert "estimate_gains" in refusal(*study, "estimate_gains=true")


@pytest.mark.slow
def test_stored_results_of_receivers_open_and_resume(tmp_path):
    stored = FIXTURES / "formats/results-v2-fading"
    Results.read(stored / "results.json").save(tmp_path)
    for name in ("results.csv", "roc.csv"):
        assert read_csv(tmp_path / name) == read_csv(stored / name)
    shutil.copy(stored / "results.json", tmp_path)
    results = unrolled.evaluate(
        "joint-qpsk-analytic", DATA, "active_users", [6, 12], max_frames=4, output=tmp_path, **BRIEF
    )
    assert [point.rates["ser_sent"].total for point in results.points] == [4 * 6 * 3, 4 * 12 * 3]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pilot", "joint"])
def test_the_command_sweeps_a_receiver_against_its_analytic_form(kind, command, tmp_path):
    steps = [
        "optimizer.steps=4",
        "optimizer.validate_every=4",
        "data.estimate_gains_every=2",
        "data.tell_prior_every=3",
    ]
    frames = ["data.validation_frames=8", "test.frames=8", "test.snr_db=3", "detector.layers=2"]
    command(
        "train",
        "-m",
        f"scenario={kind}",
        f"detector={kind}",
        "learn=priors,all",
        *SMALL,
        *steps,
        *frames,
        "output=s",
    )
    assert {row["detector"] for row in read_csv(tmp_path / "s/summary.csv")} == {
        "analytic",
        "untrained",
        "trained",
    }
    trained, analytic = (read_events(tmp_path / "s/1/tensorboard" / run) for run in ("trained", "analytic"))
    assert scalars(trained, "comparison/nmse")[0] == pytest.approx(scalars(analytic, "comparison/nmse")[0])
    assert scalars(trained, "priors/gain_spread_db")[4] != scalars(analytic, "priors/gain_spread_db")[4]
    assert isinstance(unrolled.load(tmp_path / "s/1/detector.pt"), unrolled.UnrolledReceiver)


class Thresholding(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(-1.0))

    def forward(self, y, codes, noise_var):
        matched = codes.mH[:, None] @ y
        activity = torch.sigmoid(3 * (matched.abs().square().mean(1) - self.level))
        return SimpleNamespace(activity=activity, channel=activity[:, None] * matched)


@pytest.mark.slow
def test_a_receiver_of_your_own_trains(tmp_path):
    trained = unrolled.train(
        Thresholding(),
        PILOTS,
        steps=30,
        learning_rate=0.2,
        output=tmp_path,
        test_frames=4,
        validation_frames=8,
        test_snr_db=3,
    )
    assert trained.level > 0.5


@pytest.mark.slow
def test_training_refuses_what_cannot_work(refusal):
    assert "is for known channels" in refusal("train", "scenario=pilot")
    assert "is for pilots" in refusal("train", "detector=pilot")
    assert "estimate_gains_every" in refusal("train", "scenario=pilot", "detector=pilot", "learn=gamma")


def test_a_gradient_span_keeps_the_last_layers_loss_from_earlier_layers():
    receiver, frames = unrolled.UnrolledReceiver(5, learn_damping=True), PILOTS.draw(2)
    Objective(receiver, earlier_layers=0, span=2)(Batch(frames, frames.noise_var)).backward()
    assert [bool(layer.linear.damping.raw.grad.any()) for layer in receiver.layers] == [False] * 3 + [
        True
    ] * 2


def test_spans_in_threads_have_the_gradients_of_one_graph():
    frames, threads, found = PILOTS.draw(2), torch.get_num_threads(), []
    frames = frames._replace(y=frames.y.cdouble())
    built_in, hooked = (unrolled.load("pilot", layers=7).double() for _ in range(2))
    hooked.layers[0].register_forward_hook(lambda *_: None)  # which keeps it in one thread
    torch.set_num_threads(2)
    try:
        for receiver in (built_in, hooked):
            loss = Objective(receiver, earlier_layers=0.5, span=2)(Batch(frames, frames.noise_var))
            (3 * loss).backward()
            found.append([loss, *(parameter.grad for parameter in receiver.parameters())])
    finally:
        torch.set_num_threads(threads)
    assert found[0][0].grad_fn.name() != found[1][0].grad_fn.name()
    torch.testing.assert_close(*found)


@pytest.mark.slow
def test_the_axis_layers_cuts_a_receiver_short():
    study = unrolled.evaluate("pilot", PILOTS, "layers", [1, 16], max_frames=16, prior="scenario", **BRIEF)
    whole = unrolled.evaluate("pilot", PILOTS, max_frames=16, prior="scenario", **BRIEF)
    assert study.points[0].ser.errors > study.points[1].ser.errors == whole.points[0].ser.errors
