"""The parts beyond the paper, each against a closed form or a peer."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unrolled
from tests.helpers import doubled
from unrolled import Scenario, UnrolledDetector
from unrolled.detector.inputs import Inputs
from unrolled.detector.linear import inverses, lmmse
from unrolled.detector.observation import observe


@given(users=st.integers(1, 7), chips=st.integers(1, 5), parts=st.sampled_from([1, 2]))
def test_cavities_are_what_the_other_sites_leave(users, chips, parts):
    observation = observe(Inputs.of(*doubled(Scenario(users=users, chips=chips, slots=1).draw(1))), parts)
    random = np.random.default_rng(users)
    mean, variance = random.normal(size=parts * users), random.uniform(0.05, 1, parts * users)
    sites = (torch.tensor(values).view(parts, users, 1, 1) for values in (mean, variance))
    shift, v_q = lmmse.cavities(lmmse.linear_system(observation), *sites, observation.noise_var)

    matrix, y = observation.matrix[0].numpy(), observation.y.flatten().numpy()
    noise = observation.noise_var.item() + lmmse.LOADING * (matrix**2 @ variance).sum()
    for index, column in enumerate(matrix.T):
        others = np.arange(len(mean)) != index
        covariance = noise * np.eye(len(y)) + matrix[:, others] * variance[others] @ matrix[:, others].T
        weights = np.linalg.solve(covariance, column)
        expected = weights @ (y - matrix[:, others] @ mean[others]) / (weights @ column)
        assert mean[index] + shift.flatten()[index].item() == pytest.approx(expected, rel=1e-7, abs=1e-9)
        assert v_q.flatten()[index].item() == pytest.approx(1 / (weights @ column), rel=1e-7)


@pytest.mark.parametrize("eliminates", [True, False])
@pytest.mark.parametrize("learns_gram", [True, False])
def test_the_ridge_solve_and_its_derivatives_are_those_of_the_inverse(eliminates, learns_gram, monkeypatch):
    monkeypatch.setattr(inverses, "MIN_ELIMINATED_BATCH", 1 if eliminates else 10**6)
    random = np.random.default_rng(0)
    root = torch.tensor(random.normal(size=(2, 3, 4)), requires_grad=learns_gram)
    ridge, target = (torch.tensor(random.uniform(0.1, 1, (4, 3, 2)), requires_grad=True) for _ in range(2))

    def solve(root, ridge, target):
        return inverses.ridge_solve((root.mT @ root).permute(1, 2, 0)[:, :, None], ridge, target)

    inverse = torch.linalg.inv(root.mT @ root + torch.diag_embed(ridge.movedim(0, -1)))
    expected = torch.einsum("sgii->isg", inverse), torch.einsum("sgij,jsg->isg", inverse, target)
    torch.testing.assert_close(solve(root, ridge, target), expected)
    assert torch.autograd.gradcheck(solve, (root, ridge, target), fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, (root, ridge, target), fast_mode=True)


def test_a_large_inverse_is_one():
    root = torch.randn(
        2, inverses.MIN_LARGE, 200, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0)
    )
    for matrix in (root @ root.mH, root.real @ root.real.mT):
        torch.testing.assert_close(inverses.positive_inverse(matrix), torch.linalg.inv(matrix))


def test_solving_in_chunks_changes_nothing(monkeypatch):
    detector, arguments = UnrolledDetector(2, linear="ep"), doubled(Scenario(users=6, chips=4).draw(3))
    whole = detector(*arguments).mean
    monkeypatch.setattr(lmmse, "MAX_CHUNK_ENTRIES", 1)
    torch.testing.assert_close(detector(*arguments).mean, whole)


@pytest.mark.parametrize(
    ("name", "kind", "bits"), [("bpsk", "pam", 1), ("qpsk", "qam", 2), ("16qam", "qam", 4)]
)
def test_llrs_of_a_lone_user_are_sionnas(name, kind, bits):
    from sionna.phy.mapping import Demapper

    y = Scenario(users=1, chips=1, slots=40, activity="full", p_active=1).draw(1).y[0].cdouble()
    output = UnrolledDetector(2, linear="ep", slab="constellation", constellation=name)(
        y, torch.ones(1, 1), 0.5
    )
    theirs = Demapper("app", kind, bits, precision="double")(y, torch.tensor(0.5, dtype=torch.float64))
    torch.testing.assert_close(output.llr.flatten(), theirs.flatten(), rtol=1e-3, atol=1e-4)


def test_probabilities_moments_and_decisions_agree_for_a_users_points():
    points = [1.0, -0.5 + 0.8j, -0.5 - 0.8j]
    frames = Scenario(modulation=points, snr_db=5).draw(5)
    output = UnrolledDetector(slab="constellation", constellation=points)(*doubled(frames))
    alphabet = torch.tensor([0, *points], dtype=torch.complex128)
    mean = (output.probabilities * alphabet).sum(-1)
    torch.testing.assert_close(output.mean, mean)
    torch.testing.assert_close(
        output.variance, (output.probabilities * (alphabet - mean[..., None]).abs() ** 2).sum(-1)
    )
    torch.testing.assert_close(output.activity, 1 - output.probabilities[..., 0])
    assert output.llr is None and (output.symbols.cfloat() != frames.symbols).float().mean() < 0.05


@pytest.mark.parametrize("name", ["gamp-bpsk", "ep-bpsk", "ep-16qam"])
@pytest.mark.parametrize("snr_db", [-60, 150])
def test_llrs_say_nothing_in_noise_and_give_the_bits_without_it(name, snr_db):
    detector = unrolled.load(name)
    frames = Scenario(snr_db=snr_db, modulation=detector.constellation.spec).draw(8)
    llr, constellation = detector(*frames[:3]).llr, detector.constellation
    nearest = (frames.symbols[..., None] - torch.tensor(constellation.points)).abs().argmin(-1)
    places = torch.arange(constellation.bits).flip(0)  # point i carries the bits of i
    bits, sent = (nearest[..., None] >> places & 1).bool(), frames.symbols != 0
    assert llr.isfinite().all()
    assert llr.abs().max() < 0.1 if snr_db < 0 else torch.equal((llr > 0)[sent], bits[sent])


def test_the_pooled_chain_learns_the_frames_activity():
    detector = UnrolledDetector(slab="constellation", chain="pooled")
    frames = Scenario(users=400, chips=300, slots=20, snr_db=15, p_active=0.2, p_off=0.4).draw(1)
    *_, last = detector.unroll(detector.observe(Inputs.of(*frames[:3])))
    counts = last.chain.beliefs[:, :, 0, 0]
    assert (counts[:, 0] / counts.sum(1)).tolist() == pytest.approx([0.1, 0.4, 0.2], abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "gamp-bpsk", "ep-bpsk"])
def test_estimating_the_noise_finds_it_and_costs_little(name):
    detector, frames = unrolled.accelerate(unrolled.load(name)), Scenario(snr_db=6).draw(4000)
    known, estimated = detector(*frames[:3]), detector(frames.y, frames.h, None)
    assert (estimated.noise_var / frames.noise_var).mean() == pytest.approx(1, abs=0.15)
    assert (estimated.symbols != frames.symbols).sum() <= 1.25 * (known.symbols != frames.symbols).sum()


@pytest.mark.parametrize("knows_noise", [True, False])
@torch.no_grad()
def test_divergence_is_flagged_and_sound_frames_are_not(knows_noise):
    def flagged(name, **settings):
        frames = Scenario(**settings).draw(100)
        return unrolled.load(name)(
            frames.y, frames.h, frames.noise_var if knows_noise else None
        ).diverged.sum()

    assert flagged("paper", channel="correlated", snr_db=9) >= 95
    assert flagged("ep-bpsk", channel="correlated", snr_db=9) == 0
    assert flagged("paper", snr_db=(-10, 60)) == 0
