"""Files that we recognise and do not read, each with a way to convert it."""

import re
from pathlib import Path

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
