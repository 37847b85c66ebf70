"""Learning a prior with components, storing it, and drawing users from a pool."""

import numpy as np
import pytest
import torch

import unrolled
from tests.helpers import FIXTURES, array_channels
from unrolled import ChannelPool, ChannelPrior, FadingScenario, OfdmChannel, Scenario


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def steering(cycles, antennas):
    return torch.exp(2j * torch.pi * cycles[..., None] * torch.arange(antennas))


def test_it_finds_the_kinds_of_user_and_how_common_each_is():
    directions = torch.tensor([-2 / 8] * 1500 + [1 / 8] * 500)
    channels = normal(2000, 1, 6, 1) * steering(directions, 8)[..., None, None]
    prior = ChannelPrior.from_channels(channels, components=9).requires_grad_(False)
    by_beam, weights = prior.powers().sum(dim=(2, 3))[:-1], prior.logits.softmax(0)[:-1]
    of_beam = torch.zeros(8).index_add(0, by_beam.argmax(1), weights)
    torch.testing.assert_close(of_beam, torch.tensor([0, 0, 0.75, 0, 0, 0.25, 0, 0]), atol=0.02, rtol=0)
    assert (by_beam.amax(1) / by_beam.sum(1))[weights > 0.01].min() > 0.98
    assert (weights @ by_beam.sum(1)).item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("layout", [(16,), (2, 8), (4, 4), (2, 2, 4), (2, 4, 2)], ids=str)
def test_one_path_lies_in_one_beam_of_a_line_or_a_panel(layout):
    generator, channels = torch.Generator().manual_seed(0), torch.ones(300, 1)
    for size in layout:
        cycles = torch.randint(size, (300,), generator=generator) / size
        channels = (channels[:, :, None] * steering(cycles, size)[:, None]).flatten(1)
    beams = ChannelPrior.from_channels(channels[..., None, None], components=4).learned.beams
    torch.testing.assert_close(beams @ beams.mH, torch.eye(16).to(beams))
    assert (channels.to(beams) @ beams.T).abs().square().amax(1).min() > 0.99 * 16


@pytest.mark.parametrize("order", ["spm->spm", "spm->smp"], ids=["in two halves", "interleaved"])
def test_two_polarisations_are_left_apart(order):
    generator = torch.Generator().manual_seed(0)
    direction = steering(torch.randint(8, (300,), generator=generator) / 8, 8)
    channels = torch.einsum(order, normal(300, 2, 1) * direction[:, None]).flatten(1)
    beams = ChannelPrior.from_channels(channels[..., None, None], components=4).learned.beams
    powers = (channels.to(beams) @ beams.T).abs().square()
    assert (powers.topk(2).values.sum(1) / powers.sum(1)).min() > 0.99


def test_path_loss_changes_no_map():
    channels = array_channels(400, 4, 8)
    channels /= channels.abs().square().mean(dim=(1, 2, 3), keepdim=True).sqrt()
    loss = 10 ** -torch.linspace(4, 8, 400).view(-1, 1, 1, 1)
    even, raw = (
        ChannelPrior.from_channels(own, components=2).powers() for own in (channels, channels * loss)
    )
    torch.testing.assert_close(raw, even, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("channels", "components", "words"),
    [
        (normal(100, 4, 8, 1), 64, "at least 512 samples"),
        (normal(100, 8, 1), 2, r"\[samples, M, N, J\]"),
        (torch.full((100, 4, 8, 1), torch.nan), 2, "finite"),
        (normal(100, 4, 8, 1), 0, "components"),
        (normal(100, 4, 8, 1), 2.5, "components"),
    ],
)
def test_refusals(channels, components, words):
    with pytest.raises(ValueError, match=words):
        ChannelPrior.from_channels(channels, components=components)


def with_an_empty_tone():
    return ChannelPrior.from_channels(array_channels(50, 2, 8) * (torch.arange(8) != 3)[:, None])


PRIORS = {
    "flat": ChannelPrior,
    "numbers": lambda: ChannelPrior.ofdm(30e3, 1e-6, 100, 1e-6, 50, min_timing_offset=-1e-6),
    "measured": with_an_empty_tone,
    "mixture": lambda: ChannelPrior.from_channels(array_channels(80, 2, 8, 3, doppler=0.02), components=4),
}


