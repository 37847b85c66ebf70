import math
from itertools import combinations

import pytest
import torch

from tests.helpers import default_dtype
from unrolled import ChannelSet, Scenario
from unrolled.link.seeds import STREAMS, batch_generator
from unrolled.link.transmit.constellation import Constellation


def power(values):
    return values.abs().square().mean().item()


@pytest.mark.parametrize("activity", ["partial", "full", "burst"])
def test_activity_is_stationary(activity):
    active = Scenario(activity=activity, chips=1).draw(4000).symbols != 0
    assert active.float().mean(dim=(0, 1)).tolist() == pytest.approx([0.3] * 6, abs=0.007)


@pytest.mark.parametrize(("activity", "p_off"), [("partial", 0.2), ("full", 0), ("burst", 1 / 3)])
def test_transitions(activity, p_off):
    active = Scenario(activity=activity, chips=1).draw(4000).symbols != 0
    before, after = active[..., :-1], active[..., 1:]
    assert (~after)[before].float().mean() == pytest.approx(p_off, abs=0.005)
    assert after[~before].float().mean() == pytest.approx(0.3 * p_off / 0.7, abs=0.003)


def test_whole_bursts_have_the_fixed_length():
    active = Scenario(activity="burst", burst_length=4, slots=30, chips=1).draw(20).symbols != 0
    rows = ("".join(map(str, row)) for row in active.flatten(0, 1).int().tolist())
    assert {len(run) for row in rows for run in row.split("0")[1:-1] if run} == {4}


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"modulation": "16qam", "users": 7, "chips": 11, "slots": 3},
        {"modulation": [2, -2j]},
        {"channel": "correlated"},
        {"channel": "multipath", "antennas": 3, "chips": 8},
        {"channel": "dft", "chips": 8, "activity": "fixed", "p_active": 0.33},
        {"power_spread_db": 20},
        {"estimate_error": 0.2},
        {"p_active": (0.1, 0.5)},
        {"channel": ChannelSet(1e-5 * torch.arange(12.0).view(4, 3))},
    ],
)
def test_snr_is_received_power_over_noise(settings):
    frames = Scenario(snr_db=7, **settings).draw(6000)
    signal = frames.true_h @ frames.symbols
    assert power(signal) / power(frames.y - signal) == pytest.approx(10**0.7, rel=0.04)
    assert power(frames.y - signal) == pytest.approx(frames.noise_var.mean().item(), rel=0.02)


def test_ranges_are_covered_and_the_mean_noise_is_recorded():
    scenario = Scenario(snr_db=(2, 9), p_active=(0.1, 0.5))
    frames = scenario.draw(5000)
    snr_db = 10 * torch.log10(20 * frames.p_active / 30 / frames.noise_var)
    assert [*snr_db.aminmax(), *frames.p_active.aminmax()] == pytest.approx([2, 9, 0.1, 0.5], abs=0.01)
    assert frames.noise_var.mean() == pytest.approx(scenario.mean_noise_var, rel=0.03)


def test_correlated_chips_have_the_stated_covariance():
    columns = Scenario(channel="correlated", chips=5).draw(3000).h.mT.flatten(0, 1)
    lags = (torch.arange(5)[:, None] - torch.arange(5)).abs()
    assert torch.allclose(5 * (columns.mH @ columns).real / len(columns), 0.9**lags, atol=0.02)


def test_partial_dft_codes_are_distinct_rows_and_the_count_is_exact():
    frames = Scenario(users=16, chips=5, channel="dft", activity="fixed", p_active=0.25).draw(200)
    spectra = torch.fft.ifft(frames.h * math.sqrt(5)).abs()
    assert torch.allclose(spectra.amax(-1), torch.ones(())) and spectra.sum(1).max() < 1.001
    assert spectra.sum(dim=(0, 1)).min() > 30
    active = frames.symbols != 0
    assert (active.sum(1) == 4).all() and torch.equal(active.all(2), active.any(2)) and active.any(0).all()


def test_one_path_leaves_a_code_times_one_gain():
    h = Scenario(channel="multipath", paths=1).draw(3).h
    codes = h / h[:, :1]
    assert set(codes.real.round().unique().tolist()) == {-1, 1} and codes.imag.abs().max() < 1e-5


def test_the_estimation_error_is_orthogonal_to_the_estimate():
    frames = Scenario(estimate_error=0.2).draw(500)
    error = frames.true_h - frames.h
    assert 30 * power(error) == pytest.approx(0.2, rel=0.02)
    assert 30 * (error * frames.h.conj()).mean().abs() < 0.005


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "16qam"])
def test_constellations_have_unit_energy_and_gray_labels(name):
    constellation = Constellation.of(name)
    distances = {(a, b): abs(p - q) for (a, p), (b, q) in combinations(enumerate(constellation.points), 2)}
    neighbours = [pair for pair, gap in distances.items() if math.isclose(gap, min(distances.values()))]
    assert constellation.energy == pytest.approx(1)
    assert {(a ^ b).bit_count() for a, b in neighbours} == {1}


def test_a_batch_depends_only_on_its_seed_stream_and_index():
    draw = Scenario().draw
    assert torch.equal(draw(2, 0, "train", 5).y, draw(2, 0, "train", 5).y)
    for other in ((1, "train", 5), (0, "test", 5), (0, "train", 6)):
        assert not torch.equal(draw(2, 0, "train", 5).y, draw(2, *other).y)


@pytest.mark.parametrize(
    "settings", [{"snr_db": (2, 9), "power_spread_db": 9}, {"channel": "multipath", "activity": "burst"}]
)
def test_the_default_dtype_changes_no_frame(settings):
    with default_dtype(torch.float64):
        frames = Scenario(**settings).draw(20)
    torch.testing.assert_close(frames, Scenario(**settings).draw(20), rtol=0, atol=0)


def test_streams_use_disjoint_generator_seeds():
    for position, stream in enumerate(STREAMS):
        seeds = [
            batch_generator(seed, stream, index).initial_seed()
            for seed in (0, 1, 2**40)
            for index in (0, 2**31)
        ]
        assert {seed >> 30 for seed in seeds} == {position}


@pytest.mark.parametrize("count", [3, 4, 10])
def test_a_channel_set_is_split_without_overlap(count):
    scenario = Scenario(channel=ChannelSet(torch.linspace(1, 1.1, count).view(-1, 1, 1)))
    seen = [set(scenario.draw(200, stream=stream).h.real.flatten().tolist()) for stream in STREAMS]
    assert sum(map(len, seen)) == len(set.union(*seen)) == count


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"p_active": 0.9}, "above 1"),
        ({"p_active": 0}, "p_active"),
        ({"users": 0}, "users"),
        ({"slots": 2.5}, "slots"),
        ({"snr_db": (9, 2)}, "snr_db"),
        ({"snr_db": "high"}, "snr_db"),
        ({"modulation": "8psk"}, "16qam"),
        ({"modulation": [0, 1]}, "silence"),
    ],
)
def test_impossible_settings_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario(**settings)
