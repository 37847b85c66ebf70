"""The ratio of two detectors' errors, and its paired interval."""

import shutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import unrolled
from tests.helpers import FIXTURES
from unrolled import Metric, Results, Scenario
from unrolled.evaluation import paired

LINK = Scenario(6, 8, 3)


def ratio_of(ours, theirs):
    blocks = paired.added(np.zeros((2, 0)), np.stack([ours, theirs]).astype(float), 0)
    return paired.paired_ratio(0, blocks[0].tolist(), len(ours), blocks[1].tolist(), len(theirs))


def shared_and_own(rng, frames, shared, ours, theirs, burst=1):
    """Errors in frames of unequal difficulty, some of which both detectors make."""
    difficulty = rng.gamma(0.5, 2, frames)
    both, *own = (rng.poisson(rate * difficulty) for rate in (shared, ours, theirs))
    return [both + errors * rng.geometric(1 / burst, frames) for errors in own]


@pytest.mark.parametrize(
    ("frames", "shared", "ours", "theirs", "burst", "most"),
    [
        (2000, 1, 0.05, 0.1, 1, 0.98),  # a gain of a few percent
        (40, 20, 1, 3, 1, 0.99),  # few frames
        (3000, 0.05, 0.005, 0.01, 6, 0.99),  # rare bursts
        (500, 0.01, 0.01, 0.3, 1, 1),  # one is far better
        (1000, 0.2, 0.0005, 0.002, 1, 1),  # they hardly ever differ
        (300, 0, 0.01, 0.02, 2, 1),  # a handful of errors
    ],
)
def test_the_interval_covers_the_true_ratio(frames, shared, ours, theirs, burst, most):
    rng, truth = np.random.default_rng(0), (shared + burst * ours) / (shared + burst * theirs)
    found = [ratio_of(*shared_and_own(rng, frames, shared, ours, theirs, burst)) for _ in range(400)]
    assert 0.93 <= np.mean([(one.low or 0) <= truth <= (one.high or np.inf) for one in found]) <= most


def test_blocks_do_not_depend_on_the_batches():
    errors, blocks = np.random.default_rng(0).poisson(1, (1, 5000)).astype(float), np.zeros((1, 0))
    for start in range(0, 5000, 77):
        blocks = paired.added(blocks, errors[:, start : start + 77], start)
    starts = [paired.first_frame_of(block) for block in range(blocks.shape[1])]
    assert np.array_equal(blocks, np.add.reduceat(errors, starts, axis=1)) and len(starts) < 500


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [([0, 0], [0, 0], (None, None, None)), ([3], [6], (0.5, None, None))],
)
def test_no_interval_comes_from_no_errors_or_one_frame(ours, theirs, expected):
    assert ratio_of(ours, theirs)[1:4] == expected


def test_without_errors_on_one_side_the_other_end_is_the_sign_tests():
    some, none = [1] * 10 + [0] * 10, [0] * 20
    share = 0.025 ** (1 / 10)
    assert ratio_of(some, none)[1:4] == (None, pytest.approx(share / (1 - share)), None)
    assert ratio_of(none, some)[1:4] == (0, 0, pytest.approx((1 - share) / share))


def study(detectors, frames=600, values=(0,), **options):
    return unrolled.evaluate(
        detectors, LINK, values=values, target_errors=None, max_frames=frames, progress=False, **options
    )


def test_it_matches_a_bootstrap_over_the_frames_and_tells_apart_what_separate_intervals_do_not():
    seen = []

    def by_frame(out, frames):
        seen.append((out.symbols != frames.symbols).sum((1, 2)))
        return seen[-1], torch.ones_like(seen[-1])

    results = study(["paper-trained", "paper"], metrics=[Metric("own", by_frame)])
    ours, theirs = (errors.numpy() for errors in seen)
    again = np.random.default_rng(0).integers(600, size=(2000, 600))
    low, high = np.quantile(ours[again].sum(1) / theirs[again].sum(1), [0.025, 0.975])
    (found,) = results.compare("paper-trained", "paper")
    assert (found.value, found.ratio) == (0, ours.sum() / theirs.sum())
    assert (found.low, found.high) == pytest.approx((low, high), abs=0.15 * (high - low))
    apart = results.points[0].ser.high / results.points[1].ser.low
    assert found.high - found.ratio < 0.5 * (apart - found.ratio)
    assert results.compare("paper-trained", "paper", "own") == [found]


