"""A `ChannelPrior` from channels as sounders and ray tracers give them, and a `CIRDataset` as a link's."""

import itertools

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

import unrolled
from unrolled import ChannelPrior, FadingScenario, FrameSet, OfdmChannel, SionnaChannel
from unrolled.common.checks import InputError
from unrolled.detect.channel_priors import read_channel_prior
from unrolled.link.sionna_import import sionna

CHIPS, SLOTS = 32, 6
TRUTH = ChannelPrior.ofdm(delay_spread=300e-9, max_timing_offset=2e-6, max_doppler=300)
GUARDS = [0, 1, 2, 16, 30, 31]


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cdouble, generator=torch.Generator().manual_seed(seed))


def channels(samples=1500):
    (over_chips,), (over_slots,), _ = TRUTH.modes(CHIPS, SLOTS)
    return over_chips @ normal(samples, over_chips.shape[1], over_slots.shape[1]) @ over_slots.T


def with_empty(value, *where):
    measured = channels()
    measured[:, *where] = value
    return measured


MEASURED = {
    "noise at 10 dB": lambda: channels() + 0.3 * normal(1500, CHIPS, SLOTS, seed=1),
    "fewer samples than tones": lambda: channels(30) + 0.05 * normal(30, CHIPS, SLOTS, seed=1),
    "four bits": lambda: torch.view_as_complex((torch.view_as_real(channels()) * 3).round()),
    "path loss": lambda: channels() * torch.logspace(-12, -2, 1500, dtype=torch.double)[:, None, None],
    "path loss and noise": lambda: (
        channels() * torch.logspace(-1, 2, 1500)[:, None, None] + 0.1 * normal(1500, CHIPS, SLOTS, seed=1)
    ),
    "guard tones": lambda: with_empty(0, GUARDS),
    "guard tones as NaN": lambda: with_empty(torch.nan, GUARDS),
    "scattered pilots": lambda: with_empty(0, slice(None, None, 4), 2),
    "a slot of pilots": lambda: with_empty(0, slice(None), 2),
}


@pytest.mark.parametrize("case", MEASURED)
def test_measurements_give_the_clean_channels_modes(case):
    found, clean = (
        ChannelPrior.from_channels(own).modes(CHIPS, SLOTS) for own in (MEASURED[case](), channels())
    )
    for modes, true in zip(found[:2], clean[:2], strict=True):
        basis = torch.linalg.qr(modes[0]).Q
        assert (true[0] - basis @ (basis.mH @ true[0])).norm() ** 2 < 0.02 * true[0].norm() ** 2
        assert modes.shape[-1] <= true.shape[-1] + 1


def test_independent_slots_are_not_taken_for_noise():
    time = ChannelPrior.from_channels(normal(2000, 8, 8)).covariances(8, 8)[1]
    assert (time - torch.eye(8)).abs().max() < 0.05


@pytest.mark.parametrize("snapshots", [lambda own: own[..., 0], lambda own: own[..., :1]])
def test_snapshots_hold_for_any_frame(snapshots):
    frequency, time = ChannelPrior.from_channels(snapshots(channels())).covariances(CHIPS, 20)
    assert (time == 1).all() and (frequency - TRUTH.covariances(CHIPS, 1)[0]).abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("tones", ["carry data", "are guards", "are left out"])
def test_a_frame_may_use_the_empty_tones_or_not(tones, no_gradients):
    link = FadingScenario(20, CHIPS, SLOTS, "qpsk", "fixed", 0.3, payload="data", snr_db=20)
    frames, is_used = link.draw(2), ~torch.isin(torch.arange(CHIPS), torch.tensor(GUARDS))
    fading = (
        channels(160).flip(0).view(2, 4, 20, CHIPS, SLOTS).cfloat()
        * (is_used | (tones == "carry data"))[:, None]
    )
    y = (
        torch.einsum("fnk,fmknj,fkj->fmnj", frames.codes, fading, frames.symbols)
        + 0.02 * normal(2, 4, CHIPS, SLOTS).cfloat()
    )
    kept = is_used if tones == "are left out" else slice(None)
    prior = ChannelPrior.from_channels(with_empty(0, GUARDS))
    out = unrolled.accelerate(unrolled.load("ofdm-qpsk"))(
        y[:, :, kept], frames.codes[:, kept], 4e-4, channel_prior=prior
    )
    assert torch.equal(out.symbols, frames.symbols) and not out.suspect.any()


