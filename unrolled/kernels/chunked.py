"""Receivers have no kernels. Their fast path is the modules, in chunks of bounded memory."""

from typing import Any

import torch

from unrolled.common.memory import require_memory
from unrolled.detector.readout.detection import Detection
from unrolled.detector.stack import UnrolledDetector

CHUNK_VALUES = 2**25  # real numbers that PyTorch may hold at once


def receive_in_chunks(receiver: UnrolledDetector, *arguments: Any, **told: Any) -> Detection:
    """As `UnrolledReceiver.forward`."""
    inputs = receiver.inputs(*arguments, **told)
    frames, chips, users, slots = inputs.sizes
    per_frame = receiver.working_values(1, chips, users, slots, 1, False, inputs.antennas)
    output: dict[str, torch.Tensor] = {}
    for chosen in torch.arange(frames).split(max(1, CHUNK_VALUES // per_frame)):
        tensors = inputs.call(receiver, chosen).tensors()
        if not output:
            needed = frames * sum(values[0].nbytes for values in tensors.values())
            require_memory(needed, f"The result for {frames} frames with K={users}, J={slots}")
            output = {name: values.new_empty(frames, *values.shape[1:]) for name, values in tensors.items()}
        for name, values in tensors.items():
            output[name][chosen] = values
    return Detection(**output).map(inputs.unfold)
