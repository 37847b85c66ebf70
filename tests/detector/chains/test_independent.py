"""The ablation without the Markov chain."""

import pytest
import torch

import unrolled
from unrolled import Prior, Scenario, UnrolledDetector, parts
from unrolled.detector.chains.independent import IndependentSlots


def without_chain(**settings):
    return UnrolledDetector(6, linear="ep", slab="constellation", chain="independent", **settings)


def test_each_slot_can_be_shuffled_among_the_others():
    y, h, noise_var = Scenario(snr_db=3).draw(8)[:3]
    y, h, order = y.cdouble(), h.cdouble(), [3, 0, 5, 1, 4, 2]
    for detector, is_free in ((without_chain(), True), (without_chain().altered(chain="pooled"), False)):
        shuffled = detector(y[..., order], h, noise_var).activity
        assert torch.allclose(shuffled, detector(y, h, noise_var).activity[..., order], atol=1e-6) == is_free


def test_with_one_user_and_a_given_rate_it_is_bayes_rule():
    y, h = torch.tensor([[0.3, -0.8, 1.1]], dtype=torch.complex128), torch.ones(1, 1, dtype=torch.complex128)
    on = 0.2 * sum(torch.exp(-((y.real - point) ** 2) / 0.5) for point in (1, -1)) / 2
    found = without_chain()(y, h, 0.5, prior=Prior(0.2, 0.1)).activity
    torch.testing.assert_close(found, on / (on + 0.8 * torch.exp(-(y.real**2) / 0.5)), atol=1e-4, rtol=0)


def test_it_finds_the_share_of_active_symbols():
    chain, evidence = IndependentSlots(), torch.full((100, 10, 1), -30.0)
    evidence[:20] = 30
    found = chain(evidence, chain.start(100, evidence)).log_odds.sigmoid()
    assert found == pytest.approx(torch.full_like(found, 201 / 1002))


def test_a_shipped_detector_loses_without_its_chain():
    shipped, budget = unrolled.load("ep-bpsk"), {"max_frames": 200, "progress": False}
    results = unrolled.evaluate(
        {"with": shipped, "without": shipped.altered(chain="independent")}, values=[3], **budget
    )
    assert results.compare("without", "with")[0].low > 1.2


@pytest.mark.slow
def test_check_passes_it():
    assert parts.check(IndependentSlots(learn_beta=True)) is None
