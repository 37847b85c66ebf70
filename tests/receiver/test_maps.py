"""The mixture's posterior against enumeration, and the joined slots against the LMMSE estimate."""

from itertools import product

import pytest
import torch

import unrolled
from unrolled import ChannelPrior, Prior
from unrolled.link.channels.modes import LEVELS, Mixture
from unrolled.receiver.slabs.maps import denoised

pytestmark = pytest.mark.usefixtures("no_gradients")


def problem(components, beams, modes, sharpness=1):
    generator = torch.Generator().manual_seed(0)
    real, shape = {"dtype": torch.float64, "generator": generator}, (beams, modes, 1)
    maps = (sharpness * torch.randn(components, *shape, **real)).exp()
    logs = (torch.randn(count, **real).log_softmax(0) for count in (components, len(LEVELS)))
    v = 0.1 + torch.rand(1, 1, 1, modes, 1, **real).expand(1, 3, -1, -1, -1)
    q = (maps[:3] + v).sqrt() * torch.randn(1, 3, *shape, dtype=torch.complex128, generator=generator)
    return q, v, Mixture(torch.eye(beams), maps, *logs)


def enumerated(q, v, mixture):
    """Over every map and every choice of the beams' levels."""
    scores, means, squares = [], [], []
    for component, levels in product(range(len(mixture.maps)), product(range(3), repeat=q.shape[2])):
        power = mixture.maps[component] * torch.tensor(LEVELS, dtype=torch.float64)[list(levels), None, None]
        ratio = -q.abs().square() / (power + v) - (power + v).log() + q.abs().square() / v + v.log()
        chance = mixture.log_weights[component] + mixture.log_chances[list(levels)].sum()
        scores.append(ratio.sum(dim=(2, 3, 4)) + chance)
        means.append(power / (power + v) * q)
        squares.append(power * v / (power + v) + means[-1].abs().square())
    weights = torch.stack(scores).softmax(0)[..., None, None, None]
    mean, square = ((weights * torch.stack(values)).sum(0) for values in (means, squares))
    return torch.stack(scores).logsumexp(0), mean, square - mean.abs().square()


@pytest.mark.parametrize("components", [2, 3])
def test_with_few_maps_the_posterior_is_exact(components):
    q, v, mixture = problem(3, 2, 2)
    mixture = mixture._replace(
        maps=mixture.maps[:components], log_weights=mixture.log_weights[:components].log_softmax(0)
    )
    torch.testing.assert_close(tuple(denoised(q, v, mixture)), enumerated(q, v, mixture))


def test_leaving_out_the_surely_wrong_maps_changes_little():
    q, v, mixture = problem(12, 2, 24, sharpness=2)
    torch.testing.assert_close(
        tuple(denoised(q, v, mixture)), enumerated(q, v, mixture), atol=1e-3, rtol=1e-3
    )


def test_one_users_slots_are_joined_as_by_lmmse():
    prior, generator = ChannelPrior.ofdm(max_doppler=400), torch.Generator().manual_seed(0)
    covariance, noise_var = prior.covariances(1, 8)[1], 0.5
    powers, vectors = torch.linalg.eigh(covariance)
    g, noise = torch.randn(2, 6, 8, dtype=torch.complex128, generator=generator)
    y = g @ (vectors * powers.clamp_min(0).sqrt()).T + noise_var**0.5 * noise
    expected = y @ torch.linalg.solve(covariance + noise_var * torch.eye(8), covariance)
    receiver = unrolled.UnrolledReceiver(1, slab="ofdm-pilot")
    out = receiver(y[:, None], torch.ones(1, 1), noise_var, 1.0, Prior(1 - 1e-9, 0), channel_prior=prior)
    torch.testing.assert_close(out.response()[:, 0, 0], expected, atol=0.02, rtol=0)
    assert (y / (1 + noise_var) - expected).abs().max() > 0.5, "each slot alone would give another estimate"


@pytest.mark.parametrize("noise", [1e-9, 1e9])
def test_the_network_stays_within_reason_far_outside_its_training(noise):
    q, v, mixture = problem(12, 4, 3)
    q, v, mixture = q.cfloat(), noise * v.float(), Mixture._make(own.float() for own in mixture)
    _, mean, variance = unrolled.load("array-pilot").slab.denoise(q, v, mixture)
    assert (variance > 0).all() and ((mean - q * (noise < 1)).abs() < 0.1).all()
