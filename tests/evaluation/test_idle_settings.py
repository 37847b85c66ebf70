"""A setting that does nothing is refused or named, and no row claims it."""

import warnings
from functools import partial

import pytest

import unrolled
from unrolled import FadingScenario, OfdmChannel, Rayleigh, Scenario

study = partial(unrolled.evaluate, max_frames=2, progress=False)
LATE = OfdmChannel("flat", max_timing_offset=1e-6)
OFDM = FadingScenario(6, 8, 4, "qpsk", "full", 0.3, payload="data", antennas=2, channel=LATE)


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["estimate_offsets", "estimate_channel_prior"])
def test_a_flag_of_the_ofdm_receivers_is_recorded_for_them_alone(flag):
    flat, ofdm = (unrolled.load(name, layers=2) for name in ("joint-qpsk", "ofdm-qpsk"))
    with pytest.raises(ValueError, match=f"{flag} would change nothing for flat, true-channel"):
        study({"flat": flat, "true-channel": "true-channel"}, OFDM, **{flag: True})
    with pytest.warns(UserWarning, match="so flat ran without it"):
        rows = study({"flat": flat, "ofdm": ofdm}, OFDM, **{flag: True}).rows()
    assert {row["detector"]: row[flag] for row in rows} == {"flat": False, "ofdm": True}


def test_a_baseline_that_is_told_the_gains_is_not_recorded_as_estimating_them():
    link = FadingScenario(6, 8, 1)
    rows = study(["pilot", "mmv-amp"], link, estimate_gains=True).rows()
    assert {row["detector"]: row["estimate_gains"] for row in rows} == {"pilot": True, "mmv-amp": False}
    with pytest.warns(UserWarning, match="estimate_noise changes nothing"):
        study("mmv-amp", link, estimate_noise=True)


@pytest.mark.parametrize("name", ["max_doppler", "max_frequency_offset"])
def test_a_known_channel_cannot_move(name):
    with pytest.raises(ValueError, match=f"{name} would have no effect"):
        Scenario(channel=OfdmChannel(**{name: 100}))


def test_the_polar_decoder_has_no_iterations():
    with pytest.raises(ValueError, match="the polar code has none"):
        unrolled.Packet(code="polar", iterations=5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("idle", "needs"),
    [
        ({"correlation": 0.5}, {"channel": "correlated"}),
        ({"paths": 2}, {"channel": "multipath"}),
        ({"p_off": 0.5, "activity": "full"}, {"activity": "partial"}),
        ({"burst_length": 5}, {"activity": "burst"}),
        ({"channel": Rayleigh(antenna_correlation=0.5)}, {"antennas": 2}),
        ({"snr_of": "user", "fixed_noise_var": 0.1}, {"fixed_noise_var": None}),
    ],
)
def test_a_setting_that_the_link_does_not_use_is_named(idle, needs):
    with pytest.warns(UserWarning, match=f"{next(iter(idle))}.* has no effect on this link: it needs"):
        study("lmmse", Scenario(**idle), "slots")
    with warnings.catch_warnings(action="error"):
        study("lmmse", Scenario(**idle | needs), "slots")
