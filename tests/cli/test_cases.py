"""Small files as users bring them. σ² is so low that a right reading makes no errors."""

import numpy as np
import pytest
import torch

from tests.helpers import CASES
from unrolled import Scenario
from unrolled.detect.diagnosis.explanations import better_explanation

TRUTH = np.load(CASES / "truth.npz")


def detect(command, *arguments):
    printed = command(
        "detect", *(CASES / word if (CASES / word).is_file() else word for word in arguments), "-o", "out.npz"
    )
    return printed, np.load("out.npz")["symbols"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "truth", "said"),
    [
        ("with_string.mat", "with_string", "0 errors in 160"),
        ("struct.mat", "containers", "y from data.Y, H from data.H, σ² from data.sigma2"),
        ("struct.mat --y-name data.Y", "containers", "data.Y"),
        ("split.mat", "containers", "joined H_real and H_imag"),
        ("tensors.pt", "containers", "H from H"),
        ("one_slot.mat", "one_slot", "5 of 12×1"),
        ("vector_row.mat", "vector", "transposed"),
        ("workspace.mat", "workspace", "no SER"),
        ("octave_handle.txt", "octave_handle", "H from H"),
        ("--y codes_y.csv --h codes_h.csv", "codes", "K=8"),
        ("--y codes_y.csv --h codes_h.xlsx", "codes", "K=8"),
        ("--y vector_pandas.csv --h vector_h.csv", "vector", "column's name"),
        ("--y vector_iq_comment.csv --h vector_h.csv", "vector", "joined the columns real, imag"),
        ("--y vector_iq_suffix.csv --h vector_h.csv", "vector", "joined the columns y_I, y_Q"),
        ("last_axis_2.mat --y-parts last --h-parts last", "last_axis_2", "J=4"),
        ("qpsk.npz --modulation qpsk", "qpsk", "ep-qpsk"),
        ("snr_db.mat", "snr_db", "estimated"),
        ("bits.npz", "bits", "bits or activity"),
        ("one_error.npz", "one_error", "no interval from one frame"),
        ("plain.mat", "plain", "(given)"),
    ],
)
def test_a_file_gives_its_symbols_and_no_warning(command, arguments, truth, said):
    printed, symbols = detect(command, *arguments.split())
    np.testing.assert_allclose(symbols.reshape(TRUTH[truth].shape), TRUTH[truth], atol=1e-6)
    assert said in printed.out + printed.err and "warning" not in printed.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("qpsk.npz", "--modulation qpsk"),
        ("qam16_integers.npz", "(--modulation 16qam) and symbols scaled by 3.1"),
        ("h_conjugated.npz", "H conjugated"),
        ("snr_db.mat --noise-name SNR_dB", "far exceeds the power of y"),
        ("plain.mat --noise-var 0.0316", "standard deviation"),
        ("plain.mat --noise-var 1e-5", "σ² may be too small"),
    ],
)
def test_a_model_that_does_not_fit_is_named(command, arguments, cause):
    assert cause in detect(command, *arguments.split())[0].err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "change", "cause"),
    [
        ({"users": 12, "chips": 12}, lambda h: h, None),
        ({"users": 12, "chips": 12}, lambda h: h.mT, "H transposed"),
        ({"users": 16, "chips": 10}, lambda h: h.conj(), "H conjugated"),
        ({"users": 16, "chips": 10}, lambda h: h / 4, "scaled by"),
        ({"users": 8, "chips": 20}, lambda h: np.roll(h, 1, axis=0), "belong to"),
    ],
)
def test_a_misfit_shows_without_spare_chips_and_with_other_frames_h(command, sizes, change, cause):
    frames = Scenario(snr_db=20, **sizes).draw(6)
    np.savez("in.npz", y=frames.y, H=change(frames.h.numpy()))
    warnings = detect(command, "in.npz")[0].err
    assert cause in warnings if cause else not warnings


@pytest.mark.parametrize(("drift", "advice"), [(1.0, "frequency offset"), (0.0, "multiply H")])
def test_a_drifting_phase_is_told_from_a_fixed_turn(drift, advice):
    link = Scenario(2, 8, 40, "qpsk", "full", p_active=1, snr_db=25)
    frames, turns = link.draw(6), torch.exp(1j * (0.4 + drift * torch.arange(40) / 40))
    assert advice in better_explanation(frames.y * turns, frames.h, link.constellation)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "powers"), [("far_users_last.npy", "8.7e-06"), ("blocked_last.npy", "power 0,")]
)
def test_weak_test_channels_are_reported_with_both_powers(command, name, powers):
    printed = command(
        "evaluate", f"scenario.channel_file='{CASES / name}'", "detectors=lmmse", "values=3", "max_frames=8"
    )
    assert "warning: the test channels" in printed.err and powers in printed.err and "0.0705" in printed.err
