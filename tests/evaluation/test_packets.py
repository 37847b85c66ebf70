"""Packets, thresholds and limits, against counts by hand and closed forms."""

import csv
import math
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

import unrolled
from tests.helpers import FIXTURES
from unrolled import ChannelSet, FadingScenario, Packet, Results, Scenario
from unrolled.evaluation.intervals import Sums, of_events
from unrolled.evaluation.metrics import count_packets
from unrolled.evaluation.monte_carlo import batches
from unrolled.evaluation.roc import BOUNDS, RocTally, moments_plainly
from unrolled.kernels.counting import roc_moments
from unrolled.kinds.estimate import Estimate

SMALL = Scenario(users=6, chips=8, slots=3)
ONE_USER = Scenario(slots=8, channel=ChannelSet(torch.ones(1, 1)), activity="full", p_active=1.0)
CODED = Scenario(20, 10, 32, "qpsk", "fixed", 0.4, snr_db=4, packet=Packet(16))


def evaluate(detectors, link=SMALL, *axis, **options):
    return unrolled.evaluate(detectors, link, *axis, **{"max_frames": 2048, "progress": False, **options})


def matched(y, h, noise_var):
    return (h.mH @ y).real.sign()


def test_uncoded_packets_on_a_worked_example():
    link, indices = Scenario(4, 1, 2, "qpsk"), torch.tensor([[[1, 2], [3, 0], [0, 0], [4, 4]]])
    decided = torch.tensor([[[4, 1], [0, 0], [0, 2], [4, 4]]])  # 2 and 1 wrong bits, a miss, a false alarm
    frames = SimpleNamespace(indices=indices, symbols=link.symbols_of(indices))
    counts = count_packets(link, frames, Estimate(link.symbols_of(decided).cdouble()))
    assert {metric: pair[:, 0].tolist() for metric, pair in counts.items()} == {
        "packet_loss": [2, 3],
        "false_packets": [1, 1],
        "ber": [5, 10],
    }


def test_a_packet_counts_only_with_a_passed_crc_and_the_right_bits():
    link = CODED.changed({"users": 5, "p_active": 0.8})
    frames = link.draw(1)
    (failed, wrong, missed, _), (silent,) = (
        side.nonzero()[:, 0] for side in (frames.indices[0, :, 0] > 0, frames.indices[0, :, 0] == 0)
    )
    bits, passed, symbols = frames.bits.clone(), torch.ones(1, 5, dtype=torch.bool), frames.symbols.clone()
    passed[0, [failed, missed]], symbols[0, missed], symbols[0, silent] = False, 0, symbols[0, wrong]
    bits[0, wrong, :3] ^= 1
    counts = count_packets(link, frames, Estimate(symbols, bits=bits, crc_passed=passed))
    assert [pair[:, 0].tolist() for pair in counts.values()] == [[3, 4], [2, 1], [3 + 16, 64]]


def test_bpsk_on_the_ebn0_axis_follows_the_closed_form():
    results = evaluate(matched, ONE_USER, "ebn0_db", [0, 4], max_frames=20_000, target_errors=None)
    for point in results.points:
        ber = stats.norm.sf(math.sqrt(2 * 10 ** (point.value / 10)))
        assert point.rates["ber"].estimate == pytest.approx(ber, rel=0.07)
        assert point.rates["packet_loss"].estimate == pytest.approx(1 - (1 - ber) ** 8, rel=0.07)
    assert (results.rows()[-1]["ebn0_db"], results.rows()[-1]["snr_db"]) == pytest.approx((4, 4))


def test_ebn0_pays_for_the_pilots_the_crc_and_the_code():
    link = FadingScenario(
        40, 8, 34, "qpsk", "fixed", 0.5, snr_db=3, payload="data", pilot_slots=[0, 9], packet=Packet(16)
    )
    frames = link.draw(200)
    energy = frames.sent.abs().square().sum(-1).mean(1)[frames.active].mean()  # the codes have norm 1
    assert link.ebn0_db == pytest.approx(10 * math.log10(energy / 16 / frames.noise_var[0]), abs=0.15)
    with pytest.raises(ValueError, match="sends bits"):
        evaluate("pilot", FadingScenario(8, 4), "ebn0_db", [3])


def energy_detector(y, h, noise_var):
    """On one user with the symbol 1 and σ² = 0.5, its scores are N(0, 1/4) and N(1, 1/4)."""
    return SimpleNamespace(symbols=(y.real > 0.5).float(), activity=torch.sigmoid(4 * y.real - 2))


