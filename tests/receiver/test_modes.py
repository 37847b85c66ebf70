"""The slabs on channels that vary, against enumeration with the channels' whole covariance."""

import math
from itertools import product

import pytest
import torch

from unrolled import ChannelPrior, Prior, UnrolledReceiver
from unrolled.link.transmit.constellation import Constellation

pytestmark = pytest.mark.usefixtures("no_gradients")

CHIPS, ANTENNAS, FRAMES = 6, 2, 60
TONES = torch.exp(2j * math.pi * torch.outer(*[torch.arange(CHIPS).double()] * 2) / CHIPS)
# Each user's two paths take tones that no other user has. So the linear stage is exact.
CODES, PATHS = TONES[:, ::2] / CHIPS**0.5, TONES[:, :2] * torch.tensor([0.7, 0.3]).sqrt()


def as_told(output, noise_var):
    """The frames that kept the given σ². By chance a few raise it, and so solve another problem."""
    kept = output.noise_var < 1.0001 * noise_var
    assert kept.double().mean() > 0.8
    return kept


def draw(rows, over_slots, noise_var):
    """Half of the users send one of the `rows` [count, J], over fading with these modes [J, R]."""
    generator, users = torch.Generator().manual_seed(0), CODES.shape[1]

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.cdouble)

    sent = rows[torch.randint(len(rows), (FRAMES, users), generator=generator)]
    sent = sent * (torch.rand(FRAMES, users, 1, generator=generator) < 0.5)
    paths = normal(FRAMES, ANTENNAS, users, 2, over_slots.shape[1])
    y = torch.einsum("nk,nl,jr,fmklr,fkj->fmnj", CODES, PATHS, over_slots, paths, sent)
    return y + noise_var**0.5 * normal(*y.shape)


def log_likelihoods(y, rows, over_slots, noise_var):
    """[rows, F, K], up to what the other users add."""
    logs, samples = [], y.flatten(2)
    for row, code in product(rows, CODES.T):
        chips, slots = code[:, None] * PATHS, row[:, None] * over_slots
        signal = torch.kron(chips @ chips.mH, slots @ slots.mH)
        covariance = signal + noise_var * torch.eye(len(signal))
        energy = ((samples.conj() @ covariance.inverse()) * samples).real.sum(dim=(1, 2))
        logs.append(-energy - ANTENNAS * covariance.slogdet().logabsdet)
    return torch.stack(logs).unflatten(0, (len(rows), -1)).mT


@pytest.mark.parametrize(
    ("modulation", "slots", "pilots", "tolerance"),
    [
        ("qpsk", 2, {1: 1j}, 1e-4),
        ("qpsk", 3, {0: 1, 2: -1}, 1e-4),
        ("bpsk", 5, {2: 1}, 0.02),
        ("qpsk", 4, {1: 1}, 0.03),
    ],
)
def test_data_on_two_modes_each_way(modulation, slots, pilots, tolerance):
    """With one data slot it is exact. Beyond that EP approximates, and the tolerance is on the mean."""
    alphabet = Constellation.of(modulation).alphabet(torch.cdouble)
    data = [slot for slot in range(slots) if slot not in pilots]
    indices = torch.tensor([[0] * len(data), *product(range(1, len(alphabet)), repeat=len(data))])
    rows = torch.zeros(len(indices), slots, dtype=torch.cdouble)
    rows[:, data], rows[1:, list(pilots)] = alphabet[indices], rows.new_tensor(list(pilots.values()))
    over_slots = torch.exp(1j * torch.outer(torch.arange(slots).double(), torch.tensor([0.4, -0.2]))) / 2**0.5
    y, priors = draw(rows[1:], over_slots, 0.25), torch.tensor([1] + [1 / (len(rows) - 1)] * (len(rows) - 1))
    weights = (log_likelihoods(y, rows, over_slots, 0.25) + priors.log()[:, None, None]).softmax(0)
    marginals = torch.einsum("rfk,rja->fkja", weights, torch.eye(len(alphabet)).double()[indices])

    def distance(statistics):
        receiver = UnrolledReceiver(2, linear="pooled-ep", slab="ofdm", constellation=modulation)
        output = receiver(y, CODES, 0.25, 1.0, Prior(0.5), channel_prior=statistics, pilots=pilots)
        return (output.probabilities[:, :, data] - marginals)[as_told(output, 0.25)].abs().sum(-1).mean() / 2

    assert (1 - marginals.amax(-1)).mean() > 0.02, "the link must leave doubt"
    assert distance(ChannelPrior(PATHS @ PATHS.mH, over_slots @ over_slots.mH)) < tolerance
    assert distance(ChannelPrior(PATHS @ PATHS.mH)) > tolerance, "the modes over the slots must matter"


def test_pilots_on_two_modes_are_exact():
    rows, steady = torch.tensor([[0], [1]]).cdouble(), torch.ones(1, 1).cdouble()
    y = draw(rows[1:], steady, 0.25)
    activity = log_likelihoods(y, rows, steady, 0.25).softmax(0)[1]
    receiver = UnrolledReceiver(1, slab="ofdm-pilot")
    output = receiver(y, CODES, 0.25, 1.0, Prior(0.5), channel_prior=ChannelPrior(PATHS @ PATHS.mH))
    assert (activity * (1 - activity)).mean() > 0.05, "the link must leave doubt"
    assert (output.activity[..., 0] - activity)[as_told(output, 0.25)].abs().max() < 1e-4


def test_gains_by_antenna_are_exact_on_orthogonal_codes():
    generator = torch.Generator().manual_seed(0)
    gains = 10 ** (3 * torch.rand(FRAMES, 4, CHIPS, generator=generator).double() - 3)
    fading, noise = torch.randn(2, FRAMES, 4, CHIPS, generator=generator, dtype=torch.cdouble)
    q = fading * gains.sqrt() * (torch.rand(FRAMES, 1, CHIPS, generator=generator) < 0.5) + 0.2 * noise
    share, codes = gains / (gains + 0.04), TONES / CHIPS**0.5
    activity = (q.abs().square() * share / 0.04 + (1 - share).log()).sum(1).sigmoid()
    output = UnrolledReceiver(2)(codes @ q[..., None], codes, 0.04, prior=Prior(0.5), antenna_gains=gains)
    kept = as_told(output, 0.04)
    assert (output.activity[..., 0] - activity)[kept].abs().max() < 5e-4
    assert (output.channel[..., 0] - activity[:, None] * share * q)[kept].abs().max() < 5e-4
