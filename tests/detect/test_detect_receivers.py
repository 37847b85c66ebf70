"""`unrolled detect` on files with Y and the codes."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import io

import unrolled
from tests.helpers import FIXTURES
from unrolled import FadingScenario

PILOTS = FadingScenario(20, 9, 4, p_active=0.15, snr_db=20, antennas=5, codes="zadoff-chu", power_spread_db=6)
DATA = replace(PILOTS, payload="data", activity="fixed", modulation="qpsk", slots=6)
FRAMES = PILOTS.draw(3)
Y, CODES = FRAMES.y.numpy(), FRAMES.codes[0].numpy()
TOLD = {"noise_var": FRAMES.noise_var, "gains": FRAMES.gains}


@pytest.fixture
def detect(command, tmp_path):
    def run(*flags, detector="pilot", **arrays):
        np.savez(tmp_path / "in.npz", **arrays)
        printed = command("detect", "in.npz", "-o", "out.npz", "--detector", detector, *flags)
        return printed, np.load(tmp_path / "out.npz")

    return run


@pytest.mark.slow
@pytest.mark.parametrize(("name", "link"), [("pilot", PILOTS), ("joint-qpsk", DATA)])
def test_it_writes_what_the_call_returns(name, link, detect):
    frames = link.draw(20)
    truth = {"activity" if link is PILOTS else "b": frames.symbols}
    arrays = {"Y": frames.y, "S": frames.codes[0], "sigma2": frames.noise_var, "beta": frames.gains, **truth}
    printed, written = detect("--p-active", "0.15", detector=name, **arrays)
    with torch.no_grad():
        expected = unrolled.load(name)(*frames[:4], unrolled.Prior(0.15))
    for field in ("symbols", "activity", "channel", "gains"):
        np.testing.assert_allclose(written[field], getattr(expected, field), atol=1e-3)
    assert f"20 with M=5, N=9, K=20, J={link.slots}" in printed.out and "gains from beta" in printed.out
    assert (
        f"errors in {20 * 20 * (4 if link is PILOTS else 5)} " in printed.out and "warning" not in printed.err
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "arrays"),
    [
        (["--y-axes", "njmf"], {"y": Y.transpose(2, 3, 1, 0), "codes": CODES}),
        (["--y-axes", "FMNJP"], {"y": np.stack([Y.real, Y.imag], -1), "codes": CODES}),
        ([], {"y": np.moveaxis(Y, 0, -1), "pilots": CODES}),
        (["--transpose", "codes"], {"y_real": Y.real, "y_imag": Y.imag, "A": CODES.T}),
        (["--codes-name", "mine"], {"y": Y, "mine": np.stack([CODES] * 3)}),
    ],
)
def test_other_layouts_give_the_same_channels(flags, arrays, detect):
    printed, written = detect(*flags, **arrays, **TOLD)
    assert np.abs(written["channel"] - FRAMES.channel.numpy()).max() < 0.5
    assert "--y-axes" in flags or "--y-axes names another order" in printed.err


def test_matlab_files_have_the_frames_last(command, tmp_path):
    io.savemat(tmp_path / "in.mat", {"Y": np.moveaxis(Y, 0, -1), "S": CODES, "beta": FRAMES.gains.numpy().T})
    command("detect", "in.mat", "-o", "out.mat", "--detector", "pilot")
    written = io.loadmat(tmp_path / "out.mat")
    np.testing.assert_allclose(written["gains"], FRAMES.gains.T, rtol=1e-5)
    assert np.abs(np.moveaxis(written["channel"], -1, 0) - FRAMES.channel.numpy()).max() < 0.5


@pytest.mark.parametrize("name", ["pilot", "joint-qpsk"])
def test_the_csv_keeps_its_stored_columns_and_values(name, command, tmp_path):
    capture = FIXTURES / "formats/fading-capture.npz"
    command("detect", capture, "-o", "out.csv", "--detector", name)
    now, stored = (
        np.genfromtxt(path, delimiter=",", names=True)
        for path in (tmp_path / "out.csv", FIXTURES / f"formats/detections-v1-{name}.csv")
    )
    assert now.dtype.names == (*stored.dtype.names, "suspect", "expected_errors", "cause")
    np.testing.assert_allclose(now[list(stored.dtype.names)].tolist(), stored.tolist(), rtol=1e-4, atol=1e-5)
    sent = np.load(capture)["g"][1, :, None]
    assert np.abs(now["channel_1_re"].reshape(len(sent), -1)[:, :1] - sent.real).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"codes": CODES.conj()}, "conjugate of the codes"),
        ({"noise_var": 20.0}, "the given σ² is +"),
        ({"gains": 1e-3 * FRAMES.gains}, "the given gains are -"),
    ],
)
def test_a_model_that_does_not_fit_gets_a_warning(changes, words, detect):
    frames = replace(PILOTS, codes="random-phase").draw(3)
    codes = frames.codes.numpy().conj() if "codes" in changes else frames.codes
    printed, _ = detect(
        **{"y": frames.y, "noise_var": frames.noise_var, "gains": frames.gains, **changes, "codes": codes}
    )
    assert words in printed.err


@pytest.mark.parametrize(
    ("flags", "arrays", "cause"),
    [
        ([], {"y": Y[0, :, :, 0].T}, "--y-axes NM or NJ"),
        ([], {"y": Y[0].transpose(1, 0, 2)}, "--y-axes NMJ or NJM"),
        ([], {"y": np.stack([Y[0, 0].real, Y[0, 0].imag], -1)}, "--y-axes NMP or NJP"),
        ([], {"codes": CODES.T}, "add --transpose codes"),
        (["--y-axes", "MN"], {}, "needs 4 different letters"),
        (["--y-axes", "FNMJ"], {}, "does not fit --y-axes FNMJ"),
        (["--gains-name", "db"], {"db": -np.ones(20)}, "not dB"),
        (["--detector", "ep-bpsk"], {}, "take --detector pilot"),
        (["--detector", "ep-bpsk", "--estimate-gains"], {}, "--estimate-gains is for pilot"),
    ],
)
def test_what_cannot_be_read_names_the_way_out(flags, arrays, cause, refusal, tmp_path):
    np.savez(tmp_path / "in.npz", **{"y": Y, "codes": CODES, **arrays})
    assert cause in refusal("detect", "in.npz", "-o", "out.npz", "--detector", "pilot", *flags)
