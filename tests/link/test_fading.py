import math
from dataclasses import replace

import pytest
import torch

from unrolled import ChannelSet, FadingScenario
from unrolled.link.transmit.codes import FAMILIES, zadoff_chu

DATA = {"payload": "data", "activity": "full", "modulation": "qpsk"}


def received(frames):
    return (frames.codes[:, None] @ frames.sent).cdouble()


@pytest.mark.slow
@pytest.mark.parametrize("codes", FAMILIES)
@pytest.mark.parametrize("settings", [{}, DATA, {"power_spread_db": 20}])
def test_codes_have_norm_one_and_the_snr_is_as_stated(codes, settings):
    frames = FadingScenario(40, 11, 4, codes=codes, p_active=0.3, snr_db=7, **settings).draw(1000)
    torch.testing.assert_close(frames.codes.norm(dim=1), torch.ones(len(frames.codes), 40))
    signal, noise = (
        received(frames).abs().square().mean(),
        (frames.y - received(frames)).abs().square().mean(),
    )
    assert noise == pytest.approx(frames.noise_var[0].item(), rel=0.02)
    assert signal / noise == pytest.approx(10**0.7, rel=0.05)


def test_zadoff_chu_codes_have_their_known_correlations():
    gram = (zadoff_chu(13, 39).mH @ zadoff_chu(13, 39)).abs()
    same_root = torch.block_diag(*[torch.ones(13, 13)] * 3)
    torch.testing.assert_close(gram, torch.eye(39) + (1 - same_root) / math.sqrt(13))
    assert torch.equal(zadoff_chu(16, 39)[13:], zadoff_chu(16, 39)[:3])


def test_data_has_one_pilot_and_one_channel_for_the_frame():
    frames = FadingScenario(20, 8, 5, **DATA).draw(50)
    assert torch.equal(frames.symbols[..., 0], (frames.indices[..., 3] > 0).cfloat())
    assert frames.channel.shape == (50, 4, 20) and torch.equal(frames.channel, frames.sent[..., 0])
    assert frames.symbols[..., 1:].imag.abs().max() == pytest.approx(0.5**0.5)


def test_a_cell_has_users_uniform_over_its_area_and_the_snr_of_its_edge():
    link = FadingScenario(100, 10, cell_radius=500, min_distance=100, snr_db=0)
    frames = link.draw(200)
    metres = 1000 * 10 ** ((-10 * frames.gains.log10() - 128.1) / 36.7)
    assert metres.min() > 99.9 and metres.max() < 500.1
    assert (metres < 300).float().mean() == pytest.approx((300**2 - 100**2) / (500**2 - 100**2), abs=0.02)
    assert frames.noise_var[0] / frames.gains.min() == pytest.approx(1, rel=0.01)
    assert (frames.fading.abs().square() / frames.gains[:, None, :, None]).mean() == pytest.approx(
        1, rel=0.02
    )
    shadowed = replace(link, shadowing_db=8).draw(200)
    assert (10 * (shadowed.gains / frames.gains).log10()).std() == pytest.approx(8, rel=0.03)


def test_your_own_codes_fix_the_size_and_keep_the_snr():
    codes = 5 * FadingScenario(12, 7).draw(1).codes[0]
    frames = FadingScenario(codes=ChannelSet(codes), p_active=0.5, snr_db=0).draw(2000)
    assert torch.equal(frames.codes, codes[None]) and frames.y.shape == (2000, 4, 7, 6)
    assert received(frames).abs().square().mean() == pytest.approx(frames.noise_var[0].item(), rel=0.05)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"payload": "data"}, "set activity to full or fixed"),
        ({**DATA, "slots": 1}, "slot 0 is the pilot"),
        ({"codes": "zadoff-chu", "chips": 12}, "110 Zadoff-Chu codes, too few for 200"),
        ({"codes": "dft", "users": 10}, "cannot exceed users"),
        ({"codes": "gold"}, "codes must be one of"),
        ({"cell_radius": 1}, "cell_radius must lie in"),
        ({"antennas": 0}, "antennas"),
    ],
)
def test_impossible_links_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        FadingScenario(**settings)
