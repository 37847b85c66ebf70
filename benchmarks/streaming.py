"""Peak memory while a study and a training run read a file, and a file ten times as long."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

import unrolled
from unrolled.evaluation.tables import markdown_table

NAMES, STEP = ("y", "h", "symbols"), 10_000
OPENINGS = {
    ".npy, read_frames": "unrolled.read_frames(**{name: f'{name}.npy' for name in NAMES}, noise_var=0.05)",
    ".npy, memory maps": "unrolled.FrameSet(**{n: np.load(f'{n}.npy', 'r') for n in NAMES}, noise_var=0.05)",
    "HDF5, read_frames": "unrolled.read_frames('frames.h5', noise_var=0.05)",
}
JOB = """
import numpy as np, unrolled
NAMES = {names}
data = {opening}
unrolled.evaluate("paper", data, progress=False)
unrolled.train(unrolled.load("paper-trained"), data, steps=10, test_frames=2000)
print(open("/proc/self/status").read())
"""


def write(folder: Path, frames: int) -> None:
    with h5py.File(folder / "frames.h5", "w") as file:
        for name in NAMES:
            shape = (frames, *getattr(unrolled.Scenario().draw(1), name).shape[1:])
            stores = (
                np.lib.format.open_memmap(folder / f"{name}.npy", "w+", np.complex64, shape),
                file.create_dataset(name, shape, np.complex64),
            )
            for start in range(0, frames, STEP):
                values = getattr(unrolled.Scenario().draw(STEP, index=start), name).numpy()
                for store in stores:
                    store[start : start + STEP] = values


def peak(folder: Path, opening: str) -> str:
    job = [sys.executable, "-c", JOB.format(names=NAMES, opening=opening)]
    printed = subprocess.run(job, cwd=folder, capture_output=True, text=True, check=True).stdout
    return f"{int(re.findall(r'VmHWM:.*?([0-9]+)', printed)[0]) / 1e6:.2f}"


if __name__ == "__main__":
    rows = []
    for frames in (30_000, 300_000):
        with tempfile.TemporaryDirectory() as name:
            write(Path(name), frames)
            size = (Path(name) / "frames.h5").stat().st_size / 1e9
            rows.append(
                [f"{frames:,}", f"{size:.2f}", *(peak(Path(name), opening) for opening in OPENINGS.values())]
            )
    print(markdown_table(["Frames", "File, GB", *(f"Peak, GB: {name}" for name in OPENINGS)], rows))
