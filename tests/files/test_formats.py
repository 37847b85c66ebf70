import pickle
import zipfile

import h5py
import numpy as np
import pytest
from numpy.lib import format as npy
from scipy import io, sparse

from tests.helpers import INPUTS
from unrolled.common.checks import InputError
from unrolled.detect.captures.capture import read_capture
from unrolled.detect.captures.request import Request
from unrolled.files.reader import list_contents

TRUTH = dict(np.load(INPUTS / "numpy.npz"))
Y, H = TRUTH["y"], TRUTH["h"]
KINDS = {
    "S": [[1, 0], [0, 2], [3, 0]],
    "SC": [[1 + 2j, 0], [0, 2], [3, 0]],
    "I": [[1, -2, 3], [4, 5, 6]],
    "F": [[1.5, 2], [3, 4]],
}


def capture(folder, options=None, **arrays):
    np.savez(folder / "in.npz", **arrays)
    return read_capture(Request(folder / "in.npz", **(options or {})))


@pytest.mark.parametrize("name", ["octave_kinds.txt", "octave_kinds.h5", "octave_kinds.mat", "matio_v73.mat"])
def test_sparse_integer_and_single_arrays_beside_other_variables(name):
    contents = list_contents(INPUTS / name)
    for key, expected in KINDS.items():
        assert contents.load(key).tolist() == expected
    assert contents.load("F").dtype == np.float32 and "T" in contents.others
    assert name == "matio_v73.mat" or contents.load("st.H").tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "name", ["octave_v6.mat", "octave_v7.mat", "octave.h5", "octave_text.mat", "matio_v73.mat"]
)
def test_frames_last_files_hold_the_numpy_files_values(name):
    read = read_capture(Request(INPUTS / name))
    assert (
        np.array_equal(read.y, Y)
        and np.array_equal(read.h, H)
        and np.array_equal(read.symbols, TRUTH["symbols"])
    )
    assert (read.noise_var == TRUTH["noise_var"]).all() and not read.notes


def test_plain_hdf5_big_endian_npy_and_scipy_sparse(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["run/Y"], file["run/H"] = Y, H.real.astype(">f4")
    np.save(tmp_path / "y.npy", np.asfortranarray(Y.astype(">c16")))
    sparse.save_npz(tmp_path / "h.npz", sparse.csr_array(H[0]))
    plain = read_capture(Request(tmp_path / "in.h5"))
    apart = read_capture(Request(y=tmp_path / "y.npy", h=tmp_path / "h.npz"))
    assert (
        np.array_equal(plain.y, Y)
        and np.array_equal(plain.h, H.real.astype(np.float32))
        and plain.h.dtype.isnative
    )
    assert np.array_equal(apart.y, Y) and np.array_equal(apart.h, H[:1])


def test_each_file_keeps_its_own_order_of_axes(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    read = read_capture(Request(y=tmp_path / "y.npy", h=INPUTS / "octave_v7.mat"))
    assert np.array_equal(read.h, H) and np.array_equal(read.symbols, TRUTH["symbols"]) and not read.notes


def test_the_other_order_is_taken_where_only_it_fits(tmp_path):
    read = capture(tmp_path, y=np.moveaxis(Y, 0, -1), h=H[0])
    assert np.array_equal(read.y, Y) and "only with frames last" in read.notes[0]


def test_two_readings_that_fit_are_reported_and_a_flag_decides(tmp_path):
    y = np.arange(48.0).reshape(4, 4, 3)
    read = capture(tmp_path, y=y, h=np.ones((4, 2)))
    assert np.array_equal(read.y, y) and "took frames first" in read.notes[0]
    assert capture(tmp_path, {"frames": "last"}, y=y, h=np.ones((4, 2))).y.shape == (3, 4, 4)
    io.savemat(tmp_path / "in.mat", {"y": y, "h": np.ones((4, 2))})
    assert "took frames last" in read_capture(Request(tmp_path / "in.mat")).notes[0]


def test_variables_can_be_named_and_an_unrelated_b_is_no_truth(tmp_path):
    read = capture(
        tmp_path, {"y_name": "rx", "h_name": "codes", "noise_name": "nv"}, rx=Y, Codes=H, nv=[1, 2, 3], B=20e6
    )
    assert read.noise_var.tolist() == [1, 2, 3] and read.symbols is None and "no SER" in read.notes[0]


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"y": Y, "G": H}, r"no array named h; it holds y \(3×30×6\), G \(3×30×20\)"),
        ({"y": Y, "Y": Y, "h": H}, "both y and Y"),
        ({"y": Y[:, :29], "h": H}, "y is 3×29×6 and H is 3×30×20"),
        ({"y": np.where(np.arange(6) == 4, np.nan, Y), "h": H}, r"y\[0, 0, 4\] is NaN"),
        ({"y": np.array([{}], dtype=object), "h": H}, "pickled objects"),
    ],
)
def test_faults_are_named(tmp_path, arrays, cause):
    with pytest.raises(InputError, match=cause):
        capture(tmp_path, **arrays)


def test_a_pickle_is_refused(tmp_path):
    (tmp_path / "in.npy").write_bytes(pickle.dumps(Y))
    with pytest.raises(InputError, match="pickle"):
        list_contents(tmp_path / "in.npy")


@pytest.mark.parametrize(
    "name", ["numpy.npz", "octave_v6.mat", "octave_v7.mat", "octave.h5", "octave_text.mat", "matio_v73.mat"]
)
@pytest.mark.parametrize("share", [0.01, 0.5, 0.97, 0.9999])
def test_a_truncated_file_says_where_it_ends(tmp_path, name, share):
    whole = (INPUTS / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=r"truncated.* ends at (byte|line) \d"):
        read_capture(Request(tmp_path / name))


def test_a_huge_declared_size_is_refused_before_loading(tmp_path):
    side = 10**6
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("h", (side, side), "f8", chunks=(10, 10))
    with zipfile.ZipFile(tmp_path / "in.npz", "w") as archive, archive.open("h.npy", "w") as member:
        npy.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (side, side)})
    io.savemat(tmp_path / "in.mat", {"h": sparse.csc_array((side, side))}, do_compression=True)
    (tmp_path / "in.txt").write_text(
        f"# name: h\n# type: sparse matrix\n# nnz: 0\n# rows: {side}\n# columns: {side}\n"
    )
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="16,000 GB, above the size limit of 4 GB"):
            list_contents(path).load("h")