def test_the_threshold_and_the_equal_error_rate_follow_the_closed_form():
    link = Scenario(slots=4, modulation=[1], channel=ChannelSet(torch.ones(1, 1)), fixed_noise_var=0.5)
    options = {"max_frames": 20_000, "target_errors": None, "false_alarm_rate": 0.05}
    (point,) = evaluate(energy_detector, link, "slots", **options).points
    for metric, truth in {
        "eer": stats.norm.sf(1),
        "missed_at_threshold": stats.norm.cdf(stats.norm.isf(0.05) - 2),
        "false_alarm_at_threshold": 0.05,
    }.items():
        rate = point.rates[metric]
        assert (
            rate.estimate == pytest.approx(truth, rel=0.08)
            and 0.9 * truth < rate.low < rate.estimate < rate.high < 1.1 * truth
        )
    assert point.threshold == pytest.approx(2 * stats.norm.isf(0.05) - 2, abs=0.1)
    assert point.rates["false_alarm_at_threshold"].estimate != pytest.approx(
        0.05, rel=1e-6
    )  # other frames set it


@pytest.mark.slow
def test_the_equal_error_rates_interval_covers_clustered_frames():
    generator, covered = torch.Generator().manual_seed(0), 0
    for _ in range(60):
        is_active, tally = torch.rand(100, 20, generator=generator) < 0.3, RocTally()
        noise = (
            torch.randn(100, 20, generator=generator) + torch.randn(100, 1, generator=generator)
        ) / 2**0.5
        tally.add(is_active, torch.sigmoid(3 * is_active - 1.5 + noise))
        rate = tally.equal_error_rate()
        covered += rate.low <= stats.norm.sf(1.5) <= rate.high
    assert covered >= 55


def test_the_roc_kernel_agrees_with_numpy():
    random = np.random.default_rng(0)
    scores = np.concatenate([random.random((9, 30)) ** 9, np.ones((9, 1)), np.zeros((9, 1))], axis=1).astype(
        np.float32
    )
    arrays = random.integers(3, size=(9, 32)), scores, BOUNDS
    np.testing.assert_array_equal(roc_moments(*arrays), moments_plainly(*arrays))


def test_independent_false_packets_get_poissons_interval():
    counts = np.random.default_rng(0).poisson(2.0, 4000)
    pairs = np.array([counts, np.ones(4000)])
    exact = stats.chi2.ppf([0.025, 0.975], [2 * counts.sum(), 2 * counts.sum() + 2]) / 2 / 4000
    assert of_events(Sums(4000, counts.sum(), 4000, pairs @ pairs.T)) == pytest.approx(exact, rel=2e-3)


@pytest.mark.slow
def test_known_channels_have_an_roc_and_baselines_are_ranked_by_their_estimates():
    paper, sbl, bare = evaluate(
        ["paper", "sbl", lambda y, h, _: torch.linalg.pinv(h) @ y], max_frames=500
    ).points
    assert paper.roc.active == paper.rates["missed"].total
    for point in (sbl, bare):
        at_even_odds = point.roc.thresholds.index(0)
        assert point.roc.missed[at_even_odds] == pytest.approx(point.rates["missed"].errors, abs=1)
        assert len(set(point.roc.missed)) > 20


@pytest.mark.slow
def test_covariance_ml_has_points_at_low_false_alarm_rates():
    (point,) = evaluate(
        "covariance-ml", FadingScenario(40, 6, 2), max_frames=128, false_alarm_rate=0.01
    ).points
    assert len({count for count in point.roc.false_alarms if 0 < count < 0.01 * point.roc.silent}) > 5
    assert point.rates["missed_at_threshold"].high < 0.9


@pytest.mark.parametrize(("metric", "frames"), [("ser", 2048), ("false_packets", 4096)])
def test_the_metric_decides_when_a_point_ends(metric, frames):
    (point,) = evaluate(
        "paper", SMALL, "snr_db", [3], metric=metric, target_errors=1000, max_frames=4096
    ).points
    assert point.frames == frames and point.ser.errors > 1000


@pytest.mark.slow
def test_a_search_finds_the_closed_forms_snr_and_resumes(tmp_path):
    options = {
        "metric": "ber",
        "target": 0.01,
        "max_frames": 30_000,
        "target_errors": 1000,
        "output": tmp_path,
    }
    results = evaluate(matched, ONE_USER, "ebn0_db", [0, 12], **options)
    (limit,), truth = results.limits(), 10 * math.log10(stats.norm.isf(0.01) ** 2 / 2)
    assert limit.value == pytest.approx(truth, abs=0.2) and limit.value - limit.beyond == pytest.approx(0.1)
    assert limit.low < truth < limit.high < limit.low + 1 and results.at(12).points[0].frames < 30_000
    assert evaluate(matched, ONE_USER, "ebn0_db", [0, 12], **options).points == results.points
    with (tmp_path / "limits.csv").open() as file:
        assert float(next(csv.DictReader(file))["value"]) == limit.value
    with pytest.raises(ValueError, match="another setting of target"):
        evaluate(matched, ONE_USER, "ebn0_db", [0, 12], **options | {"target": 0.02})


@pytest.mark.slow
def test_a_search_for_the_most_users_agrees_with_the_whole_curve():
    link, options = (
        Scenario(12, 6, 2, activity="fixed", snr_db=12),
        {"max_frames": 200, "metric": "packet_loss"},
    )
    searched = evaluate(["lmmse", "paper"], link, "active_users", [1, 12], target=0.5, **options)
    whole = evaluate(["lmmse", "paper"], link, "active_users", range(1, 13), **options)
    assert [limit[:3] for limit in searched.limits()] == [limit[:3] for limit in whole.limits(0.5)]
    assert searched.limits()[1].value and len(searched.points) <= 12
    assert "wider range" in "".join(
        evaluate("paper", SMALL, "snr_db", [-3, 0], target=1e-4, max_frames=50).warnings()
    )


