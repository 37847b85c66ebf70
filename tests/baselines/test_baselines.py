import numpy as np
import pytest
import torch

import unrolled
from tests.helpers import doubled
from unrolled import Scenario, UnrolledDetector


@pytest.mark.parametrize("beta", [0.0, 0.7])
def test_sparse_bayes_follows_its_equations(beta):
    arguments = doubled(Scenario().draw(1))
    y, h, noise_var = (value[0].numpy() for value in arguments)
    neighbours = np.eye(6) + beta * (np.eye(6, k=1) + np.eye(6, k=-1))
    mean, variance, precision, s = np.zeros((20, 6)), np.full((20, 6), 0.5), 2.0, 0
    for _ in range(5):
        v_p = np.abs(h) ** 2 @ variance
        s = (y - h @ mean + v_p * s) / (v_p + noise_var)
        v_q = 1 / (np.abs(h.T) ** 2 @ (1 / (v_p + noise_var)))
        variance = 1 / (1 / v_q + precision)
        mean = (mean + v_q * (h.conj().T @ s)) * variance / v_q
        precision = (1.2 / ((np.abs(mean) ** 2 + variance) @ neighbours + 0.01)) @ neighbours
    output = UnrolledDetector(5, slab="sbl", sbl_prior=(1.2, 0.01, beta))(*arguments)
    np.testing.assert_allclose(output.mean[0], mean, atol=1e-10)
    np.testing.assert_allclose(output.variance[0], variance, atol=1e-10)


@pytest.mark.parametrize("chips", [8, 30])
def test_lmmse_is_the_closed_form(chips):
    detector = unrolled.load("lmmse")
    y, h, noise_var = doubled(Scenario(chips=chips).draw(1))
    covariance = torch.linalg.inv(h.mH @ h / noise_var + torch.eye(20) / detector.prior_variance)
    output = detector(y, h, noise_var)
    torch.testing.assert_close(output.mean, covariance @ h.mH @ y / noise_var, atol=2e-3, rtol=0)
    torch.testing.assert_close(output.variance[0, :, 0], covariance[0].diag().real, atol=0, rtol=5e-3)


@pytest.mark.slow
def test_error_rates_match_an_independent_implementation():
    """Its figures have two digits, hence the 3% beside our own interval."""
    reference = {
        "sbl": [5.4e-2, 1.1e-2, 6.5e-4],
        "pcsbl": [4.0e-2, 7.9e-3, 5.0e-4],
        "paper": [4.1e-2, 5.6e-3, 2.0e-4],
    }
    # It ran the sparse-Bayes baselines for 30 iterations.
    detectors = {
        name: unrolled.load(name).altered(layers=10 if name == "paper" else 30) for name in reference
    }
    curves = unrolled.evaluate(detectors, values=[3, 6, 9], target_errors=500, progress=False).curves()
    for name, figures in reference.items():
        for point, figure in zip(curves[name], figures, strict=True):
            assert point.ser.low / 1.03 <= figure <= 1.03 * point.ser.high


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sbl", "pcsbl"])
def test_the_shipped_depth_does_not_weaken_a_baseline(name):
    detectors = {"shipped": name, "shorter": unrolled.load(name).altered(layers=30)}
    shipped, shorter = unrolled.evaluate(detectors, max_frames=2048, progress=False).points
    assert shipped.ser.errors <= shorter.ser.errors


@pytest.mark.parametrize("chips", [3, 6])
def test_kbest_finds_the_symbols_without_noise(chips):
    scenario = Scenario(users=4, chips=chips, snr_db=50)
    assert unrolled.evaluate("kbest", scenario, max_frames=50, progress=False).points[0].ser.errors == 0
