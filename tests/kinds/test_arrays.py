"""Antenna arrays with a learned channel prior, pilots that join their slots, and the whole channel."""

import math
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import unrolled
from tests.helpers import FIXTURES, ROOT, array_channels
from unrolled import ChannelPool, ChannelPrior, FadingScenario, FrameSet, OfdmChannel, Prior, UnrolledReceiver

STUDY = {"target_errors": None, "progress": False}
MOVING = OfdmChannel("flat", max_timing_offset=3e-6, max_frequency_offset=300)
SAVED = FIXTURES / "formats/channel-prior-v1.pt"  # for M=4 and N=8


@cache
def pool(chips=12, slots=1, components=16, **settings):
    return ChannelPool(array_channels(1000, 8, chips, slots, **settings), components)


def pilots(channel, slots=1, active=10, **settings):
    return FadingScenario(
        40, 12, slots, "bpsk", "fixed", active / 40, snr_db=15, antennas=8, channel=channel, **settings
    )


def data(channel, active=45):
    return FadingScenario(
        60, 12, 6, "qpsk", "fixed", active / 60, snr_db=15, antennas=8, channel=channel, payload="data"
    )


def truth_of(frames):
    return frames.whole_fading * (frames.symbols != 0)[:, None, None]


def nmse_db(out, frames):
    estimate = out.response()
    truth = truth_of(frames).expand_as(estimate)
    return 10 * math.log10((estimate - truth).abs().square().sum() / truth.abs().square().sum())


def errors(out, frames):
    return int(((out.symbols - frames.symbols).abs() > 1e-3).sum())


def receive(link, frames, name=None, knows_powers=True, settle=True, **given):
    name = name or ("ofdm-qpsk" if link.payload == "data" else "ofdm-pilot")
    known = frames[: 4 if knows_powers else 2]
    receiver = unrolled.accelerate(unrolled.load(name), settle)
    return receiver(*known, prior=Prior.of(link), **link.common_knowledge | given)


@pytest.mark.slow
@pytest.mark.parametrize("knows_powers", [True, False], ids=["given", "estimated"])
@pytest.mark.parametrize("moving", [{}, {"slots": 6, "doppler": 0.01}], ids=["static", "moving"])
@pytest.mark.parametrize("payload", ["pilots", "data"])
def test_components_beat_one_map(payload, moving, knows_powers):
    links = [
        data(own) if payload == "data" else pilots(own, moving.get("slots", 1))
        for own in (pool(components=components, **moving) for components in (1, 16))
    ]
    frames = replace(links[0], power_spread_db=6).draw(6)
    one, many = (receive(link, frames, knows_powers=knows_powers) for link in links)
    assert nmse_db(many, frames) < nmse_db(one, frames) - 2
    assert errors(many, frames) <= errors(one, frames) * (0.5 if payload == "data" else 1) + 6


