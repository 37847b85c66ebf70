"""What a link draws: a detector's arguments, and then the truth."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from unrolled.link.side_information import DATA, PILOTS


def _entry(name: str, place: int) -> property:
    def read(frames: tuple[Any, ...]) -> Any:
        if place >= len(frames):
            raise AttributeError(f"these frames have no {name}")
        return frames[place]

    return property(read)


class _Entries(tuple[Any, ...]):
    """A named tuple that ends early if its last entries are None, so that plain frames unpack into few."""

    _fields: tuple[str, ...]  # of the class, all; of an instance, those that it has
    _lengths: ClassVar[tuple[int, ...]]  # at which it may end

    def __init_subclass__(cls) -> None:
        cls._fields = (*getattr(cls, "_fields", ()), *inspect.get_annotations(cls))
        for place, name in enumerate(cls._fields):
            setattr(cls, name, _entry(name, place))

    def __new__(cls, *entries: Any, **named: Any) -> Self:
        given = dict(zip(cls._fields, entries, strict=False)) | named
        needed = set(cls._fields[: cls._lengths[0]])
        if len(given) < len(entries) + len(named) or not needed <= given.keys() <= set(cls._fields):
            raise TypeError(f"{cls.__name__} takes the entries {', '.join(cls._fields)}, each once")
        values = [given.get(name) for name in cls._fields]
        length = next(end for end in cls._lengths if all(value is None for value in values[end:]))
        frames = super().__new__(cls, values[:length])
        frames._fields = cls._fields[:length]
        return frames

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self)

    def __repr__(self) -> str:
        entries = ", ".join(f"{name}={value!r}" for name, value in self._asdict().items())
        return f"{type(self).__name__}({entries})"

    @classmethod
    def _make(cls, entries: Iterable[Any]) -> Self:
        return cls(*entries)

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**(self._asdict() | changes))


class Frames(_Entries):
    """F frames over a known channel. A detector is given the first three entries; the rest is the truth."""

    _lengths = (7, 8)

    y: Tensor  # [F, N, J]
    h: Tensor  # [F, N, K] as the receiver knows it, or [1, N, K] if all frames share it
    noise_var: Tensor  # [F]
    symbols: Tensor  # [F, K, J], 0 for silence
    indices: Tensor  # [F, K, J] of the symbols in the alphabet, 0 for silence
    true_h: Tensor  # like h
    p_active: Tensor  # [F]
    bits: Tensor  # only with packets: the payloads, [F, K, bits], 0 for silence

    @property
    def sent(self) -> Tensor:
        """What the layers estimate, [F, 1, K, J]."""
        return self.symbols[:, None]

    @property
    def side_information(self) -> dict[str, Tensor]:
        """Keyword arguments for a detector that takes them."""
        return {}

    @property
    def noiseless(self) -> Tensor:
        return self.true_h @ self.symbols


class FadingFrames(_Entries):
    """F frames over unknown channels. A receiver is given the first three entries, and perhaps the fourth."""

    _lengths = (8, 10, 11)

    y: Tensor  # [F, M, N, J]
    codes: Tensor  # [F, N, K], or [1, N, K] if all frames share them. By slot, [F or 1, J, N, K]
    noise_var: Tensor  # [F]
    gains: Tensor  # [F, K]: each user's mean power β
    symbols: Tensor  # [F, K, J]: 0 for silence, and 1 for a pilot
    indices: Tensor  # [F, K, J] in the alphabet, 0 for silence. For a pilot, any other
    fading: Tensor  # of silent users too: [F, M, K, J] for pilots, [F, M, K] for data
    p_active: Tensor  # [F]
    # Only where `fading` or `gains` are means of something finer, or with packets. Either may be None.
    response: Tensor | None  # [F, M, N or 1, K, J or 1]: the fading on every chip and in every slot
    antenna_gains: Tensor | None  # [F, M, K]: each user's mean power at each antenna
    bits: Tensor  # only with packets: the payloads, [F, K, bits], 0 for silence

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
        """The fading on every chip and in every slot, of silent users too: [F, M, N or 1, K, J or 1]."""
        response: Tensor | None = getattr(self, "response", None)
        return as_response(self.fading) if response is None else response

    @property
    def noiseless(self) -> Tensor:
        return received(self.codes, self.whole_fading * self.symbols[:, None, None])

    @property
    def sent(self) -> Tensor:
        """X, [F, M, K, J]."""
        return (self.fading if self.payload == PILOTS else self.fading[..., None]) * self.symbols[:, None]


def as_response(fading: Tensor) -> Tensor:
    """Reshape fading from [F, M, K], [F, M, K, J] or [F, M, N, K, J] to [F, M, N or 1, K, J or 1]."""
    fading = fading[..., None] if fading.ndim == 3 else fading
    return fading[:, :, None] if fading.ndim == 4 else fading


def by_chip_and_slot(codes: Tensor) -> Tensor:
    """Reshape codes to [F or 1, 1, N, K, J or 1], so that they multiply a `response`."""
    return (codes[..., None] if codes.ndim == 3 else codes.movedim(1, -1))[:, None]


def received(codes: Tensor, faded: Tensor) -> Tensor:
    """The noiseless y [F, M, N, J], from the symbols times their fading, [F, M, N or 1, K, J]."""
    if faded.shape[2] == 1 and codes.ndim == 3:
        return spread(codes, faded[:, :, 0])
    return (by_chip_and_slot(codes) * faded).sum(3)


def spread(codes: Tensor, sent: Tensor) -> Tensor:
    """SX without a copy of S for each antenna: [F or 1, N, K] and [F, M, K, J] to [F, M, N, J]."""
    return torch.einsum("fnk,fmkj->fmnj", codes, sent).contiguous()


def with_details(means: FadingFrames, response: Tensor, **powers: Tensor | None) -> FadingFrames:
    """The frames with their whole `response` and `antenna_gains`, where these say more than the means."""
    return means._replace(response=response if response.numel() > means.fading.numel() else None, **powers)


def joined(batches: Sequence[Any]) -> Any:
    """Join batches of frames into one. A matrix that all frames share stays shared."""

    def entry(values: Sequence[Tensor | None]) -> Tensor | None:
        if (first := values[0]) is None or len(values) == 1:
            return first
        tensors = [tensor for tensor in values if tensor is not None]
        if len(first) < len(batches[0].y) and all(torch.equal(tensor, first) for tensor in tensors):
            return first
        pairs = zip(tensors, batches, strict=True)
        return torch.cat([tensor.expand(len(batch.y), *tensor.shape[1:]) for tensor, batch in pairs])

    return batches[0]._make(map(entry, zip(*batches, strict=True)))


def picked(frames: Any, which: slice | Tensor) -> Any:
    """Some of a batch's frames: a range of them, or their numbers. A shared matrix stays shared."""
    return frames._make(values if values is None or len(values) == 1 else values[which] for values in frames)


def halves(frames: Any) -> list[Any]:
    """The first and the second half of a batch's frames."""
    middle = len(frames.y) // 2
    return [picked(frames, slice(middle)), picked(frames, slice(middle, None))]
