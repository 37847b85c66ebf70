"""The chains that are fitted to a history of activity."""

from itertools import product

import pytest
import torch
from matplotlib.figure import Figure

import unrolled
from tests.helpers import FIXTURES, ROOT, TINY
from unrolled import FadingScenario, PeriodicActivity, Prior, Scenario, parts
from unrolled.detector.chains import history
from unrolled.detector.chains.duration import count_switches
from unrolled.parts import DurationChain, NetworkChain
from unrolled.plots.learned import drawings_of

BURSTS = Scenario(8, 6, 12, activity="burst", snr_db=3)


def answer(chain, evidence):
    return chain(evidence, chain.start(len(evidence), evidence)).log_odds


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def with_logits(logits):
    chain = DurationChain(logits.shape[1], logits.shape[2]).double()
    chain.logits.data = logits
    return chain


def test_one_age_is_the_papers_chain_at_the_same_probabilities():
    p_active, p_off, evidence = 0.3, 0.2, 3 * noise(2, 7, 4)
    switch = torch.tensor([p_off * p_active / (1 - p_active), p_off], dtype=torch.float64)
    paper = parts.MarkovChain()
    expected = paper(evidence, paper.with_prior(paper.start(2, evidence), Prior(p_active, p_off))).log_odds
    torch.testing.assert_close(
        answer(with_logits(switch.logit().view(2, 1, 1).repeat(1, 1, 2)), evidence), expected
    )


def test_durations_against_enumeration():
    ages, slots = 3, 5
    logits, evidence = noise(2, ages, 1), 2 * noise(slots, seed=1)
    switch, states = logits[..., 0].sigmoid(), list(product((0, 1), range(ages)))
    moves = torch.zeros(len(states), len(states), dtype=torch.float64)
    for row, (on, age) in enumerate(states):
        moves[row, states.index((1 - on, 0))] += switch[on, age]
        moves[row, states.index((on, min(age + 1, ages - 1)))] += 1 - switch[on, age]
    first, is_on = torch.linalg.matrix_power(moves, 2000)[0], torch.tensor([on for on, _ in states])
    paths = torch.tensor(list(product(range(len(states)), repeat=slots)))
    weights = first[paths[:, 0]] * moves[paths[:, :-1], paths[:, 1:]].prod(1)
    weights = weights * (is_on[paths] * evidence).sum(1).exp()
    activity = (weights[:, None] * is_on[paths]).sum(0) / weights.sum()
    found = answer(with_logits(logits), evidence.view(1, slots, 1)).flatten()
    torch.testing.assert_close(found, activity.logit() - evidence)


def test_counting_begins_where_the_age_is_known():
    stays, switches = count_switches(torch.tensor([[[1, 0, 0, 0, 0, 1, 1, 0]]]).bool(), ages=3)[
        ..., 0
    ].tolist()
    assert stays == [[1, 1, 1], [1, 0, 0]] and switches == [[0, 0, 1], [0, 1, 0]]


def test_held_out_data_decide_on_the_ages_and_on_pooling():
    def fitted(**activity):
        return DurationChain.from_activity(Scenario(20, 2, **activity).activity_history())

    assert fitted().settings == {"chain": "duration", "ages": 1, "chain_users": None}
    assert fitted(activity=PeriodicActivity()).settings["chain_users"] == 20
    bursts = fitted(activity="burst", burst_length=3)
    assert bursts.settings["chain_users"] is None and bursts.durations(4)[1, 2] > 0.99
    assert bursts.learned_values() == pytest.approx({"p_active": 0.3, "p_off": 1 / 3}, abs=0.01)
    stack = unrolled.UnrolledDetector(2, chain=bursts)
    _, active = drawings_of(stack, stack, 2)["learned_durations"](Figure().subplots())
    assert active.get_data().values.argmax() == 2


@pytest.fixture(scope="module")
def chains():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"STEPS": 100, "ENTRIES_IN_A_STEP": 1500, "MOST_ENTRIES": 5000}.items():
            patch.setattr(history, name, value)
        active = BURSTS.activity_history()
        return {
            "duration": DurationChain.from_activity(active),
            "network": NetworkChain.from_activity(active, False),
        }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["duration", "network"])
def test_a_fitted_chain_beats_the_true_two_state_chain_and_loads_without_code(name, chains, tmp_path):
    parts.check(chains[name], BURSTS)
    for base, link in (
        ("ep-bpsk-analytic", BURSTS),
        ("pilot-analytic", FadingScenario(8, 4, 12, activity="burst", p_active=0.3, antennas=1)),
    ):
        unrolled.save(mine := unrolled.load(base).altered(chain=chains[name]), tmp_path / "mine.pt")
        detectors = {"mine": mine, "loaded": tmp_path / "mine.pt", "control": base}
        results = unrolled.evaluate(
            detectors, link, prior={"control": "scenario"}, max_frames=150, progress=False
        )
        assert (
            results.points[0].ser == results.points[1].ser and results.compare("mine", "control")[0].high < 1
        )


def test_a_chain_for_other_users_is_refused():
    for chain in (DurationChain(4, chain_users=9), NetworkChain(9)):
        with pytest.raises(ValueError, match="is for 9 users, but the link has 8"):
            unrolled.UnrolledDetector(chain=chain)(*BURSTS.draw(1)[:3])


@pytest.mark.parametrize("chain", [DurationChain, NetworkChain])
@pytest.mark.parametrize(
    ("active", "words"),
    [
        (torch.ones(3, 9), "too short"),
        (torch.zeros(3, 99), "nobody is ever"),
        (torch.rand(3, 99), "booleans"),
    ],
)
def test_a_history_that_teaches_nothing_is_refused(chain, active, words):
    with pytest.raises(ValueError, match=words):
        chain.from_activity(active)


def test_the_network_fits_on_two_pages():
    assert len((ROOT / "unrolled/detector/chains/network.py").read_text(encoding="utf-8").splitlines()) < 100


@pytest.mark.slow
@pytest.mark.usefixtures("no_closing_report")
def test_train_fits_the_chain_and_then_tunes_it(command):
    command(
        "train", *TINY, "scenario.activity=burst", "detector.chain=duration", "+detector.ages=5", "output=run"
    )
    start, tuned = (
        unrolled.load(f"run/{name}.pt").layers[0].chain for name in ("checkpoints/start", "detector")
    )
    assert start.settings["ages"] == 5 and start.durations(3)[1, 2] > 0.99
    assert not torch.equal(start.logits, tuned.logits)


@pytest.mark.parametrize("name", ["duration", "network"])
@torch.no_grad()
def test_a_stored_chain_gives_what_it_was_saved_with(name):
    chain = unrolled.load(FIXTURES / f"formats/detector-v1-{name}.pt").layers[0].chain
    stored = torch.load(FIXTURES / "formats/detector-v1-chains.pt", weights_only=True)
    torch.testing.assert_close(answer(chain, stored["evidence"]), stored[name])
