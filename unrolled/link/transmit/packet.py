"""Packets: bits, a CRC and a 5G channel code. The codecs are Sionna's, so they need the `sionna` extra."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.common.checks import InputError, build, require_choice, require_count
from unrolled.common.precision import as_dense_tensor, without_autocast
from unrolled.link.sionna_import import require_sionna
from unrolled.link.transmit.codecs import CODECS, CRC_NAMES, MAX_LLR, Codec, codec_of, decodes_without_noise
from unrolled.link.transmit.constellation import Constellation

HARD_LLR = 3.0  # for a bare decision: right 19 times in 20
CERTAIN = 30.0  # the LLR of a bit that a CRC has confirmed
LOOP_ITERATIONS = 6  # of belief propagation, between two layers
ROWS_AT_ONCE = 512


class Decoded(NamedTuple):
    """What a decoder makes of each user's LLRs.

    Attributes:
        bits: [..., K, bits] its best guess of the payload, as 0 and 1. All 0 for a user who was not detected.
        crc_passed: [..., K]. Only where it is true is a packet delivered.
    """

    bits: Tensor
    crc_passed: Tensor


class Attempt(NamedTuple):
    """One run of the decoder between two layers."""

    extrinsic: Tensor  # [..., length]
    bits: Tensor  # [..., bits]
    is_confirmed: Tensor  # [...]


@dataclass(frozen=True)
class Packet:
    """What an active user sends in a frame: `bits`, then their CRC, encoded to fill the data slots.

    The code bits go to the data slots in order, with no interleaver and no scrambling. Give it to a scenario
    as `packet`, and to a detector as `decoder`. LLRs are ln P(1)/P(0).

    Attributes:
        bits: Of the payload.
        code: "ldpc" or "polar": Sionna's codes from 3GPP TS 38.212. The polar code is the uplink's, decoded
            with a list. For 12 to 19 bits, Sionna leaves out the standard's three parity checks.
        crc: For LDPC: 6, 11, 16 or 24 bits, by default 16. The polar code has its own 11, or 6 below 20 bits.
        iterations: Of the LDPC decoder, for the final verdict.
    """

    bits: int = 40
    code: str = "ldpc"
    crc: int | None = None
    iterations: int = 20

    def __post_init__(self) -> None:
        require_count("the packet's bits", self.bits)
        require_choice("the packet's code", self.code, CODECS)
        require_count("the packet's iterations", self.iterations)
        if self.crc is not None and self.crc not in list(CRC_NAMES):
            raise InputError(f"the packet's crc must be one of {list(CRC_NAMES)} bits, got {self.crc!r}")
        if self.crc not in (None, self.crc_bits):
            raise InputError(
                f"with {self.bits} bits the polar code brings a CRC of {self.crc_bits}: leave crc out"
            )
        if self.code == "polar" and self.iterations != Packet.iterations:
            raise InputError("iterations are the LDPC decoder's, and the polar code has none: leave them out")
        require_sionna("a packet")

    @property
    def crc_bits(self) -> int:
        """The length of its CRC."""
        return CODECS[self.code].crc_bits(self.bits, self.crc)

    def _codec(self, length: int) -> Codec:
        sizes = (
            f"a packet of {self.bits} bits and a CRC of {self.crc_bits} has {self.bits + self.crc_bits} bits"
        )
        if self.bits + self.crc_bits >= length:
            raise InputError(f"{sizes}, and does not fit a frame whose data slots hold {length}")
        try:
            codec = codec_of(self.code, self.bits, self.crc_bits, length)
        except ValueError as error:
            raise InputError(
                f"{sizes}, and does not fit a frame whose data slots hold {length}. Sionna says: {error}"
            ) from None
        with without_autocast(torch.device("cpu")):
            if self.code == "ldpc" and not decodes_without_noise(self.code, self.bits, self.crc_bits, length):
                raise InputError(
                    f"{sizes}. In a frame whose data slots hold {length}, the LDPC decoder fails even "
                    "without noise, since 5G omits a codeword's first bits. Take more slots, or fewer bits"
                )
        return codec

    def require_fits(self, slots: int, bits_per_symbol: int) -> None:
        """Refuse a frame with so many data slots, if the code cannot fill it."""
        if not bits_per_symbol:
            raise InputError(
                "packets need a constellation of 2, 4, 8 or more points, so that each carries bits"
            )
        self._codec(slots * bits_per_symbol)

    def encode(self, bits: Any, length: int) -> Tensor:
        """From the payload [..., bits] to `length` code bits, [..., length]."""
        bits = as_dense_tensor("bits", bits)
        if bits.shape[-1:] != (self.bits,) or not ((bits == 0) | (bits == 1)).all():
            raise InputError(
                f"bits must be 0 or 1, with {self.bits} on the last axis; got {list(bits.shape)}"
            )
        codec, rows = self._codec(length), bits.reshape(-1, self.bits).to("cpu", torch.float32)
        with without_autocast(rows.device):
            words = codec.encode(rows) if len(rows) else rows.new_empty(0, length)
        return words.to(bits.device, torch.uint8).view(*bits.shape[:-1], length)

    def _run(self, llr: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
        """The extrinsic LLRs, the bits and the verdict. A row of zeros is not decoded, and fails."""
        codec, rows = (
            self._codec(llr.shape[-1]),
            llr.detach().reshape(-1, llr.shape[-1]).to("cpu", torch.float32),
        )
        extrinsic, bits = torch.zeros_like(rows), torch.zeros(len(rows), self.bits, dtype=torch.uint8)
        passed, detected = torch.zeros(len(rows), dtype=torch.bool), rows.any(1).nonzero()[:, 0]
        with without_autocast(rows.device):
            for some in detected.split(ROWS_AT_ONCE) if len(detected) else ():
                extrinsic[some], bits[some], passed[some] = codec.decode(rows[some], iterations)
        shape, device = llr.shape[:-1], llr.device
        return (
            extrinsic.to(llr).view_as(llr),
            bits.to(device).view(*shape, self.bits),
            passed.to(device).view(shape),
        )

    def decode(self, llr: Any) -> Decoded:
        """From the code bits' LLRs [..., K, length]. Give zeros for a user who was not detected."""
        return Decoded(*self._run(_checked(llr), self.iterations)[1:])

    def attempt(self, llr: Tensor) -> Attempt:
        """A short run on [..., length].

        A loop tries the CRC again after every layer, and each try may pass by chance. So a packet counts as
        confirmed only if the LLRs also favour its codeword over all others together, were those random.
        """
        llr = llr.clamp(-MAX_LLR, MAX_LLR)
        extrinsic, bits, passed = self._run(llr, LOOP_ITERATIONS)
        signs = 2 * self.encode(bits[passed], llr.shape[-1]).to(llr) - 1
        support = (functional.logsigmoid(signs * llr[passed]) + math.log(2)).sum(-1)
        is_sure, is_confirmed = support > self.bits * math.log(2), torch.zeros_like(passed)
        is_confirmed[passed] = is_sure
        extrinsic[is_confirmed] = CERTAIN * signs[is_sure]
        return Attempt(extrinsic, bits, is_confirmed)

    def __call__(self, llr: Any) -> Tensor:
        """The extrinsic LLRs, [..., K, length] to the same: ±30 where a CRC confirms the packet."""
        return self.attempt(_checked(llr)).extrinsic


