"""What a receiver is given: activity statistics, and a decoder's LLRs."""

from itertools import pairwise, product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import unrolled
from tests.helpers import doubled
from tests.own import Independent
from unrolled import Prior, Scenario, UnrolledDetector
from unrolled.detector.chains.fitting import fit_chain
from unrolled.parts import MarkovChain

FRAMES = Scenario(users=4, chips=6, slots=3).draw(5)


def enumerate_chain(evidence, p_active, p_off):
    """Every sequence of states [2^J, J] and its weight [2^J, ...], for the evidence [J, ...]."""
    p_on = p_off * p_active / (1 - p_active)
    step = np.array([[1 - p_on, p_on], [p_off, 1 - p_off]])
    states = np.array(list(product((0, 1), repeat=len(evidence))))
    priors = [
        (p_active if row[0] else 1 - p_active) * np.prod([step[pair] for pair in pairwise(row)])
        for row in states
    ]
    return states, (np.exp(np.tensordot(states, evidence, 1)).T * priors).T


def after_the_chain(evidence, prior, pooled=True, rounds=1):
    chain = MarkovChain(pooled=pooled)
    state = chain.with_prior(chain.start(len(evidence), evidence), prior)
    for _ in range(rounds):
        state = chain(evidence, state)
    return (evidence + state.log_odds).sigmoid()


@given(
    slots=st.integers(1, 5), p_off=st.sampled_from([0, 0.2, 1]), pooled=st.booleans(), seed=st.integers(0, 99)
)
def test_a_told_chain_matches_enumeration_for_each_user(slots, p_off, pooled, seed):
    evidence, p_active = np.random.default_rng(seed).normal(size=(2, slots, 1)), [0.1, 0.45]
    found = after_the_chain(torch.tensor(evidence), Prior(p_active, p_off), pooled)
    for user in range(2):
        states, weights = enumerate_chain(evidence[user, :, 0], p_active[user], p_off)
        np.testing.assert_allclose(found[user, :, 0], weights @ states / weights.sum(), atol=1e-4)


def noisy_evidence(scenario, frames):
    """Exact log odds [K, J, F] of seeing activity through unit Gaussian noise at a distance of 2."""
    active = (scenario.draw(frames).symbols != 0).permute(1, 2, 0)
    noise = torch.randn(active.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return 2 * (2 * active + noise) - 2


@pytest.mark.parametrize("prior", [Prior(p_active=0.15), Prior(p_off=0.4)])
def test_what_is_left_out_is_learned_from_the_frame(prior):
    evidence = noisy_evidence(Scenario(users=4000, chips=1, p_active=0.15, p_off=0.4), 1)
    told = after_the_chain(evidence, Prior(0.15, 0.4))
    assert (after_the_chain(evidence, prior, rounds=30) - told).abs().max() < 0.04
    assert (after_the_chain(evidence, prior, rounds=1) - told).abs().max() > 0.001


def test_the_fit_is_the_maximum_of_the_enumerated_likelihood():
    evidence = noisy_evidence(Scenario(chips=1, slots=4, p_active=0.2, p_off=0.35), 500)
    rows = evidence.permute(1, 0, 2).flatten(1).numpy()
    best = optimize.minimize(
        lambda shares: -np.log(enumerate_chain(rows, *shares)[1].sum(0)).sum(),
        [0.3, 0.3],
        bounds=[(0.01, 0.49)] * 2,
    )
    fitted = fit_chain(evidence, per_user=False)
    assert [fitted.p_active, fitted.p_off] == pytest.approx(best.x, abs=0.004)


def test_a_prior_is_fitted_from_frames():
    detector = unrolled.load("gamp-bpsk")
    full = Prior.fit(detector, *Scenario(activity="full", snr_db=6).draw(200)[:3])
    assert full.p_off < 1e-3 and full.p_active == pytest.approx(0.3, abs=0.025)
    frames = Scenario(users=4, chips=12, snr_db=9).draw(400)
    y = frames.y - frames.h[..., :1] @ frames.symbols[:, :1]  # the first user never sends
    each = Prior.fit(detector, y, frames.h, None, per_user=True)
    assert each.p_active == pytest.approx([0, 0.3, 0.3, 0.3], abs=0.06)
    assert each.p_off[1:] == pytest.approx([0.2] * 3, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "ep-bpsk", "list-bpsk", "vamp-bpsk"])
@pytest.mark.parametrize(
    "prior", [Prior(0.3, 0), Prior(p_off=0), Prior(0, 0), Prior(1, 0), Prior(0.5, 1), Prior(1)], ids=str
)
def test_extreme_priors_stay_finite_even_when_they_are_wrong(name, prior):
    frames = Scenario(users=6, chips=8, slots=30, snr_db=(-10, 60)).draw(6)
    y = frames.y.requires_grad_()
    detector = unrolled.load(name).altered(layers=4)
    output = detector(y, frames.h, frames.noise_var, prior=prior)
    assert all(values.isfinite().all() for values in output.tensors().values())
    assert ((output.activity >= 0) & (output.activity <= 1)).all()
    assert (output.activity - detector(y, frames.h, frames.noise_var).activity).abs().max() > 0.1
    assert torch.autograd.grad(output.activity.sum(), y)[0].isfinite().all()


