"""A learned prior on arrays as they are built, and on samples as they are measured."""

import warnings

import numpy as np
import pytest
import torch

import unrolled
from tests.helpers import FIXTURES, array_channels
from unrolled import ChannelPool, ChannelPrior, FadingScenario, Prior
from unrolled.link.channels.samples import in_modes

pytestmark = pytest.mark.usefixtures("no_gradients")
LINE = array_channels(1000, 16, 1)


def seeded():
    return {"generator": torch.Generator().manual_seed(1)}


def radios(gain_db=0.0):
    phases, levels = torch.rand(2, 16, 1, 1, **seeded())
    return torch.exp(2j * torch.pi * phases) * 10 ** (gain_db * (2 * levels - 1) / 20)


def circle():
    angles = 2 * torch.pi * (torch.rand(1000, 1, 1, **seeded()) - torch.arange(16) / 16)
    return torch.exp(8j * angles.cos()).mT[..., None]


def link_of(channels, active=12, chips=12, users=40, snr_db=10):
    sizes = {"antennas": channels.shape[1], "activity": "fixed", "p_active": active / users}
    return FadingScenario(users, chips, 1, snr_db=snr_db, channel=ChannelPool(channels), **sizes)


def learned(link, components=16):
    return ChannelPrior.from_channels(link.channel.split("train"), components)


def gain_db(link, prior, name="ofdm-pilot", frames=6):
    drawn = link.draw(frames)
    truth = drawn.whole_fading * drawn.symbols[:, None, None]
    one, many = (
        (unrolled.load(own, layers=12)(*drawn[:4], channel_prior=told).response() - truth).norm()
        for own, told in (("ofdm-pilot", link.channel.prior), (name, prior))
    )
    return float(20 * (one / many).log10())


@pytest.mark.parametrize(
    "channels",
    [LINE * radios(), LINE * radios(3), LINE[:, torch.randperm(16, **seeded())], circle()],
    ids=["phases", "gains", "order", "circle"],
)
def test_other_arrays_keep_the_gain_of_a_calibrated_line(channels):
    calibrated, other = (gain_db(link, learned(link)) for link in map(link_of, (LINE, channels)))
    assert other > 0.8 * calibrated > 2.5


@pytest.mark.parametrize("layout", [(16,), (4, 4)], ids=str)
def test_calibration_puts_one_path_back_into_few_beams(layout):
    generator, channels = seeded()["generator"], torch.ones(400, 1)
    for size in layout:
        cycles = torch.randint(size, (400, 1), generator=generator) / size
        channels = (
            channels[:, :, None] * torch.exp(2j * torch.pi * cycles * torch.arange(size))[:, None]
        ).flatten(1)
    raw = channels[..., None, None] * radios()
    beams = ChannelPrior.from_channels(raw, components=8).learned.beams
    assert (raw.flatten(1).to(beams) @ beams.T).abs().square().topk(4).values.sum(1).mean() > 0.8 * 16


def test_uneven_radios_leave_the_noise_and_a_clear_channel_as_they_are():
    link = link_of(LINE * radios(4), active=2, snr_db=40)
    frames, prior = link.draw(3), learned(link)
    assert prior.learned.beams.abs().square().sum(0).std() > 0.1
    out = unrolled.load("ofdm-pilot")(*frames[:4], channel_prior=prior)
    torch.testing.assert_close(out.noise_var, frames.noise_var, rtol=1e-3, atol=0)
    assert (out.channel - frames.sent).norm() < 0.02 * frames.sent.norm()


def test_a_wide_band_keeps_its_modes():
    delays = 0.3 * torch.rand(300, 1, 1, **seeded())
    channels = array_channels(300, 2, 1) * torch.exp(-2j * torch.pi * delays * torch.arange(64))[..., None]
    link = link_of(channels, active=1, chips=64, users=4, snr_db=25)
    prior = learned(link, 8)
    assert prior.learned.chips.shape[1] > 16 and gain_db(link, prior, frames=3) > 0


@pytest.mark.parametrize("active", [6, 18])
def test_where_there_is_nothing_to_learn_it_says_so_and_is_one_map(active):
    link = link_of(torch.randn(400, 8, 1, 1, dtype=torch.complex64, **seeded()), active, snr_db=25)
    with pytest.warns(UserWarning, match="gain nothing over one map"):
        prior = learned(link)
    assert prior.gain_db == 0 and gain_db(link, prior, frames=12) > -0.5


def test_the_held_out_gain_is_that_of_a_known_beam():
    """With one beam of M known, the NMSE is v/(M + v). With one map it is v/(1 + v)."""
    direction = torch.exp(2j * torch.pi * torch.arange(8) / 8)[:, None, None]
    prior = ChannelPrior.from_channels(
        torch.randn(4000, 1, 1, 1, dtype=torch.complex64, **seeded()) * direction, 2
    )
    expected = np.mean([10 * np.log10((8 + v) / (1 + v)) for v in (1, 0.1, 0.01)])
    assert prior.gain_db == pytest.approx(expected, abs=0.4)
    assert f"{prior.gain_db:.1f} dB" in repr(prior)