@pytest.mark.slow
def test_a_study_decodes_afterwards_and_in_the_loop():
    plain, fed = evaluate("ep-qpsk", CODED, feedback="both", max_frames=8).points
    frames = next(batches(CODED, 8, 0, "test"))
    with torch.no_grad():
        out = unrolled.load("ep-qpsk")(*frames[:3], decoder=CODED.packet)
    assert fed.detector == "ep-qpsk (with feedback)" and fed.rates["packet_loss"].total == 64
    assert plain.rates["packet_loss"].errors > fed.rates["packet_loss"].errors == 64 - out.crc_passed.sum()
    with pytest.warns(UserWarning, match="hard decisions"):
        assert evaluate("lmmse", CODED, values=[25], max_frames=8).points[0].rates["packet_loss"].estimate < 1


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["rayleigh", unrolled.OfdmChannel("flat", max_frequency_offset=100)])
def test_the_true_channel_bounds_the_receivers_packet_loss(channel):
    link = FadingScenario(
        24,
        8,
        25,
        "qpsk",
        "fixed",
        0.5,
        snr_db=8,
        payload="data",
        antennas=2,
        channel=channel,
        packet=Packet(12, crc=11),
    )
    names = [
        "separate" if channel == "rayleigh" else "interpolated",
        unrolled.load("ofdm-qpsk", layers=10),
        "true-channel",
    ]
    pilots, joint, bound = (
        point.rates["packet_loss"].errors
        for point in evaluate(names, link, feedback=True, max_frames=6).points
    )
    assert 72 > pilots > joint >= bound


@pytest.mark.parametrize(
    ("link", "options", "cause"),
    [
        (SMALL, {"feedback": True}, "needs a link with packets"),
        (CODED, {"feedback": True}, "none of these detectors takes a decoder"),
        (SMALL, {"metric": "missed_at_threshold"}, "needs a false_alarm_rate"),
        (SMALL, {"metric": "nmse"}, "metric must be one of"),
        (SMALL, {"target": 0.1}, "at least two values"),
        (SMALL, {"resolution": 1}, "needs a target"),
    ],
)
def test_settings_without_meaning_are_refused(link, options, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate("paper", link, **options)


@pytest.mark.slow
@pytest.mark.parametrize("version", [3, 4])
def test_stored_results_open_and_are_drawn(version):
    results = Results.read(FIXTURES / f"formats/results-v{version}")
    assert ("ber" in results.figures) == (version == 4) and all(
        results.figure(name).axes for name in results.figures
    )
    assert version == 3 or results.limits()[0].value is not None


def test_a_setting_that_a_folder_began_without_is_refused(tmp_path):
    shutil.copytree(FIXTURES / "formats/results-v1", tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="another setting of metric"):
        evaluate(["paper", "genie"], values=[6], max_frames=300, metric="ber", output=tmp_path)


def scoring(shift):
    """A detector for y = b + noise with one user, whose log odds are shifted and so rank users alike."""

    def detect(y, h, noise_var):
        activity = (4 * (y * h.conj()).real.abs() + shift).sigmoid()
        return SimpleNamespace(symbols=0 * y, mean=0 * y, activity=activity)

    return detect


@pytest.mark.parametrize("shift", [-90, -40, 11.5])
def test_a_threshold_far_out_gives_its_rate_by_hand(shift):
    link, detect = Scenario(1, 1, 10, snr_db=8), scoring(shift)
    (point,) = unrolled.evaluate(detect, link, false_alarm_rate=0.05, max_frames=4096, progress=False).points
    frames = link.draw(4096, seed=1)
    alarms = detect(*frames[:3]).activity.double().logit()[frames.symbols == 0] > point.threshold
    assert alarms.double().mean() == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize("detect", [scoring(-200), scoring(30)])
def test_where_scores_tie_no_threshold_is_claimed(detect):
    with pytest.warns(UserWarning, match="no threshold gives .* 5% false alarms at snr_db=8"):
        results = unrolled.evaluate(
            detect, Scenario(1, 1, 10, snr_db=8), false_alarm_rate=0.05, max_frames=500, progress=False
        )
    assert results.points[0].threshold is None and results.rows()[0]["threshold"] is None


@pytest.mark.slow
def test_a_search_with_too_few_frames_says_how_many_it_needs():
    search = {"values": [0, 12], "target": 1e-7, "max_frames": 100, "progress": False}
    with pytest.warns(UserWarning, match="at least 250,000 frames"):  # 3 errors in 120 symbols a frame
        results = unrolled.evaluate("ep-bpsk", **search)
    assert results.limits()[0].value is None and len(results.points) == 2
    assert results.limits(target=1e-3)[0].value == 12
