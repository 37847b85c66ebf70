"""The VAMP stage against a direct solve."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unrolled
from tests.helpers import doubled
from unrolled import Scenario, UnrolledDetector
from unrolled.detector.inputs import Inputs
from unrolled.detector.linear.lmmse import LOADING


@given(users=st.integers(1, 7), chips=st.integers(1, 5), modulation=st.sampled_from(["bpsk", "qpsk"]))
def test_vamps_message_is_the_extrinsic_part_of_a_direct_solve(users, chips, modulation):
    frames = Scenario(users, chips, 1, modulation, power_spread_db=20).draw(1)
    detector = UnrolledDetector(2, linear="vamp", slab="constellation", constellation=modulation)
    observation = detector.observe(Inputs.of(*doubled(frames)))
    message = list(detector.unroll(observation))[-1].message
    matrix, y = observation.matrix[0].numpy(), observation.y.flatten().numpy()
    mean, variance = (
        values.expand_as(message.q).flatten().numpy()
        for values in (message.input_mean, message.input_variance)
    )

    signal = matrix * variance @ matrix.T
    noise = observation.noise_var.item() + LOADING * np.linalg.eigvalsh(signal).max()
    covariance = np.linalg.inv(matrix.T @ matrix / noise + np.diag(1 / variance))
    posterior = covariance @ (matrix.T @ y / noise + mean / variance)
    kept = np.mean(np.diag(covariance) / variance)
    np.testing.assert_allclose(
        message.q.flatten(), (posterior - kept * mean) / (1 - kept), rtol=1e-5, atol=1e-7
    )
    np.testing.assert_allclose(
        message.v_q.expand_as(message.q).flatten(), variance * kept / (1 - kept), rtol=1e-5
    )


def test_vamp_decomposes_each_distinct_h_once(monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrices: sizes.append(len(matrices)) or eigh(matrices))
    y, h, _ = Scenario().draw(6)[:3]
    unrolled.load("vamp-bpsk")(y.view(3, 2, 30, 6), h[:2], 0.1)
    assert sizes == [2]


@pytest.mark.slow
def test_vamps_gradient_is_right_for_orthogonal_rows():
    y, h, noise_var = doubled(Scenario(users=6, chips=3, slots=2, channel="dft").draw(1))
    detector = UnrolledDetector(3, linear="vamp")
    assert torch.autograd.gradcheck(lambda h: detector(y, h, noise_var).mean, h.requires_grad_())


def test_the_antennas_share_one_matrix_so_a_large_receiver_is_not_refused():
    receiver = unrolled.UnrolledReceiver(linear="vamp")
    needed = 4 * receiver.working_values(1, 300, 40_000, 1, channels=1, learning=False, antennas=32)
    assert 4 * 600 * 80_000 < needed < 2e9
