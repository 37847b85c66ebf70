"""Where a `FrameSet`'s frames come from: arrays or a torch `Dataset`, read a few frames at a time."""

import mmap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled.common.checks import InputError
from unrolled.common.tensors import as_dense_tensor
from unrolled.link.side_information import POWERS, USES

REAL = ("noise_var", *POWERS)
ARRAYS = ("y", "h", "codes", "symbols", "channel", "bits", *REAL)
# These may be given once for all frames, with so many axes.
SHARED = {"h": 2, "codes": 2, "noise_var": 0} | {name: len(USES[name].axes) for name in POWERS}


def _rows(values: Any, chosen: Sequence[int]) -> Tensor:
    """Some frames of a tensor, an array, or anything that slices like one, such as an HDF5 dataset."""
    if isinstance(chosen, range) and chosen.step == 1:
        rows = as_dense_tensor("the frames", values[chosen.start : chosen.stop]).detach().clone()
    elif isinstance(values, Tensor):
        rows = values.detach()[list(chosen)]
    else:
        rows = torch.cat([_rows(values, range(frame, frame + 1)) for frame in chosen])
    if isinstance(values, np.memmap) and values.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        values._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]  # or every page that was read stays
    return rows.cpu()


def _named(item: Any) -> Mapping[str, Any]:
    """One frame of a `Dataset`: a mapping, or (y, h, symbols) with σ² before or after the symbols."""
    item = item._asdict() if hasattr(item, "_asdict") else item
    if isinstance(item, Mapping):
        return {name: item[name] for name in ARRAYS if item.get(name) is not None}
    if not isinstance(item, tuple | list) or len(item) not in (3, 4):
        raise InputError(
            f"an item of the data set must be (y, h, symbols), or a mapping with keys of {', '.join(ARRAYS)}"
        )
    y, matrix, *rest = item
    named = {"y": y, "h" if np.ndim(y) < 3 else "codes": matrix}
    return named | {
        "noise_var" if len(rest) > 1 and np.ndim(values) < 2 else "symbols": values for values in rest
    }


class FrameArrays:
    """The arrays of `total` frames, by the names in `ARRAYS`. A `dataset` gives those that `arrays` lack."""

    def __init__(self, dataset: Any, arrays: Mapping[str, Any], has_packets: bool) -> None:
        if dataset is not None and not (
            hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__") and len(dataset)
        ):
            raise InputError("the data set must have a length, and frames that can be fetched by number")
        self._dataset = dataset
        self._arrays = {
            name: values if hasattr(values, "shape") else np.asarray(values)
            for name, values in arrays.items()
            if values is not None
        }
        self.names = {*self._arrays, *({} if dataset is None else _named(dataset[0]))}
        if not has_packets:
            self.names.discard("bits")
        if not {"y", "symbols"} <= self.names or len(self.names & {"h", "codes"}) != 1:
            raise InputError("a FrameSet needs y, the true symbols, and either h or codes")
        if "h" in self.names and self.names & {*POWERS, "channel"}:
            raise InputError("gains and channel go with codes; h holds both")
        self.total = len(dataset) if dataset is not None else (self._arrays["y"].shape or [0])[0]

    def give_frame_axes(self, codes_by_slot: bool) -> None:
        """Give an axis of one frame to each array that all frames share, and check that of the others."""
        for name, values in self._arrays.items():
            axes_of_a_frame = SHARED.get(name)
            if name == "codes" and codes_by_slot:
                axes_of_a_frame = SHARED[name] + 1
            if len(values.shape) == axes_of_a_frame:
                self._arrays[name] = values = as_dense_tensor(name, values[...])[None]
            counts = (self.total, 1) if name in SHARED else (self.total,)
            if not values.shape or not values.shape[0] or values.shape[0] not in counts:
                raise InputError(
                    f"{name} is {list(values.shape)}, but its first axis must count y's {self.total} frames"
                )

    def fetch(self, chosen: Sequence[int], names: Sequence[str] = ARRAYS) -> dict[str, Tensor]:
        """These frames of each array, checked. One that all frames share keeps its single frame."""
        fetched = {
            name: _rows(values, chosen if values.shape[0] == self.total else range(1))
            for name, values in self._arrays.items()
            if name in names and name in self.names
        }
        if self._dataset is not None:
            items = [_named(self._dataset[frame]) for frame in chosen]
            for name in self.names.intersection(names) - set(fetched):
                try:
                    fetched[name] = torch.stack(
                        [as_dense_tensor(name, item[name]).detach().cpu() for item in items]
                    )
                except (KeyError, RuntimeError):
                    raise InputError(f"the data set's frames do not all have a {name} of one shape") from None
        for name, values in fetched.items():
            is_power = name in REAL
            if is_power and (
                values.is_complex() or (values < 0).any() or (name == "noise_var" and not values.all())
            ):
                raise InputError(f"{name} must be real and positive: powers, not dB")
            fetched[name] = values = values.to(torch.float32 if is_power else torch.complex64)
            if not (is_finite := values.isfinite().reshape(len(values), -1).all(1)).all():
                raise InputError(
                    f"{name} holds NaN or infinity in frame {chosen[int(is_finite.int().argmin())]}"
                )
        return fetched
