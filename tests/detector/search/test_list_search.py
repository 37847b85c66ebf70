"""List search against enumeration."""

from itertools import product

import pytest
import torch

import unrolled
from tests.helpers import doubled
from unrolled import Prior, Scenario, UnrolledDetector, parts


@pytest.mark.slow
@pytest.mark.parametrize("part", [parts.Vamp(learn_damping=True), parts.ListSearch(4)], ids=["vamp", "list"])
def test_check_passes_them(part):
    assert parts.check(part) is None


@pytest.mark.slow
@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
@pytest.mark.parametrize("fast", [False, True])
def test_a_wide_list_gives_the_exact_posterior_and_a_narrow_one_its_peak(modulation, fast):
    scenario = Scenario(4, 3, 1, modulation, channel="correlated", correlation=0.95, snr_db=12)
    y, h, noise_var = doubled(scenario.draw(40))
    alphabet = scenario.constellation.alphabet(torch.complex128)
    answers = torch.tensor(list(product(range(len(alphabet)), repeat=4)))
    prior = torch.where(answers > 0, 0.3 / (len(alphabet) - 1), 0.7).double().prod(1)
    weights = (
        prior.log() - (y - h @ alphabet[answers].T).abs().square().sum(1) / noise_var[:, None]
    ).softmax(1)
    exact = torch.einsum("fc,cka->fka", weights, torch.nn.functional.one_hot(answers).double())

    def probabilities(width):
        detector = UnrolledDetector(
            1, linear="ep", slab="constellation", constellation=modulation, last="list", list_size=width
        )
        call = unrolled.accelerate(detector) if fast else detector
        return call(y, h, noise_var, prior=Prior(0.3, 0.2)).probabilities[:, :, 0]

    torch.testing.assert_close(probabilities(len(answers)), exact, atol=2e-4, rtol=0)
    is_clear = weights.amax(1) > 0.8
    assert is_clear.sum() > 5
    assert torch.equal(probabilities(6).argmax(-1)[is_clear], answers[weights.argmax(1)][is_clear])


@pytest.mark.slow
@torch.no_grad()
def test_the_lists_probabilities_are_better_calibrated_than_eps():
    frames = Scenario(channel="correlated", snr_db=7).draw(3000)
    truth = torch.nn.functional.one_hot(frames.indices).bool()

    def surprise_and_entropy(name):
        probabilities = unrolled.accelerate(unrolled.load(name))(*frames[:3]).probabilities
        return -probabilities[truth].clamp_min(1e-30).log().sum(), torch.special.entr(probabilities).sum()

    (surprise, entropy), (eps_surprise, eps_entropy) = map(surprise_and_entropy, ("list-bpsk", "ep-bpsk"))
    # For a calibrated detector the two are equal.
    assert surprise < 0.8 * eps_surprise and abs(surprise - entropy) < (eps_surprise - eps_entropy) / 3


@pytest.mark.slow
def test_a_searching_detector_is_saved_cut_and_told_apart(tmp_path):
    detector, arguments = unrolled.load("list-bpsk").altered(list_size=4, layers=3), Scenario().draw(3)[:3]
    unrolled.save(detector, tmp_path / "list.pt")
    assert torch.equal(unrolled.load(tmp_path / "list.pt")(*arguments).llr, detector(*arguments).llr)
    unrolled.evaluate({"mine": "list-bpsk"}, max_frames=2, output=tmp_path, progress=False)
    with pytest.raises(ValueError, match="other detectors"):
        unrolled.evaluate({"mine": "ep-bpsk"}, max_frames=2, output=tmp_path)
    for options, cause in (
        ({"last": "list"}, "needs slab=constellation"),
        ({"list_size": 4}, "needs last=list"),
    ):
        with pytest.raises(ValueError, match=cause):
            UnrolledDetector(**options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [Scenario(60, 20, 6, "qpsk", snr_db=15), Scenario(40, 20, 6, "qpsk", snr_db=12)],
    ids=["K=60", "K=40"],
)
def test_under_load_the_list_is_no_surer_and_no_worse_than_ep(link):
    frames = link.draw(150)
    bits = (frames.indices[..., None] - 1) >> torch.tensor([1, 0]) & 1

    def measure(name):
        out = unrolled.accelerate(unrolled.load(name))(*frames[:3])
        is_wrong = (out.symbols - frames.symbols).abs() > 1e-3
        is_sure = out.probabilities.sort(-1).values[..., :-1].sum(-1) < 1e-6
        cost = torch.nn.functional.softplus((1 - 2 * bits) * out.llr)[frames.indices > 0].mean()
        return is_wrong.sum(), (is_wrong & is_sure).sum(), cost

    (errors, surely_wrong, cost), (eps_errors, _, eps_cost) = map(measure, ("list-qpsk", "ep-qpsk"))
    assert errors <= eps_errors and cost < 1.1 * eps_cost and surely_wrong <= 2


@torch.no_grad()
def test_the_lists_llr_leaves_out_a_bits_own_prior():
    frames = Scenario(channel="correlated", snr_db=9).draw(60)

    def llr(own):
        prior = torch.zeros(60, 20, 6, 1)
        prior[:, 3, 2] = own
        return unrolled.load("list-bpsk")(*frames[:3], prior_llr=prior).llr[:, 3, 2].clamp(-10, 10)

    assert (llr(8) - llr(-8)).abs()[frames.indices[:, 3, 2] > 0].mean() < 0.1
