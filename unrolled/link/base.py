"""What training and studies need of any source of frames, simulated or recorded."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError
from unrolled.link.channels.recorded import ChannelSet
from unrolled.link.transmit.constellation import Constellation, ConstellationLike
from unrolled.link.transmit.packet import Decoded, Packet, decode_result
from unrolled.link.transmit.pilots import USUAL, Pilots, data_slots
from unrolled.link.transmit.starts import packet_places

POINT_TOLERANCE = 1e-2  # symbols that were saved with a few digits still count as points


class Link:
    """The base of `Scenario`, `FadingScenario` and `FrameSet`."""

    max_batch = 2048  # the frames that a study draws and detects at once
    is_recorded = False
    link_kind: Any
    users: int
    chips: int
    slots: int
    antennas: int
    modulation: ConstellationLike
    packet: Packet | None = None
    packet_slots: int | None = None  # if packets are shorter than a frame, and start in any slot
    likelihood: Any = None  # what its detectors are given as `noise`

    @property
    def constellation(self) -> Constellation:
        return Constellation.of(self.modulation)

    @property
    def rows(self) -> int:
        """Every antenna's chips."""
        return self.antennas * self.chips

    @property
    def pilots(self) -> Pilots:
        """The slots of a frame or a packet in which an active user sends a known symbol, with that symbol."""
        return {}

    @property
    def data_slots(self) -> list[int]:
        return data_slots(self.pilots, self.packet_slots or self.slots)

    def decode(self, output: Any) -> Decoded:
        """The packets in a detector's result: `bits` [F, K, bits] and `crc_passed` [F, K].

        A result that has none is decoded from its `llr`, or else from its decisions. With `packet_slots`,
        both have a J after the K, and hold each packet in the slot where it starts.
        """
        if self.packet is None:
            raise InputError("this link carries no packet")
        return decode_result(self.packet, output, self.data_slots, self.constellation, self.packet_slots)

    @property
    def common_knowledge(self) -> dict[str, Any]:
        """What a receiver may know of all frames, as keyword arguments such as `pilots`."""
        is_usual = self.pilots == USUAL or len(self.pilots) in (0, self.slots)
        known: dict[str, Any] = {} if is_usual else {"pilots": self.pilots}
        known |= {"packet_slots": self.packet_slots} if self.packet_slots else {}
        return known if self.likelihood is None else known | {"noise": self.known_noise}

    @property
    def known_noise(self) -> Any:
        """The `Likelihood` that a detector could be told. None for Gaussian noise, and for unknown noise."""
        return self.likelihood

    @property
    def bytes_per_frame(self) -> int:
        """Roughly what drawing one frame takes, temporaries included."""
        raise NotImplementedError

    @property
    def mean_noise_var(self) -> float | None:
        """σ², averaged over the frames. None if nobody knows it."""
        raise NotImplementedError

    def tested_noise_var(self, frames: int) -> float | None:
        """The same for so many test frames, since recorded ones may differ along the set."""
        return self.mean_noise_var

    def marks(self, *streams: str) -> list[int]:
        """What tells recorded frames again. Drawn ones need none, as their streams never overlap."""
        return []

    @property
    def nominal_snr_db(self) -> float | Sequence[float] | None:
        """The SNR or its range, if the link is set by one."""
        return None

    @property
    def ebn0_db(self) -> float | None:
        """A user's energy at one antenna for each bit of payload, over σ². None if it is not one number."""
        return None

    @property
    def activity_statistics(self) -> tuple[float | None, float | None]:
        """The true p_a and p_off, each if it is one known number."""
        return None, None

    @property
    def departures(self) -> dict[str, str]:
        """What a bound may not assume of this link, such as its "activity", with the reason."""
        raise NotImplementedError

    @property
    def own_matrices(self) -> ChannelSet | None:
        """The user's channels or codes, which fix K and N."""
        return None

    @property
    def learnable(self) -> dict[str, nn.Module]:
        """What `train` learns of it, by role: pieces with parameters, and beliefs unless frozen."""
        beliefs = {role: getattr(self, role, None) for role in ("channel_prior", "likelihood")}
        return {
            role: belief
            for role, belief in beliefs.items()
            if isinstance(belief, nn.Module) and any(values.requires_grad for values in belief.parameters())
        }

    @property
    def caveat(self) -> str | None:
        """What must stand under a table of its error rates."""
        return None

    def available(self, stream: str) -> float:
        """How many frames a stream has."""
        return math.inf

    def draw(self, frames: int, seed: int = 0, stream: str = "test", index: int = 0) -> Any:
        """Batch number `index` of a stream. Its first three entries are a detector's arguments."""
        raise NotImplementedError

    def take(self, frames: int, seed: int, stream: str, index: int, start: int) -> Any:
        """`draw`, for batches of unequal size: this one begins at frame number `start` of the stream."""
        return self.draw(frames, seed, stream, index)

    def activity_history(self) -> Tensor:
        """Who was active when in the training stream, for a chain to be fitted to.

        Returns:
            Booleans [F, K, J]: the training part of a log or a recording, or else 40 stretches of 200 slots.

        Example:
            >>> import unrolled
            >>> unrolled.Scenario().activity_history().shape
            torch.Size([40, 20, 200])
        """
        raise NotImplementedError

    def setting(self, path: str) -> Any:
        """The value of a setting, named as for `changed`."""
        raise InputError(f"this link has no setting {path!r}")

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other settings. "channel.k_factor" names a setting of a piece."""
        raise NotImplementedError

    def with_pieces_of(self, detector: nn.Module) -> Self:
        raise InputError("this link has no pieces")

    def whole(self) -> Self:
        """The link as a study sees it, which trains nothing and so holds nothing out."""
        return self

    def record(self, varied: str | None = None) -> dict[str, Any]:
        """The settings as plain values, for stored files, without the one that is `varied`."""
        raise NotImplementedError

    def ingredients(self) -> dict[str, Any]:
        """What decides the frames and is not in the `record`, for a resumed run to compare digests of."""
        raise NotImplementedError

    def _pilots_at(self, is_active: Tensor) -> Tensor:
        """The pilot that an active user sends in each slot, or 0 for data. It broadcasts to [F, K, J]."""
        length = self.packet_slots or self.slots
        by_place = torch.tensor([self.pilots.get(place, 0) for place in range(length)], dtype=torch.complex64)
        by_place = by_place.to(is_active.device)
        return by_place[packet_places(is_active, length)] if self.packet_slots else by_place

    def symbols_of(self, indices: Tensor) -> Tensor:
        """The symbols at these places in the alphabet, [F, K, J], with the pilots' own in their slots."""
        symbols = self.constellation.alphabet().take(indices)
        if not self.pilots:
            return symbols
        pilots = self._pilots_at(indices > 0)
        return torch.where((pilots != 0) & (indices > 0), pilots, symbols)

    def indices_of(self, symbols: Tensor) -> Tensor:
        """Each symbol's place in the alphabet, [F, K, J]: 0 for silence, and 1 for a pilot."""
        slots, is_active = list(self.pilots), symbols != 0
        indices = torch.where(self._pilots_at(is_active) != 0, is_active, self.constellation.nearest(symbols))
        gaps = (symbols - self.symbols_of(indices)).abs()
        if not (gaps <= POINT_TOLERANCE).all():
            stray = complex(symbols.flatten()[gaps.nan_to_num(math.inf).argmax()])
            pilots = "".join(
                f", with the pilot {symbol:g} in slot {slot}" for slot, symbol in self.pilots.items()
            )
            points = "1" if len(slots) == self.slots else f"points of {self.constellation.spec}{pilots}"
            raise InputError(f"the symbols must be 0 or {points}, but one is {stray:.4g}")
        return indices
