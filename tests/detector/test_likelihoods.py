"""Noise that is not Gaussian: the likelihoods against closed forms, and the stages that take them."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import unrolled
from unrolled import Adc, FadingScenario, MixtureNoise, Scenario, parts
from unrolled.detector.linear import chip_sites

IMPULSES = MixtureNoise([0.95, 0.05], [1, 100])
DATA = FadingScenario(30, 12, 10, "qpsk", "fixed", 0.2, payload="data")


class Plain(parts.Likelihood):
    def score(self, y, mean, variance, noise_var):
        return (y - mean) / (variance + noise_var), 1 / (variance + noise_var)


def errors(detector, frames, **given):
    arguments = frames[: 3 if detector.knows_channel else 4]
    with torch.no_grad():
        return int((detector(*arguments, **given).symbols != frames.symbols).sum())


def double(*values):
    return [torch.tensor(one, dtype=torch.float64) for one in values]


@pytest.mark.parametrize("mean", [-9.0, -0.4, 0.3, 0.9, 6.0])
@pytest.mark.parametrize(("level", "cell"), [(0.5, (0, 1)), (1.5, (1, math.inf)), (-1.5, (-math.inf, -1))])
def test_the_adc_gives_the_moments_of_a_truncated_gaussian(mean, level, cell):
    adc, deviation = Adc(2, step=1.0), 1.2
    y, *moments = double([[level]], [[mean]], [[deviation**2 - 0.2]], [0.2])
    slope, curvature = adc.score(adc.prepare(y), *moments)
    exact = stats.truncnorm(*((edge - mean) / deviation for edge in cell), mean, deviation)
    assert float(slope) == pytest.approx((exact.mean() - mean) / deviation**2, abs=1e-5)
    assert float(curvature) == pytest.approx((1 - exact.var() / deviation**2) / deviation**2, abs=1e-5)


def test_the_mixture_gives_the_derivatives_of_its_density():
    y, mean, variance, noise_var = double([[0.2], [2.5]], [[0.1], [-0.3]], [[0.3], [0.5]], [0.05])

    def log_density(mean):
        each = (torch.distributions.Normal(mean, (variance + power * noise_var).sqrt()) for power in (1, 100))
        return sum(
            share * one.log_prob(y).sum().exp() for share, one in zip((0.95, 0.05), each, strict=True)
        ).log()

    slope, curvature = IMPULSES.score(y, mean, variance, noise_var)
    torch.testing.assert_close(slope, torch.func.grad(log_density)(mean))
    second = torch.autograd.functional.hessian(log_density, mean).view(2, 2).diagonal()
    torch.testing.assert_close(curvature.flatten(), -second)


@pytest.mark.parametrize(
    "noise",
    [
        Adc(1),
        Adc(3),
        Adc(12),
        Adc(2, 0.3),
        IMPULSES,
        MixtureNoise(learn=True),
        Plain(),
        unrolled.GaussianNoise(),
    ],
)
def test_check_passes_right_likelihoods(noise):
    assert parts.check(noise) is None


def test_check_names_what_is_wrong_with_a_likelihood():
    class IgnoresTheVariance(parts.Likelihood):
        def score(self, y, mean, variance, noise_var):
            return (y - mean) / noise_var, 1 / noise_var

    class SimulatesAnother(Plain):
        def __call__(self, clean, noise_var, generator):
            return unrolled.GaussianNoise()(clean, 2 * noise_var, generator)

    class DividesByZero(parts.Likelihood):
        def score(self, y, mean, variance, noise_var):
            return (y - mean) / variance, 1 / variance

    for kind, test in (
        (IgnoresTheVariance, "integral"),
        (SimulatesAnother, "simulation"),
        (DividesByZero, "finite"),
    ):
        with pytest.raises(ValueError, match=f"{test}: "):
            parts.check(kind())


@pytest.mark.parametrize(
    ("name", "link"),
    [
        ("paper", Scenario()),
        ("ep-bpsk-analytic", Scenario(snr_db=3)),
        ("ep-qpsk-analytic", Scenario(20, 12, modulation="qpsk", snr_db=12)),
        ("pilot-analytic", FadingScenario(20, 12, 3)),
        ("joint-qpsk-analytic", DATA),
    ],
)
def test_a_gaussian_likelihood_gives_the_plain_result(name, link):
    detector, (y, h, noise_var) = unrolled.load(name), link.draw(3)[:3]
    arguments = y.cdouble(), h.cdouble(), noise_var.double(), *([] if detector.knows_channel else [1.0])
    torch.testing.assert_close(
        detector(*arguments, noise=Plain()).mean, detector(*arguments).mean, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("users", [9, 40])
def test_the_weighted_solve_gives_the_dense_cavities(users, monkeypatch):
    monkeypatch.setattr(chip_sites, "PIECE", 400)
    detector, (y, h, noise_var) = unrolled.load("ep-bpsk"), Scenario(users, 10, 3).draw(2)[:3]
    observation = detector.observe(detector.inputs(y.cdouble(), h.cdouble(), noise_var.double()))
    generator = torch.Generator().manual_seed(0)
    mean, variance, noise = (
        0.5 + torch.rand(shape, generator=generator, dtype=torch.float64)
        for shape in ((1, users, 3, 2), (1, users, 3, 2), observation.y.shape)
    )
    q, v_q, chips = chip_sites.WeightedSystem.of(observation).solve(
        mean, variance, chip_sites.Gaussians(observation.y, noise)
    )
    a, m, v, d, target = (
        observation.matrix[1],
        mean[0, :, 2, 1],
        variance[0, :, 2, 1],
        noise[:, 2, 1],
        observation.y[:, 2, 1],
    )
    covariance = torch.linalg.inv(a.T / d @ a + torch.diag(1 / v))
    posterior = covariance @ (a.T / d @ target + m / v)
    cavity = 1 / (1 / covariance.diagonal() - 1 / v)
    torch.testing.assert_close(v_q[0, :, 2, 1], cavity, rtol=1e-3, atol=0)
    torch.testing.assert_close(
        q[0, :, 2, 1], cavity * (posterior / covariance.diagonal() - m / v), rtol=1e-3, atol=1e-3
    )
    # A chip's cavity times its site is its posterior. Over the symbols, the variance is approximate.
    p, v_p = chips.mean[:, 2, 1], chips.variance[:, 2, 1]
    torch.testing.assert_close((p * d + target * v_p) / (d + v_p), a @ posterior, rtol=0, atol=1e-3)
    exact = (a @ covariance @ a.T).diagonal()
    torch.testing.assert_close(v_p * d / (v_p + d), exact, rtol=0.35 if users < 20 else 1e-3, atol=0)


@pytest.mark.parametrize(
    ("name", "link", "cure", "frames", "most"),
    [
        ("ep-bpsk", Scenario(snr_db=9, noise=IMPULSES), "clipping", 100, 0.1),
        ("gamp-bpsk", Scenario(snr_db=9, noise=IMPULSES), "clipping", 100, 0.3),
        ("ep-bpsk", Scenario(snr_db=9, noise=Adc(1)), "bussgang", 100, 0.8),
        ("ep-bpsk", Scenario(40, snr_db=20, noise=Adc(2)), "bussgang", 100, 0.3),
        ("joint-qpsk", DATA.changed({"noise": IMPULSES, "snr_db": 6}), "clipping", 12, 0.5),
        ("pilot", FadingScenario(40, 24, noise=Adc(1), snr_db=20), "bussgang", 32, 0.9),
    ],
)
def test_the_likelihood_beats_the_classical_cure(name, link, cure, frames, most, monkeypatch):
    monkeypatch.setattr("unrolled.evaluation.cured.TUNING_ENTRIES", 2**18)
    told, cured = unrolled.evaluate(
        [name, cure], link, noise="scenario", max_frames=frames, target_errors=None, progress=False
    ).points
    assert (told.detector, cured.detector) == (f"{name} (told the noise)", cure)
    assert told.ser.errors < most * cured.ser.errors


def test_the_cures_beat_doing_nothing_and_bussgangs_gain_is_the_closed_form():
    link = Scenario(snr_db=9, noise=Adc(1))
    front_end = next(unrolled.baselines.front_ends.bussgang_models(link.draw(300)))
    assert front_end.gain == pytest.approx(2 / math.pi, abs=0.02)
    assert front_end.distortion == pytest.approx(1 - 2 / math.pi, abs=0.03)
    options = {"max_frames": 100, "estimate_noise": True, "progress": False}
    plain, clipped = unrolled.evaluate(
        ["ep-bpsk", "clipping"], link.changed({"noise": IMPULSES}), **options
    ).points
    assert clipped.ser.errors < plain.ser.errors / 3


def test_trust_follows_the_likelihood():
    frames, detector = Scenario(snr_db=4, noise=IMPULSES).draw(200), unrolled.load("ep-bpsk")
    with torch.no_grad():
        told, untold = detector(*frames[:3], noise=IMPULSES), detector(*frames[:3])
        estimated = detector(*frames[:2], noise=IMPULSES).noise_var
    assert told.suspect.sum() < 10 and untold.suspect.sum() > 150
    assert 0.7 < (told.symbols != frames.symbols).sum() / told.expected_errors.sum() < 1.4
    assert (estimated / frames.noise_var).median() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("adc", [Adc(3), Adc(14), Adc(3, step=0.02)], ids=["coarse", "fine", "clipped"])
def test_the_adc_holds_in_float32_at_60_db(adc):
    frames = Scenario(snr_db=60, noise=adc).draw(30)
    assert errors(unrolled.load("ep-bpsk"), frames, noise=adc) <= 2


@pytest.mark.parametrize("given_step", [None, 1.0])
def test_a_capture_of_integers_is_read_in_its_own_units(given_step):
    y, h, noise_var, sent = Scenario(snr_db=20).draw(20)[:4]
    counts = torch.view_as_complex((torch.view_as_real(y) * 6).round().clamp(-2, 1))
    out = unrolled.load("ep-bpsk")(counts, 6 * h, 36 * noise_var, noise=Adc(2, given_step))
    assert (out.symbols != sent).sum() <= 2
    with pytest.raises(ValueError, match="does not come from an ADC with 2 bits"):
        unrolled.load("ep-bpsk")(y * 6, h, noise_var, noise=Adc(2, given_step))


def test_a_mixture_is_fitted_to_samples():
    samples = IMPULSES(
        torch.zeros(1, 20_000, dtype=torch.cfloat), torch.tensor([0.3]), torch.Generator().manual_seed(1)
    )
    fitted = MixtureNoise.from_samples(samples.numpy(), components=3)
    np.testing.assert_allclose(
        [*fitted.shares, *fitted.powers, fitted.noise_var], [0.95, 0.05, 1, 100, 0.3], rtol=0.12
    )
    with pytest.raises(ValueError, match="complex"):
        MixtureNoise.from_samples(samples.real)
    with pytest.raises(ValueError, match="DC offset"):  # it would be taken for noise, and raise σ²
        MixtureNoise.from_samples(samples + 0.3)


def test_training_learns_the_mixture(tmp_path):
    belief = MixtureNoise([0.99, 0.01], [1, 5], learn=True)
    link = Scenario(6, 10, 3, snr_db=8, noise=IMPULSES, likelihood=belief)
    detector = unrolled.UnrolledDetector(3, linear="ep", slab="constellation")
    settings = {
        "steps": 30,
        "learning_rate": 0.1,
        "batch_size": 32,
        "validation_frames": 64,
        "test_frames": 32,
    }
    trained = unrolled.train(detector, link, output=tmp_path, **settings)
    learned, frames = link.with_pieces_of(trained).likelihood, link.draw(300)
    assert learned.powers[1] > 10 and learned.shares[1] > 0.02
    assert errors(trained, frames, noise=learned) < errors(
        trained, frames, noise=MixtureNoise([0.99, 0.01], [1, 5])
    )


def test_training_takes_an_adc_or_refuses_a_detector_that_cannot(tmp_path):
    link = Scenario(6, 10, 3, noise=Adc(2), likelihood="noise")
    settings = {"steps": 2, "batch_size": 4, "validation_frames": 4, "test_frames": 4}
    detector = unrolled.UnrolledDetector(2, linear="ep", slab="constellation", learn_damping=True)
    assert unrolled.train(detector, link, output=tmp_path / "ep", **settings).training_record["scenario"][
        "likelihood"
    ]
    with pytest.raises(ValueError, match="argument noise"):
        unrolled.train(detector.altered(linear="vamp"), link, output=tmp_path / "vamp", **settings)


@pytest.mark.parametrize("name", ["vamp-bpsk", "list-bpsk", "oamp-net"])
def test_a_part_that_assumes_gaussian_noise_refuses(name):
    arguments = Scenario(noise=IMPULSES).draw(2)[:3]
    for detector in (unrolled.load(name), unrolled.accelerate(unrolled.load(name))):
        with pytest.raises(ValueError, match="assumes Gaussian noise"):
            detector(*arguments, noise=IMPULSES)


def test_a_stage_that_ignores_the_likelihood_is_found_out():
    class Deaf(parts.Gamp):
        def prepare(self, observation, parts):
            return super().prepare(observation._replace(samples=None), parts)

    with pytest.raises(ValueError, match="Deaf ignores"):
        unrolled.UnrolledDetector(linear=Deaf())(*Scenario().draw(2)[:3], noise=IMPULSES)
    with pytest.raises(ValueError, match="assumes Gaussian noise"):
        unrolled.UnrolledReceiver(linear="vamp")(*FadingScenario(8, 6).draw(2)[:3], noise=IMPULSES)


def test_a_study_tells_those_that_it_names_and_resumes_only_so(tmp_path):
    link, detectors = Scenario(snr_db=9, noise=IMPULSES), {"a": "auto", "b": "auto", "c": "ep-bpsk"}
    options = {"max_frames": 20, "progress": False, "output": tmp_path}
    noise = {"a": "scenario", "c": MixtureNoise([0.9, 0.1], [1, 30])}
    for _ in range(2):
        a, b, c = unrolled.evaluate(detectors, link, noise=noise, **options).points
    assert (a.detector, b.detector) == ("a (ep-bpsk) (told the noise)", "b (list-bpsk)")
    assert c.detector == "c (told MixtureNoise(shares=[0.9, 0.1], powers=[1, 30]))"
    assert max(a.ser.errors, c.ser.errors) < b.ser.errors / 10
    assert unrolled.recommend(link).name == "ep-bpsk"
    with pytest.raises(ValueError, match="another setting of noises"):
        unrolled.evaluate(detectors, link, **options)
    with pytest.raises(ValueError, match="cannot be given to any"):
        unrolled.evaluate("vamp-bpsk", link, noise="scenario")
    with pytest.raises(ValueError, match="no known likelihood"):
        unrolled.evaluate("ep-bpsk", link.changed({"noise": lambda clean, *_: clean}), noise="scenario")


def saved(path, link, count=20):
    frames = link.draw(count)
    matrix = {"H": frames.h} if link.link_kind == "known" else {"codes": frames.codes, "gains": frames.gains}
    np.savez(path, y=frames.y, noise_var=frames.noise_var, symbols=frames.symbols, **matrix)
    return frames


@pytest.mark.parametrize("link", [Scenario(snr_db=12), DATA.changed({"snr_db": 12})], ids=["known", "data"])
@pytest.mark.parametrize(
    ("noise", "words", "flags"),
    [
        (IMPULSES, "seems impulsive", ["--noise-mixture", "0.95:1,0.05:100"]),
        (Adc(2), "--adc-bits 2", ["--adc-bits", 2]),
    ],
)
def test_detect_names_the_noise_unless_it_is_told(command, link, noise, words, flags):
    saved("in.npz", link.changed({"noise": noise}), count=6)
    call = [
        "detect",
        "in.npz",
        "-o",
        "out.npz",
        *([] if link.link_kind == "known" else ["--detector", "joint-qpsk"]),
    ]
    assert words in command(*call).err
    told = command(*call, *flags)
    assert "told " in told.out and " 0 errors in" in told.out and "warning" not in told.err


def test_detect_fits_samples_and_takes_unsigned_counts(command):
    frames = saved("in.npz", Scenario(snr_db=12, noise=IMPULSES))
    samples = IMPULSES(
        torch.zeros(1, 9000, dtype=torch.cfloat), frames.noise_var[:1], torch.Generator().manual_seed(0)
    )
    np.savetxt("idle.csv", torch.view_as_real(samples[0]), delimiter=",")
    printed = command(
        "detect", "in.npz", "-o", "out.npz", "--detector", "auto", "--noise-samples", "idle.csv"
    )
    assert "auto (ep-bpsk), told MixtureNoise" in printed.out and " 0 errors in" in printed.out

    y, h, noise_var, sent = Scenario(snr_db=20, noise=Adc(2, step=0.25)).draw(10)[:4]
    np.savez("counts.npz", y=4 * y + 1.5 + 1.5j, H=4 * h, noise_var=16 * noise_var, symbols=sent)
    assert " 0 errors in" in command("detect", "counts.npz", "-o", "out.npz", "--adc-bits", 2).out
