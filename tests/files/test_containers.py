"""Workspaces as people save them: structs, cells, objects and links."""

import struct

import h5py
import numpy as np
import openpyxl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

from tests.helpers import CASES, INPUTS
from tests.saving.test_checkpoint import RunsCode
from unrolled.common.checks import InputError
from unrolled.detect.captures.capture import read_capture
from unrolled.detect.captures.request import Request
from unrolled.files.reader import list_contents

STORED = io.loadmat(CASES / "struct.mat")["data"][0, 0]
Y, H = (np.moveaxis(STORED[name], -1, 0)[:3] for name in "YH")
WORKSPACES = ["octave.txt", "octave.h5", "octave.mat", "objects_v7.mat", "objects_v73.mat"]


def assert_holds_the_frames(capture):
    np.testing.assert_allclose(capture.y, Y, rtol=1e-14)
    np.testing.assert_allclose(capture.h, H, rtol=1e-14)


@pytest.mark.parametrize("file", WORKSPACES)
@pytest.mark.parametrize(
    ("y_name", "h_name", "noise"),
    [
        ("run.rx.Y", "RX.h", "run.rx.sigma2"),
        ("Yc", "Hc", "frames.sigma2"),
        (None, None, "frames.sigma2"),
        ("Yc", "run.rx.H", "frames.sigma2"),
    ],
)
def test_structs_cells_and_struct_arrays_open_in_every_format(file, y_name, h_name, noise):
    capture = read_capture(Request(INPUTS / f"containers_{file}", y_name=y_name, h_name=h_name))
    assert_holds_the_frames(capture)
    assert capture.sources["σ²"] == noise and capture.noise_var.tolist() == [0.001] * 3
    assert y_name or "took frames.Y rather than run.rx.Y" in capture.notes[0]


@pytest.mark.parametrize("file", WORKSPACES)
def test_one_cell_can_be_named_and_what_is_not_read_is_said(file):
    path = INPUTS / f"containers_{file}"
    np.testing.assert_allclose(read_capture(Request(path, y_name="Yc{2}", h_name="mixed{2}")).y, Y[1:2])
    with pytest.raises(InputError, match="memo is not read"):
        read_capture(Request(path, y_name="memo"))
    if "objects" in file:
        others = list_contents(path).others
        for name, kind in {
            "results": "table",
            "when": "datetime",
            "lookup": "Map",
            "run.label": "string",
        }.items():
            assert kind in others[name]


@pytest.mark.parametrize("compress", [False, True])
def test_a_damaged_variable_blocks_no_other(tmp_path, compress):
    io.savemat(
        path := tmp_path / "in.mat",
        {"junk": {"a": np.ones(40)}, "Y": Y[0], "H": H[0]},
        do_compression=compress,
    )
    content = bytearray(path.read_bytes())
    content[138:170] = b"\xff" * 32
    path.write_bytes(content)
    assert np.array_equal(read_capture(Request(path)).h, H[:1])


def test_a_flipped_bit_in_a_compressed_struct_is_noticed(tmp_path):
    random = np.random.default_rng(0)
    io.savemat(
        path := tmp_path / "in.mat",
        {"s": {"H": random.normal(size=(400, 400)), "z": random.normal(size=200_000)}},
        do_compression=True,
    )
    content = bytearray(path.read_bytes())
    content[5000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        contents = list_contents(path)
        contents.load(contents.require("h", None, "--h-name", False)[0])


@pytest.mark.slow
@given(
    rows=st.integers(1, 600),
    dtype=st.sampled_from(["f4", "f8", "c16", "i1", "u2", "?"]),
    compress=st.booleans(),
)
def test_what_scipy_writes_into_a_struct_comes_back(tmp_path_factory, rows, dtype, compress):
    values = (9 * np.random.default_rng(rows).random((2, rows, rows))).astype(dtype)
    path = tmp_path_factory.getbasetemp() / "nested.mat"
    io.savemat(
        path,
        {"outer": {"a": values[0], "note": "text", "inner": {"longer_name": values[1]}}},
        do_compression=compress,
    )
    contents = list_contents(path)
    assert np.array_equal([contents.load("outer.inner.longer_name"), contents.load("outer.a")], values[::-1])


def test_big_endian_and_version_4_files(tmp_path):
    body = struct.pack(">4I4i2H4s2I2d", 6, 8, 6, 0, 5, 8, 1, 2, 1, 1, b"H", 9, 16, 1.5, -2)
    (tmp_path / "big.mat").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\1\0MI" + struct.pack(">2I", 14, len(body)) + body
    )
    assert list_contents(tmp_path / "big.mat").load("H").tolist() == [[1.5, -2]]
    io.savemat(tmp_path / "old.mat", {"H": H[0], "Y": Y[0], "note": "text"}, format="4")
    assert np.array_equal(read_capture(Request(tmp_path / "old.mat")).h, H[:1])


