from itertools import product

import numpy as np
import pytest
import torch

import unrolled
from unrolled import PeriodicActivity, Scenario, UnequalActivity
from unrolled.baselines.bounds import genie_marginals, gibbs_marginals
from unrolled.baselines.lmmse import oracle_lmmse

CASES = [
    {"users": 3, "slots": 3},
    {"users": 3, "slots": 2, "activity": "full"},
    {"users": 2, "slots": 4, "activity": "burst", "burst_length": 2},
    {"users": 2, "slots": 2, "modulation": "qpsk"},
    {"users": 2, "slots": 1, "modulation": "16qam"},
]


def pattern_prior(scenario, active):
    """Written from the definitions, apart from the library's chain."""
    p = scenario.p_active
    if scenario.activity == "burst":  # of length 2: silent, first slot, second slot
        start = p / 2 / (1 - p)
        first, step = np.array([1 - p, p / 2, p / 2]), np.array([[1 - start, start, 0], [0, 0, 1], [1, 0, 0]])
    else:
        stop = 0.2 if scenario.activity == "partial" else 0
        start = p * stop / (1 - p)
        first, step = np.array([1 - p, p]), np.array([[1 - start, start], [stop, 1 - stop]])
    is_on = np.arange(len(first)) > 0
    belief = first * (is_on == active[0])
    for on in active[1:]:
        belief = belief @ step * (is_on == on)
    return belief.sum()


def enumerate_posterior(scenario, frames, frame):
    """Every B as indices [count, K, J], with its posterior weight."""
    alphabet = np.array([0, *scenario.constellation.points])
    rows = np.array(list(product(range(len(alphabet)), repeat=scenario.slots)))
    priors = np.array(
        [pattern_prior(scenario, row > 0) / (len(alphabet) - 1) ** (row > 0).sum() for row in rows]
    )
    choices = np.array(list(product(range(len(rows)), repeat=scenario.users)))
    residual = frames.y[frame].numpy() - frames.h[frame].numpy() @ alphabet[rows[choices]]
    likelihood = np.exp(-(np.abs(residual) ** 2).sum((1, 2)) / frames.noise_var[frame].item())
    return rows[choices], priors[choices].prod(1) * likelihood


def marginals_of(indices, weights, size):
    return np.einsum("c,ckjm->kjm", weights / weights.sum(), np.eye(size)[indices])


@pytest.mark.slow
@pytest.mark.parametrize("settings", CASES)
def test_the_sampler_matches_enumeration_from_both_starts(settings):
    scenario = Scenario(chips=2, snr_db=0, **settings)
    frames = scenario.draw(3)
    for start in (frames.indices, torch.zeros_like(frames.indices)):
        sampled = gibbs_marginals(frames, scenario, start, 60_000, guess=torch.zeros_like(start)).numpy()
        for frame in range(3):
            exact = marginals_of(*enumerate_posterior(scenario, frames, frame), sampled.shape[-1])
            np.testing.assert_allclose(sampled[frame], exact, atol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"users": 8, "chips": 4, "slots": 1, "snr_db": 18},
        {"users": 5, "chips": 2, "slots": 2, "snr_db": 22},
        {"users": 5, "chips": 3, "slots": 1, "snr_db": 20, "modulation": "qpsk"},
    ],
)
def test_the_sampler_mixes_on_strongly_correlated_chips_where_single_rows_do_not(settings):
    scenario = Scenario(channel="correlated", correlation=0.99, **settings)
    frames = scenario.draw(30)
    size = len(scenario.constellation.points) + 1
    exact = np.array(
        [marginals_of(*enumerate_posterior(scenario, frames, frame), size) for frame in range(30)]
    )
    silence = torch.zeros_like(frames.indices)

    def error(start, guess):
        return np.abs(gibbs_marginals(frames, scenario, start, 4000, guess).numpy() - exact).max()

    assert error(frames.indices, guess=None) > 0.3
    assert error(frames.indices, guess=silence) < 0.05 and error(silence, guess=silence) < 0.05


@pytest.mark.parametrize("settings", CASES)
def test_the_genie_matches_enumeration(settings):
    scenario = Scenario(chips=2, snr_db=3, **settings)
    frames = scenario.draw(2)
    genie = genie_marginals(frames, scenario).numpy()
    for frame, user in product(range(2), range(scenario.users)):
        indices, weights = enumerate_posterior(scenario, frames, frame)
        others_right = np.delete(indices == frames.indices[frame].numpy(), user, axis=1).all((1, 2))
        exact = marginals_of(indices, weights * others_right, genie.shape[-1])
        np.testing.assert_allclose(genie[frame, user], exact[user], atol=1e-5)


def test_the_sampler_survives_a_wrong_start_at_high_snr():
    scenario = Scenario(snr_db=60, activity="full")
    frames = scenario.draw(20)
    marginals = gibbs_marginals(frames, scenario, frames.indices.roll(1, 0), sweeps=5)
    torch.testing.assert_close(marginals.sum(-1), torch.ones_like(marginals[..., 0]))


def test_oracle_lmmse_is_the_closed_form_on_the_true_support():
    scenario = Scenario(modulation="qpsk", slots=1)
    frames = scenario.draw(1)
    active = frames.symbols[0, :, 0] != 0
    h = frames.h[0][:, active]
    expected = torch.linalg.solve(h.mH @ h + frames.noise_var * torch.eye(h.shape[1]), h.mH @ frames.y[0])
    decisions, mean = oracle_lmmse(frames, scenario)
    torch.testing.assert_close(mean[0, active], expected, atol=1e-3, rtol=0)
    assert torch.equal(decisions != 0, frames.symbols != 0)


@pytest.mark.parametrize(
    "activity", [PeriodicActivity(4, 6, 2, 0.3, 0.2), UnequalActivity(10, 0.5)], ids=repr
)
def test_the_genie_knows_each_users_durations(activity):
    """The prior of each row of activity is counted in the simulator's own frames, and the rows enumerated."""
    link = Scenario(2, 3, 5, "qpsk", activity, p_active=0.3, snr_db=-2)
    drawn = link.piece("activity")(link, 400_000, torch.Generator().manual_seed(0))
    rows = torch.cartesian_prod(*[torch.arange(5)] * 5)  # of symbols, by their place in the alphabet
    frames, alphabet, weights = link.draw(3), link.constellation.alphabet(), 2 ** torch.arange(5)
    found = genie_marginals(frames, link)
    for frame, user in product(range(3), range(2)):
        shares = torch.bincount((drawn[:, user] * weights).sum(1), minlength=32) / len(drawn)
        prior = shares[((rows > 0) * weights).sum(1)] / 4 ** (rows > 0).sum(1)
        symbols = frames.symbols[frame].repeat(len(rows), 1, 1)
        symbols[:, user] = alphabet[rows]
        misfit = (frames.y[frame] - frames.h[frame] @ symbols).abs().square().sum(dim=(1, 2))
        posterior = (prior.log() - misfit / frames.noise_var[frame]).softmax(0)
        expected = torch.einsum("r,rjq->jq", posterior, torch.nn.functional.one_hot(rows).float())
        torch.testing.assert_close(found[frame, user].float(), expected, atol=0.02, rtol=0)
    assert unrolled.evaluate("genie", link, max_frames=3, progress=False).points[0].frames == 3
    with pytest.raises(ValueError, match="optimal does not hold"):
        unrolled.evaluate("optimal", link)
