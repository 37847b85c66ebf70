import importlib
import shutil

import numpy as np
import pytest
from scipy import io

from tests.helpers import FIXTURES, INPUTS
from unrolled import Scenario

TRUTH = dict(np.load(INPUTS / "numpy.npz"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["numpy.npz", "octave_v6.mat", "octave_v7.mat", "octave.h5", "octave_text.mat", "matio_v73.mat"]
)
def test_each_format_gives_the_right_symbols(command, name):
    printed = command("detect", INPUTS / name, "-o", "out.npz").out
    assert "0 errors in 360 symbols" in printed and "0.01262 (given)" in printed and "ep-bpsk" in printed
    output = np.load("out.npz")
    assert np.array_equal(output["symbols"], TRUTH["symbols"])
    active = TRUTH["symbols"] != 0
    assert np.array_equal(output["llr"][active, 0] > 0, TRUTH["symbols"][active] < 0)


@pytest.mark.parametrize(("y", "h"), [("numpy_y.txt", "numpy_h.txt"), ("octave_y.csv", "octave_h.csv")])
def test_separate_text_files_with_the_noise_estimated(command, y, h):
    assert "(estimated)" in command("detect", "--y", INPUTS / y, "--h", INPUTS / h, "-o", "out.npz").out
    assert np.array_equal(np.load("out.npz")["symbols"], TRUTH["symbols"][0])


def read_output(path):
    if path.suffix == ".csv":
        table = np.genfromtxt(path, delimiter=",", names=True)
        return {name: table[name] for name in table.dtype.names}
    return (
        dict(np.load(path))
        if path.suffix == ".npz"
        else {k: v for k, v in io.loadmat(path).items() if k[0] != "_"}
    )


@pytest.mark.slow
def test_the_three_outputs_hold_the_same_values(command, tmp_path):
    for suffix in ("npz", "mat", "csv"):
        command("detect", INPUTS / "octave_v7.mat", "-o", f"out.{suffix}", "--plot", "map.png")
    npz, mat, table = (read_output(tmp_path / f"out.{suffix}") for suffix in ("npz", "mat", "csv"))
    for name in ("symbols", "activity", "mean", "variance", "llr"):
        assert np.array_equal(np.moveaxis(mat[name], -1, 0), npz[name])
    where = tuple(table[name].astype(int) for name in ("frame", "user", "slot"))
    assert np.array_equal(table["mean_re"], npz["mean"].real[where]) and np.array_equal(
        table["llr_0"], npz["llr"][where][:, 0]
    )
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
def test_outputs_keep_the_layout_of_version_1(command, tmp_path, suffix):
    command(
        "detect",
        FIXTURES / "formats/capture.npz",
        "--detector",
        FIXTURES / "formats/detector-v1.pt",
        "-o",
        f"out{suffix}",
    )
    now = read_output(tmp_path / f"out{suffix}")
    for name, values in read_output(FIXTURES / f"formats/detections-v1{suffix}").items():
        np.testing.assert_allclose(now[name], values, atol=1e-8, strict=True)


@pytest.mark.slow
def test_chunks_on_the_fast_path_change_nothing(command, monkeypatch):
    frames = Scenario(modulation="qpsk", snr_db=(12, 20)).draw(50)
    np.savez("in.npz", Y=frames.y.cdouble(), H=frames.h, N0=frames.noise_var, x=frames.symbols)
    command("detect", "in.npz", "--modulation", "qpsk", "-o", "whole.npz")
    monkeypatch.setattr("unrolled.detect.running.CHUNK_ENTRIES", 1)
    monkeypatch.setattr(importlib.import_module("unrolled.kernels.accelerate"), "WORTH_COMPILING", 0)
    assert "ep-qpsk" in command("detect", "in.npz", "--modulation", "qpsk", "-o", "chunks.npz").out
    np.testing.assert_allclose(np.load("chunks.npz")["mean"], np.load("whole.npz")["mean"], atol=1e-7)
    assert "Check --modulation" in command("detect", "in.npz", "-o", "wrong.npz").out


@pytest.mark.slow
def test_a_prior_is_given_or_fitted(command, refusal):
    frames = Scenario(activity="full", snr_db=1).draw(100)
    np.savez("in.npz", y=frames.y, h=frames.h, symbols=frames.symbols)

    def errors(*flags):
        printed = command("detect", "in.npz", "-o", "out.npz", *flags).out
        return printed, int(printed.split("SER:")[1].split()[0])

    (_, plain), (told, fewer), (fit, fitted) = (
        errors(),
        errors("--p-off", "0", "--p-active", ",".join(["0.3"] * 20)),
        errors("--fit-prior"),
    )
    assert (
        max(fewer, fitted) < plain / 2
        and "told each user's p_a, p_off=0" in told
        and "fitted prior p_a=0." in fit
    )
    assert "no chain" in refusal("detect", "in.npz", "-o", "out.npz", "--p-off", "0", "--detector", "lmmse")


@pytest.mark.slow
def test_a_large_h_gets_the_faster_choice(command):
    frames = Scenario(users=140, chips=70, slots=1, p_active=0.1, snr_db=15).draw(1)
    np.savez("in.npz", y=frames.y, h=frames.h, symbols=frames.symbols)
    assert "--detector vamp-bpsk" in command("detect", "in.npz", "-o", "out.npz").err
    printed = command("detect", "in.npz", "-o", "out.npz", "--detector", "vamp-bpsk")
    assert "0 errors" in printed.out and not printed.err


def test_divergence_warns_and_suggests_ep(command):
    frames = Scenario(channel="correlated").draw(4)
    np.savez("in.npz", y=frames.y, h=frames.h)
    printed = command("detect", "in.npz", "--detector", "paper", "--noise-var", "0.05", "-o", "out.npz")
    assert "Flagged frames: 4" in printed.out and "ep-bpsk" in printed.err


def test_a_failure_leaves_inputs_and_earlier_output_alone(refusal, tmp_path):
    shutil.copy(INPUTS / "numpy.npz", "in.npz")
    (tmp_path / "link.npz").symlink_to("in.npz")
    (tmp_path / "out.npz").write_text("earlier")
    assert "also an input" in refusal("detect", "in.npz", "-o", "link.npz")
    assert "must end in" in refusal("detect", "in.npz", "-o", "out.xlsx")
    assert "missing" in refusal("detect", "no such.mat", "-o", "out.npz")
    assert "size limit" in refusal("detect", "in.npz", "-o", "out.npz", "--max-size", "1e-6")
    assert "--noise-var" in refusal("detect", "in.npz", "-o", "out.npz", "--noise-var", "0")
    assert "needs noise_var" in refusal(
        "detect", "in.npz", "-o", "out.npz", "--detector", "lmmse", "--estimate-noise"
    )
    assert (tmp_path / "out.npz").read_text() == "earlier"
    assert (tmp_path / "in.npz").read_bytes() == (INPUTS / "numpy.npz").read_bytes()


@pytest.mark.parametrize("channel", ["iid", "correlated"])
def test_vamp_on_correlated_chips_gets_a_note(channel, command):
    frames = Scenario(channel=channel, snr_db=15).draw(2)
    np.savez("in.npz", y=frames.y, h=frames.h)
    printed = command("detect", "in.npz", "-o", "out.npz", "--detector", "vamp-bpsk")
    assert ("depend on rounding" in printed.err) == (channel == "correlated")