def as_packet(given: Any) -> Packet:
    """From a `Packet`, or its settings as a config gives them."""
    packet = build("packet", Packet, given) if isinstance(given, Mapping) else given
    if not isinstance(packet, Packet):
        raise InputError(f"packet must be an unrolled.Packet or its settings, got {given!r:.60}")
    return packet


def _checked(llr: Any) -> Tensor:
    llr = as_dense_tensor("llr", llr)
    if not llr.is_floating_point() or not llr.ndim or llr.isnan().any():
        raise InputError("llr must be real floating-point numbers [..., length], and not NaN")
    return llr


def is_detected(symbols: Tensor) -> Tensor:
    """Whether a user is called active in most data slots: [..., K, data slots] to [..., K]."""
    return 2 * (symbols != 0).sum(-1) > symbols.shape[-1]


def decode_result(packet: Packet, output: Any, slots: list[int], constellation: Constellation) -> Decoded:
    """Of the users who are detected in these data slots."""
    if getattr(output, "crc_passed", None) is not None:
        return Decoded(torch.as_tensor(output.bits), torch.as_tensor(output.crc_passed))
    symbols = torch.as_tensor(output.symbols)[..., slots]
    if getattr(output, "llr", None) is None:
        indices = constellation.nearest(symbols.to(torch.complex64))
        llr = HARD_LLR * (2 * constellation.bits_of_indices(indices) - 1) * (indices > 0)[..., None]
    else:
        llr = torch.as_tensor(output.llr)[..., slots, :]
    return packet.decode(llr.flatten(-2).where(is_detected(symbols)[..., None], 0))
