"""State evolution against a closed form, against simulation, and where it must refuse."""

import csv
import math

import pytest
import torch
from matplotlib.figure import Figure

import unrolled
from tests.helpers import FIXTURES
from unrolled import Adc, FadingScenario, MixtureNoise, Scenario, UnrolledDetector, parts, state_evolution

FEW = {"samples": 12_000}


class Gaussian(parts.Slab):
    """CN(0, power) for everybody, so that the detector is linear."""

    def __init__(self, power):
        super().__init__()
        self.variance = power / 2

    def fit(self, message, beliefs):
        keep = self.variance / (self.variance + message.v_q)
        return parts.Fit(torch.full_like(message.q[0], 30), keep * message.q, keep * message.v_q, beliefs)


def lmmse_error(load, noise_var, power):
    """The error of linear MMSE that assumes this power where it is 1, by Marchenko and Pastur's law."""

    def resolvent(ridge):  # the mean of 1/(λ + ridge) over the eigenvalues of HᴴH
        linear = ridge + 1 - load
        return (math.sqrt(linear**2 + 4 * load * ridge) - linear) / (2 * load * ridge)

    ridge = noise_var / power
    squared = (resolvent(ridge - 1e-6) - resolvent(ridge + 1e-6)) / 2e-6
    return ridge**2 * squared + noise_var * (resolvent(ridge) - ridge * squared)


@pytest.mark.parametrize("linear", ["gamp", "vamp", "ep"])
@pytest.mark.parametrize(("chips", "power"), [(40, 1), (15, 1), (30, 8)])
def test_a_gaussian_prior_gives_the_closed_form(linear, chips, power):
    link = Scenario(20, chips, modulation="qpsk", activity="full", p_active=1, snr_db=8)
    detector = UnrolledDetector(25, linear=linear, slab=Gaussian(power), constellation="qpsk")
    predicted = state_evolution(detector, link, samples=30_000)
    assert predicted.nmse[-1] == pytest.approx(lmmse_error(20 / chips, link.mean_noise_var, power), rel=0.03)


def large(chips, snr_db, **settings):
    return Scenario(800, chips, snr_db=snr_db, **settings)


POOLED = {"slab": "constellation", "chain": "pooled"}


@pytest.mark.parametrize(
    ("detector", "link", "told"),
    [
        ("paper", large(800, 6), None),
        ("paper-trained", large(800, 6), None),
        ("vamp-bpsk", large(500, 6, channel="correlated", correlation=0.6), None),
        ("ep-bpsk-analytic", large(200, 9, p_active=0.1, power_spread_db=10), None),
        (UnrolledDetector(6, **POOLED), large(600, 6, activity="burst", noise=Adc(2)), "scenario"),
        (UnrolledDetector(6, **POOLED), large(600, 9, noise=MixtureNoise([0.9, 0.1], [1, 10])), None),
        ("pilot-analytic", FadingScenario(800, 120, snr_db=5), None),
    ],
    ids=["paper", "damped", "vamp", "ep", "adc", "impulses, untold", "pilots"],
)
def test_it_predicts_800_users_within_a_factor_of_1_4(detector, link, told):
    detector = unrolled.load(detector) if isinstance(detector, str) else detector
    predicted, frames = state_evolution(detector, link, noise=told, samples=60_000), link.draw(6)
    with torch.no_grad():
        outputs = detector.layer_outputs(*frames[:3], **frames.side_information, noise=told and link.noise)
    assert len(predicted.ser) == (1 if predicted.is_fixed_point else len(outputs))
    for rate, output in zip(predicted.ser[::-1], outputs[::-1], strict=False):
        assert 1 / 1.4 < (output.symbols != frames.symbols).float().mean() / rate < 1.4
    assert predicted.errors[-1] / predicted.samples == predicted.ser[-1] > 1e-3


def test_it_does_not_depend_on_the_links_size_but_on_what_the_detector_is_told():
    small, big = (state_evolution("paper", Scenario(users, users), **FEW) for users in (20, 2000))
    assert small.ser == pytest.approx(big.ser, rel=0.02)
    assert (
        state_evolution("paper", Scenario(20, 20), prior=unrolled.Prior(0.9, 0.1), **FEW).ser[-1]
        > 1.3 * small.ser[-1]
    )


