"""Each rival against Sionna, a closed form, or its equations written out plainly."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import unrolled
from tests.helpers import TINY, doubled, perturbed
from unrolled import FadingScenario, FixedCodes, Prior, Scenario, UnrolledDetector, parts
from unrolled.baselines.covariance import activity_evidence
from unrolled.baselines.kbest import KBest
from unrolled.baselines.lamp import Lamp, denoise
from unrolled.baselines.lista import Lista
from unrolled.baselines.somp import Somp
from unrolled.detector.rivals.cespedes import CespedesEp
from unrolled.detector.rivals.gepnet import GraphEp
from unrolled.detector.rivals.oamp_net import OampNet
from unrolled.evaluation.methods import reference_method
from unrolled.link.sionna_import import sionna

pytestmark = pytest.mark.usefixtures("no_gradients")


def everybody(modulation, users, chips, snr_db):
    return Scenario(users, chips, 1, modulation, activity="full", p_active=1, snr_db=snr_db)


@pytest.mark.slow
@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 4), ("16qam", 11), ("64qam", 17)])
def test_the_textbook_ep_gives_sionnas_probabilities(modulation, snr_db):
    link = everybody(modulation, 4, 6, snr_db)
    y, h, noise_var = doubled(link.draw(40))
    theirs = sionna("mimo").EPDetector("bit", link.constellation.bits, precision="double", device="cpu")
    llr = theirs(y[..., 0], h, noise_var[:, None, None] * torch.eye(6, dtype=y.dtype))
    ours = unrolled.load("cespedes-ep", modulation)(y, h, noise_var, prior=Prior(1)).probabilities[
        :, :, 0, 1:
    ]
    bits = link.constellation.bits_of_indices(torch.arange(1, ours.shape[-1] + 1)).T
    best = [(ours[..., None, :] * (bits == bit)).amax(-1).log() for bit in (0, 1)]  # Sionna's are max-log
    gaps = ((best[1] - best[0]).sigmoid() - llr.sigmoid()).abs()
    assert gaps.quantile(0.95) < 1e-3 and ((llr.abs() < 3).double().mean() > 0.1)


@pytest.mark.slow
def test_kbest_on_a_small_qam_link_is_maximum_likelihood():
    link = everybody("16qam", 2, 2, 12)
    frames, points = link.draw(100), link.constellation.alphabet()[1:]
    answers = torch.stack(torch.meshgrid(points, points, indexing="ij")).flatten(1)
    likeliest = answers[:, (frames.y - frames.h @ answers).abs().square().sum(1).argmin(1)].T
    assert torch.equal(KBest.for_link(link)(*frames[:3])[..., 0], likeliest)
    assert not torch.equal(likeliest, frames.symbols[..., 0])


def real_form(y, h):
    return np.concatenate([y.real, y.imag]), np.block([[h.real, -h.imag], [h.imag, h.real]])


@pytest.mark.parametrize("chips", [3, 6])
def test_oamp_net_is_its_papers_equations(chips):
    y, h, noise_var = doubled(everybody("qpsk", 4, chips, 3).draw(1))
    settings = {"slab": "constellation", "chain": "independent", "constellation": "qpsk"}
    detector = perturbed(UnrolledDetector(3, linear="oamp-net", learn_damping=True, **settings), 0.1)
    (received, a), noise = real_form(y[0, :, 0].numpy(), h[0].numpy()), noise_var.item() / 2
    mean = r = np.zeros(8)
    for layer in detector.layers:
        gamma, theta, phi, xi = layer.linear.values(torch.zeros((), dtype=torch.float64)).numpy()
        x = phi * (mean - xi * r)
        v = max((np.sum((received - a @ x) ** 2) - 2 * chips * noise) / np.trace(a.T @ a), 1e-9)
        w = v * a.T @ np.linalg.inv(v * a @ a.T + noise * np.eye(2 * chips))
        w *= 8 / np.trace(w @ a)
        r, c = x + gamma * w @ (received - a @ x), np.eye(8) - theta * w @ a
        tau = (np.trace(c @ c.T) * v + theta**2 * np.trace(w @ w.T) * noise) / 8
        mean = np.tanh(r / np.sqrt(2) / tau) / np.sqrt(2)
    found = detector(y, h, noise_var, prior=Prior(1)).mean[0, :, 0].numpy()
    np.testing.assert_allclose(found, mean[:4] + 1j * mean[4:], atol=1e-4)


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
def test_somp_is_the_plain_loop(modulation):
    y, h, noise_var = doubled(Scenario(14, 10, 3, modulation, activity="full", snr_db=8).draw(12))
    for frame, found in enumerate(Somp(modulation)(y, h, noise_var).mean.numpy()):
        received, a, noise = y[frame].numpy(), h[frame].numpy(), noise_var[frame].item()
        if modulation == "bpsk":
            received, a, noise = *(np.concatenate([own.real, own.imag]) for own in (received, a)), noise / 2
        chosen, left, expected = [], received, np.zeros((14, 3), complex)
        while np.sum(abs(left) ** 2) > (len(a) - len(chosen)) * 3 * noise and len(chosen) < min(a.shape):
            chosen.append(np.argmax(np.linalg.norm(a.conj().T @ left, axis=1) / np.linalg.norm(a, axis=0)))
            expected[chosen] = np.linalg.lstsq(a[:, chosen], received, rcond=None)[0]
            left = received - a @ expected
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_graph_network_starts_as_the_textbook_and_treats_all_users_alike():
    y, h, noise_var = doubled(Scenario(5, 4, 2, "qpsk", snr_db=8).draw(3))
    settings = {"slab": "constellation", "constellation": "qpsk", "damping": 0.2}
    graph, plain = (
        UnrolledDetector(3, linear=linear, **settings).double() for linear in ("gepnet", "cespedes")
    )
    torch.testing.assert_close(graph(y, h, noise_var).mean, start := plain(y, h, noise_var).mean)
    found, order = perturbed(graph)(y, h, noise_var).mean, [3, 0, 4, 1, 2]
    torch.testing.assert_close(graph(y, h[..., order], noise_var).mean, found[:, order])
    assert (found - start).abs().max() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("stage", [CespedesEp, OampNet, GraphEp])
def test_check_passes_each_stage(stage):
    with torch.enable_grad():
        detector = UnrolledDetector(2, linear=stage(learn_damping=True), slab="constellation")
        assert parts.check(perturbed(detector, 0.05).double()) is None


PILOTS = FadingScenario(40, 20, 1, antennas=2, codes=FixedCodes(), p_active=0.1, snr_db=15)


def test_untrained_lista_converges_to_the_group_lasso():
    frames, lista = PILOTS.draw(3), Lista.for_link(PILOTS, layers=1500)
    lista.log_noise_threshold.fill_(-99), lista.log_signal_threshold.fill_(-3)
    x, a = lista(*frames[:3]).channel, frames.codes[0]
    penalty = np.exp(-3) * 2**0.5 * torch.linalg.matrix_norm(a, 2) ** 2
    pull, size = a.mH @ (frames.y - a @ x), x.norm(dim=1, keepdim=True)
    is_on = (size > 0).expand_as(x)
    torch.testing.assert_close(pull[is_on], (penalty * x / size)[is_on], atol=2e-3, rtol=0)
    assert is_on.any() and not is_on.all() and pull.norm(dim=1).max() < 1.01 * penalty


def test_untrained_lamp_follows_amps_state_evolution():
    link = FadingScenario(600, 300, 1, antennas=1, codes=FixedCodes(), p_active=0.1, snr_db=25)
    frames, lamp = link.draw(30), Lamp.for_link(link, layers=12)
    outputs = lamp.layer_outputs(*frames[:3], prior=Prior(0.1))
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.randn(2, 100_000, dtype=torch.complex64, generator=generator)
    x, error = x * (torch.rand(len(x), generator=generator) < 0.1), 0.1
    for output in outputs:
        v = frames.noise_var[0] + 2 * error
        r = x + v.sqrt() * noise
        odds = v / (1 + v) * torch.exp((r.abs() ** 2 / v / (1 + v)).clamp_max(50)) / 9
        error = (odds / (1 + odds) * r / (1 + v) - x).abs().square().mean()
        assert (output.channel - frames.channel).abs().square().mean() == pytest.approx(error, rel=0.25)
    assert error < 1e-3


def test_lamps_slope_is_that_of_its_denoiser():
    def mean(r):
        given = torch.tensor(0.4), torch.tensor([1, -1j]), torch.tensor(0.2), torch.tensor(-1.0)
        return denoise(torch.tensor(r, dtype=torch.complex128).view(1, 1, 1, 1), *given)

    r, step = 0.5 - 0.3j, 1e-5
    by_real, by_imaginary = (
        (mean(r + move)[0] - mean(r - move)[0]).item() / (2 * step) for move in (step, 1j * step)
    )
    assert mean(r)[1].item() == pytest.approx((by_real.real + by_imaginary.imag) / 2, rel=1e-4)


@pytest.mark.parametrize("rival", [Lista, Lamp])
def test_side_information_changes_the_result(rival):
    frames, module = PILOTS.draw(2), rival.for_link(PILOTS, layers=3)
    plain, rates = module(*frames[:3]).activity, torch.linspace(0.01, 0.3, 40)
    for given in ({"gains": rates}, {"prior": Prior(rates)}):
        assert not torch.allclose(module(*frames[:3], **given).activity, plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "link"),
    [("lista", "fixed-codes"), ("lamp", "pilot-fixed"), ("oamp-net", "qpsk"), ("gepnet", "mimo")],
)
def test_one_command_trains_it_and_its_checkpoint_needs_no_code(command, tmp_path, recipe, link):
    with torch.enable_grad():
        command(
            "train",
            f"experiment={recipe}",
            f"scenario={link}",
            *TINY,
            "optimizer.steps=3",
            "test.snr_db=[-6]",
            "output=run",
        )
    sizes = [setting for setting in TINY if setting.startswith("scenario")]
    command(
        "evaluate",
        f"scenario={link}",
        *sizes,
        "detectors=run/detector.pt",
        "values=-6",
        "max_frames=64",
        "output=study",
    )
    tested = json.loads((tmp_path / "run/comparison.json").read_text())["points"][0]["trained"]["errors"]
    assert unrolled.Results.read("study").points[0].ser.errors == tested > 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("train experiment=lista scenario=paper", "changes between frames"),
        ("train experiment=lamp scenario=joint", "not data over unknown channels"),
        ("train experiment=oamp-net scenario=pilot", "is for known channels"),
        ("evaluate detectors=gepnet", "unrolled train experiment=gepnet"),
        ("evaluate detectors=oamp-net estimate_noise=true", "needs noise_var"),
        ("evaluate detectors=somp scenario=pilot", "is for known channels"),
        ("evaluate detectors=kbest scenario=qpsk", "everybody is active"),
    ],
)
def test_a_link_that_a_rival_cannot_take_is_refused(refusal, arguments, cause):
    assert cause in refusal(*arguments.split())


def test_other_codes_than_it_learned_are_refused():
    with pytest.raises(ValueError, match="one matrix of codes, and this is another"):
        Lamp.for_link(PILOTS)(*PILOTS.changed({"codes.seed": 1}).draw(2)[:3])


@pytest.mark.parametrize("rival", [Lista, Lamp])
@pytest.mark.parametrize(
    ("name", "value"), [("noise_var", torch.nan), ("noise_var", -1.0), ("gains", torch.nan)]
)
def test_lista_and_lamp_refuse_what_would_give_nan(rival, name, value):
    codes = torch.ones(3, 4, dtype=torch.complex64)
    with pytest.raises(ValueError, match=f"{name} must be real"):
        rival(codes, 2)(torch.ones(5, 2, 3, 1), codes, **{"noise_var": 0.1, name: value})


@pytest.mark.slow
def test_kbest_on_sparse_bpsk_is_the_likeliest_answer():
    link = Scenario(2, 2, 1, p_active=0.2, snr_db=0)
    frames, points = link.draw(300), torch.tensor([0, 1, -1], dtype=torch.complex64)
    answers = torch.stack(torch.meshgrid(points, points, indexing="ij")).flatten(1)
    distances = (frames.y - frames.h @ answers).abs().square().sum(1) / frames.noise_var[:, None]
    log_priors = torch.where(answers == 0, 0.8, 0.1).log().sum(0)
    likeliest = answers[:, (log_priors - distances).argmax(1)].T
    assert torch.equal(KBest.for_link(link)(*frames[:3])[..., 0], likeliest)
    assert not torch.equal(likeliest, answers[:, distances.argmin(1)].T)


@pytest.mark.slow
def test_kbest_is_near_the_list_search_on_correlated_chips():
    link = Scenario(channel="correlated", snr_db=6)
    kbest, ours = unrolled.evaluate(["kbest", "list-bpsk"], link, max_frames=100, progress=False).points
    assert 100 < kbest.ser.errors < 6 * ours.ser.errors


def zero_forcing(y, h, noise_var):
    return torch.linalg.pinv(h) @ y


@pytest.mark.slow
@pytest.mark.parametrize("modulation", ["bpsk", "16qam"])
def test_where_all_are_active_no_baseline_decides_on_silence(modulation):
    link, names = everybody(modulation, 4, 4, 0), ["kbest", "lmmse", "somp", "sbl", "pcsbl", zero_forcing]
    points = unrolled.evaluate(names, link, max_frames=50, progress=False).points
    assert all(point.ser.errors > 10 and not point.rates["missed"].errors for point in points)


def test_on_recorded_frames_the_baselines_learn_from_the_prior_that_all_are_active():
    frames = everybody("qpsk", 4, 4, 0).draw(50)
    link = unrolled.FrameSet(
        y=frames.y, h=frames.h, symbols=frames.symbols, noise_var=frames.noise_var, modulation="qpsk"
    )
    missed = [
        unrolled.evaluate(["lmmse", "cespedes-ep"], link, prior=prior, progress=False)
        .points[0]
        .rates["missed"]
        .errors
        for prior in (None, Prior(1))
    ]
    assert missed[0] > 10 and missed[1] == 0


@pytest.mark.parametrize(
    ("name", "modulation", "all_active"), [("lmmse", "16qam", True), ("lmmse-real", "bpsk", False)]
)
def test_lmmse_is_the_textbooks(name, modulation, all_active):
    link = everybody(modulation, 4, 5, 10) if all_active else Scenario(4, 3, 1, snr_db=3)
    y, h, noise_var = doubled(link.draw(200))
    found, points = (
        unrolled.load(name, modulation)(y, h, noise_var, all_active=all_active),
        link.constellation.alphabet(y.dtype),
    )
    if all_active:
        filters = torch.linalg.solve(h.mH @ h + noise_var[0] * torch.eye(4), h.mH)
        estimate, points = filters @ y / (filters @ h).diagonal(0, 1, 2)[..., None], points[1:]
    else:
        estimate = torch.linalg.solve(
            (h.mH @ h).real + noise_var[0] / 2 / 0.3 * torch.eye(4), (h.mH @ y).real
        )
    torch.testing.assert_close(found.symbols, points[(estimate[..., None] - points).abs().argmin(-1)])


def test_somp_costs_little_more_than_its_correlations():
    link = Scenario(300, 80, 4, activity="fixed", p_active=0.03, snr_db=15)
    picks = unrolled.load("somp")(*link.draw(8)[:3]).variance[..., 0].count_nonzero() / 8
    correlations = picks * 2 * (2 * link.chips) * link.users * link.slots
    assert 9 <= picks < 12 and correlations < unrolled.complexity("somp", link, 1).flops < 2 * correlations


@pytest.mark.parametrize("name", ["mmv-amp", "covariance-ml"])
def test_where_no_user_switches_the_slots_count_as_antennas(name):
    link = FadingScenario(60, 12, 4, activity="full", p_active=0.1, antennas=2, snr_db=8)
    (point,), frames = unrolled.evaluate(name, link, max_frames=32, progress=False).points, link.draw(32)
    wide = frames._replace(y=torch.cat(frames.y.split(1, dim=3), dim=1))
    found = reference_method(name, replace(link, antennas=8, slots=1), 32, 1)(wide)
    assert point.ser.errors == int((found.symbols != frames.symbols).sum()) < 100


def test_covariance_mls_evidence_is_the_ratio_of_two_gaussian_likelihoods():
    frames = FadingScenario(5, 4, 1, antennas=3, p_active=0.4, power_spread_db=6).draw(1)
    y, codes, powers = frames.y[0, ..., 0].cdouble(), frames.codes[0].cdouble(), torch.linspace(0, 1, 5)

    def log_likelihood(user, power):
        own = torch.where(torch.arange(5) == user, power, powers)
        covariance = (codes * own) @ codes.mH + frames.noise_var * torch.eye(4)
        return -(y.conj() @ covariance.inverse() @ y.T).trace().real - 3 * covariance.logdet().real

    expected = [
        float(log_likelihood(user, frames.gains[0, user]) - log_likelihood(user, 0.0)) for user in range(5)
    ]
    found = activity_evidence(*frames[:3], powers.view(1, 5, 1), frames.gains).flatten()
    assert found.tolist() == pytest.approx(expected, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(
    "link",
    [
        FadingScenario(100, 50, 1, antennas=1, p_active=0.1, snr_db=40, codes=FixedCodes("gaussian")),
        Scenario(40, 16, 2, p_active=0.15, snr_db=30, channel=FixedCodes("gaussian")),
    ],
)
def test_listas_start_for_a_link_is_far_ahead_of_ista(link):
    frames, chosen = link.draw(64), Lista.for_link(link)
    ista = Lista(chosen.codes, 16, chosen.points and chosen.points.spec)
    ours, plain = ((lista(*frames[:3]).channel - frames.sent).norm() for lista in (chosen, ista))
    assert ours < plain / 3


def test_lista_keeps_istas_start_where_ista_converges():
    """There the other starts end with 6% more errors after training."""
    link = Scenario(10, 30, channel=FixedCodes("gaussian"))
    assert not Lista.for_link(link).b_change.any() and Lista.for_link(link, layers=2).b_change.any()
