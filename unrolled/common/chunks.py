"""Working through many frames in bounded memory."""

from collections.abc import Callable, Mapping

from torch import Tensor

from unrolled.common.memory import require_memory

CHUNK_VALUES = 2**26  # real numbers that PyTorch may hold at once


def frames_that_fit(values_per_frame: int) -> int:
    return max(1, CHUNK_VALUES // values_per_frame)


def in_chunks(run: Callable[[slice], Mapping[str, Tensor]], frames: int, step: int) -> dict[str, Tensor]:
    """Joins what `run` gives for each `step` frames, along the first axis."""
    joined: dict[str, Tensor] = {}
    for start in range(0, frames, step):
        chunk = slice(start, min(start + step, frames))
        tensors = run(chunk)
        if not joined:
            needed = frames * sum(values[0].nbytes for values in tensors.values())
            require_memory(needed, f"The result for {frames} frames")
            joined = {name: values.new_empty(frames, *values.shape[1:]) for name, values in tensors.items()}
        for name, values in tensors.items():
            joined[name][chunk] = values
    return joined
