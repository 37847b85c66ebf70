import numpy as np
import pytest
import torch
from scipy import stats

from unrolled.evaluation.metrics import Tally
from unrolled.kernels.counting import count
from unrolled.kinds.estimate import count_plainly


def tally_of(wrong):
    tally, decisions = Tally(), torch.as_tensor(wrong, dtype=torch.float32)
    tally.add(torch.zeros_like(decisions), decisions, decisions)
    return tally


def test_each_metric_on_a_worked_example():
    truth = torch.tensor([[[1.0, 1, 0], [0, 0, 0], [-1, 0, 0]]])
    decisions = torch.tensor([[[-1.0, 0, 0], [0, 1, 1], [-1, 0, 0]]])
    tally = Tally()
    tally.add(truth, decisions, truth / 2)
    counts = {
        metric: tuple(tally.rate(metric)[3:]) for metric in ("ser", "uer", "missed", "false_alarm", "nmse")
    }
    assert counts == {
        "ser": (4, 9),
        "uer": (2, 3),
        "missed": (1, 3),
        "false_alarm": (2, 6),
        "nmse": (0.75, 3),
    }


@pytest.mark.parametrize("symbols", [1, 50])
def test_frames_that_fail_whole_give_the_binomial_interval_over_frames(symbols):
    wrong = np.zeros((5000, symbols, 1))
    wrong[:40] = 1
    rate = tally_of(wrong).rate("ser")
    assert (rate.low, rate.high) == pytest.approx(tuple(stats.binomtest(40, 5000).proportion_ci()), rel=1e-3)


def test_the_counting_kernel_agrees_with_numpy():
    arrays = np.random.default_rng(0).choice(np.array([0, 0, 1, -1j], np.complex64), (3, 50, 4, 3))
    np.testing.assert_allclose(count(*arrays, 1e-8), count_plainly(*arrays, 1e-8), rtol=1e-6)


def test_intervals_cover_correlated_errors():
    random, covered = np.random.default_rng(0), 0
    for _ in range(400):
        rate = tally_of(random.random((300, 10, 4)) < 0.4 * (random.random((300, 1, 1)) < 0.05)).rate("ser")
        covered += rate.low <= 0.02 <= rate.high
    assert 0.92 <= covered / 400 <= 0.995


def test_no_errors_is_an_upper_limit_and_no_trials_is_no_rate():
    tally = tally_of(np.zeros((1000, 2, 2)))
    assert tally.rate("ser")[:3] == (0, 0, pytest.approx(3 / 1000, rel=0.01))
    assert tally.rate("missed").estimate is None


@pytest.mark.parametrize("metric", ["ser", "nmse"])
def test_one_frame_gives_no_interval(metric):
    tally = Tally()
    tally.add(torch.ones(1, 4, 1), torch.eye(4)[:1, :, None], torch.eye(4)[:1, :, None])
    assert tally.rate(metric)[:3] == (0.75, None, None)
