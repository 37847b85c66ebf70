"""How much memory a stack's call takes."""

from typing import Any

import torch

from unrolled.common.memory import require_memory
from unrolled.detector.base import Job, Part
from unrolled.detector.inputs import Inputs

USE_CHUNKS = "unrolled.accelerate(detector) works through the frames in chunks"
KEEPS_THE_GRAPH = (
    "Most of that is the graph for gradients: unless you are training, call the detector under "
    "torch.no_grad(), or use unrolled.accelerate(detector)"
)


def working_values(stack: Any, job: Job) -> int:
    frames, chips, users, slots, channels, _, learning, antennas = job
    values = frames * slots * ((40 + 20 * antennas) * users + 12 * (antennas or 1) * chips)
    values += sum(part.working_values(job) for part in stack.layers[0].modules() if isinstance(part, Part))
    values *= len(stack.layers) if learning else 1
    values += stack.last.working_values(job) if stack.last else 0
    values += 4 * frames * chips * users if antennas else 0  # the test of whiteness
    return int(values + 6 * channels * chips * stack.parts * users)


def require_fits(stack: Any, inputs: Inputs) -> None:
    """Into the CPU's memory. Other devices have errors of their own."""
    if inputs.y.device.type == "cpu" and not torch.compiler.is_compiling():
        learning = torch.is_grad_enabled() and any(
            p.requires_grad for p in (*stack.parameters(), inputs.y, inputs.h)
        )
        needed = stack.working_values(*inputs.sizes, len(inputs.h), learning, inputs.antennas)
        job = "Detecting {} frames with N={}, K={}, J={}".format(*inputs.sizes)
        require_memory(needed * inputs.y.element_size() / 2, job, KEEPS_THE_GRAPH if learning else USE_CHUNKS)
