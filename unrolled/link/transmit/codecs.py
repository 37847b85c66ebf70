"""5G's channel coding: Sionna's encoders and decoders behind one interface, interleaving and scrambling.

The encoders and decoders work on rows of float32, on the CPU.
"""

from functools import lru_cache
from threading import get_ident
from typing import Any

import torch
from torch import Tensor

from unrolled.link.sionna_import import sionna

CRC_NAMES = {6: "CRC6", 11: "CRC11", 16: "CRC16", 24: "CRC24A"}
MAX_LLR = 10.0  # Sionna's LDPC decoder clips at 20, and must have room to add to what it is given
LIST_SIZE = 8
TRIAL_PACKETS, TRIAL_ITERATIONS = 16, 20
WHERE: dict[str, Any] = {"precision": "single", "device": "cpu"}

MAX_RNTI, MAX_ID = 2**16 - 1, 1023


class Ldpc:
    def __init__(self, bits: int, crc: int, length: int) -> None:
        checks, ldpc = sionna("fec.crc"), sionna("fec.ldpc")
        self.bits, self.crc = bits, checks.CRCEncoder(CRC_NAMES[crc], k=bits, **WHERE)
        self.encoder = ldpc.LDPC5GEncoder(bits + crc, length, **WHERE)
        self.to_code_bits = ldpc.LDPC5GDecoder(
            self.encoder, hard_out=False, return_infobits=False, return_state=True, **WHERE
        )
        self.to_message = ldpc.LDPC5GDecoder(self.encoder, **WHERE)

    @staticmethod
    def crc_bits(bits: int, asked: int | None) -> int:
        return asked or 16

    def encode(self, bits: Tensor) -> Tensor:
        return self.encoder(self.crc(bits))

    def decode(self, llr: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
        """The extrinsic LLRs, the payload, and whether its CRC passed."""
        # The code bits lack the punctured start of the message, so the last iteration goes on to that.
        posterior, messages = self.to_code_bits(llr, num_iter=iterations - 1)
        message = self.to_message(llr, num_iter=1, msg_v2c=messages)
        payload = message[:, : self.bits]
        return posterior - llr, payload.to(torch.uint8), (self.crc(payload) == message).all(1)


class Polar:
    """A list decoder has no soft output, so only a passed CRC feeds anything back."""

    def __init__(self, bits: int, crc: int, length: int) -> None:
        polar = sionna("fec.polar")
        self.encode = polar.Polar5GEncoder(bits, length, **WHERE)
        self.decoder = polar.Polar5GDecoder(self.encode, "SCL", LIST_SIZE, return_crc_status=True, **WHERE)

    @staticmethod
    def crc_bits(bits: int, asked: int | None) -> int:
        return 6 if bits < 20 else 11

    def decode(self, llr: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
        payload, passed = self.decoder(llr)
        return torch.zeros_like(llr), payload.to(torch.uint8), passed.bool().view(-1)


Codec = Ldpc | Polar
CODECS: dict[str, type[Codec]] = {"ldpc": Ldpc, "polar": Polar}


@lru_cache(maxsize=32)
def _codec(code: str, bits: int, crc: int, length: int, thread: int) -> Codec:
    return CODECS[code](bits, crc, length)


@lru_cache(maxsize=256)
def decodes_without_noise(code: str, bits: int, crc: int, length: int) -> bool:
    """Whether a noiseless word decodes.

    At the highest rates, 5G's puncturing can leave belief propagation nothing to start from.
    """
    codec = codec_of(code, bits, crc, length)
    sent = torch.randint(2, (TRIAL_PACKETS, bits), generator=torch.Generator().manual_seed(0)).float()
    _, found, passed = codec.decode(MAX_LLR * (2 * codec.encode(sent) - 1), TRIAL_ITERATIONS)
    return bool(passed.all() and (found == sent).all())


def codec_of(code: str, bits: int, crc: int, length: int) -> Codec:
    """Each thread has its own, since a list decoder keeps its paths in itself."""
    return _codec(code, bits, crc, length, get_ident())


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