def test_resumed_and_joined_studies_give_the_ratios_of_one(tmp_path):
    whole = study(["lmmse", "genie"], values=(0, 2)).compare("lmmse", "genie")
    for values in ((0,), (0, 2)):
        study(["lmmse", "genie"], values=values, output=tmp_path)
    assert Results.read(tmp_path).compare("lmmse", "genie") == whole
    longer, shorter = study("lmmse", 2000, (0, 2, 4)), study("genie", 603, (0, 2))  # 600 are whole blocks
    assert Results.joined([longer, shorter]).compare("lmmse", "genie") == whole


def test_older_points_say_what_they_lack(tmp_path, capsys):
    shutil.copy(FIXTURES / "formats/results-v1/results.json", tmp_path)
    old = Results.read(tmp_path)
    first, second, *_ = old.curves()
    with pytest.raises(ValueError, match=r"earlier release.*frame by frame"):
        old.compare(first, second)
    old.print(second)
    assert "Some ratios have no interval" in capsys.readouterr().out

    mixed = study(["lmmse", "genie"], values=(0, 2))
    object.__setattr__(mixed.points[0], "blocks", None)
    with pytest.warns(UserWarning, match="snr_db=0 come from an earlier release"):
        older, newer = mixed.compare("lmmse", "genie")
    assert older.ratio > 1 and older.low is None and newer.low > 1


def test_what_cannot_be_compared_is_refused():
    decided = Metric("decided", lambda out, frames: ((out.symbols != 0).sum((1, 2)),) * 2)
    results = study(["lmmse", "genie"], 50, metrics=[decided])
    for arguments, cause in {
        ("lmmse", "paper"): "no detector is called 'paper'",
        ("lmmse", "genie", "eer"): "metric must be one of",
        ("lmmse", "genie", "decided"): "different totals",
    }.items():
        with pytest.raises(ValueError, match=cause):
            results.compare(*arguments)


def test_the_ratios_are_drawn_with_their_intervals():
    results, axes = study(["lmmse", "genie"], 200, (0, 2)), plt.Figure().subplots()
    results.draw(axes, reference="genie")
    ratios = results.compare("lmmse", "genie")
    assert list(axes.lines[0].get_ydata()) == [one.ratio for one in ratios]
    assert [list(bar[:, 1]) for bar in axes.collections[0].get_segments()] == [[*one[2:4]] for one in ratios]


@pytest.mark.slow
def test_the_commands_take_a_reference(command, refusal, monkeypatch):
    drawn = []
    monkeypatch.setattr("unrolled.plots.figures.save_figure", lambda _, stem: drawn.append(stem.as_posix()))
    settings = "detectors=[lmmse,genie]", "max_frames=64"
    printed = command("evaluate", "-m", *settings, "values=0,3", "reference=genie", "output=split").out
    for one in Results.read("split").compare("lmmse", "genie"):
        assert f"{one.ratio:.2f} [{one.low:.2f}, {one.high:.2f}]" in printed.split("parts together")[1]
    command("plot", "split", "--reference", "lmmse", "--metric", "uer", "-o", "again")
    assert {"split/ser-ratio", "again/uer-ratio"} <= set(drawn)
    assert "reference must be one of lmmse, genie" in refusal("evaluate", *settings, "reference=paper")


def test_missed_detections_at_a_false_alarm_rate_are_paired():
    link = unrolled.FadingScenario(users=30, chips=8, slots=2, antennas=2, p_active=0.15, snr_db=5)
    settings = {"max_frames": 150, "target_errors": None, "false_alarm_rate": 0.02, "progress": False}
    results = unrolled.evaluate({"ours": "pilot", "twin": "pilot", "rival": "mmv-amp"}, link, **settings)
    ours, _, rival = results.points
    for metric in ("missed_at_threshold", "false_alarm_at_threshold"):
        # The blocks are counted apart from the ROC, which gives the rates.
        (found,) = results.compare("ours", "rival", metric)
        assert found.ratio == pytest.approx(ours.rates[metric].estimate / rival.rates[metric].estimate)
        assert found.low < found.ratio < found.high
    (same,) = results.compare("ours", "twin", "missed_at_threshold")
    rate = ours.rates["missed_at_threshold"]
    assert same.low < 1 < same.high and same.high / same.low < rate.high / rate.low

    del ours.blocks["missed_at_threshold"]  # as version 7 stored it
    with pytest.raises(ValueError, match="earlier release"):
        results.compare("ours", "rival", "missed_at_threshold")
