"""The built-in pieces against closed forms, and Sionna's channels against Sionna."""

import pytest
import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL, TDL, InH, PanelArray, UMa

import unrolled
from unrolled import Adc, FadingScenario, GroupActivity, Rayleigh, Rician, Scenario, SionnaChannel
from unrolled.saving.digests import digest


@pytest.mark.parametrize("k_factor", [0, 1, 10])
def test_rician_fading_has_its_second_and_fourth_moment(k_factor):
    known, unknown = (
        Scenario(channel=Rician(k_factor)).draw(200),
        FadingScenario(channel=Rician(k_factor)).draw(50),
    )
    for power in (30 * known.h.abs().square(), unknown.fading.abs().square()):
        assert power.mean() == pytest.approx(1, rel=0.02)
        assert power.square().mean() == pytest.approx(
            (2 + 4 * k_factor + k_factor**2) / (1 + k_factor) ** 2, rel=0.03
        )


def test_antennas_have_their_covariance():
    channel, wanted = (
        Rayleigh(antenna_correlation=0.8),
        0.8 ** (torch.arange(4) - torch.arange(4)[:, None]).abs(),
    )
    known = 30**0.5 * Scenario(antennas=4, channel=channel).draw(60).h.view(60, 4, -1)
    for values in (known, FadingScenario(channel=channel).draw(30).fading.flatten(2)):
        assert ((values @ values.mH).mean(0) / values.shape[2] - wanted).abs().max() < 0.02


def test_a_group_switches_together_and_apart_from_the_others():
    active = (Scenario(users=10, activity=GroupActivity(size=4)).draw(4000).symbols != 0).float()
    assert torch.equal(active, active[:, [0] * 4 + [4] * 4 + [8] * 2])
    assert active.mean() == pytest.approx(0.3, abs=0.01) and (
        active[:, 0] * active[:, 4]
    ).mean() == pytest.approx(0.09, abs=0.01)
    assert (active[..., :-1] * (1 - active[..., 1:])).sum() / active[..., :-1].sum() == pytest.approx(
        0.2, abs=0.015
    )


# The least squared error that a uniform quantiser leaves of a Gaussian.
@pytest.mark.parametrize(("bits", "distortion"), [(1, 0.3634), (2, 0.1188), (3, 0.03744), (4, 0.01154)])
def test_the_adc_has_the_least_distortion(bits, distortion):
    plain, rounded = (
        Scenario(chips=100, slots=100, snr_db=-30, noise=noise).draw(20).y for noise in (None, Adc(bits))
    )
    assert (rounded - plain).abs().square().sum() / plain.abs().square().sum() == pytest.approx(
        distortion, rel=0.02
    )
    assert len(torch.view_as_real(rounded[0]).unique()) == 2**bits


def array(columns):
    return PanelArray(1, columns, "single", "V", "omni", 3.5e9)


def tdl(spread=1e-6):
    return TDL("C", spread, 3.5e9, min_speed=30.0, num_rx_ant=2)


def test_the_adapter_gives_sionnas_own_frequency_response():
    link, model = FadingScenario(3, 12, 5, antennas=2), tdl()
    config.torch_rng("cpu").manual_seed(7)
    theirs = cir_to_ofdm_channel(subcarrier_frequencies(12, 30e3), *model(2 * 3, 5, 28e3))
    before = config.torch_rng("cpu").get_state()
    ours = SionnaChannel(model, 30e3)(link, 2, torch.Generator().manual_seed(7))
    torch.testing.assert_close(ours, theirs.reshape(2, 3, 2, 5, 12).permute(0, 2, 4, 1, 3), atol=1e-4, rtol=0)
    assert torch.equal(config.torch_rng("cpu").get_state(), before)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        tdl,
        lambda: CDL("B", 300e-9, 3.5e9, array(1), array(2), "uplink"),
        lambda: UMa(
            3.5e9, "low", array(1), array(2), "uplink", enable_pathloss=False, enable_shadow_fading=False
        ),
    ],
    ids=["TDL", "CDL", "UMa"],
)
def test_any_model_follows_our_seeds_and_our_snr(model, monkeypatch):
    monkeypatch.setattr("unrolled.link.simulation.simulated.PROBE_USERS", 256)
    channel = SionnaChannel(model())
    link, known_as = (
        Scenario(4, 8, 2, antennas=2, p_active=0.5, channel=channel, codes="random-phase"),
        digest(channel),
    )
    frames = link.draw(64)
    config.seed = 1
    assert torch.equal(link.draw(2).y, link.draw(2).y) and not torch.equal(
        link.draw(2).h, link.draw(2, stream="train").h
    )
    assert (frames.h @ frames.symbols).abs().square().mean() / frames.noise_var[0] == pytest.approx(
        10**0.6, rel=0.3
    )
    assert digest(channel) == known_as != digest(SionnaChannel(tdl(3e-7)))


@pytest.mark.slow
def test_a_receiver_meets_selective_fading_and_says_so(monkeypatch):
    monkeypatch.setattr("unrolled.link.simulation.simulated.PROBE_USERS", 256)
    link = FadingScenario(
        20,
        16,
        8,
        "qpsk",
        "fixed",
        0.2,
        snr_db=25,
        payload="data",
        antennas=2,
        channel=SionnaChannel(tdl(3e-6)),
    )
    assert unrolled.evaluate("joint-qpsk", link, max_frames=4, progress=False).points[0].suspect == 4
    with pytest.raises(ValueError, match="2 receive antennas, but the link has 4"):
        FadingScenario(channel=link.channel).draw(1)


def test_an_indoor_model_asks_for_a_topology():
    model = InH(4e9, array(1), array(2), "uplink", enable_pathloss=False, enable_shadow_fading=False)
    with pytest.raises(ValueError, match="For InH, give SionnaChannel a topology"):
        unrolled.ChannelPool.drawn(SionnaChannel(model), 2, 12, samples=32)
