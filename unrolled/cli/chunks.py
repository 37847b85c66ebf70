"""Working through a file's frames, with a progress bar."""

from collections.abc import Callable, Mapping

import numpy as np
from torch import Tensor
from tqdm.auto import tqdm

WRITTEN = (
    "symbols",
    "activity",
    "mean",
    "variance",
    "llr",
    "channel",
    "gains",
    "diverged",
    "noise_var",
    "suspect",
    "expected_errors",
    "cause",
)


def gather(run: Callable[[slice], Mapping[str, Tensor]], frames: int, step: int) -> dict[str, np.ndarray]:
    """The fields to write, from what `run` gives for each chunk of frames."""
    results: dict[str, np.ndarray] = {}
    with tqdm(total=frames, unit="frame", leave=False, disable=frames <= step) as bar:
        for start in range(0, frames, step):
            chunk = slice(start, start + step)
            tensors = run(chunk)
            for name in (name for name in WRITTEN if name in tensors):
                values = tensors[name].resolve_conj().numpy()
                if name not in results:
                    results[name] = np.empty((frames, *values.shape[1:]), values.dtype)
                results[name][chunk] = values
            bar.update(len(values))
    return results
