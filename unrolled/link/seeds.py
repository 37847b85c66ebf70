"""Seeds for training, validation and tests that cannot overlap."""

import numpy as np
import torch

from unrolled.common.checks import require_choice, require_count

STREAMS = ("train", "validation", "test")
STREAM_SIZE = 2**30  # torch's CPU generator reads 32 bits of a seed; the top two name the stream


def batch_generator(seed: int, stream: str, index: int) -> torch.Generator:
    """The generator of batch number `index`. It depends on nothing drawn before it."""
    require_count("seed", seed, least=0)
    require_choice("stream", stream, STREAMS)
    start = int(np.random.SeedSequence(seed).generate_state(1)[0])
    return torch.Generator().manual_seed(STREAMS.index(stream) * STREAM_SIZE + (start + index) % STREAM_SIZE)


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> torch.Tensor:
    """Uniform numbers, always in float32, since another dtype would draw other numbers from the same seed."""
    return torch.rand(shape, generator=generator, dtype=torch.float32)
