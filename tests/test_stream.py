"""Receiving slot by slot."""

import pytest
import torch

import unrolled
from unrolled import FadingScenario, PeriodicActivity, Prior, Scenario, Stream
from unrolled.parts import DurationChain


def streamed(stream, y, *arguments, block=1, **side):
    return torch.cat([stream(some, *arguments, **side).activity for some in y.split(block, dim=-1)], dim=-1)


@pytest.mark.parametrize("block", [1, 3])
def test_on_orthogonal_codes_it_is_the_exact_filter(block):
    """Each user is then a hidden Markov model, whose forward recursion is written out here."""
    p_active, p_off, noise_var = 0.3, 0.2, 0.8
    y = Scenario(4, 4, 9, snr_db=0).draw(2).y.cdouble()
    detector = unrolled.UnrolledDetector(2, slab="constellation", linear="ep", damping=1.0)
    stream = Stream(detector)
    found = streamed(stream, y, torch.eye(4), noise_var, block=block, prior=Prior(p_active, p_off))
    ratios = torch.cosh(2 * y.real / noise_var) * torch.tensor(-1 / noise_var).exp()
    predicted = p_active
    for slot in range(9):
        belief = predicted * ratios[..., slot] / (predicted * ratios[..., slot] + 1 - predicted)
        predicted = belief * (1 - p_off) + (1 - belief) * p_off * p_active / (1 - p_active)
        if slot % block == block - 1:  # the earlier slots of a block also see its later ones
            torch.testing.assert_close(found[..., slot], belief, atol=1e-3, rtol=0)


@pytest.fixture(scope="module")
def meters():
    link = FadingScenario(30, 5, 130, antennas=2, activity=PeriodicActivity(6, 12, 1, 0.05, 0))
    chain = DurationChain.from_activity(link.activity_history())
    return link.draw(2), unrolled.load("pilot-analytic", layers=6).altered(chain=chain)


@pytest.mark.slow
def test_a_history_helps_and_batch_axes_are_separate_streams(meters):
    frames, receiver = meters
    truth, y = frames.symbols[0] != 0, frames.y[..., 100:112]
    told, blind = (streamed(Stream(receiver, past), y, *frames[1:4]) for past in (truth[:, :100], None))
    assert ((told[0] > 0.5) != truth[:, 100:112]).sum() < ((blind[0] > 0.5) != truth[:, 100:112]).sum() / 2
    alone = streamed(Stream(receiver), y[1].cdouble(), *(values[1] for values in frames[1:4]))
    torch.testing.assert_close(streamed(Stream(receiver), y.cdouble(), *frames[1:4])[1], alone)


@pytest.mark.slow
def test_it_recovers_after_a_stretch_of_overload(meters):
    frames, receiver = meters
    jammed = frames.y.clone()
    jammed[..., 10:30] += 3 * torch.randn(2, 2, 5, 20, generator=torch.Generator().manual_seed(0))
    clean, after = (
        ((streamed(Stream(receiver), y, *frames[1:4], block=10) > 0.5) != (frames.symbols != 0)).sum(
            dim=(0, 1)
        )
        for y in (frames.y, jammed)
    )
    assert after[10:30].sum() > 3 * clean[10:30].sum() and after[80:].sum() < 1.5 * clean[80:].sum() + 10


def test_what_cannot_be_streamed_is_refused():
    for name, words in (("sbl", "has a chain"), ("lmmse", "has a chain"), ("joint-qpsk", "whole frame")):
        with pytest.raises(ValueError, match=words):
            Stream(unrolled.load(name))
    y, h, noise_var = Scenario(4, 6, 1).draw(2)[:3]
    with pytest.raises(ValueError, match="history has 3 users, but the link has 4"):
        Stream(unrolled.load("paper"), torch.zeros(3, 9))(y, h, noise_var)
    (stream := Stream(unrolled.load("paper")))(y, h, noise_var)
    with pytest.raises(ValueError, match=r"has had the batch axes and users \[2, 4\]"):
        stream(y[:1], h[:1], noise_var[:1])
