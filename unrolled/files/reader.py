"""Opening a user's file. Its first bytes, not its name, say what it is."""

import codecs
import re
import zipfile
from pathlib import Path

import h5py

from unrolled.common.checks import InputError
from unrolled.files.arrays.contents import DEFAULT_LIMIT_GB, UNNAMED, Contents, require_size
from unrolled.files.arrays.halves import joined, pair_up
from unrolled.files.formats import octave_text
from unrolled.files.formats.hdf5 import list_hdf5
from unrolled.files.formats.matlab import list_matlab
from unrolled.files.formats.numpy_files import list_npy, list_npz
from unrolled.files.formats.table import list_delimited
from unrolled.files.formats.torch_files import LEGACY_SIGNATURE, list_torch

TEXT_GROWTH = 8  # parsed text takes several times its size on disk
MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")

SAVE = "numpy.savez('capture.npz', y=y, H=H)"
RAW = (
    "raw samples, which state neither their type nor their shape. If they are complex64, with one slot's N "
    "chips after another's, convert them with "
    "numpy.save('y.npy', numpy.fromfile(FILE, numpy.complex64).reshape(-1, J, N).mT)"
)
SIGNATURES = {
    rb"Octave-1-": "in Octave's binary format; load it there and save it with -v7",
    rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd": "compressed; unpack it first",
    rb"\x80[\x02-\x05]": f"a pickle, which is never loaded; load it yourself and save it with {SAVE}",
    rb"\xd0\xcf\x11\xe0": "in Excel's old format, or encrypted; save it as .xlsx or .csv",
    rb"PAR1|ARROW1": f"a Parquet or Arrow table; read it with pandas and save it with {SAVE}",
    rb"RIFF....WAVE": f"a WAV recording; read it with SciPy, cut it into frames and save it with {SAVE}",
    rb"CDF[\x01\x02\x05]": f"a classic NetCDF file; read it with SciPy and save it with {SAVE}",
    rb"TDSm": f"a TDMS recording; read it with npTDMS, cut it into frames and save it with {SAVE}",
    rb'.{4}\0{4}\{"': "in the safetensors format; load it with that library and save it with torch.save",
    rb'\s*\{\s*"global"': f"a SigMF description. The .sigmf-data file beside it holds {RAW}",
    rb'\s*(\{\s*"|\[\s*\[)': f"JSON or a printed list; read it with json and save it with {SAVE}",
}
RAW_SUFFIXES = {".bin", ".dat", ".raw", ".iq", ".cfile", ".cf32", ".fc32", ".sc16", ".cs16", ".sigmf-data"}
ARCHIVE = "an archive; unpack it first"
OTHER_WORKBOOK = "an OpenDocument or binary workbook; save it as .xlsx or .csv"


def recognise(head: bytes) -> str | None:
    return next((advice for start, advice in SIGNATURES.items() if re.match(start, head, re.DOTALL)), None)


def describe_binary(path: Path) -> str:
    if path.suffix.lower() in RAW_SUFFIXES:
        return f"a file of {RAW}"
    return f"no NumPy, MATLAB, Octave, HDF5, PyTorch, Excel or text file. It may hold {RAW}"


def _encoding(head: bytes) -> str | None:
    """A text file's encoding, or None for a file that is no text."""
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    if not CONTROL_BYTES.search(head):
        return "utf-8-sig"
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if b"\0" not in low and high.count(0) > 0.9 * len(high):
            return encoding
    return None


def _list_archive(path: Path, limit_gb: float) -> Contents:
    with zipfile.ZipFile(path) as archive:
        names, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
    if "xl/workbook.xml" in names:
        from unrolled.files.formats.workbook import list_workbook

        require_size(str(path), TEXT_GROWTH * size, limit_gb)
        return list_workbook(path)
    if any(name.endswith("/data.pkl") for name in names):
        require_size(str(path), size, limit_gb)
        return list_torch(path)
    if names and not any(name.endswith(".npy") for name in names):
        is_workbook = {"content.xml", "xl/workbook.bin"} & set(names)
        raise InputError(f"{path} is {OTHER_WORKBOOK if is_workbook else ARCHIVE}")
    return list_npz(path, names, limit_gb)


def _list(path: Path, limit_gb: float) -> Contents:
    with path.open("rb") as file:
        head = file.read(512)
    if not head:
        raise InputError(f"{path} is empty")
    if head.startswith(LEGACY_SIGNATURE):
        require_size(str(path), path.stat().st_size, limit_gb)
        return list_torch(path)
    if advice := recognise(head.removeprefix(codecs.BOM_UTF8)):
        raise InputError(f"{path} is {advice}")
    if head.startswith(b"\x93NUMPY"):
        return list_npy(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _list_archive(path, limit_gb)
    if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return list_hdf5(path)
    encoding = _encoding(head)
    if head.startswith(b"MATLAB 5.0") or (encoding is None and path.suffix.lower() == ".mat"):
        return list_matlab(path)
    if encoding is None:
        raise InputError(f"{path} is {describe_binary(path)}")
    require_size(str(path), TEXT_GROWTH * path.stat().st_size, limit_gb)
    # Numbers are ASCII in every code page, so a byte that does not decode matters only if it is in one.
    text = path.read_bytes().decode(encoding, errors="replace")
    return (
        octave_text.list_octave_text(path, text)
        if octave_text.SIGNATURE.search(text)
        else list_delimited(path, text)
    )


def _list_one(path: Path, limit_gb: float) -> Contents:
    if not path.is_file():
        raise InputError(f"{path} is {'a folder, not a file' if path.is_dir() else 'missing'}")
    try:
        contents = _list(path, limit_gb)
    except (InputError, PermissionError):
        raise
    except Exception as error:  # each reader has exceptions of its own for a damaged file
        size = path.stat().st_size
        raise InputError(f"{path} is truncated or damaged: it ends at byte {size:,} ({error})") from None
    contents.limit_gb = limit_gb
    return contents


def imaginary_file(path: Path) -> Path | None:
    """H_imag.csv, if it lies beside H_real.csv. Single letters are too weak a sign between files."""
    for real, imaginary in (("real", "imag"), ("re", "im"), ("Real", "Imag"), ("Re", "Im")):
        for match in re.finditer(rf"{real}(?![a-z])", path.stem):
            stem = path.stem[: match.start()] + imaginary + path.stem[match.end() :]
            if pair_up([path.stem, stem]) and path.with_stem(stem).is_file():
                return path.with_stem(stem)
    return None


def list_contents(path: Path, limit_gb: float = DEFAULT_LIMIT_GB) -> Contents:
    """The file's variables and their shapes. Binary arrays stay on disk until they are loaded."""
    contents = _list_one(path, limit_gb)
    if UNNAMED in contents.variables and (other := imaginary_file(path)):
        imaginary = _list_one(other, limit_gb).variables.get(UNNAMED)
        if imaginary and (whole := joined(contents.variables[UNNAMED], imaginary, (path.name, other.name))):
            contents.variables[UNNAMED] = whole
    return contents
