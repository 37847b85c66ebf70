"""Packets: bits, a CRC and a 5G channel code. The codecs are Sionna's, so they need the `sionna` extra."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unrolled.common.causes import Cause
from unrolled.common.checks import InputError, build, require_choice, require_count, require_number
from unrolled.common.tensors import as_dense_tensor, without_autocast
from unrolled.link.sionna_import import require_sionna
from unrolled.link.transmit.codecs import (
    CODECS,
    CRC_NAMES,
    MAX_ID,
    MAX_LLR,
    MAX_RNTI,
    Codec,
    codec_of,
    decodes_without_noise,
    deinterleaved,
    interleaved,
    scrambling_bits,
)
from unrolled.link.transmit.constellation import Constellation
from unrolled.link.transmit.starts import WholePackets

HARD_LLR = 3.0  # for a bare decision: right 19 times in 20
CERTAIN = 30.0  # the LLR of a bit that a CRC has confirmed
LOOP_ITERATIONS = 6  # of belief propagation, between two layers
MAX_BITS_FOR_CRC16 = 3824  # of a transport block, in TS 38.212
ROWS_AT_ONCE = 512
FAINT_COPY, CLEAR_LEAD = 0.1, 1.5  # times the power of the strongest other user with the same packet
RARELY = 1e-4  # how often a packet may equal another user's by chance, for a copy to count as false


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

    By default the code bits go to the data slots in order. Give it to a scenario as `packet`, and to a
    detector as `decoder`. LLRs are ln P(1)/P(0).

    Args:
        bits: Of the payload.
        code: "ldpc" or "polar": Sionna's codes from 3GPP TS 38.212. The polar code is the uplink's, decoded
            with a list. For 12 to 19 bits, Sionna leaves out the standard's three parity checks.
        crc: For LDPC: 6, 11, 16 or 24 bits, by default 16. With 5G's interleaver and scrambling it is 24
            above 3,824 bits. The polar code has its own 11, or 6 below 20 bits.
        iterations: Of the LDPC decoder, for the final verdict.
        interleave: The bits of a symbol, such as 2 for QPSK, for 5G's interleaver after the LDPC code.
        n_id: From 0 to 1023. With it or `n_rnti`, the code bits get 5G's uplink scrambling. By default 1.
        n_rnti: One for each user, or one for all. By default user k has k + 1.

    Example:
        >>> import torch
        >>> import unrolled
        >>> packet = unrolled.Packet(bits=24)
        >>> frames = unrolled.Scenario(4, 8, 40, "qpsk", "full", 1.0, snr_db=15, packet=packet).draw(1)
        >>> out = unrolled.load("ep-qpsk")(frames.y, frames.h, frames.noise_var, decoder=packet)
        >>> bool(out.crc_passed.all()), torch.equal(out.bits, frames.bits)
        (True, True)
    """

    bits: int = 40
    code: str = "ldpc"
    crc: int | None = None
    iterations: int = 20
    interleave: int | None = None
    n_id: int | None = None
    n_rnti: int | Sequence[int] | None = None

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
        self._require_5g_settings()
        require_sionna("a packet")

    def _require_5g_settings(self) -> None:
        if self.interleave is not None:
            require_count("the packet's interleave, which is the bits of a symbol,", self.interleave)
            if self.code != "ldpc":
                raise InputError("interleave is for the LDPC code. The polar code has its own: leave it out")
        if np.asarray(self.n_rnti).ndim:
            object.__setattr__(self, "n_rnti", tuple(np.asarray(self.n_rnti).tolist()))
        rntis = self.n_rnti if isinstance(self.n_rnti, tuple) else [self.n_rnti]
        for name, value, most in (("n_id", self.n_id, MAX_ID), *(("n_rnti", one, MAX_RNTI) for one in rntis)):
            if value is not None:
                require_count(f"the packet's {name}", value, least=0)
                require_number(f"the packet's {name}", value, 0, most)

    @property
    def is_scrambled(self) -> bool:
        return self.n_id is not None or self.n_rnti is not None

    def _scrambling(self, like: Tensor, length: int) -> Tensor:
        """The code bits to flip, for `like` [..., K, any]: [K, length], or [length] if all are alike."""
        if not self.is_scrambled:
            return torch.zeros(length, dtype=torch.bool, device=like.device)
        n_id, users = 1 if self.n_id is None else self.n_id, like.shape[-2] if like.ndim > 1 else 1
        if isinstance(self.n_rnti, Integral):
            return scrambling_bits((int(self.n_rnti),), n_id, length)[0].to(like.device)
        rntis: Any = tuple(range(1, users + 1)) if self.n_rnti is None else self.n_rnti
        if len(rntis) != users:
            raise InputError(f"the packet's n_rnti is for {len(rntis)} users, but there are {users}")
        return scrambling_bits(rntis, n_id, length).view(*like.shape[-2:-1], length).to(like.device)

    @property
    def crc_bits(self) -> int:
        """The length of its CRC."""
        is_large_block = self.interleave and self.is_scrambled and self.bits > MAX_BITS_FOR_CRC16
        return CODECS[self.code].crc_bits(self.bits, self.crc or (24 if is_large_block else None))

    def _codec(self, length: int) -> Codec:
        sizes = (
            f"a packet of {self.bits} bits and a CRC of {self.crc_bits} has {self.bits + self.crc_bits} bits"
        )
        if self.bits + self.crc_bits >= length:
            raise InputError(f"{sizes}, and does not fit a frame whose data slots hold {length}")
        if length % (self.interleave or 1):
            raise InputError(f"{length} code bits do not fill symbols of interleave={self.interleave} bits")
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
        if self.interleave not in (None, bits_per_symbol):
            raise InputError(f"the packet's interleave must be the {bits_per_symbol} bits of a symbol")
        self._codec(slots * bits_per_symbol)

    def encode(self, bits: Any, length: int, senders: Tensor | None = None) -> Tensor:
        """Encode the payloads [..., K, bits] into `length` code bits, [..., K, length].

        With `senders` [..., K], only those are encoded: [their number, length].
        """
        bits = as_dense_tensor("bits", bits)
        if bits.shape[-1:] != (self.bits,) or not ((bits == 0) | (bits == 1)).all():
            raise InputError(
                f"bits must be 0 or 1, with {self.bits} on the last axis; got {list(bits.shape)}"
            )
        flips = self._scrambling(bits, length).expand(*bits.shape[:-1], length)
        bits, flips = (bits, flips) if senders is None else (bits[senders], flips[senders])
        codec, rows = self._codec(length), bits.reshape(-1, self.bits).to("cpu", torch.float32)
        with without_autocast(rows.device):
            words = codec.encode(rows) if len(rows) else rows.new_empty(0, length)
        return interleaved(words, self.interleave).to(bits.device, torch.uint8).reshape(flips.shape) ^ flips

    def _run(self, llr: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
        """The extrinsic LLRs, the bits and the verdict. A row of zeros is not decoded, and fails."""
        codec, signs = self._codec(length := llr.shape[-1]), 1 - 2 * self._scrambling(llr, length).to(llr)
        rows = (
            deinterleaved(llr.detach() * signs, self.interleave).reshape(-1, length).to("cpu", torch.float32)
        )
        extrinsic, bits = torch.zeros_like(rows), torch.zeros(len(rows), self.bits, dtype=torch.uint8)
        passed, detected = torch.zeros(len(rows), dtype=torch.bool), rows.any(1).nonzero()[:, 0]
        with without_autocast(rows.device):
            for some in detected.split(ROWS_AT_ONCE) if len(detected) else ():
                extrinsic[some], bits[some], passed[some] = codec.decode(rows[some], iterations)
        shape, device = llr.shape[:-1], llr.device
        return (
            interleaved(extrinsic, self.interleave).to(llr).reshape(llr.shape) * signs,
            bits.to(device).view(*shape, self.bits),
            passed.to(device).view(shape),
        )

    def decode(self, llr: Any) -> Decoded:
        """Decode the code bits' LLRs [..., K, length]. Give zeros for a user who was not detected."""
        return Decoded(*self._run(_checked(llr), self.iterations)[1:])

    def attempt(self, llr: Tensor) -> Attempt:
        """A short run on [..., length].

        A loop tries the CRC again after every layer, and each try may pass by chance. So a packet counts as
        confirmed only if the LLRs also favour its codeword over all others together, were those random.
        """
        llr = llr.clamp(-MAX_LLR, MAX_LLR)
        extrinsic, bits, passed = self._run(llr, LOOP_ITERATIONS)
        signs = 2 * self.encode(bits, llr.shape[-1], passed).to(llr) - 1
        support = (functional.logsigmoid(signs * llr[passed]) + math.log(2)).sum(-1)
        is_sure, is_confirmed = support > self.bits * math.log(2), torch.zeros_like(passed)
        is_confirmed[passed] = is_sure
        extrinsic[is_confirmed] = CERTAIN * signs[is_sure]
        return Attempt(extrinsic, bits, is_confirmed)

    def __call__(self, llr: Any) -> Tensor:
        """The extrinsic LLRs, [..., K, length] to the same: ±30 where a CRC confirms the packet."""
        return self.attempt(_checked(llr)).extrinsic


def as_packet(given: Any) -> Packet:
    """A packet from a `Packet`, or its settings as a config gives them."""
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


def _copies(decoded: Decoded, channel: Tensor, is_sound: Tensor, has_diverged: Tensor) -> Tensor:
    """Who has another user's packet, and is too weak beside that one to be believed, [..., K].

    In a sound frame, users of like power may well send the same. Where the model does not fit, silent users
    take up much of an active one's channel, so only a user who is clearly the strongest counts.
    """
    bits, passed = (values.cpu() for values in decoded)
    powers, copies = channel.abs().square().sum(-2).cpu(), torch.zeros_like(passed)
    leads = torch.where(has_diverged, torch.inf, torch.where(is_sound, FAINT_COPY, CLEAR_LEAD)).cpu()
    for frame in map(tuple, (passed.sum(-1) > 1).nonzero().tolist()):
        users = passed[frame].nonzero()[:, 0]
        payloads, own = bits[frame][users].unique(dim=0, return_inverse=True)[1], powers[frame][users]
        is_rival = (payloads[:, None] == payloads).fill_diagonal_(False)
        strongest_rival = (is_rival * own).amax(1)
        copies[frame][users] = is_rival.any(1) & (own < leads[frame] * strongest_rival)
    return copies.to(decoded.crc_passed.device)


def without_phantoms(packet: Packet, decoded: Decoded, output: Any) -> Decoded:
    """Takes back two kinds of packet that pass the CRC though nobody sent them, by the detector's `output`.

    A payload of zeros gives one symbol over and over, which is also how a DC offset or a spur looks.
    And a silent user who takes up what the model misses of an active one has that one's packet.
    """
    if getattr(output, "cause", None) is None:
        return decoded
    (bits, passed), cause = decoded, torch.as_tensor(output.cause)
    is_sound = (cause == Cause.NONE) | (cause == Cause.COPIES)
    if not packet.is_scrambled:
        passed = passed & (bits.bool().any(-1) | is_sound[..., None])
    share_a_sequence = not packet.is_scrambled or isinstance(packet.n_rnti, Integral)
    is_rare = passed.shape[-1] * 0.5**packet.bits < RARELY
    if share_a_sequence and is_rare and getattr(output, "channel", None) is not None:
        channel = torch.as_tensor(output.channel)
        passed = passed & ~_copies(Decoded(bits, passed), channel, is_sound, cause == Cause.DIVERGED)
    return Decoded(bits, passed)


def decode_result(
    packet: Packet, output: Any, slots: list[int], constellation: Constellation, length: int | None = None
) -> Decoded:
    """Decode the packets of the users who are detected in these data slots.

    With a `length`, those are a packet's own slots, and the output's `starts` say where the packets lie.
    """
    if getattr(output, "crc_passed", None) is not None:
        return Decoded(torch.as_tensor(output.bits), torch.as_tensor(output.crc_passed))
    if length is not None:
        starts = torch.as_tensor(output.starts)
        found, given = (
            WholePackets.of(starts, length),
            {"symbols": output.symbols, "llr": getattr(output, "llr", None)},
        )
        aligned = {name: found.cut(torch.as_tensor(own)) for name, own in given.items() if own is not None}
        decoded = decode_result(packet, SimpleNamespace(**aligned), slots, constellation)
        return Decoded._make(found.at_starts(values, starts.shape[-1]) for values in decoded)
    symbols = torch.as_tensor(output.symbols)[..., slots]
    if getattr(output, "llr", None) is None:
        indices = constellation.nearest(symbols.to(torch.complex64))
        llr = HARD_LLR * (2 * constellation.bits_of_indices(indices) - 1) * (indices > 0)[..., None]
    else:
        llr = torch.as_tensor(output.llr)[..., slots, :]
    return without_phantoms(
        packet, packet.decode(llr.flatten(-2).where(is_detected(symbols)[..., None], 0)), output
    )
