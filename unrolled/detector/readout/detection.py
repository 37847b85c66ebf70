"""A detector's result, and how it is read from the last layer's state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.common.causes import Cause
from unrolled.common.checks import InputError
from unrolled.common.memory import require_memory
from unrolled.common.tensors import without_autocast
from unrolled.detector.observation import Observation, as_complex
from unrolled.detector.readout.suspicion import (
    Symptoms,
    findings,
    movement,
    residual_of,
    rough_probabilities,
    verdict,
)
from unrolled.detector.readout.whiteness import leaves_structure
from unrolled.detector.state import Decision, Posterior
from unrolled.link.transmit.constellation import Constellation


class Packets(NamedTuple):
    frame: Tensor
    user: Tensor
    start: Tensor
    symbols: Tensor
    channel: Tensor
    bits: Tensor | None = None
    crc_passed: Tensor | None = None


@dataclass(frozen=True)
class Detection:
    """What a detector returns. `...` is the batch shape, and Q the number of constellation points.

    Attributes:
        mean: [..., K, J] complex posterior mean of each symbol.
        variance: [..., K, J] posterior variance.
        activity: [..., K, J] probability that the user is active; 0 or 1 where a detector has no such model.
        symbols: [..., K, J] complex decisions, 0 for silence.
        diverged: [...] true where the result plainly does not explain y.
        noise_var: [...] the noise variance, as given or as estimated.
        probabilities: [..., K, J, Q + 1] of silence and then each point. Constellation slab only.
        llr: [..., K, J, log₂Q] log P(bit = 1)/P(bit = 0) if the user is active. Constellation slab only.
        channel: From an `UnrolledReceiver` only, whose `forward` gives the shapes. 0 for a silent user.
        gains: [..., K] likewise: each user's mean power, as given or as estimated.
        suspect: [...] true where the frame should not be trusted, diverged frames included.
        expected_errors: [...] the frame's errors by the detector's own probabilities, if it has any.
        cause: [...] why a frame is suspect: 1 it diverged, 2 what it leaves of y is not white, 3 it expects
            many errors, 4 the layers had not converged, 5 it leaves more of y than the given σ²,
            6 several users have the same data, 8 a slot has more users than it can tell apart. Else 0.
        delay: [..., K] with `estimate_offsets`: each user's timing offset plus its paths' mean delay, in s.
        frequency_offset: [..., K] likewise, in Hz. Both mean nothing for a silent user.
        bits: [..., K, bits] with a `Packet` as the decoder: its best guess of each payload, or 0 for silence.
        crc_passed: [..., K] likewise: whether that packet is delivered. Its `symbols` are then its codeword.
        starts: [..., K, J] with `packet_slots`: true where a packet starts. If packets are shorter than the
            frame, `channel` is [..., M, K, J], and `bits` and `crc_passed` have a J after the K too.

    Q is a power of two wherever there are LLRs, and point i carries the bits of i. The named constellations
    have Sionna's Gray labels, so the LLRs go straight into its decoders.

    Example:
        >>> import torch
        >>> import unrolled
        >>> frames = unrolled.Scenario(snr_db=20).draw(4)
        >>> out = unrolled.load("ep-bpsk")(frames.y, frames.h, frames.noise_var)
        >>> out.activity.shape, bool((out.symbols == frames.symbols).all())
        (torch.Size([4, 20, 6]), True)
    """

    mean: Tensor
    variance: Tensor
    activity: Tensor
    symbols: Tensor
    diverged: Tensor
    noise_var: Tensor
    probabilities: Tensor | None = None
    llr: Tensor | None = None
    channel: Tensor | None = None
    gains: Tensor | None = None
    suspect: Tensor | None = None
    expected_errors: Tensor | None = None
    cause: Tensor | None = None
    delay: Tensor | None = None
    frequency_offset: Tensor | None = None
    bits: Tensor | None = None
    crc_passed: Tensor | None = None
    starts: Tensor | None = None
    _doubts: Tensor | None = field(default=None, repr=False)  # [..., K, J]: what `expected_errors` adds up
    # What `response` is made of. Without coefficients it is `channel`, and without slot modes R is J.
    _coefficients: Tensor | None = field(default=None, repr=False)  # [..., M, L, K, R]
    _chip_modes: Tensor | None = field(default=None, repr=False)  # [..., N, L, K or 1]
    _slot_modes: Tensor | None = field(default=None, repr=False)  # [..., K or 1, J, R]

    def _all_tensors(self) -> dict[str, Tensor]:
        values = {one.name: getattr(self, one.name) for one in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def tensors(self) -> dict[str, Tensor]:
        """The fields that this detector filled, by name."""
        return {name: value for name, value in self._all_tensors().items() if not name.startswith("_")}

    def response(self) -> Tensor:
        """The whole estimated channel, [..., M, N, K, J], of which `channel` is the mean. 0 for silence.

        It is worked out anew in each call. For some frames only, take `out.map(lambda x: x[:10]).response()`.
        """
        if self._chip_modes is None or self.channel is None:
            raise InputError("only the result of an UnrolledReceiver has a response")
        batch, (users, slots) = self.diverged.shape, self.activity.shape[-2:]
        shape = torch.Size([*batch, self.channel.shape[len(batch)], self._chip_modes.shape[-3], users, slots])
        cure = "Take some frames at a time, with out.map(lambda x: x[:10])"
        require_memory(shape.numel() * self.channel.element_size(), "The response", cure)
        return self._response().expand(shape).clone(memory_format=torch.contiguous_format)

    def _response(self) -> Tensor:
        """The whole channel, with an N or J of 1 where it is flat."""
        assert self.channel is not None
        if (z := self._coefficients) is None:
            by_slot = self.channel if self.channel.ndim > self.activity.ndim else self.channel[..., None]
            return by_slot[..., None, :, :]
        with without_autocast(z.device):
            if self._slot_modes is not None:
                z = torch.einsum("...mlkr,...kjr->...mlkj", z, self._slot_modes)
            return torch.einsum("...nlk,...mlkj->...mnkj", self._chip_modes, z)

    def packets(self, length: int) -> "Packets":
        """The packets that a receiver has found whole, for its `packet_slots`.

        Returns:
            A named tuple with a row for each of P packets: `frame` (counted over all batch axes), `user` and
            `start` [P], `symbols` [P, L] and `channel` [P, M]. With a decoder, also `bits` and `crc_passed`.
        """
        if self.starts is None or self.channel is None:
            raise InputError("only the result of a call with packet_slots has packets")
        flat = self.map(lambda values: values.reshape(-1, *values.shape[self.diverged.ndim :]))._all_tensors()
        frame, user, start = flat["starts"][..., : self.starts.shape[-1] - length + 1].nonzero().T
        slots = start[:, None] + torch.arange(length, device=start.device)
        own = (frame, user, start)[
            : flat["channel"].ndim - 1
        ]  # one that fills the frame has no axis of slots
        decoded = (flat[name][own] for name in ("bits", "crc_passed") if name in flat)
        symbols = flat["symbols"][frame[:, None], user[:, None], slots]
        return Packets(frame, user, start, symbols, flat["channel"].movedim(1, -1)[own], *decoded)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Detection":
        """A copy with `function` applied to each tensor."""
        return Detection(**{name: function(value) for name, value in self._all_tensors().items()})


torch.export.register_dataclass(Detection, serialized_type_name="unrolled.Detection")


def slot_axis(name: str) -> int | None:
    """The axis of slots in a field, for a result that is not held to whole frames."""
    if name in ("diverged", "suspect", "cause", "expected_errors", "noise_var", "gains", "_chip_modes"):
        return None
    return -2 if name in ("probabilities", "llr", "bits") else -1


def joined_in_time(blocks: Sequence[Detection]) -> Detection:
    """One result from those of consecutive blocks of slots. It is suspect where any block is."""

    def joined(name: str, values: list[Tensor]) -> Tensor:
        match name:
            case "diverged" | "suspect":
                return torch.stack(values).any(0)
            case "cause":  # the first one found
                return reduce(lambda earlier, later: earlier.where(earlier > 0, later), values)
            case "expected_errors":
                return torch.stack(values).sum(0)
            case "noise_var" | "gains":
                return torch.stack(values).mean(0)
        return torch.cat(values, dim=slot_axis(name) or -1)

    each, modes = [block._all_tensors() for block in blocks], blocks[0]._chip_modes
    if "_coefficients" in each[0] and not all(
        torch.equal(own["_chip_modes"], each[0]["_chip_modes"]) for own in each
    ):
        assert modes is not None  # where the blocks' modes differ, each chip becomes a mode
        each = [own | {"_coefficients": block.response()} for own, block in zip(each, blocks, strict=True)]
        identity = torch.eye(modes.shape[-3], dtype=modes.dtype, device=modes.device)
        modes = identity[..., None].expand(*modes.shape[:-3], -1, -1, -1)
    names = each[0].keys() - {"_chip_modes"}
    return Detection(**{name: joined(name, [own[name] for own in each]) for name in names}, _chip_modes=modes)


class Readout(NamedTuple):
    """What a slab's result comes to, in the layers' layout, and what `read_out` judges it by.

    Attributes:
        fields: Of the `Detection`, in the caller's units, each with the frames last.
        probabilities: [choices, K, J, F], of the decisions that count.
        indices: [K, J, F], those decisions.
        is_calibrated: Whether the probabilities are the detector's own, and not a stand-in.
        findings: [F] by cause: what only this kind of result can show.
    """

    fields: dict[str, Tensor | None]
    probabilities: Tensor
    indices: Tensor
    is_calibrated: bool
    findings: dict[Cause, Tensor]


def choices_last(values: Tensor | None) -> Tensor | None:
    """Move the axis of choices: [choices, K, J, F] to [K, J, choices, F]."""
    return None if values is None else values.movedim(0, -2)


def of_symbols(
    observation: Observation, posterior: Posterior, decision: Decision, constellation: Constellation
) -> Readout:
    """The readout of a slab's decision on each symbol."""
    mean, variance = as_complex(posterior.mean), len(posterior.mean) * posterior.variance.mean(0)
    alphabet = constellation.alphabet(mean.dtype, mean.device)
    fields = {
        "mean": mean,
        "variance": variance,
        "activity": decision.activity,
        "symbols": alphabet[decision.indices],
        "probabilities": choices_last(decision.probabilities),
        "llr": choices_last(decision.llr),
    }
    if decision.probabilities is None:
        return Readout(fields, rough_probabilities(mean, variance, alphabet), decision.indices, False, {})
    found = {}
    if not observation.noise_is_known:  # an estimated σ² takes up any excess, and leaves only its structure
        found[Cause.STRUCTURE] = leaves_structure(observation, posterior)
    return Readout(fields, decision.probabilities, decision.indices, True, found)


