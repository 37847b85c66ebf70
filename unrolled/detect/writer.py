"""Writing detections to .npz, .mat or .csv."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import io

from unrolled.common.checks import InputError
from unrolled.common.storage import atomic_path

VERSION = 1
SUFFIXES = (".npz", ".mat", ".csv")
MAX_MAT_BYTES = 2**31
CSV_ROWS_AT_ONCE = 100_000
# After the version, so that no other column moves.
LAST_COLUMNS = ("suspect", "expected_errors", "cause", "delay", "frequency_offset", "crc_passed", "starts")

Arrays = Mapping[str, np.ndarray]


def require_writable(path: Path, suffixes: Iterable[str], keep: Iterable[Path]) -> None:
    """Check an output's name before any work is done. It must be none of the files to `keep`."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in one of {', '.join(suffixes)}")
    if path.is_dir():
        raise InputError(f"{path} is a folder")
    for other in keep:
        if path.exists() and other.exists() and path.samefile(other):
            raise InputError(f"{path} is also an input, and is never overwritten: choose another output")


def _by_symbol(arrays: Arrays) -> Arrays:
    """A receiver's channels as an array for each antenna. What holds for a frame is repeated in its slots."""
    columns, shape = (
        {name: values for name, values in arrays.items() if name != "bits"},
        arrays["symbols"].shape,
    )
    if (channel := columns.pop("channel", None)) is not None:
        if np.ndim(columns.get("mean", 0)) == 4:  # from pilots, the channels again
            del columns["mean"]
        columns |= {f"channel_{antenna}": channel[:, antenna] for antenna in range(channel.shape[1])}
    return {
        name: np.broadcast_to(values[..., None], shape) if values.ndim == 2 else values
        for name, values in columns.items()
    }


def _write_csv(file: IO[bytes], arrays: Arrays) -> None:
    frames, users, slots = arrays["symbols"].shape
    digits = "%.9g" if arrays.get("mean", arrays["symbols"]).dtype == np.complex64 else "%.17g"
    arrays = _by_symbol(arrays)
    step = max(1, CSV_ROWS_AT_ONCE // (users * slots))
    for start in range(0, frames, step):
        chunk = {name: values[start : start + step] for name, values in arrays.items()}
        frame, user, slot = np.indices(chunk["symbols"].shape)
        columns: dict[str, Any] = {"frame": frame + start, "user": user, "slot": slot}
        for name, values in chunk.items():
            if values.ndim == 4:
                columns |= {f"{name}_{bit}": values[..., bit] for bit in range(values.shape[3])}
            elif np.iscomplexobj(values):
                columns |= {f"{name}_re": values.real, f"{name}_im": values.imag}
            else:
                columns[name] = values[frame] if values.ndim == 1 else values
        columns["format_version"] = np.full_like(frame, VERSION)
        columns |= {name: columns.pop(name) for name in LAST_COLUMNS if name in columns}
        table = np.stack([values.ravel() for values in columns.values()], axis=1)
        np.savetxt(
            file, table, fmt=digits, delimiter=",", header="" if start else ",".join(columns), comments=""
        )


def packets_path(path: Path) -> Path:
    """Beside a CSV of detections, whose rows are symbols."""
    return path.with_name(f"{path.stem}-packets{path.suffix}")


def _write_packets(path: Path, arrays: Arrays) -> None:
    """A column for each bit: a spreadsheet would take a string of them for a number."""
    passed, bits = arrays["crc_passed"], arrays["bits"]
    is_found = arrays["starts"] if passed.ndim == 3 else arrays["symbols"].any(2)
    frame, user, *start = np.nonzero(is_found)
    columns = {"frame": frame, "user": user, "crc_passed": passed[is_found]}
    columns |= {f"bit_{place}": bit for place, bit in enumerate(bits[is_found].T)}
    columns |= {"format_version": np.full_like(frame, VERSION)} | ({"start": start[0]} if start else {})
    with atomic_path(path) as scratch:
        np.savetxt(
            scratch, np.column_stack([*columns.values()]), "%d", ",", header=",".join(columns), comments=""
        )


def write_detections(path: Path, arrays: Arrays, has_frame_axis: bool) -> list[Path]:
    """`arrays` have frames first. They stay first in .npz, go last in .mat, and are a column in .csv.

    Returns the files that it wrote.
    """
    suffix = path.suffix.lower()
    if suffix == ".mat" and max(values.nbytes for values in arrays.values()) >= MAX_MAT_BYTES:
        raise InputError("a variable in a .mat file holds at most 2 GB: write .npz instead")
    shaped = dict(arrays) if has_frame_axis else {name: values[0] for name, values in arrays.items()}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if suffix == ".csv":
            _write_csv(file, arrays)
        elif suffix == ".npz":
            np.savez(file, allow_pickle=False, format_version=VERSION, **shaped)
        else:
            if has_frame_axis:
                shaped = {name: np.moveaxis(values, 0, -1) for name, values in shaped.items()}
            io.savemat(file, {"format_version": VERSION, **shaped})
    if suffix != ".csv" or "bits" not in arrays:
        return [path]
    _write_packets(packets_path(path), arrays)
    return [path, packets_path(path)]
