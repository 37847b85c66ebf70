"""Parts stored apart, missing and spare axes, and the choice among variables."""

import numpy as np
import pytest
from scipy import io

from tests.helpers import CASES, INPUTS
from unrolled.common.checks import InputError
from unrolled.detect.captures.capture import read_capture
from unrolled.detect.captures.request import Request
from unrolled.files.channels import read_channels

TRUTH = dict(np.load(INPUTS / "numpy.npz"))
Y, H, B = TRUTH["y"], TRUTH["h"], TRUTH["symbols"]


def capture(folder, options=None, **arrays):
    np.savez(folder / "in.npz", **arrays)
    return read_capture(Request(folder / "in.npz", **(options or {})))


def halves(values, axis=-1):
    return np.stack([values.real, values.imag], axis)


@pytest.mark.parametrize(
    "names",
    [
        "H_real H_imag",
        "Hre Him",
        "HRe HIm",
        "H_r H_i",
        "Hr Hi",
        "H_I H_Q",
        "real_H imag_H",
        "reH imH",
        "H/real H/imag",
        "Re(H) Im(H)",
    ],
)
def test_the_usual_spellings_of_two_parts_are_joined(tmp_path, names):
    read = capture(tmp_path, y=Y, **dict(zip(names.split(), (H.real, H.imag), strict=True)))
    assert np.array_equal(read.h, H) and f"joined {names.replace(' ', ' and ')}" in read.notes[0]


def test_parts_in_two_files_are_joined_and_a_lone_imaginary_part_is_named(tmp_path):
    for name, values in {"y.csv": Y[0], "H_real.csv": H[0].real, "H_imag.csv": H[0].imag}.items():
        np.savetxt(tmp_path / name, values, delimiter=",")
    request = Request(y=tmp_path / "y.csv", h=tmp_path / "H_real.csv")
    assert np.array_equal(read_capture(request).h, H[:1]) and tmp_path / "H_imag.csv" in request.inputs
    assert "H_imag was left out" in capture(tmp_path, y=Y, H=H.real, H_imag=H.imag).notes[0]


@pytest.mark.parametrize(
    ("arrays", "frames", "slots"),
    [
        ({"y": halves(Y), "h": halves(H), "b": halves(B + 0j)}, 3, 6),
        ({"y": halves(Y, 1), "h": halves(H, 1), "b": B}, 3, 6),
        ({"y": halves(Y, 0), "h": H, "b": B}, 3, 6),
        ({"y": Y[0], "h": halves(H[0]), "b": B[0]}, 1, 6),
        ({"y": halves(Y[0, :, 0]), "h": H[0], "b": B[0, :, 0]}, 1, 1),
        ({"y": Y[:, :, 0], "h": H, "b": B[:, :, 0]}, 3, 1),
        ({"y": Y[:, :, 0].T, "h": np.moveaxis(H, 0, -1), "b": B[:, :, 0].T}, 3, 1),
        ({"y": Y[0, :, :1].T, "h": H[0], "b": B[0, :, :1].T}, 1, 1),
        ({"y": Y[:, None], "h": H[:, None, None], "b": B[:, None]}, 3, 6),
    ],
)
def test_the_one_reading_that_fits_is_taken_and_said(tmp_path, arrays, frames, slots):
    read = capture(tmp_path, **arrays)
    assert np.array_equal(read.y, Y[:frames, :, :slots]) and np.array_equal(read.h, H[:frames])
    assert np.array_equal(read.symbols, B[:frames, :, :slots]) and "It took" in read.notes[0]


def test_two_real_frames_or_one_complex_is_a_doubt_that_flags_settle():
    path, whole = CASES / "last_axis_2.mat", io.loadmat(CASES / "last_axis_2.mat")["Y"] @ [1, 1j]
    assert "(--y-parts last --h-parts last)" in read_capture(Request(path)).notes[0]
    assert np.array_equal(read_capture(Request(path, y_parts="last", h_parts="last")).y, whole[None])
    real = read_capture(Request(path, y_parts="none", h_parts="none"))
    assert len(real.y) == 2 and "more than one way" not in "".join(real.notes)


