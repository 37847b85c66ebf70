"""The receivers' kernels against the modules, and frames that stop once they have converged."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unrolled
from tests.helpers import perturbed
from unrolled import ChannelPrior, FadingScenario, Prior, UnrolledReceiver, accelerate
from unrolled.detector.layer import Layer
from unrolled.kernels.receiver import joint_backend, solve_backend

pytestmark = pytest.mark.usefixtures("no_gradients")

LINK = FadingScenario(40, 12, 8, "qpsk", "fixed", p_active=0.3, snr_db=(6, 20), payload="data")
MOVING = ChannelPrior.ofdm(15e3, 1e-6, 400)


def doubled(frames):
    return frames.y.cdouble(), frames.codes.cdouble(), frames.noise_var.double(), frames.gains.double()


@pytest.mark.slow
@settings(max_examples=40)
@given(
    sizes=st.tuples(*(st.integers(*ends) for ends in ((1, 19), (1, 9), (3, 7), (1, 3)))),
    count=st.sampled_from([1, 2, 3, 19]),  # the last fills the lanes with one user's frames
    correction=st.sampled_from([0, 5]),
    points=st.sampled_from(["bpsk", "qpsk", "16qam", [1, 2], [1j, 2, -1 - 1j]]),
    parts=st.sampled_from([("ep", "joint"), ("pooled-ep", "ofdm"), ("gamp", "joint"), ("ep", "pilot")]),
    told=st.integers(0, 2),
    channel_prior=st.sampled_from([None, MOVING]),
    pilots=st.sampled_from([[0], {1: 1j, 2: -1}]),
    has_llrs=st.booleans(),
    shares_codes=st.booleans(),
)
def test_kernels_match_the_modules_in_double(
    sizes, count, correction, points, parts, told, channel_prior, pilots, has_llrs, shares_codes
):
    (users, chips, slots, antennas), (linear, slab) = sizes, parts
    link = FadingScenario(
        users, chips, slots, points, "full", antennas=antennas, p_active=0.4, payload="data"
    )
    y, codes, *known = doubled(link.draw(count))
    layers, options = 3 if told == 2 else 10, {"channel_prior": channel_prior}  # past the warm-up
    learned = {
        "learn_damping": True,
        "learn_calibration": True,
        "correction": correction * (linear != "gamp"),
    }
    receiver = UnrolledReceiver(layers, linear=linear, slab=slab, constellation=points, **learned)
    if slab != "pilot":
        options["pilots"] = pilots
        if has_llrs and (bits := receiver.constellation.bits):
            options["prior_llr"] = 3 * torch.arange(users * slots * bits).sin().view(users, slots, bits)
    receiver, arguments = perturbed(receiver), (y, codes[0] if shares_codes else codes, *known[:told])
    fast, slow = (call(*arguments, **options) for call in (accelerate(receiver, settle=False), receiver))
    torch.testing.assert_close(fast.tensors(), slow.tensors(), rtol=1e-5, atol=1e-5)


def test_all_kernels_run_and_an_overflow_leaves_no_trace(monkeypatch):
    frames, fast, calls = LINK.draw(2)[:4], accelerate(unrolled.load("joint-qpsk", layers=4)), set()
    before = fast(*frames)

    def poisoned(codes, work, groups, given, *rest, run=solve_backend.run):
        calls.add("solve")
        work.mean[:] = float("nan")
        work.mean[2 * 4 * 8 :] = 0  # no frame writes these rows
        return run(codes, work, groups, given, *rest)

    monkeypatch.setattr(solve_backend, "run", poisoned)
    monkeypatch.setattr(
        joint_backend, "run", lambda *all_, run=joint_backend.run: calls.add("slab") or run(*all_)
    )
    torch.testing.assert_close(fast(*frames).tensors(), before.tensors(), rtol=0, atol=0)
    assert calls == {"solve", "slab"}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "told"), [("joint-qpsk", 4), ("ofdm-qpsk", 2), ("pilot", 4)])
def test_a_settled_frame_stops_whatever_its_batch(name, told, monkeypatch):
    link = replace(LINK, payload="pilots", modulation="bpsk", p_active=0.15) if name == "pilot" else LINK
    monkeypatch.setattr("unrolled.kernels.early_stopping.MIN_SIZE", 0)
    drawn, receiver, work = link.draw(8, stream="validation"), unrolled.load(name), []
    frames, options = doubled(drawn)[:told], {"channel_prior": ChannelPrior(), "prior": Prior(p_off=0)}
    whole, fast = accelerate(receiver, settle=False)(*frames, **options), accelerate(receiver)
    fast(*frames, **options)

    def counting(layer, system, last, forward=Layer.forward):
        work.append(last.evidence.shape[-1])
        return forward(layer, system, last)

    monkeypatch.setattr(Layer, "forward", counting)
    together = fast(*frames, **options)
    assert sum(work) < 0.8 * 8 * len(receiver.layers) and len(set(work)) > 1
    assert (together.symbols != whole.symbols).double().mean() < 0.003
    for frame in (0, 3, 7):
        alone = fast(*(values[frame] for values in frames), **options)
        torch.testing.assert_close(alone.tensors(), together.map(lambda own, f=frame: own[f]).tensors())


def test_it_says_why_it_did_not_fuse():
    class Own(unrolled.UnrolledDetector):
        pass

    hooked, frames = unrolled.load("paper"), unrolled.Scenario().draw(2)[:3]
    hooked.layers[2].register_forward_hook(lambda *_: None)
    assert "Own is a class of your own" in accelerate(Own()).why_not_fused
    assert "layers.2 is Layer with a hook" in accelerate(hooked).why_not_fused
    assert "a receiver" in accelerate(unrolled.load("pilot")).why_not_fused
    fast = accelerate(unrolled.load("paper"))
    fast(*frames, prior=Prior([0.2] * 20))
    assert fast.fused and "one prior for all users" in fast.why_not_fused
    fast(*frames)
    assert fast.why_not_fused is None
