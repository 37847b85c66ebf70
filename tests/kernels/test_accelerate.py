"""The modules are the definition, and these tests hold the fast path to them."""

import importlib
from dataclasses import replace

import numba
import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import unrolled
from tests.helpers import KINDS, UNTWINNED, assert_rounds_like, assert_same_decisions, doubled, perturbed
from unrolled import ChannelSet, Prior, Scenario, UnrolledDetector, accelerate
from unrolled.common.chunks import map_in_threads
from unrolled.kernels import blas
from unrolled.kernels.simd.functions import exp, log
from unrolled.kernels.simd.lanes import LANES
from unrolled.kernels.simd.matrix import LaneMatrix


@st.composite
def detectors(draw):
    linear, slab = (
        draw(st.sampled_from(["gamp", "ep", "vamp"])),
        draw(st.sampled_from(["gaussian", "constellation", "sbl"])),
    )
    detector = UnrolledDetector(
        draw(st.integers(1, 5)),
        linear=linear,
        slab=slab,
        chain=draw(st.sampled_from(["per-user", "pooled"])),
        constellation=draw(st.sampled_from(["bpsk", "qpsk", "16qam", [1.0], [1, -2, 0.5], [1j, 2, -1 - 1j]])),
        damping=draw(st.sampled_from([None, 0.4, 1.2])),
        learn_damping=draw(st.booleans()),
        tie_damping=draw(st.booleans()),
        learn_beta=slab != "sbl" and draw(st.booleans()),
        learn_gamma=slab == "gaussian" and draw(st.booleans()),
        learn_calibration=draw(st.booleans()),
        correction=(correction := draw(st.sampled_from([0, 5])) if linear == "ep" else 0),
        watch_fit=bool(correction) and draw(st.booleans()),
        damping_power=draw(st.sampled_from([None, -1, -0.3, 0])) if linear == "ep" else None,
        last=draw(st.sampled_from([None, "list", "caution" if linear == "ep" else None]))
        if slab == "constellation"
        else None,
        sbl_prior=(1.0, 1e-3, draw(st.sampled_from([0.0, 1.0]))),
    )
    return perturbed(detector, seed=draw(st.integers(0, 9)))


def assert_same(fast, slow, tolerance):
    assert fast.tensors().keys() == slow.tensors().keys()
    for name, value in slow.tensors().items():
        absolute = 0 if name == "noise_var" else tolerance
        torch.testing.assert_close(
            fast.tensors()[name], value, rtol=tolerance, atol=absolute, msg=lambda m, n=name: f"{n}: {m}"
        )


