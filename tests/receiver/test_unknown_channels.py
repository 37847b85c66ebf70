"""The slabs for unknown channels, and the shared solve, against enumeration and plain linear algebra."""

from itertools import product

import pytest
import torch
from torch.distributions import MultivariateNormal

from unrolled import FadingScenario, Prior, UnrolledReceiver
from unrolled.detector.linear.lmmse import linear_system
from unrolled.link.transmit.constellation import Constellation
from unrolled.receiver.shared_solve import shared_system

pytestmark = pytest.mark.usefixtures("no_gradients")


def orthogonal(link, frames):
    """With K = N and orthogonal codes the linear stage is exact, so each user's posterior is its slab's."""
    drawn = link.draw(frames)
    y, codes = drawn.y.cdouble(), drawn.codes.cdouble()
    return drawn, (y, codes, drawn.noise_var.double()), codes.mH[:, None] @ y


def log_density(q, covariance):
    """Of CN(0, covariance) over the slots, at each antenna: [F, M, K, J] and [F, K, J, J] to [F, K]."""
    top = torch.cat([covariance.real, -covariance.imag], -1)
    real = torch.cat([top, torch.cat([covariance.imag, covariance.real], -1)], -2) / 2
    normal = MultivariateNormal(torch.zeros_like(real[..., 0]), real, validate_args=False)
    return normal.log_prob(torch.cat([q.real, q.imag], -1).movedim(1, 0)).sum(0)


def enumerate_rows(q, drawn, rows, log_priors, holds):
    """The posterior [rows, F, K] of each row of symbols, and the mean of X under it, [F, M, K, J]."""
    noise = drawn.noise_var.double().view(-1, 1, 1, 1) * torch.eye(q.shape[-1])
    logs, means = [], []
    for row in rows:
        signal = drawn.gains.double()[..., None, None] * (row[:, None] * row.conj() if holds else row.diag())
        logs.append(log_density(q, signal + noise))
        means.append(torch.einsum("fkij,fmkj->fmki", signal @ (signal + noise).inverse(), q))
    weights = (torch.stack(logs) + log_priors[:, None, None]).softmax(0)
    return weights, (weights[:, :, None, :, None] * torch.stack(means)).sum(0)


@pytest.mark.parametrize("linear", ["ep", "vamp"])
def test_the_pilot_receiver_is_exact_on_orthogonal_codes(linear):
    link = FadingScenario(6, 6, 4, p_active=0.3, snr_db=-2, antennas=3, codes="dft", power_spread_db=10)
    drawn, arguments, q = orthogonal(link, 20)
    rows = torch.tensor(list(product((0, 1), repeat=4)))
    transitions = torch.tensor([[1 - 0.2 * 3 / 7, 0.2 * 3 / 7], [0.2, 0.8]]).double()
    priors = torch.tensor([0.7, 0.3])[rows[:, 0]] * transitions[rows[:, :-1], rows[:, 1:]].prod(1)
    weights, mean = enumerate_rows(q, drawn, rows.cdouble(), priors.log(), holds=False)

    output = UnrolledReceiver(3, linear=linear)(*arguments, drawn.gains, Prior.of(link))
    activity = torch.einsum("rfk,rj->fkj", weights, rows.double())
    assert (activity * (1 - activity)).mean() > 0.05, "the link must leave doubt"
    torch.testing.assert_close(output.activity, activity, atol=1e-4, rtol=0)
    torch.testing.assert_close(output.mean, mean, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("modulation", "slots", "snr_db", "tolerance"),
    [
        ("qpsk", 2, 0, 1e-4),
        ([1, 2j, -0.5], 2, 3, 1e-4),
        ("bpsk", 4, 0, 0.02),
        ("qpsk", 4, 0, 0.03),
        ("qpsk", 4, 6, 0.01),
        ("16qam", 3, 8, 0.03),
    ],
)
def test_the_joint_slab_agrees_with_enumeration(modulation, slots, snr_db, tolerance):
    """With one data slot it is exact. Beyond that EP approximates, and the tolerance is on the mean."""
    link = FadingScenario(
        6, 6, slots, modulation, "full", 0.5, snr_db=snr_db, payload="data", antennas=2, codes="dft"
    )
    drawn, arguments, q = orthogonal(link, 40)
    alphabet = Constellation.of(modulation).alphabet(torch.complex128)
    data = torch.tensor([[0] * (slots - 1), *product(range(1, len(alphabet)), repeat=slots - 1)])
    rows = torch.cat([(data[:, :1] > 0).cdouble(), alphabet[data]], 1)
    priors = torch.tensor([1.0] + [1 / (len(rows) - 1)] * (len(rows) - 1)).double()
    weights, mean = enumerate_rows(q, drawn, rows, priors.log(), holds=True)
    marginals = torch.einsum("rfk,rja->fkja", weights, torch.eye(len(alphabet)).double()[data])

    output = UnrolledReceiver(2, slab="joint", constellation=modulation)(*arguments, drawn.gains, Prior(0.5))
    distance = (output.probabilities[:, :, 1:] - marginals).abs().sum(-1) / 2
    assert (1 - marginals.amax(-1)).mean() > 0.02, "the link must leave doubt"
    assert distance.mean() < tolerance
    assert (output.channel - mean[..., 0]).norm() < 5 * tolerance * mean[..., 0].norm()
    if modulation == "qpsk":
        ones = output.probabilities[..., 3:].sum(-1) / output.activity
        torch.testing.assert_close(output.llr[..., 0].sigmoid(), ones)


@pytest.mark.parametrize(("users", "chips", "matrices"), [(9, 4, 6), (3, 7, 1), (5, 5, 2)])
@pytest.mark.parametrize("groups", [[1, 1], [1] * 5, [2, 3]], ids=["by products", "by the table", "pooled"])
def test_one_shared_solve_equals_a_solve_for_each_antenna(users, chips, matrices, groups, monkeypatch):
    for module in ("detector.linear.lmmse", "receiver.shared_solve"):
        monkeypatch.setattr(f"unrolled.{module}.LOADING", 0)
    drawn, receiver = FadingScenario(users, chips, sum(groups), antennas=3).draw(6), UnrolledReceiver(1)
    y = drawn.y.cdouble().unflatten(0, (-1, matrices))
    observation = receiver.observe(receiver.inputs(y, drawn.codes[:matrices], 0.1))
    generator = torch.Generator().manual_seed(0)
    mean = torch.randn(6, users, sum(groups), 6, generator=generator).double()
    variance = torch.rand(1, users, len(groups), 6, generator=generator).double() + 0.1
    variance = variance.repeat_interleave(torch.tensor(groups), dim=2)
    shared = shared_system(observation._replace(slot_groups=groups))
    q, v_q, error = shared.solve(mean, variance, observation.noise_var)
    for antenna, own_y in enumerate(observation.y.chunk(3)):
        system, own = linear_system(observation._replace(y=own_y)), slice(2 * antenna, 2 * antenna + 2)
        expected = system.solve(mean[own], variance.expand(2, -1, -1, -1), observation.noise_var)
        torch.testing.assert_close((q[own], v_q.expand(2, -1, -1, -1)), expected[:2])
        error = error - expected.error
    torch.testing.assert_close(error, torch.zeros_like(error))


def test_a_constellations_rotations():
    counts = [
        len(Constellation.of(points).rotations) for points in ("bpsk", "qpsk", "16qam", [1, -1, 2], [1, 2])
    ]
    assert counts == [2, 4, 4, 1, 1]
