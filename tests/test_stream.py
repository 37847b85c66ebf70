"""Receiving slot by slot."""

from copy import deepcopy

import numpy as np
import pytest
import torch

import unrolled
from unrolled import FadingScenario, PeriodicActivity, Prior, Scenario, Stream
from unrolled.evaluation.monte_carlo import batches
from unrolled.parts import Chain, DurationChain, NetworkChain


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


def test_a_changed_forward_of_a_fitted_chain_is_what_predicts():
    class Hopeful(DurationChain):
        def forward(self, evidence, last):
            return last._replace(log_odds=torch.full_like(evidence, 30))

    y, h, noise_var = Scenario(4, 6, 1, snr_db=-10).draw(2)[:3]
    assert Stream(unrolled.UnrolledDetector(chain=Hopeful()))(y, h, noise_var).activity.min() > 0.99


@pytest.mark.parametrize("chain", [DurationChain(5), NetworkChain(3)], ids=["duration", "network"])
def test_a_chains_own_prediction_is_that_of_its_forward(chain):
    chain, generator, memory = deepcopy(chain), torch.Generator().manual_seed(0), None
    for values in chain.parameters():
        values.data += values.requires_grad * torch.randn(values.shape, generator=generator) / 3
    past = 3 * torch.randn(3, 9, 2, generator=generator, dtype=torch.float64)
    for slots in (7, 8, 9):
        start = chain.start(3, past.new_empty(slots + 1, 2))
        found, memory = chain.predict(past[:, :slots], start, memory)
        torch.testing.assert_close(found, Chain.predict(chain, past[:, :slots], start, None)[0])


def test_blocks_of_a_call_are_joined_with_their_whole_channel():
    link = FadingScenario(
        8, 12, 3, p_active=0.3, channel=unrolled.OfdmChannel("flat", max_timing_offset=3e-6)
    )
    frames, receiver = link.draw(2), unrolled.load("ofdm-pilot-analytic", layers=3)
    whole, one_by_one = Stream(receiver, block=2)(*frames[:4]), Stream(receiver)
    blocks = [one_by_one(y, *frames[1:4]) for y in frames.y.split(2, dim=-1)]
    torch.testing.assert_close(whole.response(), torch.cat([block.response() for block in blocks], dim=-1))
    torch.testing.assert_close(whole.expected_errors, sum(block.expected_errors for block in blocks))
    assert not whole.activity.is_inference()


@pytest.mark.slow
def test_a_study_and_detect_run_a_recording_as_one_stream(meters, tmp_path, command):
    frames, receiver = meters
    y, truth = frames.y[0, ..., 100:112], frames.symbols[0, :, 100:112]
    known, history = [values[0] for values in frames[1:4]], frames.symbols[0, :, :100] != 0
    in_frames = {"y": torch.stack(y.split(3, dim=-1)), "symbols": torch.stack(truth.split(3, dim=-1))}
    arrays = in_frames | {"codes": known[0], "noise_var": known[1], "gains": known[2]}
    streams = {"told": Stream(receiver, history), "blind": Stream(receiver)}
    by_hand = {name: streamed(deepcopy(stream), y, *known) for name, stream in streams.items()}
    for _ in range(2):  # the second time, it replays the stored frames
        results = unrolled.evaluate(streams, unrolled.FrameSet(**arrays), output=tmp_path / "study")
        for point in results.points:
            assert point.ser.errors == ((by_hand[point.detector] > 0.5) != (truth != 0)).sum()
    with pytest.raises(ValueError, match="study"):
        unrolled.evaluate({"told": Stream(receiver)}, unrolled.FrameSet(**arrays), output=tmp_path / "study")

    np.savez(tmp_path / "recording.npz", **{name: values.numpy() for name, values in arrays.items()})
    unrolled.save(receiver, tmp_path / "receiver.pt")
    command("detect", "recording.npz", "--detector", "receiver.pt", "--stream", "-o", "found.npz")
    found = np.concatenate(np.load(tmp_path / "found.npz")["activity"], axis=-1)
    np.testing.assert_allclose(found, by_hand["blind"], atol=1e-3)


def test_a_study_starts_each_simulated_frame_anew():
    link, detector = Scenario(6, 4, 5, snr_db=3), unrolled.load("ep-bpsk", layers=3)
    frames = next(batches(link, 20, 0, "test"))
    (point,) = unrolled.evaluate(Stream(detector), link, max_frames=20, progress=False).points
    assert point.ser.errors == (Stream(detector, block=1)(*frames[:3]).symbols != frames.symbols).sum()
    assert point.ser.errors != (detector(*frames[:3]).symbols != frames.symbols).sum()
    with pytest.raises(ValueError, match="leads up to a recording"):
        unrolled.evaluate(Stream(detector, torch.ones(6, 3)), link)
    with pytest.raises(ValueError, match="cannot be layers"):
        unrolled.evaluate(Stream(detector), link, axis="layers", values=[2])