@pytest.mark.slow
@settings(max_examples=200)
@given(
    detector=detectors(),
    sizes=st.tuples(st.integers(1, 19), st.integers(1, 9), st.integers(1, 9), st.integers(1, 7)),
    snr_db=st.sampled_from([-10, 3, 12, 30, 60]),
    scale=st.sampled_from([1e-7, 1, 1e4]),
    shares_h=st.booleans(),
    knows_noise=st.booleans(),
    prior=st.sampled_from([None, None, Prior(0.2, 0.3), Prior(p_off=0), Prior(p_off=0.1), Prior(0.6)]),
)
def test_kernels_match_the_modules_in_double(detector, sizes, snr_db, scale, shares_h, knows_noise, prior):
    count, users, chips, slots = sizes
    frames = Scenario(users, chips, slots, detector.config.constellation, snr_db=snr_db).draw(count)
    y, h, noise_var = doubled(frames)
    if shares_h:
        y, h = y + (h[0] - h) @ frames.symbols.cdouble(), h[0]
    arguments = scale * y, scale * h, scale**2 * noise_var if knows_noise else None
    told = {"prior": prior if detector.layers[0].chain else None}
    assert_same(accelerate(detector)(*arguments, **told), detector(*arguments, **told), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", UNTWINNED)
@pytest.mark.parametrize(("snr_db", "scale"), [(0, 1), (9, 1e-7), (60, 1e4)])
@torch.no_grad()
def test_both_paths_in_single_are_held_to_double(name, snr_db, scale):
    detector = unrolled.load(name)
    y, h, noise_var = Scenario(snr_db=snr_db, modulation=detector.constellation.spec).draw(21)[:3]
    exact = detector(y.cdouble(), h.cdouble(), noise_var.double())
    fast = accelerate(detector)(scale * y, scale * h, scale**2 * noise_var)
    # Each scale is the same problem, rounded differently.
    scaled = [(s * y, s * h, s**2 * noise_var) for s in scale * np.linspace(1, 1.9, 8)]
    together = detector(*map(torch.stack, zip(*scaled, strict=True)))
    eager = [together.map(lambda own, run=run: own[run]) for run in range(len(scaled))]
    for field in ("mean", "variance", "activity"):
        assert_rounds_like(
            getattr(fast, field), [getattr(run, field) for run in eager], getattr(exact, field)
        )
    for single in (fast, eager[0]):
        assert_same_decisions(single, exact, detector.constellation)
        assert torch.equal(single.diverged, exact.diverged)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("chips", [4, 30])
def test_degenerate_channels_stay_finite_in_single(kind, chips):
    frames = Scenario(chips=chips, snr_db=60).draw(64)
    h = frames.h.clone()
    h[..., 0], h[..., 1], h[32:] = 0, h[..., 2], h[32:, :, 3:4] * h[32:, :1]
    output = accelerate(UnrolledDetector(**KINDS[kind]))(h @ frames.symbols, h, frames.noise_var)
    assert all(value.isfinite().all() for value in output.tensors().values())
    assert output.mean[:32, 0].abs().max() < 1e-3  # of a user whose channel is 0, y says nothing


@pytest.mark.parametrize("h_batch", [(), (3,), (5, 1), (5, 3)])
@pytest.mark.parametrize("in_chunks", [False, True])
def test_both_paths_broadcast_like_the_modules(h_batch, in_chunks, limits, monkeypatch):
    if in_chunks:
        monkeypatch.setattr(limits, "MAX_FUSED_MATRIX", 0)
        monkeypatch.setattr("unrolled.common.chunks.CHUNK_VALUES", 5000)
    detector = perturbed(UnrolledDetector(3, **KINDS["gamp-bpsk"]))
    y, h, _ = doubled(Scenario(users=5, chips=7).draw(15))
    h = h[: torch.Size(h_batch).numel()].view(*h_batch, 7, 5)
    arguments = y.view(5, 3, 7, 6), h, torch.linspace(0.1, 1, 15).view(5, 3)
    assert_same(accelerate(detector)(*arguments), detector(*arguments), 1e-9)


@pytest.fixture
def limits():
    return importlib.import_module("unrolled.kernels.accelerate")


@pytest.mark.slow
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    detector=detectors().filter(lambda detector: detector.config.linear != "ep"),
    sizes=st.tuples(st.integers(1, 40), st.integers(1, 9), st.integers(1, 9), st.integers(1, 7)),
    knows_noise=st.booleans(),
)
def test_one_h_for_all_lanes_matches_the_modules(limits, monkeypatch, detector, sizes, knows_noise):
    for limit in ("MIN_SHARED_MATRIX", "MIN_SHARING_FRAMES", "MAX_FUSED_MATRIX", "MAX_FULL_MATRIX"):
        monkeypatch.setattr(limits, limit, 0)
    monkeypatch.setattr(limits.Accelerated, "_run_in_chunks", None)
    frames = Scenario(*sizes[1:], detector.config.constellation).draw(sizes[0])
    y, h, noise_var = doubled(frames)
    arguments = (
        1e3 * (y + (h[0] - h) @ frames.symbols.cdouble()),
        1e3 * h[0],
        1e6 * noise_var if knows_noise else None,
    )
    assert_same(accelerate(detector)(*arguments), detector(*arguments), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "users", "shares_h"),
    [("ep-qpsk", 90, False), ("ep-bpsk", 150, True), ("ep-bpsk", 130, False), ("vamp-qpsk", 90, True)],
)
@torch.no_grad()
def test_large_links_go_through_blas_in_both_precisions(name, users, shares_h, monkeypatch):
    detector, calls = unrolled.load(name).altered(layers=3), []
    link = Scenario(users, 66, 2, detector.constellation.spec, p_active=0.1)
    if shares_h:
        link = replace(link, channel=ChannelSet(link.draw(1).h))
    frames = link.draw(8 if "vamp" in name else 3)
    monkeypatch.setattr(
        blas._LIBRARIES, "limit", lambda real=blas._LIBRARIES.limit, **given: calls.append(1) or real(**given)
    )
    exact = detector(*doubled(frames))
    assert_same(accelerate(detector)(*doubled(frames)), exact, 1e-7)
    eager = [detector(s * frames.y, s * frames.h, s**2 * frames.noise_var).mean for s in (1, 1.3, 1.6)]
    assert_rounds_like(accelerate(detector)(*frames[:3]).mean, eager, exact.mean)
    assert calls