@pytest.mark.parametrize("linear", ["gamp", "vamp"])
def test_a_chain_that_is_fitted_to_each_user_keeps_its_users(linear):
    link = Scenario(30, 10, 24, activity=unrolled.PeriodicActivity(5, 9), snr_db=9)
    chain = parts.DurationChain.from_activity(link.activity_history())
    fitted, plain = (
        state_evolution(UnrolledDetector(6, linear=linear, slab="constellation", chain=own), link, **FEW).ser[
            -1
        ]
        for own in (chain, "pooled")
    )
    assert chain.settings["chain_users"] == 30 and fitted < 0.7 * plain


def alike_users(link, frames, generator):
    h = unrolled.Rayleigh()(link, frames, generator)
    return (h + h.roll(1, -1)) / 2**0.5


@pytest.mark.parametrize(
    ("detector", "link", "reason"),
    [
        ("ep-bpsk", Scenario(), "learned correction"),
        ("list-bpsk-analytic", Scenario(), "last stage"),
        ("oamp-net", Scenario(), "as they are built in"),
        ("lmmse", Scenario(), "needs an UnrolledDetector"),
        ("paper", Scenario(channel="correlated"), "independent entries"),
        ("vamp-bpsk", Scenario(300, 300, channel=alike_users), "far more alike"),
        ("vamp-bpsk", Scenario(noise=Adc()), "needs Gaussian noise"),
        ("paper", Scenario(snr_db=(0, 9)), "one number"),
        ("paper", Scenario(estimate_error=0.1), "only an estimate"),
        ("pilot-analytic", FadingScenario(channel=unrolled.Rician()), "independent Rayleigh"),
        ("joint-bpsk", FadingScenario(payload="data", activity="full"), "data over unknown channels"),
    ],
)
def test_it_refuses_what_the_theory_does_not_support(detector, link, reason):
    with pytest.raises(ValueError, match=reason):
        state_evolution(detector, link, **FEW)


def test_the_fewest_chips_meet_the_target_and_one_fewer_does_not():
    link = Scenario(snr_db=9)
    chips = unrolled.fewest_chips("paper", link, 0.01, **FEW)
    met, missed = (
        state_evolution("paper", link.changed({"chips": count}), **FEW).ser[-1]
        for count in (chips, chips - 1)
    )
    assert met <= 0.01 < missed
    with pytest.raises(ValueError, match="needs samples=10000000"):
        unrolled.fewest_chips("paper", link, 1e-6, **FEW)


def test_a_study_draws_it_as_a_prediction_and_says_where_there_is_none(tmp_path, monkeypatch):
    monkeypatch.setattr("unrolled.evaluation.prediction.evolution.USUAL_SAMPLES", 12_000)
    arguments = ["paper", "ep-bpsk-analytic", "ep-bpsk", "genie"], Scenario(snr_db=3), "layers", [1, 3]
    options = {"max_frames": 8, "progress": False, "output": tmp_path}
    unrolled.evaluate(*arguments, **options)
    with pytest.warns(UserWarning, match="ep-bpsk has no prediction"):
        unrolled.evaluate(*arguments, predict=True, **options)
    unrolled.Results.read(tmp_path).draw(axes := Figure().subplots())
    lines = {
        line.get_label(): list(line.get_ydata()) for line in axes.lines if "predicted" in line.get_label()
    }
    assert len(lines) == 2 and "Unrolled EP, untrained: predicted fixed point" in lines
    assert lines["GAMP-BG-MC: predicted"] == state_evolution("paper", arguments[1]).ser[:3:2]
    with open(tmp_path / "results.csv") as file:
        first = next(csv.DictReader(file))
    assert float(first["predicted"]) == lines["GAMP-BG-MC: predicted"][0]


def test_stored_predictions_open():
    (point,) = unrolled.Results.read(FIXTURES / "formats/results-v9").points
    assert point.predicted["ser"] == pytest.approx(
        state_evolution("paper", Scenario(snr_db=0)).ser[-1], rel=0.05
    )


def test_one_command_finds_a_phase_transition(command):
    command("predict", "axis=p_active", "values=[0.1,0.4]", "target=0.02", "samples=6000", "output=found")
    with open("found/predictions.csv") as new, open(FIXTURES / "formats/predictions-v1.csv") as stored:
        (light, heavy), (released, *_) = (csv.DictReader(file) for file in (new, stored))
    assert int(light["chips"]) < int(heavy["chips"]) and list(light)[: len(released)] == list(released)
    assert " of 6,000" in command("predict", "samples=6000").out