def test_two_rearrangements_that_fit_are_both_named(tmp_path):
    arrays = {"y": halves(Y[:2], 1), "h": H[:2]}
    with pytest.raises(InputError, match=r"--y-parts second.*--y-parts first"):
        capture(tmp_path, **arrays)
    assert np.array_equal(capture(tmp_path, {"y_parts": "second"}, **arrays).y, Y[:2])


@pytest.mark.parametrize(
    ("arrays", "hint", "options", "expected"),
    [
        ({"y": Y[0].T, "h": H[0]}, "--transpose y", {"transpose": ["y"]}, Y[:1]),
        ({"y": Y[0].T, "h": H[0]}, "--frames first", {"frames": "first"}, Y[0].T[..., None]),
        ({"y": Y, "h": H.mT}, "--transpose h", {"transpose": ["h"]}, Y),
        ({"y": Y[0].T, "h": H[0].T}, "--transpose y --transpose h", {"transpose": ["y", "h"]}, Y[:1]),
    ],
)
def test_each_hint_on_shapes_leads_to_the_frames(tmp_path, arrays, hint, options, expected):
    with pytest.raises(InputError, match=hint):
        capture(tmp_path, **arrays)
    read = capture(tmp_path, options, **arrays)
    assert np.array_equal(read.y, expected) and np.array_equal(read.h[0], H[0])


def test_unmarked_i_and_q_columns_get_a_hint_that_works(tmp_path):
    arrays = {"y": halves(Y[0]).reshape(30, 12), "h": H[0]}
    assert "--y-parts columns" in capture(tmp_path, **arrays).notes[0]
    assert np.array_equal(capture(tmp_path, {"y_parts": "columns"}, **arrays).y, Y[:1])


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ({"N0": -1}, "N0 must be positive"),
        ({"N0": [1, 2]}, "one a frame"),
        ({"N0": np.nan}, "NaN"),
        ({"N0": "high"}, "N0 is not read"),
        ({"N0": 1, "sigma2": 2}, "both"),
        ({"b": np.nan * B}, "NaN"),
        ({"b": B, "x": -B}, "both"),
    ],
)
def test_an_optional_variable_never_blocks_detection(tmp_path, extra, cause):
    read = capture(tmp_path, y=Y, h=H, **extra)
    assert read.noise_var is None and read.symbols is None and cause in read.notes[0]


def test_a_fault_in_a_variable_that_was_asked_for_is_an_error(tmp_path):
    with pytest.raises(InputError, match="N0 must be positive"):
        capture(tmp_path, {"noise_name": "N0"}, y=Y, h=H, N0=-1)


def test_sound_variables_win_over_namesakes(tmp_path):
    read = capture(tmp_path, y=Y, H=H, h=1.5, B=20e6, x=B, N0=-174, sigma2=0.1)
    assert read.sources == {"y": "y", "H": "H", "σ²": "sigma2", "true symbols": "x"}


def test_a_channel_file_names_the_array_taken(tmp_path):
    channels, notes = read_channels(CASES / "cell_h.mat", None, None, 0.2)
    cells = io.loadmat(CASES / "cell_h.mat")["H"][0]
    assert np.allclose(channels.matrices, np.stack(cells)) and "H holds 5 channels" in notes[0]
    io.savemat(tmp_path / "in.mat", {"G": H[0], "config": {"h": 1.5, "positions": np.ones((8, 3))}})
    assert "took G" in read_channels(tmp_path / "in.mat", None, None, 0.2)[1][0]
    io.savemat(tmp_path / "in.mat", {"H": "see the other file", "positions": np.ones((8, 3))})
    with pytest.raises(InputError, match="H is not read"):
        read_channels(tmp_path / "in.mat", None, None, 0.2)


def test_a_channel_files_last_axis_of_2_is_a_doubt_that_a_key_settles():
    path = CASES / "last_axis_2_h.npy"
    assert "scenario.channel_parts=last" in read_channels(path, None, None, 0.2)[1][0]
    assert np.allclose(read_channels(path, None, None, 0.2, "last")[0].matrices[0], np.load(path) @ [1, 1j])