def test_an_empty_prior_changes_nothing():
    detector = unrolled.load("ep-bpsk")
    assert torch.equal(detector(*FRAMES[:3], prior=Prior()).mean, detector(*FRAMES[:3]).mean)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Prior(1.5), "p_active"),
        (lambda: Prior(p_off=[0.1, torch.nan]), "p_off"),
        (lambda: Prior(0.9, 0.5), "above 1"),
        (lambda: Prior([0.1] * 2, [0.1] * 3), "for 2 users"),
        (lambda: UnrolledDetector()(*FRAMES[:3], prior=Prior([0.1] * 3)), "4 columns"),
        (lambda: UnrolledDetector()(*FRAMES[:3], prior=0.3), "unrolled.Prior"),
        (lambda: unrolled.load("sbl")(*FRAMES[:3], prior=Prior(0.3)), "no chain"),
        (lambda: unrolled.accelerate(unrolled.load("sbl"))(*FRAMES[:3], prior=Prior(0.3)), "no chain"),
        (
            lambda: UnrolledDetector(chain=Independent())(*FRAMES[:3], prior=Prior(0.3)),
            "Independent takes no",
        ),
        (lambda: UnrolledDetector()(*FRAMES[:3], prior_llr=torch.zeros(4, 3, 1)), "takes no prior_llr"),
        (lambda: unrolled.load("ep-bpsk")(*FRAMES[:3], prior_llr=torch.zeros(5, 4, 3)), "axis of bits"),
        (lambda: unrolled.load("ep-qpsk")(*FRAMES[:3], prior_llr=torch.zeros(4, 3, 1)), "has 2"),
        (lambda: unrolled.load("ep-bpsk")(*FRAMES[:3], prior_llr=torch.full((4, 3, 1), torch.nan)), "NaN"),
    ],
)
def test_what_cannot_be_used_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("last", [None, "list"])
def test_extrinsic_llrs_of_a_lone_user_are_sionnas_less_the_prior(last):
    from sionna.phy.mapping import Demapper

    y = Scenario(users=1, chips=1, slots=30, activity="full", p_active=1).draw(1).y[0].cdouble()
    fed = 3 * torch.randn(1, 30, 4, generator=torch.Generator().manual_seed(0)).double()
    detector = UnrolledDetector(2, linear="ep", slab="constellation", constellation="16qam", last=last)
    theirs = Demapper("app", "qam", 4, precision="double")(y, torch.tensor(0.5).double(), prior=fed)
    ours = detector(y, torch.ones(1, 1), 0.5, prior_llr=fed).llr
    torch.testing.assert_close(ours, theirs.view_as(fed) - fed, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamp-bpsk", "ep-bpsk", "list-bpsk", "vamp-bpsk"])
@torch.no_grad()
def test_no_feedback_changes_nothing_and_true_feedback_helps(name):
    detector, frames = unrolled.load(name), Scenario(users=16, chips=6, snr_db=6).draw(60)
    plain, certain = (
        detector(*doubled(frames)),
        (-torch.inf * frames.symbols.real[..., None]).nan_to_num(0, torch.inf, -torch.inf),
    )
    torch.testing.assert_close(detector(*doubled(frames), prior_llr=torch.zeros(16, 6, 1)).llr, plain.llr)
    helped = unrolled.accelerate(detector)(*frames[:3], prior_llr=certain)
    assert helped.llr.isfinite().all()
    assert (helped.symbols != frames.symbols).sum() < 0.8 * (plain.symbols != frames.symbols).sum()


@pytest.mark.parametrize(("given", "shape"), [(torch.full((4, 20), 0.3), "[4, 20]"), ([], "[0]")])
def test_a_prior_of_the_wrong_shape_is_called_that(given, shape):
    with pytest.raises(ValueError) as error:
        Prior(given)
    assert f"p_active has the wrong shape, {shape}" in str(error.value)


@pytest.mark.parametrize(
    "prior", [Prior(p_off=0), Prior(0), Prior(1), Prior(0, 0), Prior(0.5, 1), Prior(1e-6)]
)
@pytest.mark.parametrize("pooled", [True, False])
def test_the_chain_holds_in_single_precision_at_its_extremes(prior, pooled):
    """One sure user among very many, and one who switches."""
    evidence = torch.full((100_000, 6, 1), -1e4, dtype=torch.float64)
    evidence[0], evidence[1, 3:] = 1e4, 1e4
    chain, found = unrolled.parts.MarkovChain(pooled=pooled), []
    for own in (evidence.float().requires_grad_(), evidence.requires_grad_()):
        state = chain.with_prior(chain.start(len(own), own), prior)
        state = chain(own, chain(own, state))
        assert torch.autograd.grad(state.log_odds.sum(), own)[0].isfinite().all()
        found.append(state.log_odds.detach()[:3].double().clamp(-40, 40))  # beyond that, all is certain
    torch.testing.assert_close(*found, rtol=0, atol=0.1)
