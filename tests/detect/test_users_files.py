"""Files as users bring them to a receiver: each is read rightly, or gets words that lead there."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import unrolled
from tests.helpers import FIXTURES
from unrolled import FadingScenario, Scenario

FOLDER = FIXTURES / "receivers"
TRUTH = np.load(FOLDER / "truth.npz")
PILOT, JOINT = ["--detector", "pilot", "--y-axes", "NM"], ["--detector", "joint-qpsk"]
CONTROL = dict(np.load(FOLDER / "joint_control.npz"))
CONTROL |= {"Y": CONTROL["Y"][:2], "B": CONTROL["B"][:2]}


@pytest.fixture
def detect(command):
    def run(file, *flags):
        if isinstance(file, dict):
            np.savez("in.npz", **file)
        printed = command(
            "detect", "in.npz" if isinstance(file, dict) else FOLDER / file, "-o", "out.npz", *flags
        )
        return printed, np.load("out.npz")

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "flags", "words"),
    [
        ("joint_control.npz", JOINT, "0.0006256 (given)\n"),
        ("joint_half_noise.npz", JOINT, "0.0003128 (given), 0.0006"),
        ("joint_cfo.npz", JOINT, "0 errors in 2880"),
        ("joint_pilot_qpsk_point.npz", [*JOINT, "--pilot-symbol", "0.7071+0.7071i"], ""),
        ("joint_pilot_slot2.npz", [*JOINT, "--pilot-slot", "2"], ""),
        ("joint_qpsk_on_axes.npz", [*JOINT, "--points=1,1j,-1,-1j"], ""),
        ("joint_five_axes.npz", JOINT, "as F×1×M×J×N"),
        ("joint_five_axes.npz", [*JOINT, "--y-axes", "FMJN"], "2 with M=4, N=16, K=40, J=14"),
        ("joint_five_axes.npz", [*JOINT, "--y-axes", "FFMJN"], "2 with M=4, N=16, K=40, J=14"),
        ("pilot_control.mat", PILOT, ""),
        ("pilot_uint8.npz", ["--detector", "pilot", "--y-axes", "NMP"], "offset of 127.5"),
        ("pilot_FNM.npz", ["--detector", "pilot"], "as F×N×M"),
        ("pilot_A_and_S.mat", PILOT, "took A as the codes, rather than S"),
        ("pilot_A_is_alphabet.mat", PILOT, "took Phi as the codes, rather than A"),
        ("pilot_codes_KxN.mat", [*PILOT, "--transpose", "codes"], ""),
        ("pilot_zero_gain.mat", [*PILOT, "--gains-name", "beta"], "blocked"),
    ],
)
def test_it_is_read_rightly_and_without_a_warning(file, flags, words, detect):
    printed, written = detect(file, *flags)
    assert np.abs(written["symbols"].squeeze() - TRUTH[file[:-4]]).max() < 1e-3
    assert words in printed.out + printed.err and "warning" not in printed.err
    assert not written["suspect"].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "flags", "words"),
    [
        ("joint_pilot_qpsk_point.npz", JOINT, "--pilot-symbol 0.7071+0.7071j"),
        ("joint_pilot_slot2.npz", JOINT, "--pilot-slot 2"),
        ("joint_qpsk_on_axes.npz", JOINT, "QPSK on ±1 and ±j"),
        ("pilot_selective.mat", PILOT, "fading may differ between chips"),
        ("pilot_other_codes.mat", PILOT, "codes may not be these frames'"),
        ("pilot_path_loss_db.mat", PILOT, "4.108e-16 (given), "),
        ("pilot_reuse.mat", PILOT, "Shared codes in use: 1, 2 and 5."),
        (CONTROL, ["--detector", "joint-bpsk"], "seem to be qpsk"),
        ({**CONTROL, "Y": CONTROL["Y"] + 0.3}, JOINT, "DC offset of about 0.3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_result_is_suspect_and_its_cause_is_named(file, flags, words, detect):
    printed, written = detect(file, *flags)
    assert words in printed.out + printed.err and "warning: suspect frames" in printed.err
    assert written["suspect"].all() and f"Suspect frames: {written['suspect'].size}" in printed.out


@pytest.mark.parametrize(
    ("file", "flags", "words"),
    [
        ("pilot_no_detector.mat", [], "--detector pilot"),
        ("pilot_codes_KxN.mat", PILOT, "add --transpose codes"),
        ("pilot_control.mat", [*PILOT, "--pilot-slot", "0"], "is for data over unknown"),
        ("joint_control.npz", [*JOINT, "--pilot-slot", "10"], "with 10 slots"),
        ("joint_control.npz", [*JOINT, "--pilot-symbol", "0"], "not 0"),
        ("joint_control.npz", [*JOINT, "--points=1,1"], "distinct"),
    ],
)
def test_a_refusal_names_the_way_out(file, flags, words, refusal):
    assert words in refusal("detect", FOLDER / file, "-o", "out.npz", *flags)


@pytest.mark.slow
def test_codes_stored_as_0_and_1_are_named(detect):
    signs = 2.0 * torch.randint(2, (16, 40), generator=torch.Generator().manual_seed(0)) - 1
    frames = FadingScenario(slots=4, snr_db=20, codes=unrolled.ChannelSet(signs)).draw(2)
    assert "stored as 0 and 1" in detect({"y": frames.y, "codes": signs > 0}, "--detector", "pilot")[0].err
    frames = Scenario(snr_db=20, channel=unrolled.ChannelSet(signs[:, :8])).draw(8)
    assert "as 2H − 1" in detect({"y": frames.y, "h": signs[:, :8] > 0})[0].err


@pytest.mark.slow
def test_known_channels_get_the_same_care(detect):
    frames = Scenario(modulation=[1, 1j, -1, -1j], snr_db=20).draw(4)
    counts = torch.view_as_real(40 * frames.y).add(127.5).round().to(torch.uint8)
    printed, written = detect({"y": counts, "h": 40 * frames.h}, "--points=1,1j,-1,-1j")
    assert "offset of 127.5" in printed.err and np.array_equal(written["symbols"], frames.symbols)

    frames = Scenario(snr_db=20).draw(4)
    assert "DC offset" in detect({"y": frames.y + 0.2, "h": frames.h})[0].err
    frames.h[..., 7] = frames.h[..., 3]
    printed, written = detect({"y": frames.h @ torch.eye(20, dtype=torch.cfloat)[:, 3:4], "h": frames.h})
    assert "such as users 3 and 7" in printed.err and written["suspect"].all()


@pytest.mark.parametrize("name", ["pilot", "joint-qpsk"])
def test_a_blocked_user_is_silent_whatever_the_prior(name):
    link = FadingScenario(
        12, 8, 4, "qpsk", "fixed", 0.25, snr_db=25, payload="pilots" if name == "pilot" else "data"
    )
    frames = link.draw(3)
    gains = (frames.symbols[..., 0] != 0) | (torch.arange(12) > 3)
    with torch.no_grad():
        out = unrolled.load(name)(*frames[:3], gains.float(), unrolled.Prior(0.7, 0))
    assert not (out.activity[~gains].any() or out.gains[~gains].any() or out.symbols[~gains].any())
    assert torch.equal(out.symbols[frames.symbols != 0], frames.symbols[frames.symbols != 0])


class Correlator(nn.Module):
    payload = "pilots"

    def forward(self, y, codes, noise_var):
        channel = codes.mH[:, None] @ y
        return SimpleNamespace(channel=channel, activity=(channel.abs().square().mean(1) > 0.1).float())


@pytest.mark.slow
def test_a_receiver_from_scratch_runs(detect, command, tmp_path):
    frames = replace(FadingScenario(8, 8, 3, p_active=0.3, snr_db=30, antennas=8), codes="dft").draw(20)
    unrolled.save(Correlator(), "mine.pt")
    flags = "--detector", "mine.pt", "--code", f"{__name__}.Correlator"
    printed, written = detect(
        {"y": frames.y.cdouble(), "codes": frames.codes, "activity": frames.symbols}, *flags
    )
    assert np.array_equal(written["symbols"], frames.symbols) and "0 errors in 480" in printed.out
    command("detect", "in.npz", "-o", "out.csv", *flags)
    assert "channel_7_im" in (tmp_path / "out.csv").read_text()