@pytest.mark.parametrize("users", [25, 60])
def test_the_blocked_factorisation_holds_beyond_a_few_blocks(users):
    detector, frames = perturbed(UnrolledDetector(2, **KINDS["ep-bpsk"])), Scenario(users, 15, 2).draw(3)
    assert_same(accelerate(detector)(*doubled(frames)), detector(*doubled(frames)), 1e-8)


def test_priors_for_each_user_and_feedback_reach_the_chunks(limits, monkeypatch):
    monkeypatch.setattr("unrolled.common.chunks.CHUNK_VALUES", 5000)
    detector, (y, h, _) = (
        UnrolledDetector(3, slab="constellation"),
        doubled(Scenario(users=5, chips=7).draw(15)),
    )
    arguments, llr = (y.view(5, 3, 7, 6), h[:5, None], 0.1), torch.linspace(-5, 5, 450).view(5, 3, 5, 6, 1)
    for told in ({"prior": Prior([0.1, 0.2, 0.3, 0.4, 0.5])}, {"prior_llr": llr}):
        assert_same(accelerate(detector)(*arguments, **told), detector(*arguments, **told), 1e-9)
    alone = detector(y[5], h[1], 0.1, prior_llr=llr[1, 2])
    torch.testing.assert_close(detector(*arguments, prior_llr=llr).llr[1, 2], alone.llr)


def test_threads_change_nothing():
    fast, arguments, threads = (
        accelerate(UnrolledDetector()),
        Scenario().draw(37)[:3],
        torch.get_num_threads(),
    )
    try:
        torch.set_num_threads(3)
        spread = fast(*arguments)
        assert map_in_threads(lambda _: torch.get_num_threads(), range(6)) == [1] * 6
        assert torch.get_num_threads() == 3
        torch.set_num_threads(1)
        assert_same(spread, fast(*arguments), 0)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("position", [0, 1])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_non_finite_input_is_named(position, bad):
    arguments = list(Scenario().draw(11)[:3])
    arguments[position][10, 3, 2] = bad
    with pytest.raises(ValueError, match=f"{'yh'[position]} holds NaN"):
        accelerate(UnrolledDetector())(*arguments)


def test_the_series_for_exp_and_log_are_single_precision():
    @numba.njit
    def apply(grid):
        for row in range(grid.rows):
            grid[row, 0], grid[row, 1] = exp(grid[row, 0]), log(grid[row, 1])

    grid = LaneMatrix(1000, 2, np.float32)
    grid[:, 0], grid[:, 1] = (
        np.linspace(-60, 60, 1000 * LANES).reshape(-1, LANES),
        np.geomspace(1e-20, 1e20, 1000 * LANES).reshape(-1, LANES),
    )
    before = grid.values.astype(np.float64)
    apply(grid)
    np.testing.assert_allclose(grid[:, 0], np.exp(before[:, 0]), rtol=4e-7)
    np.testing.assert_allclose(grid[:, 1], np.log(before[:, 1]), rtol=3e-7, atol=1e-7)
