"""Receivers on channels that vary, from the call to studies, training and files."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unrolled
from unrolled import ChannelPrior, FadingScenario, OfdmChannel, Prior
from unrolled.baselines.interpolation import interpolate
from unrolled.common.checks import InputError

OFFSETS = OfdmChannel("flat", max_timing_offset=4e-6, max_frequency_offset=250)
LINK = FadingScenario(24, 16, 10, "qpsk", "fixed", 0.25, snr_db=18, payload="data", channel=OFFSETS)
TWO_PILOTS = replace(LINK, pilot_slots=[2, 7])
CELL_FREE = FadingScenario(60, 8, 1, antennas=12, sites=6, cell_radius=1000, shadowing_db=4, snr_db=0)


def errors(detectors, link, frames=4, **options):
    results = unrolled.evaluate(
        detectors, link, target_errors=None, max_frames=frames, progress=False, **options
    )
    return [point.ser.errors for point in results.points]


def receive(name, frames, *told, **settings):
    return unrolled.accelerate(unrolled.load(name))(*frames[:2], *told, **settings)


def wrong(output, frames):
    return int(((output.symbols - frames.symbols).abs() > 1e-3).sum())


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(FadingScenario, "max_batch", 4)


@pytest.mark.slow
def test_a_study_ranks_the_receiver_and_its_baselines():
    names = ["true-channel", "ofdm-qpsk", "interpolated", "joint-qpsk"]
    bound, ours, from_pilots, flat = errors(names, replace(TWO_PILOTS, p_active=0.6))
    assert bound <= ours < 6 and from_pilots > 15 and flat > 100


def test_pilots_count_for_no_errors_and_are_in_the_results(tmp_path):
    results = unrolled.evaluate("separate", TWO_PILOTS, max_frames=2, progress=False, output=tmp_path)
    assert results.points[0].ser.total == 2 * 24 * 8 and "[2, 7]" in (tmp_path / "results.csv").read_text()
    frames = TWO_PILOTS.draw(2)
    assert set(frames.symbols[..., [2, 7]].flatten().tolist()) == {0, 1} and 1 not in frames.symbols[..., 0]
    with pytest.raises(InputError, match="must take the argument pilots"):
        errors(lambda y, codes, noise_var: y, TWO_PILOTS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("ofdm-qpsk", {"snr_db": 60, "p_active": 0.05}),
        ("ofdm-qpsk", {"channel": OfdmChannel("tdl-d", 100e-9, 100, 1e-6), "pilot_slots": [9]}),
        (
            "ofdm-bpsk",
            {"modulation": "bpsk", "channel": OfdmChannel("cdl-b", 100e-9, 50, subcarrier_spacing=30e3)},
        ),
        (
            "ofdm-qpsk",
            {
                "channel": OfdmChannel("uma", 600e-9, 11),
                "users": 12,
                "fixed_noise_var": 3e-3,
            },
        ),
        ("ofdm-qpsk", {"codes_by_slot": True}),
        ("ofdm-pilot", {"payload": "pilots", "slots": 3, "p_active": 0.1}),
    ],
)
def test_the_same_weights_work_on_other_links(name, changes, short_probe):
    link = replace(LINK, **changes)
    assert errors(name, link, frames=2, axis="slots", values=[link.slots])[0] <= 2


@pytest.mark.slow
def test_told_nothing_it_estimates_the_channel_prior():
    frames = LINK.draw(3)
    blind, flat = receive("ofdm-qpsk", frames), receive("ofdm-qpsk", frames, channel_prior=ChannelPrior())
    assert wrong(blind, frames) <= 2 and not blind.suspect.any()
    assert wrong(flat, frames) > 50 and flat.suspect.all()
    assert wrong(receive("joint-qpsk", frames, channel_prior=OFFSETS.prior), frames) <= 2


@pytest.mark.slow
def test_a_prior_fitted_to_frames_is_that_of_their_channels():
    frames = replace(LINK, channel=replace(OFFSETS, max_timing_offset=1.5e-6)).draw(4)
    fitted = ChannelPrior.fit(unrolled.load("ofdm-qpsk"), *frames[:3])
    heard = frames.response.movedim(3, 1)[frames.active]
    torch.testing.assert_close(
        fitted.covariances(16, 10), ChannelPrior.from_channels(heard).covariances(16, 10), atol=0.15, rtol=0
    )
    with pytest.raises(InputError, match="ofdm receivers"):
        ChannelPrior.fit(unrolled.load("joint-qpsk"), *frames[:3])


def test_it_finds_each_users_offsets():
    frames = TWO_PILOTS.draw(3)
    output = receive("ofdm-qpsk", frames, *frames[2:4], **TWO_PILOTS.common_knowledge, estimate_offsets=True)
    fading = frames.response[:, 0]
    delay = -(fading[:, 1, :, 0] / fading[:, 0, :, 0]).angle() / (2 * torch.pi * 15e3)
    detuning = (fading[:, 0, :, 1] / fading[:, 0, :, 0]).angle() / (2 * torch.pi * 1e-3 / 14)
    assert (output.delay - delay)[frames.active].abs().median() < 0.1e-6
    assert (output.frequency_offset - detuning)[frames.active].abs().median() < 15


def test_a_frames_result_does_not_depend_on_its_batch():
    frames, receiver = LINK.draw(3), unrolled.load("ofdm-qpsk-analytic", layers=6)
    y, codes = frames.y.cdouble(), frames.codes.cdouble()
    with torch.no_grad():
        torch.testing.assert_close(receiver(y, codes).channel[1], receiver(y[1], codes[1]).channel)


def test_interpolation_is_the_lmmse_estimate():
    link, pilots = replace(TWO_PILOTS, users=2, chips=4, p_active=1.0), {2: 1, 7: 1}
    frames, (frequency, time) = link.draw(1), OFFSETS.prior.covariances(4, 10)
    codes, modes = frames.codes[0].cdouble(), OFFSETS.prior.modes(4, 10)
    fading, _ = interpolate(frames.y, frames.codes, torch.tensor([0.1]), torch.ones(1, 2), modes, pilots)
    heard = torch.kron(
        frequency * (codes @ codes.mH), time[[2, 7]][:, [2, 7]].contiguous()
    ) + 0.1 * torch.eye(8)
    cross = torch.kron(frequency * codes[:, 0].conj(), time[:, [2, 7]].contiguous())
    expected = cross @ heard.inverse() @ frames.y[0, 0][:, [2, 7]].flatten().cdouble()
    assert (fading[0, 0, :, 0].flatten() - expected).norm() < 0.05 * expected.norm()


@pytest.mark.slow
def test_gains_by_antenna_beat_their_mean_and_train():
    receiver = unrolled.load("pilot")
    by_antenna, by_mean = errors(
        {"all": "pilot", "mean": lambda y, codes, noise_var, gains: receiver(y, codes, noise_var, gains)},
        CELL_FREE,
        frames=24,
    )
    assert by_antenna < by_mean / 2
    frames = CELL_FREE.draw(4)
    shuffled = frames._replace(fading=frames.fading.flip(1))
    assert unrolled.loss(receiver, frames, CELL_FREE) < unrolled.loss(receiver, shuffled, CELL_FREE) - 0.1
    with pytest.raises(InputError, match="several sites"):
        errors("oracle-lmmse", CELL_FREE)


def test_training_reaches_every_weight_through_the_modes():
    receiver = unrolled.UnrolledReceiver(
        3, linear="pooled-ep", slab="ofdm", constellation="qpsk", learn_calibration=True
    )
    unrolled.loss(receiver, TWO_PILOTS.draw(2), TWO_PILOTS).backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in receiver.parameters())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "told", "words"),
    [
        ("ofdm-qpsk", {"pilots": [10]}, "no pilot 10"),
        ("ofdm-qpsk", {"pilots": {0: 0}}, "not 0"),
        ("ofdm-qpsk", {"pilots": range(10)}, "some for data"),
        ("ofdm-qpsk", {"channel_prior": np.eye(16)}, "must be an unrolled.ChannelPrior"),
        ("ofdm-qpsk", {"estimate_offsets": True}, "needs a ChannelPrior.ofdm"),
        ("ofdm-qpsk", {"codes_by_slot": True}, r"codes \[..., J, N, K\]"),
        ("ofdm-qpsk", {"antenna_gains": 1.0}, "not for a receiver of data"),
        ("pilot", {"pilots": [1]}, "not for a receiver of pilots"),
        ("pilot", {"antenna_gains": 1.0, "gains": 1.0}, "give one of them"),
        ("pilot", {"antenna_gains": torch.ones(3, 24)}, "antenna_gains must broadcast"),
    ],
)
def test_refusals(name, told, words):
    with pytest.raises(InputError, match=words):
        receive(name, LINK.draw(1), **told)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pilot_slots": [10]}, "no pilot 10"),
        ({"sites": 2}, "several sites need"),
        ({"payload": "pilots", "pilot_slots": [1]}, "payload data"),
    ],
)
def test_impossible_links(changes, words):
    with pytest.raises(InputError, match=words):
        replace(LINK, **changes)


@pytest.mark.slow
def test_detect_takes_pilots_and_physical_numbers(command, refusal):
    frames = TWO_PILOTS.draw(2)
    np.savez("in.npz", y=frames.y, codes=frames.codes, symbols=frames.symbols, noise_var=frames.noise_var)
    start = "detect", "in.npz", "--detector", "ofdm-qpsk", "--pilot-slot", "2,7", "-o"
    numbers = "--channel-prior", "max_timing_offset=4e-6,max_frequency_offset=250"
    for flags in ((), (*numbers, "--estimate-offsets")):
        printed = command(*start, "out.csv", *flags)
        assert "0 errors in 384 symbols" in printed.out and "warning" not in printed.err
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert 1e-6 < table["delay"][table["activity"] > 0.5].mean() < 3e-6
    assert (
        "does not seem to fit" in command(*start, "out.npz", "--channel-prior", "flat", "--layers", "10").err
    )
    assert "in seconds" in refusal(*start, "out.npz", "--channel-prior", "delay_spread=300")
    assert "spread" in refusal(*start, "out.npz", "--channel-prior", "spread=1e-6")
    recorded = unrolled.read_frames("in.npz", payload="data", pilot_slot=[2, 7], channel_prior=OFFSETS.prior)
    (point,) = unrolled.evaluate("ofdm-qpsk", recorded, progress=False).points
    assert (point.ser.errors, point.ser.total) == (0, 384)


def test_detect_reads_gains_by_site(command, refusal):
    frames = CELL_FREE.draw(5)
    by_site = frames.antenna_gains[:, ::2]
    np.savez(
        "in.npz",
        y=frames.y,
        codes=frames.codes,
        gains_per_ap=by_site,
        odd=by_site[:, 1:],
        noise_var=frames.noise_var,
    )
    start = "detect", "in.npz", "--detector", "pilot", "-o", "out.npz", "--layers", "16"
    assert "gains by antenna from gains_per_ap" in command(*start).out
    expected = receive("pilot", frames, frames.noise_var, antenna_gains=frames.antenna_gains)
    np.testing.assert_allclose(np.load("out.npz")["activity"], expected.activity, atol=1e-3)
    assert "a row for each site" in refusal(*start, "--antenna-gains-name", "odd")


@pytest.mark.slow
def test_more_layers_on_demand(command):
    link = FadingScenario(
        300, 40, 4, p_active=0.07, p_off=0.45, snr_db=45, antennas=2, cell_radius=350, min_distance=5
    )
    frames = link.draw(8)
    shallow, deep = (
        unrolled.accelerate(unrolled.load("pilot", layers=depth))(*frames[:2]) for depth in (None, 60)
    )
    assert wrong(deep, frames) < 0.7 * wrong(shallow, frames)
    assert len(unrolled.load("ep-bpsk", layers=25).layers) == 25

    np.savez("in.npz", y=frames.y, codes=frames.codes)
    start = "detect", "in.npz", "--detector", "pilot", "-o", "out.npz"
    assert "went on to 32 layers" in command(*start).err
    assert (np.load("out.npz")["symbols"] != frames.symbols.numpy()).sum() < 0.8 * wrong(shallow, frames)
    assert "went on" not in command(*start, "--layers", "16").err


@pytest.mark.slow
def test_a_slot_with_as_many_users_as_chips_is_suspect():
    """At a high SNR, deep layers settle there on wrong users, and are sure of them."""
    link = FadingScenario(200, 40, 1, activity="fixed", p_active=0.19, snr_db=45, antennas=2, cell_radius=350)
    frames = link.draw(16)
    output = unrolled.accelerate(unrolled.load("pilot", layers=100))(*frames[:4], Prior.of(link))
    is_bad = (output.symbols != frames.symbols).sum(dim=(1, 2)) > 0.2 * 38
    assert output.suspect[is_bad].double().mean() > 0.9 and (output.cause[is_bad] == 8).any()


@pytest.mark.slow
@pytest.mark.parametrize("is_told", [True, False])
def test_what_the_modes_miss_switches_nobody_on_at_a_high_snr(is_told):
    link = replace(LINK, users=30, chips=12, antennas=2, modulation="bpsk", p_active=0.1, snr_db=60)
    withheld = dict.fromkeys(("estimate_noise", "estimate_gains", "estimate_channel_prior"), not is_told)
    assert errors("ofdm-bpsk", link, frames=8, **withheld) == [0]


@pytest.mark.parametrize(
    "priors",
    [
        [ChannelPrior.ofdm(delay_spread=spread) for spread in (1e-6, 2e-6)],
        [ChannelPrior(np.eye(16) + level) for level in (1, 2)],
    ],
)
def test_a_study_does_not_resume_with_another_channel_prior(priors, tmp_path):
    first, second = (replace(LINK, channel_prior=prior) for prior in priors)
    assert errors("separate", first, 1, output=tmp_path) == errors("separate", first, 1, output=tmp_path)
    with pytest.raises(InputError, match=r"ingredients|another|differ"):
        errors("separate", second, 1, output=tmp_path)