def test_the_network_is_left_out_where_it_loses_and_kept_where_it_gains():
    on_a_line, reordered = link_of(LINE * radios()), link_of(LINE[:, torch.randperm(16, **seeded())])
    with warnings.catch_warnings(action="error"):
        assert (
            gain_db(on_a_line, learned(on_a_line), "array-pilot")
            > gain_db(on_a_line, learned(on_a_line)) + 0.5
        )
    with pytest.warns(UserWarning, match="network .* is left out"):
        refined = gain_db(reordered, learned(reordered), "array-pilot")
    assert refined > gain_db(reordered, learned(reordered)) - 0.5


@pytest.mark.parametrize(
    ("components", "active", "are_bad"), [(16, 40, True), (16, 8, False), (1, 10, False)]
)
def test_on_a_street_the_bad_frames_are_the_suspect_ones(components, active, are_bad):
    link = link_of(array_channels(1000, 16, 1, sector=(-0.25, 0.25)), active, 20, 120, snr_db=20)
    frames = link.draw(8)
    out = unrolled.load("ofdm-pilot")(*frames[:4], Prior.of(link), channel_prior=learned(link, components))
    is_bad = (out.symbols != frames.symbols).sum(dim=(1, 2)) >= active / 5
    assert (is_bad == are_bad).sum() >= 7 and (out.suspect == are_bad).sum() >= 7


def test_missing_readings_are_filled_in_or_left_out():
    channels = array_channels(400, 4, 24)
    gaps = channels.masked_fill(torch.rand(channels.shape, **seeded()) < 0.01, torch.nan)
    gaps[10:17, 2] = torch.nan
    with pytest.warns(UserWarning, match="7 of 400 samples"):
        prior = ChannelPrior.from_channels(gaps, 8)
    whole = ChannelPrior.from_channels(channels, 8)
    assert prior.gain_db == pytest.approx(whole.gain_db, abs=0.4)
    modes = whole.learned.chips[:, :3], whole.learned.slots
    filled, true = (in_modes(own[20:], *modes) for own in (gaps, channels))
    assert (filled - true)[:, :, 0].norm() < 0.003 * true.norm()


@pytest.mark.parametrize("components", [1, 4])
@pytest.mark.parametrize(
    "change", [torch.abs, lambda own: 20 * own.abs().log10() - 60], ids=["magnitudes", "dB"]
)
def test_channels_without_phases_are_refused(change, components):
    with pytest.raises(ValueError, match="needs phases"):
        ChannelPrior.from_channels(change(array_channels(100, 4, 8)), components)


def test_real_numbers_of_both_signs_get_a_warning():
    with pytest.warns(UserWarning, match="needs phases"):
        ChannelPrior.from_channels(array_channels(100, 4, 8).angle())


def test_version_2_keeps_its_gain_and_its_examples():
    prior = unrolled.load(FIXTURES / "formats/channel-prior-v2.pt")
    assert prior.gain_db == pytest.approx(0.630, abs=1e-3) and prior.learned.examples.shape[:2] == (16, 4)
    assert unrolled.load(FIXTURES / "formats/channel-prior-v1.pt").gain_db is None


@pytest.mark.parametrize(
    ("stored", "chips"),
    [
        (lambda own: own, 8),
        (lambda own: torch.view_as_real(own[..., 0]), 8),
        (lambda own: own[:, :, 0, 0], 1),
    ],
    ids=["complex", "parts", "flat"],
)
def test_detect_learns_components_from_a_file(stored, chips, tmp_path, monkeypatch, command, refusal):
    monkeypatch.chdir(tmp_path)
    channels = array_channels(200, 4, chips)
    frames = link_of(channels, active=4, chips=8, users=12).draw(3)
    np.savez("in.npz", y=frames.y, codes=frames.codes, noise_var=frames.noise_var, gains=frames.gains)
    np.savez("sounder.npz", csi=stored(channels))
    flags = [
        "detect",
        "in.npz",
        "--detector",
        "ofdm-pilot",
        "--layers",
        4,
        "-o",
        "out.npz",
        "--components",
        4,
    ]
    command(*flags, "--y-axes", "FMNJ", "--channel-prior", "sounder.npz")
    prior = ChannelPrior.from_channels(channels, 4)
    expected = unrolled.load("ofdm-pilot", layers=4)(*frames[:4], channel_prior=prior).channel
    np.testing.assert_allclose(np.load("out.npz")["channel"], expected, atol=1e-2)
    assert "file of channels" in refusal(*flags, "--y-axes", "FMNJ", "--channel-prior", "flat")
