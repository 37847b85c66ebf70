"""What a link draws: a detector's arguments, and then the truth."""

from collections import namedtuple
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.link.payloads import DATA, PILOTS
from unrolled.link.side_information import POWERS


class Frames(NamedTuple):
    """F frames. A detector is given the first three entries; the rest is the truth."""

    y: Tensor  # [F, N, J]
    h: Tensor  # [F, N, K] as the receiver knows it, or [1, N, K] if all frames share it
    noise_var: Tensor  # [F]
    symbols: Tensor  # [F, K, J], 0 for silence
    indices: Tensor  # [F, K, J] of the symbols in the alphabet, 0 for silence
    true_h: Tensor  # like h
    p_active: Tensor  # [F]

    @property
    def sent(self) -> Tensor:
        """What the layers estimate, [F, 1, K, J]."""
        return self.symbols[:, None]

    @property
    def side_information(self) -> dict[str, Tensor]:
        """Keyword arguments for a detector that takes them."""
        return {}


class FadingFrames(NamedTuple):
    """F frames. A receiver is given the first three entries, and may be given the fourth."""

    y: Tensor  # [F, M, N, J]
    codes: Tensor  # [F, N, K], or [1, N, K] if all frames share them. By slot, [F or 1, J, N, K]
    noise_var: Tensor  # [F]
    gains: Tensor  # [F, K]: each user's mean power β
    symbols: Tensor  # [F, K, J]: 0 for silence, and 1 for a pilot
    indices: Tensor  # [F, K, J] in the alphabet, 0 for silence. For a pilot, any other
    fading: Tensor  # of silent users too: [F, M, K, J] for pilots, [F, M, K] for data
    p_active: Tensor  # [F]

    @property
    def side_information(self) -> dict[str, Tensor]:
        return {} if self.gains is None else {"gains": self.gains}

    @property
    def payload(self) -> str:
        return PILOTS if self.fading.ndim == 4 else DATA

    @property
    def active(self) -> Tensor:
        """Who sends in any slot, [F, K]."""
        return (self.symbols != 0).any(-1)

    @property
    def channel(self) -> Tensor:
        """What a receiver's `channel` estimates: the fading, but 0 for silence."""
        return self.fading * (self.symbols if self.payload == PILOTS else self.active)[:, None]

    @property
    def whole_fading(self) -> Tensor:
        """On every chip and in every slot, of silent users too: [F, M, N or 1, K, J or 1]."""
        response: Tensor | None = getattr(self, "response", None)
        return as_response(self.fading) if response is None else response

    @property
    def sent(self) -> Tensor:
        """X, [F, M, K, J]."""
        return (self.fading if self.payload == PILOTS else self.fading[..., None]) * self.symbols[:, None]


def as_response(fading: Tensor) -> Tensor:
    """From [F, M, K], [F, M, K, J] or [F, M, N, K, J] to [F, M, N or 1, K, J or 1]."""
    fading = fading[..., None] if fading.ndim == 3 else fading
    return fading[:, :, None] if fading.ndim == 4 else fading


def _with_more(frames: Any, *names: str) -> Any:
    return namedtuple("Extended", [*frames._fields, *names])


MORE_POWERS = [name for name in POWERS if name not in FadingFrames._fields]
_Detailed: Any = _with_more(FadingFrames, "response", *MORE_POWERS)


class DetailedFrames(_Detailed, FadingFrames):  # with `_Detailed` first, its fields count
    """`FadingFrames` whose `fading` or `gains` are only means. Two more entries hold the whole, or None.

    Attributes:
        response: [F, M, N or 1, K, J or 1]: the fading on every chip and in every slot.
        antenna_gains: [F, M, K]: each user's mean power at each antenna.
    """

    response: Tensor | None
    antenna_gains: Tensor | None


def with_details(means: FadingFrames, response: Tensor, **powers: Tensor | None) -> FadingFrames:
    """`DetailedFrames`, if these say more than the means do."""
    detailed: Any = DetailedFrames
    details = response if response.numel() > means.fading.numel() else None, *map(powers.get, MORE_POWERS)
    return means if all(values is None for values in details) else detailed(*means, *details)


_Coded: Any = _with_more(Frames, "bits")
_CodedFading: Any = _with_more(DetailedFrames, "bits")


class CodedFrames(_Coded, Frames):
    """`Frames` that carry packets. A last entry, `bits` [F, K, bits], has the payloads, or 0 for silence."""


class CodedFadingFrames(_CodedFading, DetailedFrames):
    """Likewise, for unknown channels."""


def with_bits(frames: Any, bits: Tensor) -> Any:
    coded: Any = CodedFrames if isinstance(frames, Frames) else CodedFadingFrames
    return coded(**dict.fromkeys(coded._fields) | frames._asdict() | {"bits": bits})


def joined(batches: Sequence[Any]) -> Any:
    """Their frames as one batch. A matrix that all frames share stays shared."""

    def entry(values: Sequence[Tensor | None]) -> Tensor | None:
        if (first := values[0]) is None or len(values) == 1:
            return first
        if len(first) < len(batches[0].y) and all(
            own is not None and torch.equal(own, first) for own in values
        ):
            return first
        pairs = zip(values, batches, strict=True)
        return torch.cat([own.expand(len(batch.y), *own.shape[1:]) for own, batch in pairs])  # type: ignore[union-attr]

    return batches[0]._make(map(entry, zip(*batches, strict=True)))


def picked(frames: Any, which: slice | Tensor) -> Any:
    """Some of a batch's frames: a range of them, or their numbers. A shared matrix stays shared."""
    return frames._make(values if values is None or len(values) == 1 else values[which] for values in frames)


def halves(frames: Any) -> list[Any]:
    """The first and the second half of a batch's frames."""
    middle = len(frames.y) // 2
    return [picked(frames, slice(middle)), picked(frames, slice(middle, None))]