FILES = {
    "samples.npy": lambda path: np.save(path, channels()),
    "samples.mat": lambda path: savemat(path, {"H": channels().permute(1, 2, 0).numpy(), "fs": 1e6}),
    "snapshots.mat": lambda path: savemat(path, {"csi": channels()[..., 0].T.numpy()}),
    "covariance.npy": lambda path: np.save(path, TRUTH.covariances(CHIPS, SLOTS)[0]),
    "both.npz": lambda path: np.savez(
        path, **dict(zip(("R_f", "R_t"), TRUTH.covariances(CHIPS, SLOTS), strict=True))
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_channels_or_covariances_gives_the_prior(name, tmp_path):
    FILES[name](tmp_path / name)
    frequency, time = read_channel_prior(tmp_path / name, CHIPS, SLOTS, 1)[0].covariances(CHIPS, SLOTS)
    true_frequency, true_time = TRUTH.covariances(CHIPS, SLOTS)
    assert (frequency - true_frequency).abs().max() < 0.1
    assert (time - (1 if name.startswith(("snap", "cov")) else true_time)).abs().max() < 0.05


@pytest.mark.slow
def test_detect_takes_a_file_as_the_channel_prior(command, refusal):
    link = FadingScenario(
        20, CHIPS, SLOTS, "qpsk", "fixed", payload="data", snr_db=20, channel=OfdmChannel("flat", 0, 0, 2e-6)
    )
    frames = link.draw(2)
    np.savez("in.npz", y=frames.y, codes=frames.codes, noise_var=frames.noise_var, symbols=frames.symbols)
    np.save("site.npy", channels())
    np.save("other.npy", channels()[:, :20])
    words = [
        "detect",
        "in.npz",
        "--detector",
        "joint-qpsk",
        "--layers",
        12,
        "-o",
        "out.npz",
        "--channel-prior",
    ]
    said = command(*words, "site.npy")
    assert "took 1500 channels" in said.err and "SER:            0 errors" in said.out
    assert "SER:            0 errors" not in command(*words, "flat").out
    assert "no samples of y's N=32 chips" in refusal(*words, "other.npy")


def dataset(scenes, transmitters, steps, endless=False):
    gains = normal(scenes, 1, 2, transmitters, 1, 3, steps).cfloat()
    delays = 1e-6 * normal(scenes, 1, transmitters, 3).abs().float()
    repeat = itertools.cycle if endless else iter
    model = sionna("channel").CIRDataset(
        lambda: repeat(zip(gains, delays, strict=True)), 7, 1, 2, transmitters, 1, 3, steps
    )
    tones = (torch.arange(8) - 4) * 15e3
    responses = torch.einsum(
        "smkpj,skpn->skmnj", gains[:, 0, :, :, 0], torch.exp(-2j * torch.pi * delays[:, 0, ..., None] * tones)
    )
    return SionnaChannel(model), responses.flatten(0, 1)


@pytest.mark.parametrize(
    ("scenes", "transmitters", "steps", "endless"),
    [(1, 5, 1, False), (9, 5, 4, False), (3, 8, 6, True), (40, 1, 1, False)],
)
def test_a_cir_dataset_gives_its_own_channels_repeatably(scenes, transmitters, steps, endless, monkeypatch):
    monkeypatch.setattr("unrolled.link.channels.sionna.MAX_SCENES", 50)
    (channel, responses), (again, _) = (dataset(scenes, transmitters, steps, endless) for _ in range(2))
    link = FadingScenario(5, 8, 4, antennas=2, channel=channel)
    drawn = link.draw(3).response
    gaps = (drawn.permute(0, 3, 1, 2, 4)[:, :, None] - responses[..., :4]).abs().amax(dim=(3, 4, 5))
    assert gaps.amin(2).max() < 1e-4 and all(len(set(own.tolist())) == 5 for own in gaps.argmin(2))
    assert torch.equal(link.changed({"channel": again}).draw(3).response, drawn)
    assert torch.equal(link.draw(3, seed=1).response, drawn) == (scenes == 1)
    assert f"CIRDataset's {scenes} scenes" in link.caveat


@pytest.mark.parametrize(
    ("sizes", "words"), [((2, 5, 2), "2 time steps"), ((2, 2, 1), "4 transmitters in all")]
)
def test_a_cir_dataset_that_is_too_small_is_refused(sizes, words):
    with pytest.raises(InputError, match=words):
        FadingScenario(5, 8, 4, antennas=2, channel=dataset(*sizes)[0]).draw(1)


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
def test_a_frame_set_says_where_its_pilots_are(modulation):
    frames = FadingScenario(20, 6, 7, modulation, "fixed", 0.5, payload="data", pilot_slots=[2, 5]).draw(3)
    with pytest.raises(InputError, match=r"give pilots=\[2, 5\]"):
        FrameSet(y=frames.y, codes=frames.codes, symbols=frames.symbols)


def test_read_frames_and_detect_name_the_cure(command):
    frames = FadingScenario(20, 6, 7, "qpsk", "fixed", 0.2, payload="data").draw(3)
    np.savez("in.npz", y=frames.y, codes=frames.codes, symbols=frames.symbols)
    with pytest.raises(InputError, match=r'h_name.*payload="data"') as refused:
        unrolled.read_frames("in.npz")
    assert "--" not in str(refused.value)
    said = command(
        "detect", "in.npz", "--detector", "joint-qpsk", "--layers", 1, "--pilot-slot", 1, "-o", "out.npz"
    ).out
    assert "Counted from 0: --pilot-slot 0" in said and "--modulation" not in said


def test_a_frame_set_reads_matlabs_complex_fields(tmp_path):
    frames = unrolled.Scenario(4, 5, 3, "qpsk").draw(6)
    with h5py.File(tmp_path / "frames.mat", "w") as file:
        for name in ("y", "h", "symbols"):
            file[name] = getattr(frames, name).cdouble().numpy().view([("real", "f8"), ("imag", "f8")])
        read = FrameSet(y=file["y"], h=file["h"], symbols=file["symbols"]).whole().draw(6)
    assert torch.equal(read.y, frames.y) and torch.equal(read.indices, frames.indices)