@pytest.mark.parametrize("kind", PRIORS)
def test_a_saved_prior_gives_the_same_result(kind, tmp_path, no_gradients):
    prior, frames = PRIORS[kind](), FadingScenario(5, 8, 3, antennas=2, p_active=0.4).draw(2)
    unrolled.save(prior, tmp_path / "prior.pt")
    receiver = unrolled.UnrolledReceiver(2, slab="ofdm-pilot")
    before, after = (
        receiver(frames.y.cdouble(), *frames[1:3], channel_prior=own).response()
        for own in (prior, unrolled.load(tmp_path / "prior.pt"))
    )
    torch.testing.assert_close(after, before)


def test_version_1_still_gives_its_powers():
    prior = unrolled.load(FIXTURES / "formats/channel-prior-v1.pt")
    expected = np.load(FIXTURES / "formats/channel-prior-v1-powers.npy")
    np.testing.assert_allclose(prior.powers().detach(), expected, rtol=1e-5)


def test_a_file_that_is_no_sound_prior_is_refused(tmp_path):
    good, path = FIXTURES / "formats/channel-prior-v1.pt", tmp_path / "prior.pt"
    record = torch.load(good, weights_only=True)
    mixture = record["mixture"]
    for words, changes in {
        "version is 3": {"version": 3},
        "incomplete": {"mixture": {"logits": mixture["logits"]}},
        "beams do not fit": {"mixture": mixture | {"beams": torch.eye(7)}},
        "NaN": {"mixture": mixture | {"logits": mixture["logits"] * torch.nan}},
        "no covariance": {"frequency": torch.ones(2, 3)},
    }.items():
        torch.save(record | changes, path)
        with pytest.raises(ValueError, match=words):
            unrolled.load(path)
    with pytest.raises(ValueError, match="channel prior, not a detector"):
        unrolled.evaluate([good], FadingScenario())


def test_a_pool_keeps_its_streams_and_its_prior_apart():
    beam_of_user = torch.tensor([0] * 60 + [1] * 20 + [2] * 20)
    pool = ChannelPool(3 * steering(beam_of_user / 4, 4)[..., None, None], components=2)
    link = FadingScenario(10, 6, 2, antennas=4, channel=pool)
    for beam, stream in enumerate(("train", "validation", "test")):
        by_beam = torch.fft.fft(link.draw(3, stream=stream).fading, dim=1, norm="forward").abs()
        torch.testing.assert_close(by_beam[:, beam], torch.ones(3, 10, 2))
    assert link.common_knowledge["channel_prior"].powers()[0].flatten().tolist() == pytest.approx(
        [0, 0, 1, 0], abs=1e-3
    )
    assert not link.learnable


def test_a_pool_serves_a_known_channel_at_its_snr_and_refuses_other_sizes():
    pool = ChannelPool(array_channels(200, 2, 8))
    frames = Scenario(10, 8, antennas=2, channel=pool, snr_db=10).draw(400)
    signal = (frames.h @ frames.symbols).abs().square().mean()
    assert (signal / frames.noise_var[0]).item() == pytest.approx(10, rel=0.1)
    with pytest.raises(ValueError, match="M=2, N=8 and J=1, but the link has M=4"):
        FadingScenario(10, 8, antennas=4, channel=pool).draw(1)


def test_a_drawn_pool_may_lay_its_subcarriers_along_the_slots():
    model = OfdmChannel("flat", max_timing_offset=2e-6)
    plain, turned = (
        ChannelPool.drawn(model, 2, 6, samples=20, subcarriers_as_slots=own) for own in (False, True)
    )
    assert plain.channels.shape == (20, 2, 6, 1)
    torch.testing.assert_close(turned.channels, plain.channels.mT)


def test_a_smaller_pool_has_none_of_a_larger_ones_users():
    model = OfdmChannel("flat", max_timing_offset=2e-6)
    small, large = (ChannelPool.drawn(model, 8, 6, samples=count).channels.flatten(1) for count in (30, 32))
    assert (small @ large.mH).abs().max() < 0.95 * 48
