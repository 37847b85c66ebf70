"""A scenario's settings, and calling, checking and measuring the pieces that they name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from unrolled.common.checks import InputError, require_choice, require_count, require_number
from unrolled.common.memory import explaining_memory, require_memory
from unrolled.link.base import Link
from unrolled.link.channels.models import complex_normal
from unrolled.link.channels.recorded import ChannelSet
from unrolled.link.seeds import batch_generator
from unrolled.link.simulation import pieces
from unrolled.link.simulation.levels import Level, measure_level
from unrolled.link.simulation.noise import GaussianNoise
from unrolled.link.simulation.pieces import PROBE_SEED, Piece, is_ours
from unrolled.link.simulation.spans import Span, ends, require_span
from unrolled.link.transmit.activity import Activity, GroupActivity, MarkovActivity
from unrolled.link.transmit.codes import Codes, Matrix, require_possible, unit_columns
from unrolled.link.transmit.constellation import ConstellationLike
from unrolled.link.transmit.packet import Packet, as_packet

ROLES = ("activity", "channel", "codes", "noise")
PROBE_FRAMES, PROBE_USERS, PROBE_BYTES = (
    8,
    8192,
    2**26,
)  # a piece is tried on 8 frames, and measured on 8,192 users


@dataclass(frozen=True)
class Assembled(Link):
    """A link that is put together from an activity, a channel, codes and noise."""

    named_channels: ClassVar[Mapping[str, Piece]]
    holds_its_channel: ClassVar[bool]  # over a frame's slots

    users: int = 20
    chips: int = 30
    slots: int = 6
    modulation: ConstellationLike = "bpsk"
    activity: str | Piece = "partial"
    p_active: Span = 0.3
    p_off: float = 0.2
    burst_length: int = 3
    snr_db: Span = 6.0
    # A keyword-only setting stays out of the `record` while it has its default, so that earlier runs resume.
    noise: Piece | None = field(default=None, kw_only=True)
    snr_of: str = field(default="all", kw_only=True)
    fixed_noise_var: float | None = field(default=None, kw_only=True)
    packet: Packet | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for role in ROLES[1:3]:
            if isinstance(given := getattr(self, role), nn.Parameter):
                object.__setattr__(self, role, Matrix(given))
        if self.own_matrices is not None:
            object.__setattr__(self, "chips", self.own_matrices.matrices.shape[1])
            object.__setattr__(self, "users", self.own_matrices.matrices.shape[2])
        for name in ("users", "chips", "slots", "burst_length", "antennas"):
            require_count(name, getattr(self, name))
        require_span("p_active", self.p_active, 0, 1)
        require_span("snr_db", self.snr_db, -100, 150)
        require_number("p_off", self.p_off, 0, 1)
        require_choice("snr_of", self.snr_of, ("all", "user"))
        if self.fixed_noise_var is not None:
            require_number("fixed_noise_var", self.fixed_noise_var, 0, ends="()")
        if ends(self.p_active)[1] == 0:
            raise InputError("p_active must be above 0: the SNR is defined on the active users' power")
        self._require_pieces()
        object.__setattr__(self, "modulation", self.constellation.spec)
        if self.packet is not None:
            self._require_room_for_packets()

    def _require_room_for_packets(self) -> None:
        packet = as_packet(self.packet)
        object.__setattr__(self, "packet", packet)
        if not self.data_slots:
            raise InputError("a packet needs slots for data: set the payload to data")
        if self.pattern and self.pattern.p_off:
            raise InputError("a packet fills a whole frame: set activity to full or fixed")
        packet.require_fits(len(self.data_slots), self.constellation.bits)

    @property
    def channel_grid(self) -> tuple[int, int, int, int]:
        """The antennas, chips, users and slots over which Rayleigh fading is independent, or 1."""
        raise NotImplementedError

    @property
    def channel_power(self) -> float:
        """The nominal mean power of an entry of the channel."""
        raise NotImplementedError

    def _received_shape(self, frames: int) -> tuple[int, ...]:
        raise NotImplementedError

    def piece(self, role: str) -> Any:
        """The callable behind "activity", "channel", "codes" or "noise". None where a link has no codes."""
        given = getattr(self, role)
        if role == "noise" and given is None:
            return GaussianNoise()
        if not isinstance(given, str) or role == "noise":
            return given
        if role == "channel":
            require_choice(role, given, self.named_channels)
            return self.named_channels[given]
        return MarkovActivity(given) if role == "activity" else Codes(given)

    def _require_pieces(self) -> None:
        for role in ROLES:
            piece = self.piece(role)
            if isinstance(piece, type) or not (callable(piece) or (piece is None and role == "codes")):
                advice = ". Matrices go in an unrolled.ChannelSet" if hasattr(piece, "shape") else ""
                raise InputError(
                    f"{role} must be a name or a callable piece, not a class; got {piece!r:.60}{advice}"
                )
        if sum(isinstance(getattr(self, role), ChannelSet) for role in ROLES) > 1:
            raise InputError("only one of channel and codes can be a ChannelSet")
        if isinstance(codes := self.piece("codes"), Codes):
            require_possible(codes.family, self.chips, self.users)
        low, high = ends(self.p_active)
        if self.pattern is not None:
            self.pattern.require_possible(high)
        elif low != high and not pieces.takes(self.piece("activity"), "p_active"):
            raise InputError(
                "with p_active as a range, the activity piece must take each frame's, as p_active [F]"
            )

    @property
    def pattern(self) -> Activity | None:
        """The chain that each user follows, if the activity is built in."""
        piece = self.piece("activity")
        return Activity.of(piece.pattern, self.p_off, self.burst_length) if is_ours(piece) else None

    @property
    def own_matrices(self) -> ChannelSet | None:
        return next((given for role in ROLES if isinstance(given := getattr(self, role), ChannelSet)), None)

    @property
    def learnable(self) -> dict[str, nn.Module]:
        given = {role: getattr(self, role) for role in ROLES}
        return super().learnable | {
            role: piece
            for role, piece in given.items()
            if isinstance(piece, nn.Module) and [*piece.parameters()]
        }

    def _channel_shapes(self, frames: int) -> list[tuple[int, ...]]:
        raise NotImplementedError

    def _raw(self, role: str, frames: int, generator: torch.Generator, **offered: Any) -> Tensor:
        """What the activity, channel or codes piece gives. It gets those `offered` keywords that it takes."""
        piece = self.piece(role)
        with explaining_memory(f"The {role} piece {pieces.name_of(piece)}, for {frames} frames,"):
            taken = {key: value for key, value in offered.items() if pieces.takes(piece, key)}
            output = piece(self, frames, generator, **taken)
        if is_ours(piece) and role not in self.learnable:
            return output
        shapes: dict[str, list[tuple[int, ...]]] = {
            "activity": [(frames, self.users, self.slots)],
            "codes": [(count, self.chips, self.users) for count in (frames, 1)],
            "channel": self._channel_shapes(frames),
        }
        values = pieces.checked(
            role, piece, output, shapes[role], torch.bool if role == "activity" else torch.complex64
        )
        return values.clone()  # the piece may keep it, and a caller edit it

    def _matrices(self, role: str, frames: int, generator: torch.Generator, stream: str) -> Tensor:
        """The channel or the codes. What is learned is held to the nominal power, or it would just grow."""
        values = self._raw(role, frames, generator, stream=stream)
        if role not in self.learnable:
            return values
        if role == "codes":
            return unit_columns(values)
        probe = self._raw(
            role, 8 * PROBE_FRAMES, batch_generator(PROBE_SEED, "validation", 0), stream="validation"
        )
        return values * (self.channel_power / (2 * torch.view_as_real(probe).square().mean())).sqrt()

    def _noise(
        self, shape: tuple[int, ...], noise_var: Tensor, generator: torch.Generator
    ) -> Callable[[Tensor], Tensor]:
        """From the noiseless y to y. Gaussian noise is drawn at once: a seed gives it before the channel."""
        piece = self.piece("noise")
        if type(piece).__call__ is GaussianNoise.__call__ and is_ours(piece):
            noise = piece.draw(shape, noise_var, generator)
            return lambda clean: piece.receive(noise + clean)
        return lambda clean: pieces.checked(
            "noise", piece, piece(clean, noise_var.clone(), generator), [shape], torch.complex64
        )

    def _probe(self, role: str, frames: int, generator: torch.Generator) -> Tensor:
        size = 16 * self.users * self.slots if role == "activity" else self.bytes_per_frame
        require_memory(frames * size, f"Trying the {role} piece on {frames} frames")
        if role != "noise":
            p_active = torch.full((frames,), sum(ends(self.p_active)) / 2)
            return self._raw(role, frames, generator, stream="validation", p_active=p_active)
        clean = complex_normal(self._received_shape(frames), 1, batch_generator(PROBE_SEED, "validation", 2))
        return self._noise(tuple(clean.shape), torch.ones(frames), generator)(clean)

    @cached_property
    def _levels(self) -> dict[str, Level]:
        """The mean power of each piece over its nominal one, so that the SNR is true whatever they draw.

        A user's own piece is tried here, before its first frames count.
        """
        nominal = {
            "activity": sum(ends(self.p_active)) / 2,
            "channel": self.channel_power,
            "codes": 1 / self.chips,
        }
        levels = dict.fromkeys(nominal, Level())
        for role, piece in ((role, self.piece(role)) for role in ROLES):
            if isinstance(piece, ChannelSet):
                levels[role] = Level(piece.power / nominal[role])
            if piece is None or (is_ours(piece) and not isinstance(piece, GroupActivity)):
                continue
            pieces.require_seeded(role, piece, partial(self._probe, role, PROBE_FRAMES))
            if role == "activity" or (role != "noise" and role not in self.learnable):
                levels[role] = self._measured(role, nominal[role])
        return levels

    def _measured(self, role: str, nominal: float) -> Level:
        frames = max(PROBE_FRAMES, min(PROBE_USERS // self.users, PROBE_BYTES // self.bytes_per_frame))
        frames *= 8 if role == "activity" else 1  # it is cheap to draw, and scatters most
        level = measure_level(
            lambda number: self._probe(role, frames, batch_generator(PROBE_SEED, "validation", 3 + number)),
            nominal,
            is_slow=getattr(self.piece(role), "wraps_a_model", False),
        )
        if not level.value:
            raise InputError(
                f"the {role} piece {pieces.name_of(self.piece(role))} gave only zeros in {frames} frames"
            )
        return level
