import numpy as np
import pytest
import torch

from unrolled import ChannelPrior, FadingScenario, OfdmChannel
from unrolled.common.checks import InputError


def sampled(channel, frames):
    link = FadingScenario(100, 12, 14, activity="full", payload="data", antennas=2, channel=channel)
    return ChannelPrior.from_channels(link.draw(frames).response.transpose(2, 3)).covariances(12, 14)


def test_the_closed_forms_match_drawn_offsets():
    channel = OfdmChannel("flat", max_timing_offset=4e-6, max_frequency_offset=400)
    for found, expected in zip(sampled(channel, 40), channel.prior.covariances(12, 14), strict=True):
        assert (expected - 1).abs().max() > 0.5
        torch.testing.assert_close(found, expected, atol=0.06, rtol=0)


def test_sionnas_covariances_match_the_drawn_channels_and_jakes():
    from sionna.phy.ofdm import tdl_freq_cov_mat, tdl_time_cov_mat

    channel = OfdmChannel("tdl-c", 2e-6, max_doppler=400)
    frequency = tdl_freq_cov_mat("C", 15e3, 12, 2e-6)
    time = tdl_time_cov_mat("C", 400 * 299_792_458 / 4e9, 4e9, 1e-3 / 14, 14)
    theirs = ChannelPrior(frequency, time).covariances(12, 14)
    torch.testing.assert_close(sampled(channel, 20), theirs, atol=0.06, rtol=0)
    torch.testing.assert_close(channel.prior.covariances(12, 14)[1], theirs[1], atol=1e-3, rtol=0)


def test_an_exponential_profile_is_its_fourier_transform():
    delays = torch.linspace(0, 20, 200_001).double()
    turns = torch.exp(-2j * torch.pi * 15e3 * 1e-6 * torch.arange(12)[:, None] * delays)
    column = ChannelPrior.ofdm(delay_spread=1e-6).covariances(12, 2)[0][:, 0]
    torch.testing.assert_close(column, torch.trapezoid(turns * (-delays).exp(), delays), atol=1e-5, rtol=0)


def test_the_modes_hold_all_the_power_but_what_they_say():
    prior = ChannelPrior.ofdm(15e3, 300e-9, 11, 2.3e-6, 140)
    chips, slots, left_out = prior.modes(36, 14)
    missed = 0
    for modes, covariance in zip((chips[0], slots[0]), prior.covariances(36, 14), strict=True):
        rest = covariance - modes @ modes.mH
        assert torch.linalg.eigvalsh(rest)[0] > -1e-9 and 1 < modes.shape[1] < 6
        missed += rest.diagonal().real.mean()
    assert missed == pytest.approx(left_out.item()) and missed < 0.004
    assert [modes.shape[2] for modes in ChannelPrior.ofdm().modes(36, 14)[:2]] == [1, 1]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ChannelPrior(np.ones((3, 2))), "square"),
        (lambda: ChannelPrior(np.triu(np.ones((3, 3)))), "conjugate transpose"),
        (lambda: ChannelPrior(time=[[1, 2], [2, 1]]), "time is no covariance.*negative eigenvalue -1"),
        (lambda: ChannelPrior([[np.nan]]), "finite"),
        (lambda: ChannelPrior.ofdm(delay_spread=300), "delay_spread is in seconds"),
        (lambda: ChannelPrior.ofdm(15), "in Hz"),
        (lambda: ChannelPrior.ofdm(max_doppler=-1), "max_doppler"),
        (lambda: ChannelPrior.from_channels(np.zeros((2, 3, 4))), "not all 0"),
        (lambda: ChannelPrior(np.eye(40)).modes(40, 4), "needs 40 modes over the chips.*at most 13"),
        (lambda: ChannelPrior(np.eye(4)).modes(5, 4), "is for 4 chips"),
        (lambda: ChannelPrior.ofdm(delay_spread=1e-6).modes(10**5, 4), "at most 1024"),
        (lambda: OfdmChannel(max_timing_offset=2.3), "max_timing_offset is in seconds"),
        (lambda: OfdmChannel(carrier_frequency=4), "in Hz"),
        (lambda: OfdmChannel("tdl-z"), "tdl-a"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_without_sionna_the_error_names_the_extra(monkeypatch):
    monkeypatch.setattr("unrolled.link.sionna_import.find_spec", lambda name: None)
    assert OfdmChannel("flat").prior.is_flat
    with pytest.raises(InputError, match=r"unrolled\[sionna\]"):
        OfdmChannel()