def symptoms_of(
    observation: Observation, last: Posterior, noise_var: Tensor, readout: Readout, earlier: Posterior
) -> Symptoms:
    """What each frame is judged by. `earlier` is the posterior of the layer before the `last`."""
    chance_of_decision = readout.probabilities.gather(0, readout.indices[None])
    return Symptoms(
        expected_errors=(1 - chance_of_decision).clamp_min(0).sum(dim=(0, 1, 2)),
        sent=(readout.indices > 0).sum(dim=(0, 1)),
        movement=movement(last, earlier),
        error=residual_of(observation, last.mean).square().mean(dim=(0, 1)),
        power=observation.y.square().mean(dim=(0, 1)),
        noise_var=observation.noise_var if observation.noise_is_known else noise_var,
    )


def detection_of(
    observation: Observation,
    noise_var: Tensor,
    readout: Readout,
    symptoms: Symptoms,
    found: dict[Cause, Tensor],
) -> Detection:
    """The result with the frames first. `found` says whether each cause of suspicion applies."""
    found = dict(found)
    for cause, applies in readout.findings.items():
        found[cause] = applies | found.get(cause, False)
    filled = {name: values for name, values in readout.fields.items() if values is not None}
    return Detection(
        **{name: values.movedim(-1, 0).contiguous() for name, values in filled.items()},
        **verdict(found),
        noise_var=2 * noise_var * observation.scale * observation.scale,
        expected_errors=symptoms.expected_errors if readout.is_calibrated else None,
    )


def read_out(
    observation: Observation, last: Posterior, noise_var: Tensor, readout: Readout, earlier: Posterior
) -> Detection:
    """The result of the `last` posterior, with each frame judged."""
    with torch.no_grad():
        symptoms = symptoms_of(observation, last, noise_var, readout, earlier)
        found = findings(
            symptoms, observation.y.shape[0] * observation.y.shape[1], observation.noise_is_known
        )
    return detection_of(observation, noise_var, readout, symptoms, found)