def test_hdf5_soft_links_are_followed(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["raw/received"], file["raw/H"] = Y, H
        for name, target in {"y": "/raw/received", "H": "/raw/H", "raw/loop": "/", "sigma2": "/gone"}.items():
            file[name] = h5py.SoftLink(target)
    capture = read_capture(Request(tmp_path / "in.h5"))
    assert_holds_the_frames(capture)
    (note,) = capture.notes
    assert "/gone, which is missing" in note and capture.noise_var is None


def test_an_external_link_or_a_missing_source_is_named(tmp_path):
    with h5py.File(tmp_path / "source.h5", "w") as file:
        file["channels"] = H
    layout = h5py.VirtualLayout(H.shape, H.dtype)
    layout[:] = h5py.VirtualSource("source.h5", "channels", H.shape)
    with h5py.File(path := tmp_path / "in.h5", "w") as file:
        file["y"], file["linked"] = Y, h5py.ExternalLink("source.h5", "/channels")
        file.create_virtual_dataset("H", layout)
    assert_holds_the_frames(read_capture(Request(path)))
    with pytest.raises(InputError, match=r"/channels in another file, source\.h5"):
        read_capture(Request(path, h_name="linked"))
    assert_holds_the_frames(read_capture(Request(path, h=tmp_path / "source.h5", h_name="/channels")))
    (tmp_path / "source.h5").unlink()
    with pytest.raises(InputError, match=r"channels in source\.h5 is missing"):
        read_capture(Request(path))


@pytest.mark.parametrize("zipped", [True, False])
def test_torch_files_give_tensors_and_unpickle_nothing(tmp_path, zipped):
    path, options = tmp_path / "in.pt", {"_use_new_zipfile_serialization": zipped}
    stored = {
        "data": {"y": list(torch.tensor(Y)), "H": torch.tensor(H.conj()).requires_grad_().conj()},
        "N0": 0.5,
        "by": "me",
    }
    torch.save(stored, path, **options)
    assert_holds_the_frames(capture := read_capture(Request(path)))
    assert capture.noise_var[0] == 0.5
    torch.save({"y": RunsCode(tmp_path / "ran")}, path, **options)
    with pytest.raises(InputError, match="more than tensors"):
        list_contents(path)
    assert not (tmp_path / "ran").exists()


def test_a_workbooks_sheets_are_variables(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Measured on the roof"])
    sheets = {
        "Y": [[str(value) for value in row] for row in Y[0].tolist()],
        "H_re": H[0].real.tolist(),
        "H_im": H[0].imag.tolist(),
    }
    for title, rows in {**sheets, "sigma2": [[0.25]], "sums": [[1.5, "=A1+1"]]}.items():
        sheet = book.create_sheet(title)
        for row in [[], *rows]:
            sheet.append([None, *row])
    book.save(path := tmp_path / "in.xlsx")
    capture = read_capture(Request(path))
    np.testing.assert_allclose(np.hstack([capture.y[0], capture.h[0]]), np.hstack([Y[0], H[0]]), rtol=1e-14)
    assert capture.noise_var.tolist() == [0.25] and "never computed" in list_contents(path).others["sums"]


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("rx.cfile", Y.astype(np.complex64).tobytes(), "is a file of raw samples"),
        ("rx", np.arange(1, 99, dtype=np.uint8).tobytes(), "may hold raw samples"),
        ("rx.sigmf-meta", b'{\n "global": {}}', "sigmf-data"),
        ("h.json", b"[[1, 2], [3, 4]]", "json"),
        ("h.xls", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "xlsx"),
        ("h.parquet", b"PAR1\0", "pandas"),
        ("rx.nc", b"CDF\x02\0\0\0\0", "NetCDF"),
        ("rx.wav", b"RIFF\0\0\0\0WAVE", "WAV"),
    ],
)
def test_what_is_not_read_comes_with_a_way_to_convert_it(tmp_path, name, content, advice):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=advice):
        list_contents(tmp_path / name)


def test_the_advice_on_raw_samples_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.ascontiguousarray(Y.mT, np.complex64).tofile("rx.bin")
    with pytest.raises(InputError) as refusal:
        list_contents(tmp_path / "rx.bin")
    eval(str(refusal.value).split("convert them with ")[1], {"numpy": np, "FILE": "rx.bin", "N": 12, "J": 4})
    assert np.array_equal(list_contents(tmp_path / "y.npy").load("the array"), Y.astype(np.complex64))
