"""Opening a user's file. Its first bytes, not its name, say what it is."""

import codecs
from pathlib import Path

import h5py

from unrolled.checks import InputError
from unrolled.files import octave_text
from unrolled.files.contents import DEFAULT_LIMIT_GB, Contents, require_size
from unrolled.files.delimited import list_delimited
from unrolled.files.hdf5 import list_hdf5
from unrolled.files.matlab import list_matlab
from unrolled.files.numpy_files import list_npy, list_npz

TEXT_GROWTH = 8  # parsed text takes several times its size on disk
MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNSUPPORTED = {
    b"Octave-1-": "in Octave's binary format; save it with -v7",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\x80": "a pickle, which is never loaded; save it with numpy.savez",
}


def _encoding(head: bytes) -> str | None:
    """None for a file that is no text."""
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" not in head:
        return "utf-8-sig"
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if b"\0" not in low and high.count(0) > 0.9 * len(high):
            return encoding
    return None


def _list(path: Path, limit_gb: float) -> Contents:
    with path.open("rb") as file:
        head = file.read(512)
    if not head:
        raise InputError(f"{path} is empty")
    for signature, reason in UNSUPPORTED.items():
        if head.startswith(signature):
            raise InputError(f"{path} is {reason}")
    if head.startswith(b"\x93NUMPY"):
        return list_npy(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return list_npz(path, limit_gb)
    if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return list_hdf5(path)
    encoding = _encoding(head)
    if head.startswith(b"MATLAB 5.0") or (encoding is None and path.suffix.lower() == ".mat"):
        return list_matlab(path)
    if encoding is None:
        raise InputError(f"{path} is not a NumPy, MATLAB, Octave, HDF5 or text file")
    require_size(str(path), TEXT_GROWTH * path.stat().st_size, limit_gb)
    # Numbers are ASCII in every code page, so a byte that does not decode matters only if it is in one.
    text = path.read_bytes().decode(encoding, errors="replace")
    return (
        octave_text.list_octave_text(path, text)
        if octave_text.SIGNATURE.search(text)
        else list_delimited(path, text)
    )


def list_contents(path: Path, limit_gb: float = DEFAULT_LIMIT_GB) -> Contents:
    """The file's variables and their shapes. Binary arrays stay on disk until they are loaded."""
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
