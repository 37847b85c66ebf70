"""What 5G does between a codeword and its symbols: bit interleaving, and then each user's scrambling."""

from functools import lru_cache

import torch
from torch import Tensor

from unrolled.link.sionna_import import sionna

MAX_RNTI, MAX_ID = 2**16 - 1, 1023


def interleaved(words: Tensor, bits_per_symbol: int | None) -> Tensor:
    """TS 38.212, 5.4.2.2: written into so many rows, and read by column. [..., length] to the same."""
    return words.unflatten(-1, (bits_per_symbol, -1)).mT.flatten(-2) if bits_per_symbol else words


def deinterleaved(words: Tensor, bits_per_symbol: int | None) -> Tensor:
    return interleaved(words, bits_per_symbol and words.shape[-1] // bits_per_symbol)


@lru_cache(maxsize=16)
def scrambling_bits(rntis: tuple[int, ...], n_id: int, length: int) -> Tensor:
    """TS 38.211, 6.3.1.1: what the uplink adds to each user's code bits, [K, length]."""
    generate = sionna("nr.utils").generate_prng_seq
    return torch.stack(
        [torch.as_tensor(generate(length, rnti * 2**15 + n_id)).cpu() for rnti in rntis]
    ).bool()
