"""A long recording in blocks that overlap. Each packet comes from one block, which has heard all of it."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unrolled.detector.readout.detection import Detection, joined_in_time, slot_axis

BLOCK, BEFORE, AFTER = 10, 1, 2  # in packets: a block, and its margins around the starts that it keeps


def _in_slots(detection: Detection, change: Callable[[str, Tensor, int], Tensor]) -> Detection:
    """A copy with a change to each field that has slots, which is told its name and their axis."""
    fields = detection._all_tensors().items()
    return Detection(
        **{
            name: own if (axis := slot_axis(name)) is None else change(name, own, axis)
            for name, own in fields
        }
    )


def _cut(detection: Detection, start: int, stop: int) -> Detection:
    return _in_slots(detection, lambda _, values, axis: values.narrow(axis, start, stop - start).clone())


def _in_packets(starts: Tensor, length: int) -> Tensor:
    """Whether a slot lies in one of the packets that start so, [F, K, J]."""
    return torch.nn.functional.pad(starts, (length - 1, 0)).unfold(-1, length, 1).any(-1)


def _handed_over(earlier: Detection, later: Detection, seam: int, length: int) -> Detection:
    """Of two results for the same slots, the later one with the earlier's packets from before the seam."""
    assert earlier.starts is not None and later.starts is not None
    is_before = torch.arange(later.starts.shape[-1], device=later.starts.device) < seam
    is_earlier = _in_packets(earlier.starts & is_before, length) | is_before
    is_cut = _in_packets(later.starts & is_earlier, length) & ~is_earlier  # the same packet, at another start

    def chosen(name: str, values: Tensor, axis: int) -> Tensor:
        def like(mask: Tensor) -> Tensor:
            spare = values.ndim + axis - 2
            return mask.view(len(mask), *[1] * spare, *mask.shape[1:], *[1] * (-1 - axis))

        if name in ("symbols", "mean", "llr", "channel"):
            values = values * ~like(is_cut)
        return torch.where(like(is_earlier), getattr(earlier, name), values)

    return _in_slots(later, chosen)


def in_blocks(receive: Callable[[range], Detection], slots: int, length: int) -> Detection:
    """The result for so many slots, from a function that gives it for a range of them."""
    size, margins = BLOCK * length, (BEFORE + AFTER) * length
    if slots <= size:
        return receive(range(slots))
    parts: list[Detection] = []
    shared = None  # the last block's slots that the next one has too
    for start in range(0, slots - margins, size - margins):
        count = min(size, slots - start)
        block = receive(range(start, start + count))
        if shared is not None:
            parts.append(_handed_over(shared, _cut(block, 0, margins), BEFORE * length, length))
        stop = count if start + count == slots else count - margins
        parts.append(_cut(block, 0 if shared is None else margins, stop))
        shared = _cut(block, stop, count)
    whole = joined_in_time(parts)
    assert whole._doubts is not None
    return replace(whole, expected_errors=whole._doubts.sum(dim=(1, 2)))
