"""A channel decoder between the layers. It gets their LLRs, and what it adds is the next layer's prior."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from unrolled.common.checks import InputError
from unrolled.common.tensors import as_dense_tensor
from unrolled.detector.base import Slab
from unrolled.detector.inputs import MAX_PRIOR_LLR, Inputs
from unrolled.detector.readout.detection import Detection
from unrolled.detector.state import Decision, Posterior
from unrolled.link.simulation.pieces import name_of
from unrolled.link.transmit.codecs import MAX_LLR
from unrolled.link.transmit.constellation import Constellation
from unrolled.link.transmit.packet import Decoded, Packet, decode_result, is_detected, without_phantoms

LATEST_START = 3  # layers
HOPELESS = 0.5  # of the payload: LLRs that hold fewer bits than this are not worth decoding
CANDIDATE = 0.01  # the P(active) below which a user's packet is not worth decoding
NEEDS_LLRS = "a decoder needs LLRs, so a slab that knows a constellation of 2, 4, 8 or more points"

Decoder = Callable[[Tensor], Tensor]


def layers_without_feedback(layers: int) -> int:
    """The first layers' LLRs are too poor to decode."""
    return max(1, min(LATEST_START, layers // 3))


def _information(llr: Tensor) -> Tensor:
    """The bits that these LLRs claim to hold, [..., length] to [...]."""
    entropy = functional.softplus(llr) - llr * llr.sigmoid()
    return (1 - entropy / math.log(2)).sum(-1)


class Feedback:
    """The decoder's side of one pass through the layers. It remembers whom a CRC has confirmed."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.decoder = inputs, inputs.side.decoder
        (frames, _, users, _), (order, pilots) = inputs.sizes, inputs.slot_order
        self.slots = sorted(order[pilots:])  # those with data
        self.places = [order.index(slot) for slot in self.slots]  # where the layers have them
        self.given = inputs.side.prior_llr
        if self.given is not None:
            self.given = self.given[:, :, list(order)].transpose(0, -1)
        self.attempts = 0
        self.is_confirmed = torch.zeros(frames, users, dtype=torch.bool, device=inputs.y.device)
        self.confirmed_llr = self.confirmed_bits = inputs.y.real.new_zeros(())

    def _rows(self, llr: Tensor) -> Tensor:
        """Rearrange LLRs from the layers' [log₂Q, K, J, F] to the decoder's [F, K, bits]."""
        return llr[:, :, self.places].transpose(0, -1).flatten(2).clamp(-MAX_LLR, MAX_LLR)

    def _from_a_function(self, llr: Tensor) -> Tensor:
        given, who = self.inputs.unfold(llr), f"the decoder {name_of(self.decoder)}"
        extrinsic = as_dense_tensor(f"what {who} returns", self.decoder(given.clone()))
        if extrinsic.shape != given.shape:
            raise InputError(
                f"{who} returned the shape {list(extrinsic.shape)}, not {list(given.shape)}: "
                "it must give an extrinsic LLR for each code bit"
            )
        if not extrinsic.is_floating_point() or extrinsic.isnan().any():
            raise InputError(f"{who} returned NaN, or LLRs that are not real floating-point numbers")
        return self.inputs.fold(extrinsic.to(llr), llr.shape[1:])

    def _from_a_packet(self, llr: Tensor, is_candidate: Tensor) -> Tensor:
        extrinsic, bits, is_new = self.decoder.attempt(llr * (is_candidate & ~self.is_confirmed)[..., None])
        self.confirmed_llr = extrinsic.where(is_new[..., None], self.confirmed_llr)
        self.confirmed_bits = bits.where(is_new[..., None], self.confirmed_bits.to(bits))
        self.is_confirmed = self.is_confirmed | is_new
        return extrinsic

    def feed_back(self, slab: Slab, posterior: Posterior, decision: Decision) -> Posterior:
        """The posterior that the next layer starts from. `decision` is the slab's reading of it."""
        if decision.llr is None:
            raise InputError(NEEDS_LLRS)
        given = torch.zeros_like(decision.llr) if self.given is None else self.given
        llr, self.attempts = self._rows(decision.llr + given), self.attempts + 1
        if isinstance(self.decoder, Packet):
            is_candidate = decision.activity.mean(1).T > CANDIDATE
            extrinsic = self._from_a_packet(
                llr, is_candidate & (_information(llr) > HOPELESS * self.decoder.bits)
            )
            if (guess := slab.alternative_llrs(posterior, self.attempts)) is not None:
                other = self._rows(guess + given)
                self._from_a_packet(other, is_candidate & (_information(other) > self.decoder.bits))
            extrinsic = self.confirmed_llr.where(self.is_confirmed[..., None], extrinsic)
        else:
            extrinsic = self._from_a_function(llr)
        by_slot = extrinsic.unflatten(2, (len(self.places), -1)).transpose(0, -1)
        total = given.index_add(2, torch.tensor(self.places, device=given.device), by_slot)
        return slab.with_llrs(posterior, total.clamp(-MAX_PRIOR_LLR, MAX_PRIOR_LLR))

    def with_packets(self, detection: Detection, constellation: Constellation) -> Detection:
        """A `Detection` with frames first, after a last and longer run of a `Packet`'s decoder."""
        if not isinstance(self.decoder, Packet):
            return detection
        if detection.llr is None:
            raise InputError(NEEDS_LLRS)
        given = self.inputs.side.prior_llr
        llr = detection.llr if given is None else detection.llr + given
        rest = replace(detection, llr=llr * ~self.is_confirmed[..., None, None])
        bits, passed = decode_result(self.decoder, rest, self.slots, constellation)
        stands = self.is_confirmed & is_detected(detection.symbols[..., self.slots])
        bits, passed = self.confirmed_bits.to(bits).where(stands[..., None], bits), passed | stands

        bits, passed = without_phantoms(self.decoder, Decoded(bits, passed), detection)
        words = self.decoder.encode(bits, len(self.slots) * constellation.bits, passed)
        symbols = detection.symbols.clone()
        fixed = symbols[passed]
        fixed[:, self.slots] = constellation.alphabet(symbols.dtype, symbols.device)[
            constellation.indices_of_bits(words)
        ]
        symbols[passed] = fixed
        return replace(detection, symbols=symbols, bits=bits, crc_passed=passed)