@pytest.mark.slow
def test_leaving_out_silent_users_changes_little():
    link = replace(pilots(pool()), users=400, p_active=0.01, snr_db=20)
    frames = link.draw(4)
    some, everybody = (receive(link, frames, settle=settle) for settle in (True, False))
    assert torch.equal(some.symbols, everybody.symbols) and errors(some, frames) == 0
    assert nmse_db(some, frames) == pytest.approx(nmse_db(everybody, frames), abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("make", [pilots, data])
def test_users_who_crowd_into_one_beam_switch_nobody_on(make):
    link = make(pool(sector=(0, 0.05)), active=3)
    frames = link.draw(8)
    out = receive(link, frames, channel_prior=pool().prior)
    assert nmse_db(out, frames) < -10 and errors(out, frames) <= 6


@pytest.mark.slow
@pytest.mark.parametrize("make", [pilots, data])
@pytest.mark.parametrize("site", [pool(sector=(-0.8, -0.2)), "rayleigh"], ids=["another sector", "no beams"])
def test_a_prior_from_another_site_does_about_as_well_as_one_map(make, site):
    link = make(site, active=5)
    frames, elsewhere = link.draw(8), {"sector": (0.2, 0.8)}
    one, many = (
        receive(link, frames, channel_prior=pool(components=count, **elsewhere).prior) for count in (1, 16)
    )
    assert nmse_db(many, frames) < nmse_db(one, frames) + 1.5
    assert errors(many, frames) <= errors(one, frames) + 6


@pytest.mark.parametrize(
    ("sizes", "given", "words"),
    [
        ((2, 8), {}, "for 4 antennas, but y has 2"),
        ((4, 6), {}, "for 8 chips, but y has 6"),
        ((4, 8), {"antenna_gains": torch.ones(4, 3)}, "one array"),
    ],
)
def test_a_prior_for_other_sizes_is_refused(sizes, given, words):
    y, codes = torch.ones(*sizes, 2), torch.ones(sizes[1], 3)
    with pytest.raises(ValueError, match=words):
        UnrolledReceiver(1)(y, codes, 0.1, channel_prior=unrolled.load(SAVED), **given)


@pytest.mark.slow
def test_subcarriers_with_pilots_of_their_own_are_joined():
    link = pilots(ChannelPool(array_channels(500, 8, 16).mT), 16, active=24, codes_by_slot=True)
    frames = link.draw(2)
    apart, joined = receive(link, frames, channel_prior=ChannelPrior()), receive(link, frames)
    assert nmse_db(apart, frames) > -4 and nmse_db(joined, frames) < -12 and errors(joined, frames) == 0


@pytest.mark.slow
def test_slow_channels_make_pilots_no_surer_than_they_are_right():
    channel = OfdmChannel("flat", max_timing_offset=1e-6)
    link = FadingScenario(40, 12, 8, "bpsk", "full", 0.1, snr_db=0, antennas=2, channel=channel)
    frames = link.draw(48)
    apart = receive(link, frames, channel_prior=ChannelPrior(channel.prior.covariances(12, 8)[0]))
    joined = receive(link, frames)
    assert errors(apart, frames) > 4 * apart.expected_errors.sum()
    assert errors(joined, frames) < min(2 * joined.expected_errors.sum(), errors(apart, frames))


@pytest.mark.slow
def test_fading_that_is_faster_than_the_prior_says_is_taken_slot_by_slot():
    link = FadingScenario(30, 12, 6, p_active=0.1, snr_db=20, antennas=4)
    frames = link.draw(8)
    right, too_slow = (
        receive(link, frames, channel_prior=prior)
        for prior in (ChannelPrior(), ChannelPrior.ofdm(max_doppler=1))
    )
    assert nmse_db(too_slow, frames) < nmse_db(right, frames) + 1.5


SMALL = FadingScenario(6, 12, 5, "qpsk", "fixed", 0.34, snr_db=30, antennas=2)
WHOLE = {
    "flat pilots": (SMALL, {}),
    "flat data": (replace(SMALL, payload="data"), {}),
    "pilots": (replace(SMALL, channel=MOVING), {}),
    "data": (replace(SMALL, channel=MOVING, payload="data", pilot_slots=[3]), {}),
    "offsets": (replace(SMALL, channel=MOVING, payload="data"), {"estimate_offsets": True}),
    "no prior": (replace(SMALL, channel=MOVING, payload="data"), {"channel_prior": None}),
    "gains by antenna": (replace(SMALL, channel=MOVING), {"antenna_gains": torch.full((2, 6), 2.0)}),
}


@pytest.mark.parametrize("case", WHOLE)
def test_the_response_is_the_whole_channel(case, no_gradients):
    link, given = WHOLE[case]
    frames = link.draw(4)
    receiver = UnrolledReceiver(12, slab="ofdm" if link.data_slots else "ofdm-pilot", constellation="qpsk")
    gains = None if "antenna_gains" in given else frames.gains
    out = receiver(*frames[:3], gains, **link.common_knowledge | given)
    assert out.response().shape == (4, 2, 12, 6, 5) and nmse_db(out, frames) < -20
    mean = out.response().mean(2)
    torch.testing.assert_close(
        mean[..., link.data_slots].mean(-1) if link.data_slots else mean, out.channel, atol=0.01, rtol=0
    )
    torch.testing.assert_close(out.map(lambda values: values[1]).response(), out.response()[1])


def test_a_known_channel_has_no_response():
    with pytest.raises(ValueError, match="UnrolledReceiver"):
        unrolled.load("paper")(*unrolled.Scenario().draw(1)[:3]).response()


@pytest.mark.slow
def test_a_study_counts_the_error_of_the_whole_channel(no_gradients):
    link = replace(SMALL, channel=MOVING, payload="data", snr_db=20)
    receiver, frames = UnrolledReceiver(8, slab="ofdm", constellation="qpsk"), link.draw(8)
    arrays = {name: getattr(frames, name) for name in ("y", "codes", "symbols", "noise_var", "gains")}
    recorded = FrameSet(**arrays, channel=frames.response, channel_prior=MOVING.prior)
    out = receiver(*frames[:4], channel_prior=MOVING.prior)
    fields = {name: getattr(out, name) for name in ("symbols", "activity", "channel")}
    own = {
        "flat": lambda *_: SimpleNamespace(**fields),
        "half": lambda *_: SimpleNamespace(**fields, response=lambda: truth_of(frames) / 2),
    }
    results = unrolled.evaluate({"ours": receiver, **own, "bound": "true-channel"}, recorded, progress=False)
    ours, flat, half, bound = (point.rates["response_nmse"].estimate for point in results.points)
    truth = truth_of(frames)
    of_mean = (out.channel[:, :, None, :, None] - truth).abs().square().sum() / truth.abs().square().sum()
    assert 10 * math.log10(ours) == pytest.approx(nmse_db(out, frames), abs=0.05)
    assert flat == pytest.approx(of_mean.item(), rel=1e-3) and flat > 3 * ours
    assert half == pytest.approx(0.25) and bound < 1e-3
    with pytest.raises(ValueError, match="response has the shape"):
        unrolled.evaluate(lambda *_: SimpleNamespace(**fields, response=lambda: out.channel), recorded)


def test_a_subclass_of_detection_counts_as_flat():
    class Own(unrolled.Detection):
        pass

    def receive(y, codes, noise_var):
        return Own(**UnrolledReceiver(2)(y, codes, noise_var).tensors())

    (point,) = unrolled.evaluate(receive, SMALL, max_frames=4, **STUDY).points
    assert point.rates["response_nmse"].estimate == pytest.approx(point.rates["nmse"].estimate, rel=1e-4)


def test_on_flat_fading_both_nmses_are_one():
    (point,) = unrolled.evaluate("oracle-lmmse", SMALL, max_frames=8, **STUDY).points
    assert point.rates["response_nmse"][:3] == pytest.approx(point.rates["nmse"][:3], rel=1e-4)


def test_a_study_of_pilots_that_took_each_slot_as_new_opens_but_does_not_go_on(tmp_path, monkeypatch):
    joined = replace(SMALL, channel=MOVING, slots=2)
    links = {
        "joined": joined,
        "one slot": replace(joined, slots=1),
        "two sites": replace(joined, cell_radius=500, sites=2),
    }

    def study(name):
        receiver = UnrolledReceiver(1, slab="ofdm-pilot")
        return unrolled.evaluate(
            {"mine": receiver}, links[name], max_frames=2, output=tmp_path / name, **STUDY
        )

    with monkeypatch.context() as earlier:
        earlier.setattr(ChannelPrior, "relates_slots", False)
        points = {name: study(name).points for name in links}
    for name in ("one slot", "two sites"):  # whose slots were never to be joined
        assert study(name).points == points[name]
    assert unrolled.Results.read(tmp_path / "joined").points == points["joined"]
    with pytest.raises(ValueError, match="mine has moved"):
        study("joined")


@pytest.mark.slow
@pytest.mark.parametrize("make", [pilots, data])
def test_train_tunes_a_prior_from_another_site(make, tmp_path):
    prior = ChannelPrior.from_channels(array_channels(200, 8, 12, sector=(0.2, 0.8)), components=4)
    link = replace(make(pool(sector=(-0.8, -0.2)), active=12), channel_prior=prior)
    receiver = UnrolledReceiver(
        3, slab="ofdm" if link.data_slots else "ofdm-pilot", constellation=link.modulation
    )
    frames, settings = link.draw(8), {"batch_size": 2, "validation_frames": 2, "test_frames": 2}
    before = unrolled.loss(receiver, frames, link).item()
    unrolled.train(receiver, link, steps=10, piece_rate=0.3, output=tmp_path, **settings)
    assert unrolled.loss(receiver, frames, link).item() < before - 0.05
    assert torch.equal(unrolled.load(tmp_path / "channel_prior.pt").log_maps, prior.log_maps)
    with pytest.raises(ValueError, match="link's channel_prior"):
        unrolled.train(prior, link)


@pytest.mark.slow
def test_the_commands_take_a_saved_prior(command, refusal):
    link = FadingScenario(
        20, 8, 2, "bpsk", "fixed", 0.3, snr_db=15, channel=ChannelPool(array_channels(50, 4, 8, seed=1))
    )
    frames, prior = link.draw(3), unrolled.load(SAVED)
    np.savez("in.npz", y=frames.y, codes=frames.codes, noise_var=frames.noise_var, gains=frames.gains)
    flags = ["in.npz", "--y-axes", "FMNJ", "--layers", 4, "-o", "out.npz"]
    command("detect", *flags, "--detector", "ofdm-pilot", "--channel-prior", SAVED)
    expected = unrolled.load("ofdm-pilot", layers=4)(*frames[:4], channel_prior=prior).channel
    np.testing.assert_allclose(np.load("out.npz")["channel"], expected.detach(), atol=1e-2)
    assert "channel prior, not a detector" in refusal("detect", *flags, "--detector", SAVED)

    study = ["evaluate", "scenario=pilot", "detectors=ofdm-pilot", "values=0", "max_frames=1", "output=study"]
    assert "for 8 chips, but y has 30" in refusal(*study, f"scenario.channel_prior={SAVED}")
    assert "no channel prior" in refusal(*study, "scenario.channel_prior=in.npz")


def test_the_network_starts_as_the_mixture_and_fits_on_a_page(no_gradients):
    frames = pilots(pool()).draw(1)
    plain, network = (
        UnrolledReceiver(2, slab=slab)(
            frames.y.cdouble(), *frames[1:4], channel_prior=pool().prior
        ).response()
        for slab in ("ofdm-pilot", "network")
    )
    torch.testing.assert_close(network, plain)
    assert len((ROOT / "unrolled/receiver/slabs/network.py").read_text().splitlines()) < 60
    assert (ROOT / "checkpoints/array-pilot.pt").stat().st_size < 1e6


@pytest.mark.slow
def test_the_shipped_network_beats_the_mixture_on_uma():
    users = ChannelPool.drawn(OfdmChannel("uma"), 16, 24, samples=480, components=16)
    link = FadingScenario(60, 24, 1, "bpsk", "fixed", 0.25, snr_db=15, antennas=16, channel=users)
    frames = link.draw(4)
    mixture, network = (receive(link, frames, name) for name in ("array-pilot-analytic", "array-pilot"))
    assert nmse_db(network, frames) < nmse_db(mixture, frames) - 0.7
