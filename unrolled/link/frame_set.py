"""Recorded frames, in place of a scenario."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from unrolled.common.checks import InputError, require_choice, require_count, require_flag, require_number
from unrolled.link.base import POINT_TOLERANCE, Link
from unrolled.link.channels.prior import ChannelPrior
from unrolled.link.channels.recorded import split_of
from unrolled.link.frame_arrays import ARRAYS, REAL, FrameArrays
from unrolled.link.frames import FadingFrames, Frames, as_response, with_details
from unrolled.link.seeds import STREAMS, batch_generator
from unrolled.link.side_information import DATA, KNOWN, PILOTS, POWERS, USES
from unrolled.link.simulation.fading import ONE_MATRIX, FadingScenario, mean_fading
from unrolled.link.simulation.noise import Likelihood, as_likelihood
from unrolled.link.simulation.pieces import describe
from unrolled.link.transmit.codecs import MAX_LLR
from unrolled.link.transmit.constellation import NAMED, Constellation, ConstellationLike
from unrolled.link.transmit.packet import Packet, as_packet
from unrolled.link.transmit.pilots import Pilots, as_pilots, pilots_in
from unrolled.link.transmit.starts import WholePackets, packet_places

SAMPLED_FRAMES, BYTES_AT_ONCE = 256, 2**25
OF_OWN_FRAMES = ("_p_active", "mean_noise_var", "_unexplained")  # cached, and another for a split
MAX_UNEXPLAINED = 1.2  # times σ², beyond chance: what a true channel may leave of y


def _spread_over(frames: range) -> range:
    return frames[:: math.ceil(len(frames) / SAMPLED_FRAMES)]


class FrameSet(Link):
    """Recorded frames with their true symbols. `evaluate` runs each once, and `train` splits them.

    Every array has the F frames on its first axis. It may be a tensor, a NumPy array, a memory map or an HDF5
    dataset, and is only read a batch at a time.

    Args:
        dataset: In place of the arrays: a torch `Dataset` of single frames. Each is (y, h, symbols), perhaps
            with σ² as well, or a mapping with the names below.
        y: [F, N, J]. With `codes`, [F, M, N, J].
        h: [F or 1, N, K] or [N, K]: the channel, if the detector is to know it.
        codes: Likewise, in place of `h`. With `codes_by_slot`, [F or 1, J, N, K] or [J, N, K].
        symbols: [F, K, J], with 0 for silence. With `codes`, they are all 1, or pilots and data.
        noise_var: σ², a number or [F]. Without it, detectors estimate it.
        gains: With `codes`: the users' mean powers, [K] or [F, K].
        channel: With `codes`: the true fading, [F, M, K, J], or [F, M, K] if it holds for a frame of data.
            Where it differs between chips, [F, M, N, K, J or 1].
        codes_by_slot: Whether each slot has codes of its own.
        packet: The `Packet` that each active user's data slots carry.
        bits: With a `packet`: the payloads, [F, K, bits]. By default they are decoded from the symbols.
        pilots: With `codes` and data: as a receiver takes them. By default slot 0 carries the symbol 1.
        channel_prior: With `codes`: what the ofdm receivers are given. Without it they estimate it.
        packet_slots: With `codes` and data: the length of packets that start in any slot. `bits` are then
            [F, K, J, bits], in the slots where whole packets start.
        likelihood: What detectors are given as `noise`, such as the `Adc` that recorded y.
        modulation: A name or points. By default the named one that the symbols fit.
        held_out: The share for validation, and again for tests. Training takes the frames before them.
        source: A name for the frames in records.
        powers: A receiver's other arguments that hold mean powers, for each frame or for all: from pilots
            alone, `antenna_gains` [M, K] or [F, M, K].

    Example:
        >>> import unrolled
        >>> y, h, noise_var, symbols = unrolled.Scenario().draw(50)[:4]  # a stand-in for your recording
        >>> data = unrolled.FrameSet(y=y, h=h, symbols=symbols, noise_var=noise_var)
        >>> len(data.split("train")), len(data.split("test"))
        (30, 10)
    """

    is_recorded = True

    def __init__(
        self,
        dataset: Any = None,
        *,
        y: Any = None,
        h: Any = None,
        codes: Any = None,
        symbols: Any = None,
        noise_var: Any = None,
        gains: Any = None,
        channel: Any = None,
        pilots: Any = None,
        channel_prior: ChannelPrior | None = None,
        modulation: ConstellationLike | None = None,
        held_out: float = 0.2,
        source: str = "arrays",
        codes_by_slot: bool = False,
        packet: Packet | None = None,
        bits: Any = None,
        likelihood: Likelihood | None = None,
        packet_slots: int | None = None,
        **powers: Any,
    ) -> None:
        require_number("held_out", held_out, 0, 0.5, ends="()")
        require_flag("codes_by_slot", codes_by_slot)
        if unknown := powers.keys() - set(POWERS):
            raise TypeError(f"FrameSet takes no argument {min(unknown)!r}")
        given = {"y": y, "h": h, "codes": codes, "symbols": symbols, "noise_var": noise_var, "gains": gains}
        given |= {"channel": channel, "bits": bits, **powers}
        if packet is None and bits is not None:
            raise InputError("bits are a packet's payload: give the packet too")
        self._arrays = FrameArrays(dataset, given, has_packets=bool(packet))
        self.held_out, self.source = held_out, source
        if "h" in self._arrays.names and (pilots is not None or channel_prior is not None or codes_by_slot):
            raise InputError(
                "pilots and channel_prior go with codes, like codes_by_slot; with h the channel is known"
            )
        self._pilots, self.channel_prior, self.codes_by_slot = pilots, channel_prior, codes_by_slot
        self.likelihood = as_likelihood("likelihood", likelihood)
        self.packet = None if packet is None else as_packet(packet)
        self._frames, self._is_whole = range(self._arrays.total), False
        self._read_sizes(packet_slots)
        self._read_format(modulation)
        self.max_batch = Link.max_batch if self.link_kind == KNOWN else FadingScenario.max_batch

    def _read_sizes(self, packet_slots: int | None) -> None:
        self._arrays.give_frame_axes(self.codes_by_slot)
        shapes = {name: list(values.shape[1:]) for name, values in self._arrays.fetch(range(1)).items()}
        y, matrix = shapes["y"], shapes.get("h", shapes.get("codes", []))
        if (
            len(y) != (2 if "h" in shapes else 3)
            or len(matrix) != 2 + self.codes_by_slot
            or 0 in (*y, *matrix)
        ):
            raise InputError(
                f"a frame of y is {y}, and its matrix {matrix}. It must be [N, J] with h [N, K], and "
                "[M, N, J] with codes [N, K], or with codes_by_slot [J, N, K]"
            )
        (self.antennas, self.chips, self.slots), self.users = [1, *y][-3:], matrix[-1]
        if packet_slots is not None:
            require_count("packet_slots", packet_slots, least=2)
            require_number("packet_slots", packet_slots, 2, self.slots)
            if "h" in shapes or list(as_pilots(self._pilots, self.slots)) != [0]:
                raise InputError("packet_slots goes with codes, and with one pilot in a packet's first slot")
            self.packet_slots = packet_slots if packet_slots < self.slots else None
        packets = [self.users, self.slots] if self.packet_slots else [self.users]
        fading, sizes = [self.antennas, self.users], {"M": self.antennas, "K": self.users, "J": self.slots}
        self._is_by_chip = self.codes_by_slot or len(shapes.get("channel", [])) == 4
        wanted: dict[str, list[list[int]]] = {
            "symbols": [[self.users, self.slots]],
            "noise_var": [[]],
            **{name: [[sizes[axis] for axis in USES[name].axes]] for name in POWERS},
            "codes": [
                [self.slots, self.chips, self.users] if self.codes_by_slot else [self.chips, self.users]
            ],
            "bits": [[*packets, self.packet.bits if self.packet else 0]],
            "channel": [
                fading,
                [*fading, self.slots],
                *(
                    [self.antennas, chips, self.users, slots]
                    for chips in (self.chips, 1)
                    for slots in (self.slots, 1)
                ),
            ],
        }
        for name, shape in shapes.items():
            if name != "y" and shape not in (allowed := wanted.get(name, [[self.chips, self.users]])):
                raise InputError(
                    f"a frame of {name} is {shape}, but with y {y} and K={self.users} it must be {allowed[0]}"
                )

    def _read_format(self, modulation: ConstellationLike | None) -> None:
        """Find the kind of link and the modulation from frames all through the set.

        Each batch is then held to what they showed.
        """
        symbols = self._arrays.fetch(_spread_over(self._frames), ["symbols"])["symbols"]
        is_pilots = bool(((symbols == 0) | (symbols == 1)).all())
        self.link_kind = (
            KNOWN if "h" in self._arrays.names else PILOTS if is_pilots and self._pilots is None else DATA
        )
        for name in self._arrays.names.intersection(POWERS):
            if USES[name].payload not in (None, self.link_kind):
                raise InputError(f"{name} is not for frames of {self.link_kind}")
        data = symbols * (self._pilots_at(symbols != 0) == 0)

        def fits(name: str) -> bool:
            points = Constellation.of(name)
            return bool(((points.alphabet()[points.nearest(data)] - data).abs() <= POINT_TOLERANCE).all())

        is_named = modulation is None
        if modulation is None and (modulation := next(filter(fits, NAMED), None)) is None:
            raise InputError(
                self._other_pilots(symbols)
                or f"the symbols are none of unit-energy {', '.join(NAMED)}: give their points as modulation"
            )
        if (
            self.link_kind == KNOWN
            and is_pilots
            and is_named
            and symbols.count_nonzero() > SAMPLED_FRAMES // 8
        ):
            raise InputError(
                "the symbols are all 0 or 1, like bits or activity. If they are right, give modulation=[1]"
            )
        self.modulation = Constellation.of(modulation).spec
        try:
            self.indices_of(symbols)
        except InputError as error:
            raise InputError(self._other_pilots(symbols) or str(error)) from None
        if self.packet is not None:
            if not self.data_slots:
                raise InputError("a packet needs slots for data, but these symbols are all pilots")
            self.packet.require_fits(len(self.data_slots), self.constellation.bits)
        self._batch(range(1))

    def _other_pilots(self, symbols: Tensor) -> str | None:
        """The cure, if the symbols have other pilots than the set was given."""
        found = pilots_in(symbols) if self.link_kind == DATA and not self.packet_slots else {}
        if not found or found == dict(self.pilots):
            return None
        are_ones = set(found.values()) == {1}
        and_symbol = "" if are_ones else " and pilot_symbol"
        return (
            f"the symbols have their pilots elsewhere than in the slots {list(self.pilots)}, or other ones. "
            f"Counted from 0, give pilots={list(found) if are_ones else found}, or to read_frames "
            f"pilot_slot={list(found)}{and_symbol}"
        )

    def _batch(self, chosen: Sequence[int]) -> Any:
        given, count = self._arrays.fetch(chosen), len(chosen)
        indices = self.indices_of(given["symbols"])
        symbols, p_active = self.symbols_of(indices), torch.full((count,), self._p_active)
        y, powers = given["y"], dict.fromkeys(REAL)
        for name in given.keys() & powers.keys():
            powers[name] = given[name].expand(count, *given[name].shape[1:]).clone()
        noise_var: Any = powers.pop("noise_var")
        gains: Any = powers.pop("gains")
        frames: Any
        if "h" in given:
            frames = Frames(y, given["h"], noise_var, symbols, indices, given["h"], p_active)
        else:
            # Zeros count for nothing in NMSE or a loss.
            response = as_response(given.get("channel", symbols.new_zeros(count, self.antennas, self.users)))
            fading = mean_fading(response, self)
            if gains is None and (by_antenna := powers["antenna_gains"]) is not None:
                gains = by_antenna.mean(1)
            means = FadingFrames(y, given["codes"], noise_var, gains, symbols, indices, fading, p_active)
            frames = with_details(means, response, **powers)
        if not self.packet:
            return frames
        bits = given.get("bits")
        if not self.packet_slots:
            return frames._replace(bits=self._payloads(indices, bits, chosen))
        whole = WholePackets.of(packet_places(indices > 0, self.packet_slots) == 0, self.packet_slots)
        bits = self._payloads(
            whole.cut(indices), None if bits is None else whole.cut(bits)[:, :, :, 0], chosen
        )
        return frames._replace(bits=whole.at_starts(bits, self.slots))

    def _payloads(self, indices: Tensor, given: Tensor | None, chosen: Sequence[int]) -> Tensor:
        """The payloads [F, ..., K, bits], which must encode to the symbols [F, ..., K, a packet's slots]."""
        assert self.packet is not None
        data = indices[..., self.data_slots]
        is_sent, words = data.any(-1), self.constellation.bits_of_indices(data).flatten(-2)
        llr = MAX_LLR * (2.0 * words - 1) * is_sent[..., None]
        bits = (
            replace(self.packet, iterations=Packet.iterations).decode(llr).bits
            if given is None
            else given.real
        )
        is_right = (
            self.packet.encode(bits * is_sent[..., None], words.shape[-1], is_sent) == words[is_sent]
        ).all(-1)
        if not (is_right := is_right & data[is_sent].all(-1)).all():
            frame, *_, user = is_sent.nonzero()[is_right.int().argmin()].tolist()
            raise InputError(
                f"in frame {chosen[frame]}, the symbols of user {user} are no codeword of {self.packet}"
                + ("" if given is None else " with these bits")
                + ". Check the packet's settings and the pilot slots"
            )
        return (bits * is_sent[..., None]).to(torch.uint8)

    @cached_property
    def _p_active(self) -> float:
        symbols = self._arrays.fetch(_spread_over(self._frames), ["symbols"])["symbols"]
        return (symbols != 0).double().mean().clamp(1e-6, 1 - 1e-6).item()

    def _in_steps(self, frames: range, names: Sequence[str] = ARRAYS) -> Iterator[dict[str, Tensor]]:
        step = max(1, BYTES_AT_ONCE // self.bytes_per_frame)
        return (
            self._arrays.fetch(frames[start : start + step], names) for start in range(0, len(frames), step)
        )

    def _noise_var_of(self, frames: range) -> float | None:
        if "noise_var" not in self._arrays.names:
            return None
        values = torch.cat([some["noise_var"] for some in self._in_steps(frames, ["noise_var"])])
        return values.double().mean().item()

    def __len__(self) -> int:
        return len(self._frames)

    def __repr__(self) -> str:
        return (
            f"FrameSet({len(self)} frames of {self.source}, N={self.chips}, K={self.users}, J={self.slots})"
        )

    def frames_of(self, stream: str) -> range:
        """The numbers of the frames of "train", "validation" or "test"."""
        require_choice("stream", stream, STREAMS)
        if self._is_whole:
            return self._frames
        if len(self) < len(STREAMS):
            raise InputError(f"{len(self)} frames are too few to hold some out for validation and for tests")
        part = split_of(len(self), self.held_out, stream)
        return self._frames[part.start : part.stop]

    def split(self, stream: str) -> Self:
        """The frames that `train` uses for "train", "validation" or "test", as a set of their own."""
        part = copy(self)
        part._frames, part._is_whole = self.frames_of(stream), False
        for name in OF_OWN_FRAMES:
            vars(part).pop(name, None)
        return part

    @property
    def is_split(self) -> bool:
        """Whether it is only a part of the frames that it was given."""
        return len(self) < self._arrays.total

    def whole(self) -> Self:
        everything = copy(self)
        everything._is_whole = True
        return everything

    def available(self, stream: str) -> float:
        return len(self.frames_of(stream))

    def draw(self, frames: int, seed: int = 0, stream: str = "test", index: int = 0) -> Frames | FadingFrames:
        """Batch number `index`, like a scenario's: at random for "train", and else in the set's order."""
        return self.take(frames, seed, stream, index, index * frames)

    def take(self, frames: int, seed: int, stream: str, index: int, start: int) -> Frames | FadingFrames:
        require_count("frames", frames)
        numbers = self.frames_of(stream)
        if stream == "train":
            places = torch.randint(len(numbers), (frames,), generator=batch_generator(seed, stream, index))
            return self._batch([numbers[place] for place in places.tolist()])
        if start >= len(numbers):
            raise InputError(f"the set has only {len(numbers)} {stream} frames")
        return self._batch(numbers[start : start + frames])

    @property
    def pilots(self) -> Pilots:
        if self.link_kind == DATA:
            return as_pilots(self._pilots, self.slots)
        return dict.fromkeys(range(self.slots if self.link_kind == PILOTS else 0), 1)

    @property
    def common_knowledge(self) -> dict[str, Any]:
        known = {"codes_by_slot": self.codes_by_slot, "channel_prior": self.channel_prior}
        return super().common_knowledge | {name: value for name, value in known.items() if value}

    @property
    def bytes_per_frame(self) -> int:
        matrices = self.antennas * self.slots if self._is_by_chip else 1
        return 64 * (
            matrices * self.chips * self.users + self.antennas * (self.chips + self.users) * self.slots
        )

    @cached_property
    def mean_noise_var(self) -> float | None:  # type: ignore[override]
        return self._noise_var_of(self._frames)

    def tested_noise_var(self, frames: int) -> float | None:
        return self._noise_var_of(self.frames_of("test")[:frames])

    @cached_property
    def _unexplained(self) -> float:
        """What the true channel and symbols leave of y, over σ², less what chance may add."""
        frames = self._batch(self._frames[:: math.ceil(len(self) / FadingScenario.max_batch)])
        residual = (frames.y - frames.noiseless).cdouble() / frames.noise_var.sqrt().view(-1, 1, 1, 1)
        return residual.abs().square().mean().item() - 4 / residual.numel() ** 0.5

    @property
    def departures(self) -> dict[str, str]:
        lacking = {"noise_var": "noise_var", "gains": "gains", "fading": "channel"}
        names = self._arrays.names | ({"gains"} if "antenna_gains" in self._arrays.names else set())
        found = dict.fromkeys(("activity", "channel", "noise"), "recorded frames have no known model")
        found |= {key: f"it needs the set's {name}" for key, name in lacking.items() if name not in names}
        found |= {"codes": ONE_MATRIX} if self.codes_by_slot else {}
        if {"channel", "noise_var"} <= names and self._unexplained > MAX_UNEXPLAINED:
            found["fading"] = (
                f"the set's channel and symbols leave {self._unexplained:.3g} times σ² of y unexplained. "
                "If the fading differs between chips or slots, give channel as [F, M, N, K, J]"
            )
        return found

    @property
    def caveat(self) -> str:
        if self._is_whole:
            return f"The set is frames {self._frames[0]} to {self._frames[-1]} of {self.source}, in order."
        parts = (
            f"{numbers[0]} to {numbers[-1]} for {stream}"
            for stream in STREAMS
            if (numbers := self.frames_of(stream))
        )
        return f"Of {self.source}, frames {', '.join(parts)}."

    def changed(self, changes: Mapping[str, Any]) -> Self:
        if changes:
            raise InputError(
                f"recorded frames are what they are: their {min(changes)} cannot be set or varied"
            )
        return self

    @cached_property
    def digest(self) -> str:
        """A digest of all the frames, whichever of them this set is."""
        hashed = hashlib.sha256()
        for some in self._in_steps(range(self._arrays.total)):
            for _, values in sorted(some.items()):
                hashed.update(values.contiguous().numpy().tobytes())
        return hashed.hexdigest()[:16]

    def activity_history(self) -> Tensor:
        return torch.cat(
            [some["symbols"] != 0 for some in self._in_steps(self.frames_of("train"), ["symbols"])]
        )

    def marks(self, *streams: str) -> list[int]:
        """A number for each distinct y in these streams, whatever other arrays and frames come with it."""
        rows = (
            y
            for stream in streams
            for some in self._in_steps(self.frames_of(stream), ["y"])
            for y in some["y"]
        )
        return sorted({int.from_bytes(hashlib.sha256(y.contiguous().numpy()).digest()[:7]) for y in rows})

    def record(self, varied: str | None = None) -> dict[str, Any]:
        sizes = {name: getattr(self, name) for name in ("users", "chips", "slots", "antennas", "modulation")}
        used = [self.frames_of("train").start, self.frames_of("validation").stop]
        unknown = dict.fromkeys(("snr_db", "p_active")) | dict.fromkeys(
            ("activity", "channel", "codes"), "recorded"
        )
        payload: dict[str, Any] = {} if self.link_kind == KNOWN else {"payload": self.link_kind}
        recorded = {
            "digest": self.digest,
            "frames": [self._frames.start, self._frames.stop],
            "trained_on": used,
        }
        packet = {"packet": describe(self.packet)} if self.packet else {}
        payload |= {"packet_slots": self.packet_slots} if self.packet_slots else {}
        return sizes | unknown | payload | packet | {"recorded": recorded}

    def ingredients(self) -> dict[str, Any]:
        return self.common_knowledge
